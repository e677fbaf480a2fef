"""Formal products: Schur forms, eigenvalues, eigenvectors and the factors of Gramians.

Their stacks go down as transposed copies, and come back as transposed views.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._errors import raise_failure
from .._options import DEFAULT, Listener, Options
from .._scaled import ScaledEigenvalues
from .._stars import Array
from .._validation import COMPLEX, REAL
from .calls import FIELDS, TUNED, Finding, at_address, flags, flat, read_finding, read_numbers, watch

SchurEngine = Callable[[Array, Array], tuple[Array, Array]]  # from complex factors and their signs to T and Z
_TO_HESSENBERG_FORM, _TO_SCHUR_FORM = 0, 1
_CACHE_LINE, _ALIGNED_ORDER = 64, 128


def _room(shape: tuple[int, ...], dtype: Any) -> Array:
    """Large matrices start on a cache line, which the kernels repay."""
    if shape[-1] < _ALIGNED_ORDER:
        return np.empty(shape, dtype)
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, offset=-room.ctypes.data % _CACHE_LINE)


def _copy(stack: Array, dtype: Any = None) -> Array:
    copy = _room(stack.mT.shape, dtype or stack.dtype)
    copy[...] = stack.mT
    return copy


def engine_callback(engine: SchurEngine) -> Callable[..., None]:
    def callback(extents: int, t_address: int, z_address: int, signs: int) -> None:
        count, n = at_address(extents, (2,), np.int64).tolist()
        t, z = (at_address(address, (count, n, n), COMPLEX).mT for address in (t_address, z_address))
        t[:], z[:] = engine(t.copy(), at_address(signs, (count,), np.intc).copy())

    return callback


class Doubt(NamedTuple):
    """The eigenvalues that may have lost their digits."""

    number: int
    extremes: ScaledEigenvalues  # the smallest and the largest


def _conclude(report: Array, status: int, hear_doubt: Callable[[Doubt], None] | None) -> None:
    raise_failure(status)
    if status and hear_doubt:
        hear_doubt(Doubt(int(report[0]), read_numbers(report[1:])))


def decompose(
    factors: Array,
    signs: Array,
    dtype: Any = None,
    options: Options = DEFAULT,
    hear_doubt: Callable[[Doubt], None] | None = None,
    hessenberg_only: bool = False,
    blocks: Array = TUNED,
) -> tuple[Array, Array]:
    count, n, _ = factors.shape
    t = _copy(factors, dtype)
    z = _room(t.shape, t.dtype)
    goal = _TO_HESSENBERG_FORM if hessenberg_only else _TO_SCHUR_FORM
    if n:
        given = n, count, t.ravel(), z.ravel(), signs, goal, flags(options), watch(options.listener, t.size), blocks
        report, status = FIELDS[t.dtype].decompose(*given)
        _conclude(report, status, hear_doubt)
    return t.mT, z.mT


def decompose_small(factors: Array, signs: Array) -> tuple[Array, Array] | None:
    """`decompose` for a few small real factors, with the least overhead. It does not say why it fails."""
    count, n, _ = factors.shape
    t, z = factors.mT.copy(), np.empty((count, n, n))
    return None if _core.real_decompose(n, count, t.ravel(), z.ravel(), signs, 1, 1, 0, TUNED)[1] else (t.mT, z.mT)


def reorder(
    t: Array, z: Array, signs: Array, selected: Array, listener: Listener | None = None, blocks: Array = TUNED
) -> tuple[Array, Array]:
    count, n, _ = t.shape
    t, z = _copy(t), _copy(z)
    if n:
        chosen = selected.astype(np.intc)
        routine = FIELDS[t.dtype].reorder
        raise_failure(routine(n, count, t.ravel(), z.ravel(), signs, chosen, watch(listener, t.size), blocks))
    return t.mT, z.mT


class LapackForm:
    """The Schur form of one matrix or of a pencil, with LAPACK's conventions. Its matrices are in Fortran's order."""

    __slots__ = ("_routine", "_t", "_z", "alpha", "beta")

    def __init__(self, matrices: tuple[Array, ...], dtype: np.dtype[Any]) -> None:
        n, count = len(matrices[0]), len(matrices)
        self._t, self._z = _room((count, n, n), dtype), _room((count, n, n), dtype)
        for k in range(count):
            self._t[k] = matrices[k].T
        self.alpha, self.beta, self._routine = np.empty(n, COMPLEX), np.empty(n), FIELDS[dtype].lapack_form
        self._run(False, TUNED)

    def _run(self, is_ready: bool, selected: Array) -> None:
        t = self._t
        count, n, _ = t.shape
        given = t.ravel(), self._z.ravel(), is_ready, selected, self.alpha, self.beta, watch(None, t.size), TUNED
        if n and (status := self._routine(n, count, *given)):
            raise_failure(status)

    def reorder(self, selected: Array) -> None:
        self._run(True, selected.astype(np.intc))

    @property
    def factors(self) -> Array:
        return self._t.mT

    @property
    def bases(self) -> Array:
        return self._z.mT


def eigenvalues(t: Array, signs: Array) -> ScaledEigenvalues:
    count, n, _ = t.shape
    words = np.empty(4 * n)
    if n:
        FIELDS[t.dtype].eigenvalues(n, count, t.mT.ravel(), signs, words)
    return read_numbers(words)


def product_eigenvalues(
    factors: Array,
    signs: Array,
    dtype: Any,
    options: Options = DEFAULT,
    hear_doubt: Callable[[Doubt], None] | None = None,
    blocks: Array = TUNED,
) -> ScaledEigenvalues:
    count, n, _ = factors.shape
    t, words = _copy(factors, dtype), np.empty(4 * n)
    if n:
        given = n, count, t.ravel(), signs, words, flags(options), watch(options.listener, t.size), blocks
        report, status = FIELDS[t.dtype].product_eigenvalues(*given)
        _conclude(report, status, hear_doubt)
    return read_numbers(words)


def eigenvectors(t: Array, z: Array, signs: Array, selected: Array) -> Array:
    count, n, _ = t.shape
    v = np.empty((count, int(selected.sum()), n), COMPLEX)
    if v.size:
        arrays = t.mT.ravel(), z.mT.ravel(), signs, selected.astype(np.intc), v.ravel()
        raise_failure(FIELDS[t.dtype].eigenvectors(n, count, v.shape[1], *arrays, watch(None, t.size), TUNED))
    return v.mT


def gramian_factors(
    a: Array, b: Array, e: Array | None, discrete: bool, dtype: Any, options: Options
) -> tuple[Array, int, Finding]:
    """The factors, and a status that is left to the caller if it is a verdict or says that the system is unstable."""
    r, n, inputs = b.shape
    factors, absent = np.empty((r, n, n), dtype), FIELDS[dtype].absent
    stacks = (absent if stack is None or not stack.size else _copy(stack, dtype).ravel() for stack in (a, b, e))
    watched = watch(options.listener, a.size)
    report, status = FIELDS[dtype].gramian(
        n, inputs, r, discrete, options.check, e is not None, *stacks, factors.ravel(), watched, TUNED
    )
    raise_failure(status)
    return factors.mT, status, read_finding(report)


def solve_if_stable(a: Array, e: Array, discrete: bool, options: Options) -> tuple[Array, Array, Array]:
    """a X + X a^H = e, or a X a^H - X = e, for a batch. Returns the solutions, and the status and report of each."""
    a, e = np.broadcast_arrays(a, e)
    dtype, batch = COMPLEX if "c" in a.dtype.kind + e.dtype.kind else REAL, a.shape[:-2]
    x, outcomes, reports = np.empty(a.shape, dtype), np.zeros(batch, np.intc), np.zeros((*batch, 24))
    if x.size:
        given = (a.shape[-1], outcomes.size, discrete, flat(a.mT, dtype), flat(e.mT, dtype))
        watched = watch(options.listener, x.size)
        FIELDS[dtype].solve_if_stable(
            *given, x.ravel(), flags(options), watched, TUNED, outcomes.ravel(), reports.ravel()
        )
    return np.ascontiguousarray(x.mT), outcomes, reports
