"""Changes of units for any system: a scale for each row and each column of every unknown and equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._disjoint import DisjointSets
from .._sparse import scaled
from .._stars import Array, T
from .._terms import LinearSystem, Summand, Vector
from .sized import restored

Scales = list[tuple[Array, Array]]  # of the rows and of the columns of each matrix
Bounded = tuple[Vector, float]  # a solution, and a bound on its error
_MAX_SWEEPS, _SETTLED = 200, 0.02  # balancing ends when no scale moves by more than this many bits
_MAX_BITS = 200
_WORTHWHILE = 4  # it is used only if it shrinks some coefficient by this factor


class Units(NamedTuple):
    """X = diag(rows) Y diag(columns) for each unknown, and likewise for each right-hand side."""

    unknowns: Scales
    equations: Scales

    def convert(self, system: LinearSystem) -> LinearSystem:
        """The system for the Y. Where a coefficient is the identity, the scales on its two sides must be equal."""
        converted = []
        for terms, (rows, columns) in zip(system.terms, self.equations, strict=True):
            found = []
            for scalar, left, u, star, right in terms:
                own_rows, own_columns = self.unknowns[u][::-1] if star & T else self.unknowns[u]
                a = None if left is None else scaled(left, 1 / rows, own_rows)
                b = None if right is None else scaled(right, own_columns, 1 / columns)
                found.append(Summand(scalar, a, u, star, b))
            converted.append(tuple(found))
        return system._replace(terms=converted)

    def enter(self, e: Vector, adjoint: bool) -> Vector:
        return _scaled(e, self.unknowns, 1) if adjoint else _scaled(e, self.equations, -1)

    def leave(self, y: Vector, adjoint: bool) -> Vector:
        return _scaled(y, self.equations, -1) if adjoint else _scaled(y, self.unknowns, 1)

    def solve(self, solver: Callable[[Vector, bool], Bounded], e: Vector, adjoint: bool) -> Bounded:
        """By a solver of the converted system. A small error in its units can be larger in the given ones."""
        y, bound = solver([restored(a, 0) for a in self.enter(e, adjoint)], adjoint)
        spread = max(float(a.max() / a.min() * b.max() / b.min()) for a, b in self.unknowns + self.equations)
        return [restored(a, 0) for a in self.leave(y, adjoint)], min(1.0, bound * spread)


def _scaled(matrices: Vector, scales: Scales, power: int) -> Vector:
    with np.errstate(over="ignore", invalid="ignore"):
        return [a * np.outer(rows, columns) ** power for a, (rows, columns) in zip(matrices, scales, strict=True)]


def balanced_units(system: LinearSystem) -> Units | None:
    """Powers of two that make the coefficients small, or None if the given units will do.

    The rows, or the columns, of a matrix are an axis, and axes that an identity joins share their scales. A
    coefficient from an axis to itself is balanced as by Osborne, and any other as by Sinkhorn.
    """
    lengths = [length for shape in system.unknown_shapes + system.equation_shapes for length in shape]
    axes: DisjointSets[int] = DisjointSets()

    links = []
    for k, terms in enumerate(system.terms, len(system.unknown_shapes)):
        for _, left, u, star, right in terms:
            for side, a in enumerate((left, None if right is None else right.T)):
                target, source = 2 * k + side, 2 * u + (side ^ (star & T))
                if a is None:
                    axes.join(source, target)
                elif a.any():
                    links.append((target, source, abs(a) / abs(a).max()))
    links = [(axes.root(target), axes.root(source), a) for target, source, a in links]
    bits = _balance(links, {axes.root(axis): length for axis, length in enumerate(lengths)})
    if all(a.sum() < _WORTHWHILE * (2 ** -bits[target] @ a @ 2 ** bits[source]) for target, source, a in links):
        return None
    scales = [2.0 ** np.round(bits[axes.root(axis)]) for axis in range(len(lengths))]
    pairs = list(zip(scales[::2], scales[1::2], strict=True))
    return Units(pairs[: len(system.unknown_shapes)], pairs[len(system.unknown_shapes) :])


def _balance(links: list[tuple[int, int, Array]], lengths: dict[int, int]) -> dict[int, Array]:
    """log2 of the scales of each axis. They even out the sums of the rows and columns of the normalized links."""
    bits = {axis: np.zeros(length) for axis, length in lengths.items()}
    for _ in range(_MAX_SWEEPS):
        largest_step = 0.0
        for axis, own in bits.items():
            rows, columns, surplus = np.zeros_like(own), np.zeros_like(own), 0.0
            for target, source, a in links:
                if axis in (target, source):
                    before, after = 2 ** -bits[target], 2 ** bits[source]
                    sums = before * (a @ after)
                    if target == axis:
                        rows += sums / sums.sum()
                        surplus -= 1 / len(own)
                    if source == axis:
                        columns += (before @ a) * after / sums.sum()
                        surplus += 1 / len(own)
            with np.errstate(all="ignore"):  # the root t of columns t - rows / t = surplus
                root = np.sqrt(surplus**2 + 4 * rows * columns)
                step = np.log2((root + surplus) / (2 * columns) if surplus > 0 else 2 * rows / (root - surplus))
            step = 0.7 * np.nan_to_num(step, nan=0.0, posinf=0.0, neginf=0.0)  # whole steps can swing to and fro
            own[:] = np.clip(own + step - step.mean(), -_MAX_BITS, _MAX_BITS)
            largest_step = max(largest_step, float(abs(step - step.mean()).max()))
        if largest_step < _SETTLED:
            break
    return bits
