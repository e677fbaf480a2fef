"""Systems of coupled generalized Sylvester and star-Sylvester equations, in O(n^3 r).

>>> import numpy as np
>>> import starsylv as ss
>>> X = ss.Unknown("X")
>>> A = np.array([[3.0, 1.0], [0.0, 2.0]])
>>> solution = ss.solve(A @ X + X.T == np.eye(2))
>>> np.allclose(A @ solution[X] + solution[X].T, np.eye(2))
True
"""

from importlib.metadata import version as _version

from scipy.linalg import LinAlgWarning

from ._analysis import ComponentReport, Report, analyze, analyze_periodic, pencils
from ._economics import QuadraticSolution, solve_kronecker_sylvester, solve_quadratic
from ._equations import Equation, Expression, Unknown
from ._errors import SingularSystemError, SolutionRangeError, StabilityError
from ._periodic import (
    PeriodicFactorization,
    factor_periodic,
    lyapunov_factor,
    periodic_lyapunov_factor,
    solve_continuous_lyapunov,
    solve_discrete_lyapunov,
    solve_periodic,
)
from ._riccati import RiccatiSolution, solve_continuous_are, solve_discrete_are, solve_periodic_are
from ._scaled import ScaledEigenvalues
from ._schur import PeriodicSchur, ordqz, periodic_eigvals, periodic_schur, qz, schur
from ._system import Factorization, Solution, factor, lstsq, solve, solve_sylvester

__version__: str = _version("starsylv")

__all__ = [
    "ComponentReport",
    "Equation",
    "Expression",
    "Factorization",
    "LinAlgWarning",
    "PeriodicFactorization",
    "PeriodicSchur",
    "QuadraticSolution",
    "Report",
    "RiccatiSolution",
    "ScaledEigenvalues",
    "SingularSystemError",
    "Solution",
    "SolutionRangeError",
    "StabilityError",
    "Unknown",
    "__version__",
    "analyze",
    "analyze_periodic",
    "factor",
    "factor_periodic",
    "lstsq",
    "lyapunov_factor",
    "ordqz",
    "pencils",
    "periodic_eigvals",
    "periodic_lyapunov_factor",
    "periodic_schur",
    "qz",
    "schur",
    "solve",
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_kronecker_sylvester",
    "solve_periodic",
    "solve_periodic_are",
    "solve_quadratic",
    "solve_sylvester",
]
