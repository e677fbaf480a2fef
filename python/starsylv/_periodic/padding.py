"""Cycles with rectangular coefficients, made square by padding (Varga).

One term must have square coefficients in every equation. They get an identity on the new indices, and the other
term's get zeros. The new entries of the unknowns then vanish, and the others solve the system that was given. That
adds eigenvalues 0 or infinity, which do no harm as long as the square coefficients are nonsingular.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._labels import Axes
from .._scaled import ScaledEigenvalues
from .._stars import Array, T
from .._terms import Shape, Summand, Vector


class Padding(NamedTuple):
    unknown_shapes: list[Shape]
    equation_shapes: list[Shape]
    shape: tuple[int, int, int]  # of the padded stacks
    square_term: int  # 0 or 1

    def pad(self, matrices: Sequence[Array]) -> Array:
        return padded_stack(matrices, self.shape[1:])

    def crop(self, stack: Array, adjoint: bool = False) -> Vector:
        shapes = self.equation_shapes if adjoint else self.unknown_shapes
        return [x[:m, :n].copy() for x, (m, n) in zip(stack, shapes, strict=True)]

    def coefficients(self, matrices: Sequence[Array | None], term: int, side: int) -> Array:
        order = self.shape[1 + side]
        stack = padded_stack([np.eye(order) if a is None else a for a in matrices], (order, order))
        for padded, a in zip(stack, matrices, strict=True):
            if a is not None and term == self.square_term:
                new = np.arange(len(a), order)
                padded[new, new] = abs(a).max(initial=0.0) or 1.0
        return stack

    def own_eigenvalues(self, values: ScaledEigenvalues, side: int, star: int) -> Array:
        """The indices of the eigenvalues that the padding did not add: as many as the least dimension on that side."""
        count = min(min(shape) if star & T else shape[side] for shape in self.unknown_shapes)
        are_infinite = (self.square_term == 0) == (side == 0)
        logs = values.log2_modulus if are_infinite else -values.log2_modulus
        return np.sort(np.argsort(np.nan_to_num(logs, nan=-np.inf), kind="stable")[:count])


def padded_stack(matrices: Sequence[Array], shape: Shape) -> Array:
    stack = np.zeros((len(matrices), *shape), complex if any(a.dtype.kind == "c" for a in matrices) else float)
    for padded, a in zip(stack, matrices, strict=True):
        padded[: a.shape[0], : a.shape[1]] = a
    return stack


def find_padding(
    pairs: Sequence[Sequence[Summand]], unknown_shapes: list[Shape], equation_shapes: list[Shape], star: int
) -> Padding | None:
    """For the two terms of each equation of a periodic system; None if neither is square throughout."""
    m, n = (max(shape[axis] for shape in unknown_shapes) for axis in (0, 1))
    if star & T:
        m = n = max(m, n)
    for term in (0, 1):
        if all(pair[term].is_square for pair in pairs):
            return Padding(unknown_shapes, equation_shapes, (len(pairs), m, n), term)
    return None


def varying_orders(steps: Sequence[Array | None], inputs: Mapping[str, Sequence[Array | None]]) -> list[int]:
    """The length of each x_k in x_{k+1} = A_k x_k + B_k u_k, where None is the identity."""
    r, axes = len(steps), Axes()
    facts = []
    for k, a in enumerate(steps):
        if a is None:
            axes.join(k, (k + 1) % r)
        else:
            facts += [((k + 1) % r, len(a), f"A[{k}]", "rows"), (k, a.shape[1], f"A[{k}]", "columns")]
    for name, matrices in inputs.items():
        facts += [((k + 1) % r, len(b), f"{name}[{k}]", "rows") for k, b in enumerate(matrices) if b is not None]
    known: dict[object, tuple[int, str, str]] = {}
    for k, length, name, axis in facts:
        expected, source, own_axis = known.setdefault(axes.root(k), (length, name, axis))
        if length != expected:
            raise ValueError(
                f"{name} must have {expected} {axis}, as {source} has {expected} {own_axis}, but has {length}"
            )
    if not known:
        raise ValueError("the order is open: give A or B, if only as identity matrices")
    return [known[axes.root(k)][0] for k in range(r)]
