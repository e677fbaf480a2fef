"""Periodic systems: solves, factorizations and batches."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import raise_failure
from .._options import DEFAULT, Options
from .._scaled import ScaledEigenvalues, conjugates, reciprocals
from .._stars import CONJ, Array, H, T
from .._validation import COMPLEX, REAL
from .calls import ADJOINT, FIELDS, IMAGINARY, TUNED, Finding, flags, flat, read_finding, read_numbers, watch
from .products import SchurEngine, engine_callback

_DENSE, _STRICT_TRIANGLES, _SCHUR_FORMS = 0, 2, 3
_HAS_FORMS = 32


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
    in_schur_form: bool = False  # like `triangular`, but with 2 x 2 blocks

    @property
    def dtype(self) -> np.dtype[Any]:
        for part in (self.a, self.b, self.c, self.d, self.scalars):
            if part is not None and part.dtype.kind == "c":
                return COMPLEX
        return REAL


class Solved:
    """A solution with its status, which is a verdict. The rest of the report is read only if it is asked for."""

    __slots__ = ("_report", "_star", "status", "x")

    def __init__(self, x: Array, status: int, report: Array, star: int) -> None:
        self.x, self.status, self._report, self._star = x, status, report, star

    @property
    def error(self) -> float:
        return float(self._report[1])

    @property
    def finding(self) -> Finding:
        return _untransposed(self._report, self._star)


def _describe(cycle: Cycle, dtype: np.dtype[Any], forms: Array | None = None) -> list[Any]:
    """The sizes, and the buffers of the transposed system and of its saved forms."""
    r, m, n = cycle.shape
    absent = FIELDS[dtype].absent
    buffers, mask = [], 0
    for bit, part in ((1, cycle.b), (2, cycle.a), (4, cycle.d), (8, cycle.c), (16, cycle.scalars), (_HAS_FORMS, forms)):
        if part is None:
            buffers.append(absent)
        else:
            mask |= bit
            buffers.append(part.astype(dtype, order="C", copy=False).ravel())
    form = _SCHUR_FORMS if cycle.in_schur_form else _STRICT_TRIANGLES if cycle.triangular else _DENSE
    return [(n, m, r, cycle.star, form, mask), *buffers]


def _watch(cycle: Cycle, options: Options) -> int:
    r, m, n = cycle.shape
    return watch(options.listener, r * (m * m + n * n))


def _untranspose(values: ScaledEigenvalues, star: int) -> ScaledEigenvalues:
    """The eigenvalues of the paper's products, from those of the transposed system."""
    return values if star == T else conjugates(values) if star == H else reciprocals(values)


def _untransposed(report: Array, star: int) -> Finding:
    found = read_finding(report)
    pair = ScaledEigenvalues(found.pair.alpha[::-1], found.pair.beta[::-1], found.pair.exponent[::-1])
    culprits = sorted((which ^ 1, k) for which, k in found.culprits)
    return found._replace(indices=found.indices[::-1], pair=_untranspose(pair, star), culprits=culprits)


def solve(
    cycle: Cycle,
    e: Array,
    options: Options = DEFAULT,
    engine: SchurEngine | None = None,
    forms: Array | None = None,
    blocks: Array = TUNED,
) -> Solved:
    """The whole solve, in one call if possible. Real coefficients stay real beside a complex e."""
    dtype = cycle.dtype
    if engine or (e.dtype is not dtype and dtype == REAL and e.dtype.kind == "c"):
        if not cycle.triangular:
            return FactoredCycle(cycle, options._replace(estimate=False), engine, forms, blocks).solve(e, options)
        dtype = np.result_type(dtype, e)
    x = np.empty(cycle.shape, dtype)
    report, status = FIELDS[dtype].solve(
        *_describe(cycle, dtype, forms), flat(e, dtype), x.ravel(), flags(options), _watch(cycle, options), 0, blocks
    )
    if status:
        raise_failure(status)
    return Solved(x, status, report, cycle.star)


def solve_batch(
    cycle: Cycle, e: Array, which: Sequence[Array], dtype: np.dtype[Any], options: Options
) -> tuple[Array, Array]:
    """The stacks of the cycle, and e, have one more axis in front. Member i takes the entries which[0..4][i] of A, B,
    C, D and E. Returns the solutions and the status of each."""
    count = len(which[4])
    x, outcomes = np.empty((count, *cycle.shape), dtype), np.empty(count, np.intc)
    table = np.empty((count, 5), np.intc)
    for column, source in enumerate((1, 0, 3, 2, 4)):
        np.add(which[source], 1, out=table[:, column], casting="unsafe")
    members = [1 if stack is None else len(stack) for stack in (cycle.b, cycle.a, cycle.d, cycle.c, e)]
    status = FIELDS[dtype].solve_batch(
        *_describe(cycle, dtype)[:-1],
        [*members, count],
        table.ravel(),
        flat(e, dtype),
        x.ravel(),
        flags(options),
        watch(options.listener, x.size * max(cycle.shape[1:])),
        TUNED,
        outcomes,
    )
    raise_failure(status)
    return x, outcomes


def solve_by_entries(a: Array, b: Array, c: Array, d: Array, e: Array, star: int) -> Array:
    """The paper's Algorithm 2, for triangular coefficients. Nothing is checked."""
    dtype = np.result_type(a, b, c, d, e, REAL)
    r, m, n = e.shape
    x = np.empty(e.shape, dtype)
    buffers = (flat(part, dtype) for part in (b, a, d, c, e))
    raise_failure(FIELDS[dtype].solve_by_entries(n, m, r, star, *buffers, x.ravel()))
    return x


def forms_length(shape: tuple[int, ...], present: Sequence[bool], star: int) -> int:
    """The numbers that the Schur forms of a cycle can take, if so many of A, B, C and D are present."""
    r, m, n = shape
    return (4 if star == CONJ else 2) * r * ((present[0] + present[2]) * m * m + (present[1] + present[3]) * n * n)


class FactoredCycle:
    """A factorization that lives in Fortran. It refers to the arrays of its cycle, which must not change.

    Another Schur `engine` must work in complex arithmetic. `forms` are those that `save_forms` gave for this cycle.
    """

    def __init__(
        self,
        cycle: Cycle,
        options: Options = DEFAULT,
        engine: SchurEngine | None = None,
        forms: Array | None = None,
        blocks: Array = TUNED,
    ) -> None:
        self._cycle, self._blocks = cycle, blocks
        self._is_real = cycle.dtype == REAL
        self._dtype = COMPLEX if engine else cycle.dtype
        self._routines = FIELDS[self._dtype]
        *self._arguments, saved = _describe(cycle, self._dtype, forms)
        callback = engine_callback(engine) if engine else None
        self._handle, self._report, self.status = self._routines.factor(
            *self._arguments, saved, flags(options), _watch(cycle, options), id(callback) if callback else 0, blocks
        )
        if self._handle:
            weakref.finalize(self, self._routines.release, self._handle).atexit = False
        raise_failure(self.status)

    @property
    def finding(self) -> Finding:
        return _untransposed(self._report, self._cycle.star)

    def solve(self, e: Array, options: Options = DEFAULT, adjoint: bool = False) -> Solved:
        if self._dtype == COMPLEX:
            solved = self._solve(e, options, ADJOINT * adjoint)
            if self._is_real and e.dtype.kind != "c":
                solved.x = solved.x.real.copy()
            return solved
        if e.dtype.kind != "c":
            return self._solve(e, options, ADJOINT * adjoint)
        x = np.empty(self._cycle.shape, COMPLEX)
        parts = [self._solve(e.real, options, ADJOINT * adjoint)]
        parts.append(self._solve(e.imag, options, ADJOINT * adjoint + IMAGINARY))
        x.real, x.imag = parts[0].x, parts[1].x
        worse = max(parts, key=lambda part: (part.status, part.error))
        worse.x = x
        return worse

    def _solve(self, e: Array, options: Options, more_flags: int) -> Solved:
        x = np.empty(self._cycle.shape, self._dtype)
        report, status = self._routines.solve_again(
            self._handle,
            *self._arguments,
            flat(e.reshape(x.shape), self._dtype),
            x.ravel(),
            flags(options) + more_flags,
            _watch(self._cycle, options),
            self._blocks,
        )
        raise_failure(status)
        return Solved(x, status, report, self._cycle.star)

    def spectra(self) -> tuple[tuple[ScaledEigenvalues, ...], Finding]:
        """The spectra of the left and the right product, or of the one product of T and H."""
        (_, m, n), star = self._cycle.shape, self._cycle.star
        words = np.empty(4 * (m + n))
        report, status = self._routines.spectra(self._handle, words)
        raise_failure(status)
        both = tuple(_untranspose(read_numbers(part), star) for part in (words[4 * n :], words[: 4 * n]))
        return both[:1] if star & T else both, _untransposed(report, star)

    def save_forms(self, forms: Array) -> None:
        """Fill a vector of `forms_length` numbers. The factorization must be one without a verdict."""
        self._routines.save_forms(self._handle, forms)
