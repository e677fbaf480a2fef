"""Matrices with a power of two beside them, whose products and sums cannot overflow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import out_of_range
from .._scaled import ldexp
from .._sparse import entries_of, is_sparse, with_entries
from .._stars import Array

NOTHING = -100000  # the power of two of a zero


class Sized(NamedTuple):
    """values * 2**power"""

    values: Array
    power: int


def sized(a: Array, power: int = 0) -> Sized:
    """With a largest entry near 1."""
    if is_sparse(a):
        entries, own_power = sized(entries_of(a), power)
        return Sized(with_entries(a, entries), own_power)
    top = float(abs(a).max(initial=0.0))
    if not top:
        return Sized(a, NOTHING)
    own = math.frexp(min(top, 1e308))[1]
    return Sized(a * 2.0**-own if abs(own) < 1000 else ldexp(a, -own), power + own)


def total(parts: Sequence[Sized]) -> Sized:
    top = max(part.power for part in parts)
    addends = [values * 2.0 ** max(power - top, -1075) for values, power in parts]
    return sized(sum(addends[1:], addends[0]), top)


def split_scalar(scalar: complex) -> tuple[complex, int]:
    """scalar = mantissa * 2**power"""
    power = math.frexp(max(abs(scalar.real), abs(scalar.imag)))[1]
    real = math.ldexp(scalar.real, -power)
    return complex(real, math.ldexp(scalar.imag, -power)) if isinstance(scalar, complex) else real, power


def restored(values: Array, power: int, name: str = "the result") -> Array:
    result = ldexp(values, power) if power else values
    if not np.isfinite(result).all() or (power < 0 and not result.any() and values.any()):
        raise out_of_range(name)
    return result
