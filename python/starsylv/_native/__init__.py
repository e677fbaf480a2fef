"""The only door to Fortran. It takes and returns named fields, and matrices as NumPy has them.

A C-ordered (r, m, n) array is the Fortran (n, m, r) array of the transposes, and the transposed system has the same
form with left and right exchanged. So stacks go down without a copy, and only this package knows of it.
"""

from .calls import TUNED, Finding, read_finding, tuning
from .cycles import Cycle, FactoredCycle, Solved, forms_length, solve, solve_batch, solve_by_entries
from .economics import Policies, PowerSolution, solve_kronecker, solve_quadratic
from .judge import Judge, Solver
from .plain import factor_plain_gramian, solve_plain, solve_plain_riccati
from .products import (
    Doubt,
    LapackForm,
    SchurEngine,
    decompose,
    decompose_small,
    eigenvalues,
    eigenvectors,
    gramian_factors,
    product_eigenvalues,
    reorder,
    solve_if_stable,
)
from .riccati import Plant, RiccatiResults, closed_loops, solve_riccati
from .terms import Operator

__all__ = [
    "TUNED",
    "Cycle",
    "Doubt",
    "FactoredCycle",
    "Finding",
    "Judge",
    "LapackForm",
    "Operator",
    "Plant",
    "Policies",
    "PowerSolution",
    "RiccatiResults",
    "SchurEngine",
    "Solved",
    "Solver",
    "closed_loops",
    "decompose",
    "decompose_small",
    "eigenvalues",
    "eigenvectors",
    "factor_plain_gramian",
    "forms_length",
    "gramian_factors",
    "product_eigenvalues",
    "read_finding",
    "reorder",
    "solve",
    "solve_batch",
    "solve_by_entries",
    "solve_if_stable",
    "solve_kronecker",
    "solve_plain",
    "solve_plain_riccati",
    "solve_quadratic",
    "solve_riccati",
    "tuning",
]
