"""The LU factorization of one matrix, with its rows and columns equilibrated."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._errors import SingularSystemError
from .._periodic.words import INCONSISTENT
from .._scaled import ldexp
from .._stars import Array

_NEGLIGIBLE = 1e-150  # stands for a pivot that vanishes, as in cyclic.inc


def _reciprocals(sizes: Array) -> Array:
    powers: Array = np.ldexp(1.0, np.minimum(-np.frexp(sizes)[1], 240))
    return powers


class MatrixInverse(Protocol):
    """Applies the inverse of a / 2**power. Its error is about eps / rcond, and up to `spread` more in a's own units."""

    power: int

    @property
    def rcond(self) -> float: ...

    def spread(self, transposed: bool) -> float: ...

    def solve(self, b: Array, transposed: bool = False) -> Array: ...


class Inverse:
    """A dense MatrixInverse.

    If it has a `name`, no verdict will follow, so it refuses a solve that divides by a zero pivot.
    """

    def __init__(self, a: Array, name: object = None) -> None:
        rows = abs(a).max(axis=1)
        self.power = math.frexp(min(rows.max(), 1e308))[1]
        self._rows = _reciprocals(np.ldexp(rows, -self.power))[:, None]
        scaled = np.asfortranarray(ldexp(a, -self.power))
        scaled *= self._rows
        self._columns = _reciprocals(abs(scaled).max(axis=0))[:, None]
        scaled *= self._columns.T
        norm = abs(scaled).sum(axis=0).max()
        routines: Any = get_lapack_funcs(("getrf", "gecon", "getrs"), dtype=a.dtype)
        getrf, gecon, self._getrs = routines
        self._lu, self._pivots, info = getrf(scaled, overwrite_a=True)
        self.rcond = 0.0 if info else float(gecon(self._lu, norm)[0])
        self._name = name if info else None
        if info:
            vanishing = np.flatnonzero(self._lu.diagonal() == 0)
            self._lu[vanishing, vanishing] = _NEGLIGIBLE

    def spread(self, transposed: bool) -> float:
        scales = self._rows if transposed else self._columns
        return float(scales.max() / scales.min())

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if b.dtype.kind == "c" and self._lu.dtype.kind != "c":
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        # SciPy's wrapper shifts the pivots in place while it runs, so threads must not share them.
        y = self._getrs(self._lu, self._pivots.copy(), before * b, trans=int(transposed))[0]
        if self._name and not abs(y).max() <= abs(before * b).max() * _NEGLIGIBLE**-0.5:
            raise SingularSystemError(f"{self._name} {INCONSISTENT}")
        x: Array = y * after
        return x
