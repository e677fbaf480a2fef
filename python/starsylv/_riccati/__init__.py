"""Riccati equations."""

from .solvers import RiccatiSolution, solve_continuous_are, solve_discrete_are, solve_periodic_are

__all__ = ["RiccatiSolution", "solve_continuous_are", "solve_discrete_are", "solve_periodic_are"]
