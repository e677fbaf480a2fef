"""Unknowns that share their coefficients on one side, stacked into one.

If every right coefficient is a multiple of R_1 or of R_2, the system is L_1 Z R_1 + L_2 Z R_2 = E, where Z has the
unknowns one below another, and E the right-hand sides. For left coefficients the same holds for the transposes.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads scipy.sparse on its first use

from .._native import Solver
from .._options import Options
from .._sparse import as_sparse, entries_of, is_sparse
from .._stars import NONE, T, starred
from .._terms import LinearSystem, Shape, Summand, Vector
from .._validation import is_combination
from .block import Block, Part
from .kronecker import spread_bound


class _Side(NamedTuple):
    """The star that each equation, or each unknown, takes in the stack, and the rows that it has there."""

    stars: list[int]
    starts: list[int]

    @classmethod
    def of(cls, stars: list[int], shapes: list[Shape]) -> _Side:
        return cls(stars, [0, *accumulate(shape[star & T] for shape, star in zip(shapes, stars, strict=True))])

    def stack(self, matrices: Vector) -> Vector:
        return [np.concatenate(list(map(starred, matrices, self.stars)))]

    def split(self, stacked: Vector) -> Vector:
        parts = np.split(stacked[0], self.starts[1:-1])
        return [np.ascontiguousarray(starred(a, star)) for a, star in zip(parts, self.stars, strict=True)]


def _find_stars(system: LinearSystem, first: int) -> tuple[list[int], list[int]] | None:
    """Stars for the equations, such that each unknown then appears under one star, and that star."""
    of_equations = {0: first}
    of_unknowns: dict[int, int] = {}
    while len(of_equations) < len(system.terms) or len(of_unknowns) < len(system.unknown_shapes):
        known = len(of_equations) + len(of_unknowns)
        for k, terms in enumerate(system.terms):
            for term in terms:
                if k in of_equations:
                    of_unknowns.setdefault(term.unknown, term.star ^ of_equations[k])
                elif term.unknown in of_unknowns:
                    of_equations[k] = term.star ^ of_unknowns[term.unknown]
        if len(of_equations) + len(of_unknowns) == known:
            return None
    if any(t.star ^ of_equations[k] != of_unknowns[t.unknown] for k, terms in enumerate(system.terms) for t in terms):
        return None
    return [of_equations[k] for k in range(len(system.terms))], [of_unknowns[u] for u in sorted(of_unknowns)]


def _ratio(a: Any, b: Any, order: int) -> complex | None:
    """The c with a = c b to rounding. None is the identity."""
    if a is b:
        return 1.0
    if is_sparse(a) or is_sparse(b):
        places = (abs(as_sparse(a, order)) + abs(as_sparse(b, order))).nonzero()
        a, b = (np.ravel(as_sparse(side, order)[places]) if len(places[0]) else np.zeros(1) for side in (a, b))
    a, b = (np.eye(order).ravel() if side is None else side.ravel() for side in (a, b))
    place = abs(b).argmax()
    with np.errstate(all="ignore"):
        exact = (a[place] / b[place]).item() if b[place] else 1.0
        for c in (exact.real, exact):
            if is_combination(a, b[:, None], np.array([c])):
                return complex(c) if c.imag else float(c.real)
    return None


def _join(blocks: list[tuple[int, int, Any]], order: int) -> Any:
    """The sum of the blocks at their places, which is sparse if one of them is."""
    if any(is_sparse(a) for *_, a in blocks):
        pieces = [(i, j, scipy.sparse.coo_array(a)) for i, j, a in blocks]
        values, rows, columns = map(
            np.concatenate, zip(*((a.data, i + a.row, j + a.col) for i, j, a in pieces), strict=True)
        )
        return scipy.sparse.csr_array((values, (rows, columns)), (order, order))
    whole = np.zeros((order, order), np.result_type(*(a for *_, a in blocks)))
    for i, j, a in blocks:
        whole[i : i + a.shape[0], j : j + a.shape[1]] += a
    return whole


def _stack(system: LinearSystem, first: int) -> tuple[LinearSystem, _Side, _Side] | None:
    """On the right, once the first equation has taken that star."""
    if not (stars := _find_stars(system, first)):
        return None
    both = list(zip(stars, (system.equation_shapes, system.unknown_shapes), strict=True))
    widths = {shape[1 - (star & T)] for own, shapes in both for star, shape in zip(own, shapes, strict=True)}
    if len(widths) > 1:
        return None
    (width,), (equations, unknowns) = widths, (_Side.of(*side) for side in both)
    groups: list[tuple[Any, list[tuple[int, int, Any]]]] = []  # each right coefficient, and its left blocks
    for k, terms in enumerate(system.terms):
        for scalar, left, u, _, right in (term.starred(equations.stars[k]) for term in terms):
            ratios = ((blocks, _ratio(right, shared, width)) for shared, blocks in groups)
            blocks, ratio = next((found for found in ratios if found[1] is not None), ([], 1.0))
            if not blocks:
                groups.append((right, blocks))
            if len(groups) > 2 or ratio is None:
                return None
            rows = equations.starts[k + 1] - equations.starts[k]
            block: Any = left
            if left is None:
                block = as_sparse(None, rows) if system.has_sparse_coefficient else np.eye(rows)
            blocks.append((equations.starts[k], unknowns.starts[u], scalar * ratio * block))
    order = equations.starts[-1]
    stacked = tuple(Summand(1.0, _join(blocks, order), 0, NONE, right) for right, blocks in groups)
    if not all(np.isfinite(entries_of(term.left)).all() for term in stacked):
        return None
    return LinearSystem([stacked], [(order, width)], [(order, width)]), equations, unknowns


class StackedBlock(Block):
    method = "stacked"

    def __init__(self, part: Part, inner: Block, equations: _Side, unknowns: _Side) -> None:
        super().__init__(part)
        self.inner, self._sides = inner, (equations, unknowns)

    @classmethod
    def find(cls, part: Part, choose: Callable[[Part], Block | None]) -> StackedBlock | None:
        """`choose` gives the solver of the stacked equation, if there is one."""
        if len(part.linear.terms) == len(part.linear.unknown_shapes) == 1:
            return None
        with np.errstate(all="ignore"):
            found = [stacked for first in (NONE, T) if (stacked := _stack(part.linear, first))]
        for system, equations, unknowns in sorted(found, key=lambda stacked: stacked[0].longest_side):
            if inner := choose(Part(system, part.equations[:1], [f"[{'; '.join(part.names)}]"])):
                return cls(part, inner, equations, unknowns)
        return None

    def judge(self, opinion: Callable[[Part], Solver], options: Options) -> None:
        inner = self.inner
        inner.judge(opinion, options)
        reason = inner.verdict.reason.replace(str(inner.part), f"{self.part}, stacked into one equation,", 1)
        self.verdict, self.rcond, self.growth = inner.verdict._replace(reason=reason), inner.rcond, inner.growth

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        stacked, bound = self.inner.solve(self._sides[adjoint].stack(e), adjoint)
        x = self._sides[not adjoint].split(stacked)
        return x, spread_bound(x, bound)
