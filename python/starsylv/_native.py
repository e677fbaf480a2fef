"""The calls into Fortran, and the memory layout they need.

A C-ordered (r, m, n) array is the Fortran (n, m, r) array of the transposes, and the transposed system has the
same form with A and B, and C and D, exchanged. So stacks go down without a copy.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from . import _blas, _core
from ._errors import raise_failure
from ._scaled import ScaledEigenvalues, conjugates, from_records, reciprocals
from ._stars import CONJ, NONE, Array, H, T
from ._validation import COMPLEX, REAL

_blas.bind()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_core.release_threads)

_STAR_CODES = {NONE: 0, T: 1, H: 2, CONJ: 3}
_DENSE, _STRICT_TRIANGLES = 0, 2


def _routines(prefix: str, dtype: np.dtype[Any]) -> SimpleNamespace:
    found = {name.removeprefix(prefix): getattr(_core, name) for name in dir(_core) if name.startswith(prefix)}
    return SimpleNamespace(absent=np.zeros(1, dtype), **found)


_FIELDS = {REAL: _routines("real_", REAL), COMPLEX: _routines("complex_", COMPLEX)}


def tuning(
    crossover: int = 0, panel: int = 0, bulges: int = 0, window: int = 0, tile: int = 0, leaf: int = 0, isa: int = 2
) -> Array:
    """Block sizes, as the type `tuning` of base.f90."""
    return np.array([crossover, panel, bulges, window, tile, leaf, isa], dtype=np.intc)


TUNED = tuning()


class Cycle(NamedTuple):
    """alpha_k A_k X_k B_k - gamma_k C_k X_{k+1} D_k, with X_{r+1} = star(X_1). None is the identity, or ones."""

    a: Array | None
    b: Array | None
    c: Array | None
    d: Array | None
    scalars: Array | None  # (r, 2): alpha_k and gamma_k
    star: int
    shape: tuple[int, ...]  # (r, m, n)
    triangular: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        for part in self[:5]:
            if isinstance(part, np.ndarray) and part.dtype.kind == "c":
                return COMPLEX
        return REAL


class Finding(NamedTuple):
    """The condition estimate, and the eigenvalues `pair` that are nearest to a forbidden case."""

    rcond: float
    gap: float
    indices: tuple[int, int]
    pair: ScaledEigenvalues


class Solved(NamedTuple):
    x: Array
    status: int
    report: Array  # for `read_finding`


def _flat(a: Array, dtype: np.dtype[Any]) -> Array:
    return a.astype(dtype, order="C", copy=False).ravel()


def _pack(parts: tuple[Array | None, ...], dtype: np.dtype[Any]) -> list[Any]:
    """The mask of the arguments that are present, then their buffers."""
    packed: list[Any] = [0]
    for bit, part in enumerate(parts):
        if part is None:
            packed.append(_FIELDS[dtype].absent)
        else:
            packed[0] |= 1 << bit
            packed.append(_flat(part, dtype))
    return packed


def _describe(cycle: Cycle, dtype: np.dtype[Any]) -> list[Any]:
    r, m, n = cycle.shape
    form = _STRICT_TRIANGLES if cycle.triangular else _DENSE
    return [n, m, r, _STAR_CODES[cycle.star], form, *_pack((cycle.b, cycle.a, cycle.d, cycle.c, cycle.scalars), dtype)]


def _untranspose(words: Array, star: int) -> ScaledEigenvalues:
    """The eigenvalues of the paper's products, from those of the transposed system."""
    values = from_records(words)
    return values if star == T else conjugates(values) if star == H else reciprocals(values)


def read_finding(report: Array, star: int) -> Finding:
    pair = _untranspose(np.concatenate([report[8:], report[4:8]]), star)
    return Finding(float(report[0]), float(report[1]), (int(report[3]) - 1, int(report[2]) - 1), pair)


def solve(cycle: Cycle, e: Array, dtype: np.dtype[Any], blocks: Array = TUNED) -> Solved:
    """The whole solve in one call. The status is left to the caller."""
    x = np.empty(cycle.shape, dtype)
    report, status = _FIELDS[dtype].solve(*_describe(cycle, dtype), _flat(e, dtype), x.ravel(), blocks)
    return Solved(x, status, report)


def solve_by_entries(a: Array, b: Array, c: Array, d: Array, e: Array, star: int) -> Array:
    """The paper's Algorithm 2, for triangular coefficients. Nothing is checked."""
    dtype = np.result_type(a, b, c, d, e, REAL)
    r, m, n = e.shape
    x = np.empty(e.shape, dtype)
    buffers = (_flat(part, dtype) for part in (b, a, d, c, e))
    raise_failure(_FIELDS[dtype].solve_by_entries(n, m, r, _STAR_CODES[star], *buffers, x.ravel()))
    return x


SchurEngine = Callable[[Array, Array], tuple[Array, Array]]


class FactoredCycle:
    """A factorization that lives in Fortran. Another Schur `engine` must work in complex arithmetic."""

    def __init__(
        self, cycle: Cycle, engine: SchurEngine | None = None, precise: bool = False, blocks: Array = TUNED
    ) -> None:
        self._star, self._shape = cycle.star, cycle.shape
        self._is_real = cycle.dtype == REAL
        self._dtype = COMPLEX if engine else cycle.dtype
        self._routines = _FIELDS[self._dtype]
        arguments = [*_describe(cycle, self._dtype), blocks, engine is None]
        self._handle = self._begin(arguments, balanced=False)
        self.report, self.status = self._complete(self._handle, engine, precise)
        if self.status and not cycle.triangular:  # as `judge_or_balance` does, for either engine
            with suppress(LinAlgError):
                if handle := self._begin(arguments, balanced=True):
                    report, status = self._complete(handle, engine, precise)
                    if not status:
                        self._handle, self.report, self.status = handle, report, status

    def __reduce__(self) -> Any:
        raise TypeError("a factorization cannot be copied or pickled; factor the equations where they are solved")

    def _begin(self, arguments: list[Any], balanced: bool) -> int:
        handle, status = self._routines.begin(*arguments, balanced)
        raise_failure(status)
        if handle:
            weakref.finalize(self, self._routines.release, handle).atexit = False
        return int(handle)

    def _complete(self, handle: int, engine: SchurEngine | None, precise: bool) -> tuple[Array, int]:
        for side, n in ((1, self._shape[2]), (2, self._shape[1])):
            if engine and (count := self._routines.count_factors(handle, side)):
                t, signs = np.empty((count, n, n), COMPLEX), np.empty(count, np.intc)
                self._routines.exchange_product(handle, side, False, t.ravel(), t.ravel(), signs)
                t, z = engine(t, signs)
                self._routines.exchange_product(handle, side, True, t.ravel(), z.ravel(), signs)
        report, status = self._routines.complete(handle, precise)
        raise_failure(status)
        return report, status

    def solve(self, e: Array, adjoint: bool = False) -> Solved:
        """The status can be worse than that of the factorization, if that is balanced."""
        if self._dtype == COMPLEX:
            solved = self._solve(e, adjoint, False)
            return solved._replace(x=solved.x.real.copy()) if self._is_real and e.dtype.kind != "c" else solved
        if e.dtype.kind != "c":
            return self._solve(e, adjoint, False)
        x = np.empty(self._shape, COMPLEX)
        real, imaginary = self._solve(e.real, adjoint, False), self._solve(e.imag, adjoint, True)
        x.real, x.imag = real.x, imaginary.x
        return (imaginary if imaginary.status else real)._replace(x=x)

    def _solve(self, e: Array, adjoint: bool, imaginary: bool) -> Solved:
        x = np.empty(self._shape, self._dtype)
        flat = _flat(e.reshape(self._shape), self._dtype)
        report, status = self._routines.solve_again(self._handle, adjoint, imaginary, flat, x.ravel())
        raise_failure(status)
        return Solved(x, status, report)

    def spectra(self) -> tuple[tuple[ScaledEigenvalues, ...], Finding]:
        """The spectra of the left and the right product, or of the one product of T and H."""
        _, m, n = self._shape
        words = np.empty(4 * (m + n))
        report, status = self._routines.spectra(self._handle, words)
        raise_failure(status)
        both = _untranspose(words[4 * n :], self._star), _untranspose(words[: 4 * n], self._star)
        return both[:1] if self._star & T else both, read_finding(report, self._star)


def form_terms(left: Array | None, x: Array, right: Array | None) -> tuple[Array, Array]:
    """(y, powers) with left_k x_k right_k = y_k 2**powers_k and y of moderate size."""
    r, m, n = x.shape
    dtype = COMPLEX if any(a is not None and a.dtype.kind == "c" for a in (left, x, right)) else REAL
    y, powers = x.astype(dtype, order="C"), np.zeros(r, np.intc)
    if y.size:
        raise_failure(_FIELDS[dtype].form_terms(n, m, r, *_pack((right, left), dtype), y.ravel(), powers))
    return y, powers


# The Schur routines take stacks in Fortran's layout: C-ordered arrays of the transposes. They work in place.


def decompose(t: Array, signs: Array, hessenberg_only: bool = False, blocks: Array = TUNED) -> tuple[Array, Array]:
    count, n, _ = t.shape
    z = np.empty_like(t)
    if n:
        raise_failure(_FIELDS[t.dtype].decompose(n, count, t.ravel(), z.ravel(), signs, hessenberg_only, blocks))
    return t, z


def try_decompose_real(n: int, count: int, t: Array, z: Array, signs: Array) -> bool:
    """`decompose` with the least overhead: it fills z, and only says whether it succeeded."""
    return not _core.real_decompose(n, count, t.ravel(), z.ravel(), signs, 0, TUNED)


def reorder(t: Array, z: Array, signs: Array, selected: Array, blocks: Array = TUNED) -> None:
    count, n, _ = t.shape
    if n:
        raise_failure(_FIELDS[t.dtype].reorder(n, count, t.ravel(), z.ravel(), signs, selected.astype(np.intc), blocks))


def eigenvalues(t: Array, signs: Array) -> ScaledEigenvalues:
    count, n, _ = t.shape
    words = np.empty(4 * n)
    if n:
        _FIELDS[t.dtype].eigenvalues(n, count, t.ravel(), signs, words)
    return from_records(words)
