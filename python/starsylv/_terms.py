"""Terms of an equation as numbers, and arithmetic on them that cannot overflow.

Every matrix here is a stack (r, m, n): a single equation has r = 1, and a periodic system is one stacked equation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import _native
from ._scaled import ldexp
from ._stars import CONJ, NONE, Array, H, T, starred

_NOTHING = -100000  # the power of two of a zero matrix


class Sized(NamedTuple):
    """values[k] * 2**powers[k], with values of moderate size."""

    values: Array
    powers: Array

    def restored(self, shift: int = 0) -> Array:
        return ldexp(self.values, self.powers[:, None, None] + shift)

    def log_norms(self) -> Array:
        """log2 of the Frobenius norms."""
        with np.errstate(divide="ignore"):
            logs: Array = np.log2((abs(self.values) ** 2).sum(axis=(1, 2))) / 2 + self.powers
        return logs


def sized(stack: Array) -> Sized:
    return Sized(*_native.form_terms(None, stack, None))


def total(parts: Sequence[Sized]) -> Sized:
    powers = [np.where(part.values.any(axis=(1, 2)), part.powers, _NOTHING) for part in parts]
    top = np.maximum.reduce(powers)
    addends = [ldexp(part.values, (power - top)[:, None, None]) for part, power in zip(parts, powers, strict=True)]
    return Sized(sum(addends[1:], addends[0]), top)


def split_scalar(scalar: complex) -> tuple[complex, int]:
    """scalar = mantissa * 2**power"""
    power = math.frexp(max(abs(scalar.real), abs(scalar.imag)))[1]
    real = math.ldexp(scalar.real, -power)
    return complex(real, math.ldexp(scalar.imag, -power)) if isinstance(scalar, complex) else real, power


class Product(NamedTuple):
    """scalar * left @ star(X) @ right for the unknown of that index; None is the identity.

    If `advanced`, matrix k of the stack X is replaced by matrix k + 1, and the star acts on the wrapped one alone.
    """

    scalar: complex
    left: Array | None
    unknown: int
    star: int
    right: Array | None
    advanced: bool = False

    @property
    def is_complex(self) -> bool:
        return isinstance(self.scalar, complex) or any(np.iscomplexobj(a) for a in (self.left, self.right))

    def starred(self, star: int) -> Product:
        if star == NONE:
            return self
        left, right = (None if a is None else starred(a, star) for a in (self.left, self.right))
        if star & T:
            left, right = right, left
        return Product(
            self.scalar.conjugate() if star & CONJ else self.scalar, left, self.unknown, self.star ^ star, right
        )

    def apply(self, x: Array) -> Sized:
        operand = np.concatenate([x[1:], starred(x[:1], self.star)]) if self.advanced else starred(x, self.star)
        values, powers = _native.form_terms(self.left, operand, self.right)
        mantissa, power = split_scalar(self.scalar)
        return Sized(values * mantissa, powers + power)

    def apply_adjoint(self, y: Array) -> Sized:
        left, right = (None if a is None else starred(a, H) for a in (self.left, self.right))
        values, powers = Product(self.scalar.conjugate(), left, self.unknown, NONE, right).apply(y)
        if self.advanced:
            return Sized(np.concatenate([starred(values[-1:], self.star), values[:-1]]), np.roll(powers, 1))
        return Sized(starred(values, self.star), powers)

    def log_gains(self) -> Array:
        """log2 of |scalar| times the Frobenius norms of the coefficients."""
        mantissa, power = split_scalar(self.scalar)
        start = np.array([math.log2(abs(mantissa)) + power if mantissa else -math.inf])
        return sum((sized(a).log_norms() for a in (self.left, self.right) if a is not None), start)
