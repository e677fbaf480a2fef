"""The LU factorization of one sparse matrix, by SciPy's SuperLU."""

from __future__ import annotations

import threading
import weakref
import zlib
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on its first use

from .._caching import cached
from .._errors import SingularSystemError
from .._periodic.words import INCONSISTENT
from .._sparse import scaled
from .._stars import Array
from .block import EPS, TINY
from .sized import sized

_EVEN = 16  # rows or columns whose sizes differ by less are not scaled
_NEARLY_DOMINANT = 0.8
_MAX_ORDER = (11_000_000, 6_000_000)  # real and complex: SuperLU counts the bytes of its work arrays in 32 bits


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


class Keeper:
    """Makes and holds factorizations in a thread of its own. SciPy frees one only in the thread that made it, and its
    user may drop it in any."""

    def __init__(self) -> None:
        self.factors: list[Any] = []
        self._tasks: SimpleQueue[Any] = SimpleQueue()
        threading.Thread(target=_keep, args=(self._tasks, self.factors), name="starsylv LU", daemon=True).start()
        weakref.finalize(self, self._tasks.put, None).atexit = False

    def factor(self, a: Any, **options: Any) -> int | None:
        """The index of its LU, or None if a pivot vanishes."""
        done: Future[None] = Future()
        self._tasks.put((a, options, done))
        try:
            done.result()
        except (RuntimeError, SystemError) as error:
            if "singular" in str(error):
                return None
            raise MemoryError(f"SuperLU could not allocate the factors of a matrix of order {a.shape[0]:,}") from error
        return len(self.factors) - 1


def _keep(tasks: SimpleQueue[Any], factors: list[Any]) -> None:
    while task := tasks.get():
        try:
            factors.append(scipy.sparse.linalg.splu(task[0], **task[1]))
            task[2].set_result(None)
        except Exception as error:
            task[2].set_exception(error)
        del task
    factors.clear()


def _with_diagonal(a: Any, added: Array) -> Any:
    """The whole diagonal is stored, zeros too: SuperLU goes astray in a pattern that no values make regular."""
    entries, places = a.tocoo(), np.arange(len(added), dtype=a.indices.dtype)
    rows, columns = (np.concatenate([own, places]) for own in (entries.row, entries.col))
    return scipy.sparse.csc_array((np.concatenate([entries.data, added]), (rows, columns)), a.shape)


class SparseInverse:
    """A MatrixInverse. If it has a `name`, no verdict will follow, so it refuses to divide by a zero pivot."""

    def __init__(self, given: Any, keeper: Keeper, name: object = None) -> None:
        if given.shape[0] > (limit := _MAX_ORDER[given.dtype.kind == "c"]):
            raise ValueError(
                f"a sparse LU of order {given.shape[0]:,} is needed, but SuperLU's 32-bit sizes end at {limit:,}"
            )
        self._keeper = keeper
        a, power = sized(given.tocsc())
        self.power = max(power, -1000)
        self._is_real = a.dtype.kind != "c"
        self._rows = _reciprocal_sums(abs(a).sum(axis=1))
        self._columns = _reciprocal_sums(self._rows @ abs(a))
        self._name: object = None
        self._norm = 1.0
        self._index = self._factor(scaled(a, self._rows, self._columns), name)

    @property
    def _lu(self) -> Any:
        return self._keeper.factors[self._index]

    def _factor(self, a: Any, name: object) -> int:
        sums, diagonal = abs(a).sum(axis=0), a.diagonal()
        self._norm = float(sums.max()) or 1.0
        # Where the pivots stay on the diagonal, an order for the symmetric pattern leaves much less fill.
        is_dominant = ((1 + _NEARLY_DOMINANT) * abs(diagonal) >= _NEARLY_DOMINANT * sums).all()
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}} if is_dominant else {}
        index = self._keeper.factor(a if diagonal.all() else _with_diagonal(a, 0 * sums), **options)
        # SuperLU stops at a zero pivot. A rounding error in its place lets the verdict find the null vector. It follows
        # from the entries, so that a second opinion gets another. Now and then it cancels too.
        rng = np.random.default_rng(zlib.crc32(a.data.tobytes()) if index is None else 0)
        level = EPS * self._norm
        while index is None:
            self._name = name
            index = self._keeper.factor(_with_diagonal(a, level * rng.uniform(2, 8, len(sums))), **options)
            level *= 4
        return index

    @cached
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
