"""What the solvers of all blocks have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._native import CLEAR_GROWTH, Operator
from .._options import Options
from .._periodic.words import FINE, SKIPPING_OR_LSTSQ, Verdict, judge, listing, name_equations
from .._terms import LinearSystem, Vector

EPS = float(np.finfo(float).eps)


class Part(NamedTuple):
    """Some equations and unknowns of a system, as plain data that a worker can take."""

    linear: LinearSystem
    equations: Sequence[int]  # their indices in the whole system
    names: Sequence[str]

    def select(self, equations: Sequence[int], unknowns: Sequence[int]) -> Part:
        linear = self.linear.select(equations, unknowns)
        if linear is self.linear:
            return self
        return Part(linear, [self.equations[k] for k in equations], [self.names[u] for u in unknowns])

    def __str__(self) -> str:
        return (
            f"{'the system of ' * (len(self.equations) > 1)}{name_equations(self.equations)} in {listing(self.names)}"
        )


class Block(ABC):
    """A square system, factored. Its vectors are in the order of its part's equations and unknowns."""

    method: str  # what `analyze` calls it

    def __init__(self, part: Part) -> None:
        self.part = part
        self.verdict: Verdict = FINE  # whatever the right-hand side
        self.rcond = 1.0  # after equilibration
        self.spread = 1.0  # by how much that can have improved it

    @abstractmethod
    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        """A solution without refinement, and a normwise bound on the relative error of each of its matrices."""

    def judge_if_in_doubt(self, options: Options, rcond: float) -> None:
        if options.check and rcond * CLEAR_GROWTH < 1:
            status, error = Operator(self.part.linear).judge_system(lambda e: self.solve(e)[0], options)
            self.verdict = judge(status, error, self.rcond, str(self.part), SKIPPING_OR_LSTSQ)
