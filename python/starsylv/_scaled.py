"""Eigenvalues that may lie far outside the floating-point range."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ._stars import Array


def ldexp(a: Array, powers: Array | int) -> Array:
    """a * 2**powers, real or complex. Overflow gives infinity without a warning."""
    with np.errstate(over="ignore", under="ignore"):
        if a.dtype.kind != "c":
            scaled: Array = np.ldexp(a, powers)
            return scaled
        result = np.empty(np.broadcast(a, powers).shape, a.dtype)
        np.ldexp(a.real, powers, out=result.real)
        np.ldexp(a.imag, powers, out=result.imag)
        return result


def into_range(power: int) -> int:
    """The shift that leaves numbers of the size 2**power well inside the floating-point range."""
    return power - max(-800, min(800, power))


@dataclass(frozen=True, eq=False, repr=False)
class ScaledEigenvalues:
    """Eigenvalues as ``alpha / beta * 2**exponent``, which cannot overflow.

    Attributes
    ----------
    alpha : complex ndarray
        0, or of modulus near 1.
    beta : float ndarray
        1, or 0 for an infinite eigenvalue and for 0/0.
    exponent : int64 ndarray
    """

    __module__ = "starsylv"

    alpha: Array
    beta: Array
    exponent: Array

    @property
    def is_zero(self) -> Array:
        return np.asarray((self.alpha == 0) & (self.beta != 0))

    @property
    def is_infinite(self) -> Array:
        return np.asarray((self.alpha != 0) & (self.beta == 0))

    @property
    def is_undefined(self) -> Array:
        """True for 0/0, which makes the product irregular."""
        return np.asarray((self.alpha == 0) & (self.beta == 0))

    @property
    def values(self) -> Array:
        """The nearest complex doubles: inf for an infinite eigenvalue and NaN for 0/0."""
        values = ldexp(self.alpha, self.exponent.clip(-3000, 3000))
        values[self.is_infinite] = np.inf
        values[self.is_undefined] = np.nan
        return values

    @property
    def log2_modulus(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs: Array = np.log2(abs(self.alpha) / self.beta) + self.exponent
        return logs

    def __len__(self) -> int:
        return len(self.alpha)

    def __repr__(self) -> str:
        return f"ScaledEigenvalues([{list_values(self)}])"


def reciprocals(x: ScaledEigenvalues) -> ScaledEigenvalues:
    nonzero = x.alpha != 0
    return ScaledEigenvalues(x.beta / np.where(nonzero, x.alpha, 1), nonzero.astype(float), -x.exponent)


def conjugates(x: ScaledEigenvalues) -> ScaledEigenvalues:
    return ScaledEigenvalues(x.alpha.conj(), x.beta, x.exponent)


def format_value(x: ScaledEigenvalues, i: int) -> str:
    alpha, exponent = complex(x.alpha[i]), int(x.exponent[i])
    if x.beta[i] == 0:
        return "infinity" if alpha else "0/0"
    if not alpha:
        return "0"
    decades = 0
    if abs(exponent) < 1000:
        alpha *= 2.0**exponent
    else:
        decades = math.floor(exponent * math.log10(2) + math.log10(abs(alpha)))
        alpha *= 10 ** (exponent * math.log10(2) - decades)
    if abs(alpha.imag) <= 1e-12 * abs(alpha):
        return f"{alpha.real:.6g}" + (f"e{decades:+d}" if decades else "")
    text = f"{alpha.real if abs(alpha.real) > 1e-12 * abs(alpha) else 0:.6g}{alpha.imag:+.6g}j"
    return f"({text})e{decades:+d}" if decades else text


def format_modulus(x: ScaledEigenvalues, i: int) -> str:
    return format_value(ScaledEigenvalues(abs(x.alpha) + 0j, x.beta, x.exponent), i)


def list_values(x: ScaledEigenvalues, most: int = 8) -> str:
    shown = ", ".join(format_value(x, i) for i in range(min(len(x), most)))
    return shown if len(x) <= most else f"{shown}, ... ({len(x)} in all)"
