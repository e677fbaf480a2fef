"""The short way to Fortran, for what most calls are: plain arrays of doubles whose shapes fit, and default options.

Each function returns None if the arguments are anything else, or if Fortran refuses their entries. The general way then
converts them, or explains the fault.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _core
from .._errors import INVALID, raise_failure
from .._stars import Array
from .._validation import REAL, is_plain
from .calls import BRIEF, FIELDS, TUNED, Finding, read_finding
from .cycles import Solved
from .riccati import RiccatiResults

_ABSENT, _CHECKED, _BALANCED = FIELDS[REAL].absent, 1, 2
_EPS = float(np.finfo(float).eps)


def _flat_if(a: Any, shape: tuple[int, ...]) -> Any:
    """False unless it is absent, or plain with that shape."""
    if a is None:
        return _ABSENT
    return type(a) is np.ndarray and a.dtype is REAL and a.shape == shape and a.ravel()


def solve_plain(a: Any, b: Any, c: Any, d: Any, scalars: Array, e: Array, star: int) -> Solved | None:
    """A periodic system, or with matrices in place of stacks, one equation. e must be plain."""
    *period, m, n = e.shape
    left, right = (*period, m, m), (*period, n, n)
    mask = (b is not None) + 2 * (a is not None) + 4 * (d is not None) + 8 * (c is not None) + 16 * (scalars.size > 1)
    a, b, c, d = _flat_if(a, left), _flat_if(b, right), _flat_if(c, left), _flat_if(d, right)
    if a is False or b is False or c is False or d is False or (star & 1 and m != n):
        return None
    x, sizes = np.empty(e.shape), (n, m, period[0] if period else 1, star, 0, mask)
    report, status = _core.real_solve(
        sizes, b, a, d, c, scalars, _ABSENT, e.ravel(), x.ravel(), _CHECKED, e.size * (m + n) > 16 * BRIEF, 0, TUNED
    )
    if status == INVALID:
        return None
    if status:
        raise_failure(status)
    return Solved(x, status, report, star)


def solve_plain_riccati(a: Any, b: Any, q: Any, r: Any, discrete: bool) -> Array | RiccatiResults | None:
    """X, or the whole results if there is something to say about them."""
    if not (is_plain(a, 2) and is_plain(b, 2) and is_plain(q, 2) and is_plain(r, 2)):
        return None
    n, m = b.shape
    if not (a.shape == q.shape == (n, n) and r.shape == (m, m)):
        return None
    x, gain, reports = np.empty((n, n)), np.empty(n * m), np.zeros(18)
    given = a.ravel("F"), b.ravel("F"), q.ravel("F"), r.ravel("F"), _ABSENT, _ABSENT, _EPS, _CHECKED, 10 * n * n > BRIEF
    _core.real_riccati((n, m, 1, 1, discrete + _BALANCED), *given, TUNED, x.ravel(), gain, _ABSENT, reports)
    return RiccatiResults(x, gain, gain[:0], reports) if reports[0] else x  # which is symmetric, so needs no transpose


def factor_plain_gramian(a: Any, b: Any, discrete: bool) -> tuple[Array, int, Finding | None] | None:
    if not (is_plain(a, 2) and is_plain(b, 2) and a.shape == (len(b), len(b))):
        return None
    n, inputs = b.shape
    factor = np.empty((n, n))
    given = a.ravel("F"), b.ravel("F"), _ABSENT, factor.ravel(), n * n > BRIEF, TUNED
    report, status = _core.real_gramian(n, inputs, 1, discrete, _CHECKED, False, *given)
    if status == INVALID:
        return None
    raise_failure(status)
    return factor.T, status, read_finding(report) if status else None
