"""A linear system of matrix equations as plain numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ._sparse import entries_of, is_sparse
from ._stars import CONJ, NONE, Array, H, T, starred

Shape: TypeAlias = tuple[int, ...]
Vector: TypeAlias = list[Array]  # a matrix for each unknown, or for each equation


class Summand(NamedTuple):
    """scalar * left @ star(X) @ right for the unknown of that index. None is the identity."""

    scalar: complex
    left: Array | None
    unknown: int
    star: int
    right: Array | None

    @property
    def is_complex(self) -> bool:
        scalar, left, _, _, right = self
        return (
            isinstance(scalar, complex)
            or (left is not None and left.dtype.kind == "c")
            or (right is not None and right.dtype.kind == "c")
        )

    @property
    def is_square(self) -> bool:
        _, left, _, _, right = self
        return (left is None or left.shape[0] == left.shape[1]) and (right is None or right.shape[0] == right.shape[1])

    def starred(self, star: int) -> Summand:
        if star == NONE:
            return self
        left, right = (None if a is None else starred(a, star) for a in (self.left, self.right))
        if star & T:
            left, right = right, left
        scalar = self.scalar.conjugate() if star & CONJ else self.scalar
        return Summand(scalar, left, self.unknown, self.star ^ star, right)

    def adjoint(self, equation: int) -> Summand:
        """Its share of the adjoint operator, whose unknown is that equation's matrix: star(conj(s) L^H Y R^H)."""
        left, right = (None if a is None else starred(a, H) for a in (self.left, self.right))
        return Summand(self.scalar.conjugate(), left, equation, NONE, right).starred(self.star)

    def log_gain(self) -> float:
        """log2 of the factor by which it enlarges a typical matrix."""
        total = log2(abs(self.scalar))
        for a, length in ((self.left, 1), (self.right, 0)):
            if a is not None:
                values = entries_of(a)
                top = float(abs(values).max(initial=0.0))
                total += log2(top) + (math.log2((abs(values / top) ** 2).sum() / a.shape[length]) / 2 if top else 0)
        return total


class LinearSystem(NamedTuple):
    """Equation k reads sum(terms[k]) = E_k."""

    terms: list[tuple[Summand, ...]]
    unknown_shapes: list[Shape]
    equation_shapes: list[Shape]

    @property
    def is_complex(self) -> bool:
        return any(term.is_complex for terms in self.terms for term in terms)

    @property
    def conjugates(self) -> bool:
        """Whether it is only real-linear."""
        return any(term.star & CONJ for terms in self.terms for term in terms)

    @property
    def has_sparse_coefficient(self) -> bool:
        return any([is_sparse(term.left) or is_sparse(term.right) for terms in self.terms for term in terms])

    @property
    def longest_side(self) -> int:
        return max(map(max, {*self.unknown_shapes, *self.equation_shapes}), default=0)

    def select(self, equations: Sequence[int], unknowns: Sequence[int]) -> LinearSystem:
        """The terms of some equations in some unknowns, renumbered. Both lists are in ascending order."""
        if len(equations) == len(self.terms) and len(unknowns) == len(self.unknown_shapes):
            return self
        local = {unknown: place for place, unknown in enumerate(unknowns)}
        return LinearSystem(
            [
                tuple(
                    Summand(s, left, local[u], star, right) for s, left, u, star, right in self.terms[k] if u in local
                )
                for k in equations
            ],
            [self.unknown_shapes[u] for u in unknowns],
            [self.equation_shapes[k] for k in equations],
        )


class Product(NamedTuple):
    """A term as the stored format 1 has it, with stacks of one matrix. It is only read from pickles."""

    scalar: complex
    left: Array | None
    unknown: int
    star: int
    right: Array | None
    advanced: bool = False


def log2(x: float) -> float:
    return math.log2(x) if x else -math.inf


def entries(shapes: Sequence[Shape]) -> int:
    return sum([m * n for m, n in shapes])


def flatten(matrices: Sequence[Array], dtype: Any = None) -> Array:
    """A new array."""
    return np.concatenate(matrices, axis=None, dtype=dtype) if len(matrices) else np.empty(0, dtype)


def unflatten(vector: Array, shapes: Sequence[Shape]) -> Vector:
    matrices, start = [], 0
    for m, n in shapes:
        matrices.append(vector[start : start + m * n].reshape(m, n))
        start += m * n
    return matrices
