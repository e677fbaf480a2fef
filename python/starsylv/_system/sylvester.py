"""SciPy's Sylvester solver, which keeps a large sparse side sparse."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._equations import Unknown
from .._options import Progress, should_raise
from .._periodic import solve_dense_sylvester
from .._periodic.batches import pick
from .._periodic.drop_in import rounded
from .._sparse import is_large_sparse, is_sparse
from .._stars import Array
from .._validation import as_numeric, as_sparse_double, check_finite
from .solvers import factor


def solve_sylvester(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    *,
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
    errors: str = "raise",
) -> Array:
    """Solve ``a X + X b = q``, like `scipy.linalg.solve_sylvester`.

    Parameters
    ----------
    a : (..., m, m) array_like
    b : (..., n, n) array_like
        If one of them is a large sparse array and the other is small, it stays sparse.
    q : (..., m, n) array_like
        Leading dimensions are batch dimensions, and broadcast.
    refine, check, progress
        As for `solve`.
    errors : {"raise", "nan"}
        With "nan", whatever would raise for the values of one problem gives NaN, in that member of a batch alone.

    Returns
    -------
    X : (..., m, n) ndarray
        In single precision if all arguments are, though it is computed in double.

    Raises
    ------
    SingularSystemError
        If a and -b share an eigenvalue, or could after rounding their entries.
    SolutionRangeError
        If the solution is outside the floating-point range.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    solve : For any linear matrix equation.
    solve_continuous_lyapunov : For b = a^H.

    Notes
    -----
    The method is that of Bartels and Stewart (1972), with a blocked back substitution.

    Examples
    --------
    >>> solve_sylvester([[1, 1], [0, 3]], [[1]], [[3], [4]])
    array([[1.],
           [1.]])
    """
    is_dense = type(a) is np.ndarray and type(b) is np.ndarray
    if not is_dense and (is_large_sparse(a) or is_large_sparse(b)) and _are_unequal(a, b):
        return _solve_sparse(a, b, q, refine, check, progress, errors)
    return solve_dense_sylvester(a, b, q, refine, check, progress, errors)


def _are_unequal(a: Any, b: Any) -> bool:
    """Whether the sparse side is much the longer."""
    short, long = sorted((max(np.shape(side)[-2:], default=1), is_sparse(side)) for side in (a, b))
    return long[1] and long[0] >= 4 * short[0]


def _is_finite(a: Any) -> bool:
    return bool(np.isfinite(a.tocoo().data if is_sparse(a) else a).all())


def _solve_sparse(a: Any, b: Any, q: Any, refine: bool, check: bool, progress: Progress, errors: str) -> Array:
    left, right, e = given = [
        value if is_sparse(value) and name != "q" else np.atleast_2d(as_numeric(value, name, may_be_thin=name == "q"))
        for name, value in zip("abq", (a, b, q), strict=True)
    ]
    for name, value in zip("abq", given, strict=True):
        if name != "q" and value.shape[-1] != value.shape[-2]:
            raise ValueError(f"{name} must be square, but has shape {value.shape}")
        if should_raise(errors):
            check_finite(as_sparse_double(value) if is_sparse(value) else value, name)
    if e.shape[-2:] != (left.shape[-1], right.shape[-1]):
        raise ValueError(f"q has shape {e.shape}, but the coefficients need {(left.shape[-1], right.shape[-1])}")
    batch = np.broadcast_shapes(*(value.shape[:-2] for value in given))
    x = np.empty(batch + e.shape[-2:], complex if any(value.dtype.kind == "c" for value in given) else float)
    unknown, factored = Unknown("X"), None
    for index in np.ndindex(batch):
        own_left, own_right = (side if is_sparse(side) else pick(side, index, 2) for side in (left, right))
        own_e = pick(e, index, 2)
        x[index] = np.nan
        if not all(map(_is_finite, (own_left, own_right, own_e))):
            continue
        with contextlib.suppress(*() if should_raise(errors) else (np.linalg.LinAlgError,)):
            if factored is None or max(left.ndim, right.ndim) > 2:
                factored = factor(own_left @ unknown + unknown @ own_right == 0, check=check, progress=progress)
            x[index] = factored.solve([own_e], refine=refine)[unknown]
    return rounded(x, (left, right, e), errors)
