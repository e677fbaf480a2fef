"""Steps 1 and 4 of the paper: the graph of a system, and a solver for each kind of block."""

from .least_squares import lstsq
from .solution import Solution
from .solvers import Factorization, factor, solve
from .sylvester import solve_sylvester

__all__ = ["Factorization", "Solution", "factor", "lstsq", "solve", "solve_sylvester"]
