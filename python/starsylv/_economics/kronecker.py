"""The equation of a model's terms of second and higher order."""

from __future__ import annotations

import operator

import numpy as np
from numpy.typing import ArrayLike

from .. import _native
from .._errors import SINGULAR
from .._labels import check_labels
from .._options import Progress, as_options
from .._periodic.words import INCONSISTENT, SKIPPING, describe
from .._scaled import format_value, list_values
from .._stars import Array
from .._validation import as_double, as_matrix, as_numeric, check_finite

_MAX_FACTORS, _MAX_ENTRIES = 64, 2**30  # as in kronecker.inc


def _enforce(solved: _native.PowerSolution) -> None:
    finding = solved.finding
    verdict = describe(solved.status, finding, finding.rcond, "the equation", SKIPPING)
    cause = (
        f"the eigenvalue {format_value(finding.pair, 0)} of the pencil (a, b) is the nearest to minus a product of "
        f"eigenvalues of c, which are {list_values(solved.factors)}"
    )
    if finding.pair.is_undefined[0]:
        cause = "the pencil (a, b) is singular, or nearly so" if solved.status == SINGULAR else ""
    reason = f"the equation {INCONSISTENT}" if finding.is_inconsistent else verdict.reason
    verdict._replace(reason=f"{reason}: {cause}" if cause else reason).enforce()


def solve_kronecker_sylvester(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    d: ArrayLike,
    order: int = 2,
    *,
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
) -> Array:
    """Solve ``a X + b X kron(c, ..., c) = d``, without forming the Kronecker power.

    Parameters
    ----------
    a, b : (n, n) array_like
        Either may be singular. Zero columns of b save time.
    c : (m, m) array_like
        It need not be stable.
    d : (n, m**order) array_like
        Its columns are in the order of `numpy.kron`.
    order : int
        The number of factors, from 1 to 64.
    refine, check, progress
        As for `solve`.

    Returns
    -------
    X : (n, m**order) ndarray
        In double precision and in Fortran's order, and real if the data are.

    Raises
    ------
    SingularSystemError
        If an eigenvalue of the pencil (a, b) is minus a product of `order` eigenvalues of c, or could be after rounding
        the data.
    ValueError
        If X would have more than ``2**30`` entries.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    solve_quadratic : The first order P. For a model, a is ``current + lead P``, b is lead, and c is P on the states.

    Notes
    -----
    The Schur form of c makes the power triangular, and the equation then recurses on its order (Kamenik, 2005).

    Examples
    --------
    >>> solve_kronecker_sylvester([[1]], [[4]], [[0.5]], [[6]])
    array([[3.]])
    """
    left, right, factor = (as_matrix(x, name, square=True) for name, x in zip("abc", (a, b, c), strict=True))
    if right.shape != left.shape:
        raise ValueError(f"b has shape {right.shape}, but a has shape {left.shape}")
    if isinstance(order, bool) or not hasattr(order, "__index__"):
        raise TypeError(f"order must be an integer, not {type(order).__name__}")
    order = operator.index(order)
    if not 1 <= order <= _MAX_FACTORS:
        raise ValueError(f"order must be from 1 to {_MAX_FACTORS}, not {order}")
    shape = len(left), len(factor) ** order
    if shape[0] * shape[1] > _MAX_ENTRIES:
        raise ValueError(f"with order={order}, X would have the shape {shape}, but it may have at most 2**30 entries")
    constant = as_numeric(d, "d", may_be_thin=True)
    if constant.shape != shape:
        raise ValueError(f"d has shape {constant.shape}, but a, c and order={order} need {shape}")
    check_labels(("a", a, "ij"), ("b", b, "ij"), ("c", c, "kk"), ("d", d, "il"))
    given = left, right, factor, constant
    with as_options("auto", check, refine, progress) as options:
        if not constant.size:
            return np.empty(shape, np.result_type(*given))
        try:
            solved = _native.solve_kronecker(*given, order, options)
        except ValueError:
            for name, value in zip("abcd", given, strict=True):
                check_finite(as_double(value), name)
            raise
        if solved.status:
            _enforce(solved)
    return solved.x
