"""Steps 2 and 3 of the paper: periodic stacks, SciPy's three functions, Gramian factors, the words of a verdict."""

from .drop_in import solve_continuous_lyapunov, solve_dense_sylvester, solve_discrete_lyapunov
from .gramians import lyapunov_factor, periodic_lyapunov_factor
from .solvers import PeriodicFactorization, factor_periodic, solve_periodic

__all__ = [
    "PeriodicFactorization",
    "factor_periodic",
    "lyapunov_factor",
    "periodic_lyapunov_factor",
    "solve_continuous_lyapunov",
    "solve_dense_sylvester",
    "solve_discrete_lyapunov",
    "solve_periodic",
]
