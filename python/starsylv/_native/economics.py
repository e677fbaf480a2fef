"""Quadratic equations, and equations with a Kronecker power."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._errors import raise_failure
from .._options import Options
from .._scaled import ScaledEigenvalues
from .._stars import Array
from .._validation import COMPLEX, REAL
from .calls import FIELDS, TUNED, Finding, flags, flat, read_finding, read_numbers, watch


class Policies(NamedTuple):
    """Each array starts with the batch dimensions."""

    x: Array
    roots: Array
    reports: Array

    @property
    def statuses(self) -> Array:
        return self.reports[..., 0]

    @property
    def errors(self) -> Array:
        return self.reports[..., 4]

    def counts(self, index: tuple[int, ...]) -> list[int]:
        """The cause as in base.f90, the unstable roots, and the variables that look forward."""
        return [int(number) for number in self.reports[index][1:4]]

    def root(self, index: tuple[int, ...]) -> ScaledEigenvalues:
        return read_numbers(self.reports[index][5:])


def solve_quadratic(model: list[Array], threshold: float, options: Options) -> Policies:
    """`options.estimate` also asks for the roots."""
    dtype = COMPLEX if any([a.dtype.kind == "c" for a in model]) else REAL
    if max([a.ndim for a in model]) > 2:
        model = list(np.broadcast_arrays(*model))
    *batch, n, _ = model[0].shape
    count = math.prod(batch)
    x, reports = np.empty(model[0].shape, dtype), np.zeros((*batch, 9))
    words = np.zeros(8 * n * count * options.estimate + 4)
    if x.size:
        given = *(flat(a.mT, dtype) for a in model), threshold, flags(options), watch(options.listener, x.size), TUNED
        FIELDS[dtype].quadratic(n, count, *given, x.ravel(), words, reports.ravel())
    roots = read_numbers(words[:-4]).values.reshape(*batch, 2 * n) if options.estimate else words[:0]
    return Policies(np.ascontiguousarray(x.mT), roots, reports)


class PowerSolution(NamedTuple):
    x: Array
    status: int
    report: Array
    words: Array

    @property
    def finding(self) -> Finding:
        return read_finding(self.report)

    @property
    def factors(self) -> ScaledEigenvalues:
        """The eigenvalues of c whose product is the second of the finding's pair."""
        return read_numbers(self.words)


def solve_kronecker(a: Array, b: Array, c: Array, d: Array, order: int, options: Options) -> PowerSolution:
    """X is in Fortran's order, which spares a copy of it."""
    dtype = COMPLEX if "c" in a.dtype.kind + b.dtype.kind + c.dtype.kind + d.dtype.kind else REAL
    x, words = np.empty(d.shape[::-1], dtype), np.zeros(4 * order)
    given = *(flat(matrix.T, dtype) for matrix in (a, b, c, d)), x.ravel(), flags(options)
    report, status = FIELDS[dtype].kronecker(
        len(a), len(c), order, *given, watch(options.listener, x.size), TUNED, words
    )
    raise_failure(status)
    return PowerSolution(x.T, status, report, words)
