"""What the solvers of all blocks have in common."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._native import Judge, Solver
from .._options import Options
from .._periodic.words import FINE, SKIPPING_OR_LSTSQ, Verdict, describe, listing, name_equations
from .._sparse import as_dense
from .._terms import LinearSystem, Vector
from .._validation import MAX_ORDER, check_order

EPS, TINY = float(np.finfo(float).eps), 1e-300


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

    def dense(self) -> Part:
        """For the solvers that take only dense coefficients."""
        terms = self.linear.terms
        if self.linear.has_sparse_coefficient:
            name = f"a coefficient of {self}"
            terms = [
                tuple(t._replace(left=as_dense(t.left, name), right=as_dense(t.right, name)) for t in own)
                for own in terms
            ]
        if self.linear.longest_side > MAX_ORDER:
            check_order(max(self.linear.unknown_shapes + self.linear.equation_shapes, key=max), str(self))
        return self if terms is self.linear.terms else self._replace(linear=self.linear._replace(terms=terms))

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
        self.growth = 1.0  # for the screen: how much a solve may magnify rounding errors
        self.judged: Judge | None = None

    @abstractmethod
    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        """A solution without refinement, and a normwise bound on the relative error of each of its matrices."""

    def solve_plainly(self, e: Vector, adjoint: bool = False) -> Vector:
        return self.solve(e, adjoint)[0]

    def judge(self, opinion: Callable[[Part], Solver], options: Options) -> None:
        """Ask for the verdict. `opinion` gives a second opinion on a part."""
        block = weakref.proxy(self)  # a circle of references would keep the factors until the next collection
        self.judged = Judge(self.part.linear, lambda e, adjoint: block.solve(e, adjoint)[0], opinion(self.part))
        self.judged.judge_system(self.growth, options)
        if self.judged.status:
            self.verdict = describe(self.judged.status, self.judged, self.rcond, str(self.part), SKIPPING_OR_LSTSQ)
