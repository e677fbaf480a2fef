"""The LU factorization of one sparse matrix, by SciPy's SuperLU."""

from __future__ import annotations

import zlib
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy  # which loads scipy.sparse on its first use

from .._errors import SingularSystemError
from .._periodic.words import INCONSISTENT
from .._sparse import scaled
from .._stars import Array
from .block import EPS, TINY
from .sized import sized

_EVEN = 16  # rows or columns whose sizes differ by less are not scaled
_NEARLY_DOMINANT = 0.8


def typical_bandwidth(a: Any) -> float:
    """The root mean square over the rows, in the order of Cuthill and McKee. It is about the size of the largest dense
    block that any order leaves in the factors."""
    links = (abs(a) + abs(a).T + scipy.sparse.eye_array(a.shape[0])).tocsr()
    places = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[links.indices], links.indptr[:-1])
    return float(np.sqrt(np.mean(widths.astype(float) ** 2)))


def _reciprocal_sums(sums: Array) -> Array:
    """Powers of two, or ones if the sums are even."""
    if sums.max() <= _EVEN * sums.min():
        return np.ones(len(sums))
    powers: Array = np.ldexp(1.0, np.minimum(-np.frexp(sums)[1], 240))
    return powers


class SparseInverse:
    """A MatrixInverse. If it has a `name`, no verdict will follow, so it refuses to divide by a zero pivot."""

    def __init__(self, given: Any, name: object = None) -> None:
        a, power = sized(given.tocsc())
        self.power = max(power, -1000)
        self._is_real = a.dtype.kind != "c"
        self._rows = _reciprocal_sums(abs(a).sum(axis=1))
        self._columns = _reciprocal_sums(self._rows @ abs(a))
        self._name: object = None
        self._norm = 1.0
        self._lu = self._factor(scaled(a, self._rows, self._columns), name)

    def _factor(self, a: Any, name: object) -> Any:
        sums = abs(a).sum(axis=0)
        self._norm = float(sums.max()) or 1.0
        # Where the pivots stay on the diagonal, an order for the symmetric pattern leaves much less fill.
        is_dominant = ((1 + _NEARLY_DOMINANT) * abs(a.diagonal()) >= _NEARLY_DOMINANT * sums).all()
        order: Literal["MMD_AT_PLUS_A", "COLAMD"] = "MMD_AT_PLUS_A" if is_dominant else "COLAMD"
        try:
            return scipy.sparse.linalg.splu(a, order)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
        # SuperLU stops at a zero pivot. A rounding error in its place lets the verdict find the null vector. It follows
        # from the entries, so that a second opinion gets another.
        self._name = name
        noise = np.random.default_rng(zlib.crc32(a.data.tobytes())).uniform(2, 8, len(sums)) * EPS * self._norm
        return scipy.sparse.linalg.splu((a + scipy.sparse.diags_array(noise)).tocsc(), order)

    @cached_property
    def rcond(self) -> float:
        """From one random right-hand side, which gives about the Frobenius norm of the inverse."""
        with np.errstate(all="ignore"):
            growth = np.linalg.norm(self._lu.solve(np.random.default_rng(0).standard_normal(len(self._rows))))
        return min(1.0, 1 / max(self._norm * float(growth), TINY)) if np.isfinite(growth) else 0.0

    def spread(self, transposed: bool) -> float:
        scales = self._rows if transposed else self._columns
        return float(scales.max() / scales.min())

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """For a vector, or the columns of a matrix."""
        if b.dtype.kind == "c" and self._is_real:
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        given = (before * b.T).T
        y = self._lu.solve(given, "T" if transposed else "N")
        if self._name and not self._norm * abs(y).max() <= abs(given).max() * EPS**-0.75:
            raise SingularSystemError(f"{self._name} {INCONSISTENT}")
        x: Array = (after * y.T).T
        return x
