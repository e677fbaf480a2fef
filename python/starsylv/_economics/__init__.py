"""The matrix equations of economic models."""

from .kronecker import solve_kronecker_sylvester
from .quadratic import QuadraticSolution, solve_quadratic

__all__ = ["QuadraticSolution", "solve_kronecker_sylvester", "solve_quadratic"]
