"""The derivatives of a periodic system M(X) = E, which is linear in each coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._stars import CONJ, H, T

Stacks = tuple[Any, ...]  # of which any may be None


class Formulas(Protocol):
    """Those of an equation F(inputs, X) = 0. X has the shape of the first input."""

    def operator(self, xp: Any, inputs: Stacks, x: Any) -> Stacks:
        """A, B, C and D of the derivative in X."""

    def tangent(self, xp: Any, inputs: Stacks, changes: Stacks, x: Any) -> Any:
        """The change of F at a fixed X. None is no change."""

    def cotangents(self, xp: Any, inputs: Stacks, x: Any, y: Any, needed: Sequence[bool]) -> Stacks:
        """The adjoint of `tangent`, for the inner product Re trace(X^H Y), without the sums over a batch."""


class Linear(NamedTuple):
    """F = M(X) - E, for the inputs E, A, B, C and D. In a Lyapunov equation, the coefficient of the index `mirror` is
    not given, but is A^H."""

    star: int
    mirror: int | None = None

    def _complete(self, stacks: Stacks) -> Stacks:
        if self.mirror is None or stacks[0] is None:
            return stacks
        mirrored = star_of(stacks[0], H)
        return (stacks[0], mirrored, None, None) if self.mirror == 1 else (stacks[0], None, None, -mirrored)

    def operator(self, xp: Any, inputs: Stacks, x: Any) -> Stacks:
        return self._complete(inputs[1:5])

    def tangent(self, xp: Any, inputs: Stacks, changes: Stacks, x: Any) -> Any:
        moved = _tangent(xp, self._complete(inputs[1:5]), self._complete(changes[1:5]), x, self.star)
        return moved if changes[0] is None else moved - changes[0]

    def cotangents(self, xp: Any, inputs: Stacks, x: Any, y: Any, needed: Sequence[bool]) -> Stacks:
        stacks = self._complete(inputs[1:5])
        found = [_cotangent(xp, stacks, index, x, y, self.star) if needed[1 + index] else None for index in range(4)]
        if self.mirror is not None and needed[1]:
            mirrored = star_of(_cotangent(xp, stacks, self.mirror, x, y, self.star), H)
            found[0] = found[0] + mirrored if self.mirror == 1 else found[0] - mirrored
        return -y if needed[0] else None, *found


def star_of(x: Any, star: int) -> Any:
    if star & T:  # PyTorch's vectorized Jacobians have no rule for swapaxes or mT
        x = x.transpose(-1, -2) if hasattr(x, "permute") else x.swapaxes(-1, -2)
    return x.conj() if star & CONJ else x


def product(left: Any, x: Any, right: Any) -> Any:
    x = x if left is None else left @ x
    return x if right is None else x @ right


def advanced(xp: Any, x: Any, star: int) -> Any:
    """X_2, ..., X_r, star(X_1)"""
    return xp.concatenate([x[..., 1:, :, :], star_of(x[..., :1, :, :], star)], -3)


def backwards(xp: Any, x: Any) -> Any:
    return None if x is None else xp.flip(x, (-3,))


def apply(xp: Any, stacks: Stacks, x: Any, star: int) -> Any:
    a, b, c, d = stacks
    return product(a, x, b) - product(c, advanced(xp, x, star), d)


def _tangent(xp: Any, stacks: Stacks, changes: Stacks, x: Any, star: int) -> Any:
    """dM(X), where None is no change."""
    total: Any = 0
    for index, change in enumerate(changes):
        if change is not None:
            pair = (change, stacks[index + 1]) if index % 2 == 0 else (stacks[index - 1], change)
            total = total + (
                product(pair[0], x, pair[1]) if index < 2 else -product(pair[0], advanced(xp, x, star), pair[1])
            )
    return total


def _cotangent(xp: Any, stacks: Stacks, index: int, x: Any, y: Any, star: int) -> Any:
    """The adjoint of `_tangent` in one coefficient."""
    operand = x if index < 2 else -advanced(xp, x, star)
    if index % 2 == 0:
        return y @ star_of(product(None, operand, stacks[index + 1]), H)
    return star_of(product(stacks[index - 1], operand, None), H) @ y


def adjoint_system(xp: Any, stacks: Stacks, star: int) -> Stacks:
    """The coefficients of the adjoint, whose unknowns and equations run `backwards`. With T or H, C and D must be both
    present or both absent.

    Its equation k is A_k^H Y_k B_k^H - C_{k-1}^H Y_{k-1} D_{k-1}^H, with the star on the second term for k = 1.
    """
    a, b, c, d = (None if stack is None else backwards(xp, star_of(stack, H)) for stack in stacks)
    closing = (d, c) if star & T else (c, d)

    def shifted(stack: Any, last: Any) -> Any:
        if stack is None:
            return None
        batch = np.broadcast_shapes(tuple(stack.shape[:-3]), tuple(last.shape[:-3]))
        parts = stack[..., 1:, :, :], star_of(last[..., :1, :, :], star)
        return xp.concatenate([xp.broadcast_to(part, (*batch, *part.shape[-3:])) for part in parts], -3)

    return a, b, shifted(c, closing[0]), shifted(d, closing[1])


def sum_to_shape(a: Any, shape: Sequence[int]) -> Any:
    """The adjoint of broadcasting. Further leading axes stay."""
    axes = tuple(axis for axis in range(-len(shape), 0) if shape[axis] == 1 != a.shape[axis])
    return a.sum(axes, keepdims=True) if axes else a
