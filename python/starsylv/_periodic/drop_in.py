"""SciPy's three solvers, with its arguments and conventions. Unlike SciPy's, they refuse singular equations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ILL_CONDITIONED, INVALID, NO_MEMORY, UNSTABLE, at_index, out_of_range, raise_failure
from .._labels import check_labels
from .._native import Cycle, read_finding, solve_if_stable
from .._options import Options, Progress, are_default, as_options, should_raise
from .._stars import NONE, Array, H, starred
from .._validation import COMPLEX, REAL, as_double, as_numeric, check_finite, is_plain
from .batches import enforce_outcomes, pick, solve_if_plain, solve_judged, solve_members
from .words import Wording, instability

_PLUS = np.array([1.0, -1.0])
_NEGATED = np.array([-1.0, -1.0])
SYLVESTER = Wording("the equation", ("a", "-b"), lambda which, _: "b" if which % 2 else "a")
CONTINUOUS = Wording("the equation", ("a", "-a^H"), lambda *_: "a")
DISCRETE = Wording("the equation", ("a", "the inverse of a^H"), lambda *_: "a")


def check_method(method: str | None) -> None:
    if method is not None and str(method).lower() not in ("direct", "bilinear"):
        raise ValueError(f"method must be None, 'direct' or 'bilinear', not {method!r}")


def _matrices(value: ArrayLike, name: str, square: bool = True) -> Array:
    a = as_numeric(value, name)
    if a.ndim < 2:
        a = np.atleast_2d(a)
    if square and a.shape[-1] != a.shape[-2]:
        raise ValueError(f"{name} must be square, but has shape {a.shape}")
    return a


def _right_hand_sides(q: ArrayLike, a: Array, b: Array) -> Array:
    value = _matrices(q, "q", square=False)
    if value.shape[-2:] != (a.shape[-1], b.shape[-1]):
        raise ValueError(f"q has shape {value.shape}, but the coefficients need {(a.shape[-1], b.shape[-1])}")
    return value


def _result_type(arrays: tuple[Array, ...]) -> np.dtype[Any]:
    codes = {a.dtype.char for a in arrays}
    is_complex = not codes.isdisjoint("FDG")
    if codes.issubset("efF"):
        return np.dtype(np.complex64 if is_complex else np.float32)
    return COMPLEX if is_complex else REAL


def _solve(
    stacks: tuple[Array | None, ...],
    scalars: Array,
    given: dict[str, Array],
    options: Options,
    wording: Wording,
    errors: str,
    stable: bool = False,
) -> Array:
    """Solve in double precision, for each index of the broadcast leading dimensions."""
    q, raises = given["q"], should_raise(errors)
    shape, scalars = (1, *q.shape[-2:]), scalars[None]
    with options:
        if raises and not stable and q.size and sum([a.ndim for a in given.values()]) == 2 * len(given):
            a, b, c, d = stacks
            try:
                return solve_judged(Cycle(a, b, c, d, scalars, NONE, shape), q, options, wording).reshape(q.shape)
            except ValueError:
                for name, value in given.items():
                    check_finite(value, name)
                raise
        a, b, c, d, e = (None if stack is None else _as_double(stack)[..., None, :, :] for stack in (*stacks, q))
        assert e is not None
        cycle = Cycle(a, b, c, d, scalars, NONE, shape)
        if stable:
            x, outcomes = _solve_if_stable(given["a"], e[..., 0, :, :], wording is DISCRETE, options, raises)
        else:
            x, outcomes = solve_members(cycle, e, options)
            x = x[..., 0, :, :]
        if not outcomes.any():
            return x
        if (outcomes == NO_MEMORY).any():
            raise_failure(NO_MEMORY)
        if not raises:
            x[outcomes > ILL_CONDITIONED] = np.nan
            outcomes = outcomes * (outcomes <= ILL_CONDITIONED)
        for index in np.argwhere(outcomes == INVALID)[:1].tolist():
            for name, value in given.items():
                check_finite(pick(value, tuple(index), axes=2), at_index(tuple(index), name))
        enforce_outcomes(cycle, e, outcomes, options, wording)
        return x


def _solve_if_stable(a: Array, q: Array, discrete: bool, options: Options, raises: bool) -> tuple[Array, Array]:
    x, outcomes, reports = solve_if_stable(a, -q if discrete else q, discrete, options)
    for index in map(tuple, np.argwhere(outcomes == UNSTABLE)[:1].tolist() if raises and outcomes.any() else ()):
        error = instability(read_finding(reports[index]), discrete, "a")
        error.args = (at_index(index, error),)
        raise error
    return x, outcomes


def solve_lyapunov(a: Array, q: Array, discrete: bool, options: Options, errors: str, stable: bool) -> Array:
    """Either Lyapunov equation, as SciPy writes it."""
    given, adjoint = {"a": a, "q": q}, starred(a, H)
    if discrete:
        return _solve((a, adjoint, None, None), _NEGATED, given, options, DISCRETE, errors, stable)
    return _solve((a, None, None, adjoint), _PLUS, given, options, CONTINUOUS, errors, stable)


def _as_double(a: Array) -> Array:
    """Doubles are left as they are, since a contiguous copy would expand an array that is broadcast."""
    return a if a.dtype in (REAL, COMPLEX) else as_double(a)


def rounded(x: Array, arrays: tuple[Array, ...], errors: str = "raise") -> Array:
    dtype = x.dtype if arrays[0].dtype is x.dtype else _result_type(arrays)
    if x.dtype == dtype:
        return x
    with np.errstate(over="ignore"):
        single = x.astype(dtype)
    is_lost = ~np.isfinite(single).all(axis=(-2, -1)) | (x.any(axis=(-2, -1)) & ~single.any(axis=(-2, -1)))
    if is_lost.any() and should_raise(errors):
        raise out_of_range(f"the result, as {dtype},")
    single[is_lost] = np.nan
    return single


def solve_dense_sylvester(
    a: ArrayLike, b: ArrayLike, q: ArrayLike, refine: bool, check: bool, progress: Progress, errors: str
) -> Array:
    if are_default(check, refine, progress, errors) and a is not None and b is not None:
        x = solve_if_plain((a, None, None, b), _PLUS, q, 2, NONE, SYLVESTER)
        if x is not None:
            return x
    left, right = _matrices(a, "a"), _matrices(b, "b")
    e = _right_hand_sides(q, left, right)
    check_labels(("a", a, "ii"), ("b", b, "jj"), ("q", q, "ij"))
    options = as_options("auto", check, refine, progress)
    x = _solve((left, None, None, right), _PLUS, {"a": left, "b": right, "q": e}, options, SYLVESTER, errors)
    return rounded(x, (left, right, e), errors)


def solve_continuous_lyapunov(
    a: ArrayLike,
    q: ArrayLike,
    *,
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
    stable: bool = False,
    errors: str = "raise",
) -> Array:
    """Solve ``a X + X a^H = q``, like `scipy.linalg.solve_continuous_lyapunov`.

    Parameters
    ----------
    a, q : (..., n, n) array_like
        Leading dimensions are batch dimensions, and broadcast.
    refine, check, progress
        As for `solve`.
    stable : bool
        Require all eigenvalues of a to be safely in the left half-plane.
    errors : {"raise", "nan"}
        With "nan", whatever would raise for the values of one problem gives NaN, in that member of a batch alone.

    Returns
    -------
    X : (..., n, n) ndarray
        Exactly Hermitian if q is, and in single precision if all arguments are.

    Raises
    ------
    SingularSystemError
        If a and -a^H share an eigenvalue, or could after rounding their entries.
    StabilityError
        If a must be `stable`, and is not.
    SolutionRangeError
        If the solution is outside the floating-point range.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    lyapunov_factor : For a Cholesky factor of X.
    solve_discrete_lyapunov : In discrete time.

    Notes
    -----
    The method is that of Bartels and Stewart (1972), with a blocked back substitution.

    Examples
    --------
    >>> solve_continuous_lyapunov([[-2.0]], [[-8.0]])
    array([[2.]])
    """
    if are_default(check, refine, progress, errors) and not stable and is_plain(a, 2):
        x = solve_if_plain((a, None, None, a.T), _PLUS, q, 2, NONE, CONTINUOUS)
        if x is not None:
            return x
    left = _matrices(a, "a")
    e = _right_hand_sides(q, left, left)
    check_labels(("a", a, "ii"), ("q", q, "ii"))
    options = as_options("auto", check, refine, progress)
    x = solve_lyapunov(left, e, False, options, errors, stable)
    return rounded(x, (left, e), errors)


def solve_discrete_lyapunov(
    a: ArrayLike,
    q: ArrayLike,
    method: str | None = None,
    *,
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
    stable: bool = False,
    errors: str = "raise",
) -> Array:
    """Solve ``a X a^H - X + q = 0``, like `scipy.linalg.solve_discrete_lyapunov`.

    Parameters
    ----------
    a, q : (..., n, n) array_like
        Leading dimensions are batch dimensions, and broadcast.
    method : {None, "direct", "bilinear"}
        Accepted, and without effect.
    refine, check, progress
        As for `solve`.
    stable : bool
        Require all eigenvalues of a to be safely inside the unit circle.
    errors : {"raise", "nan"}
        With "nan", whatever would raise for the values of one problem gives NaN, in that member of a batch alone.

    Returns
    -------
    X : (..., n, n) ndarray
        Exactly Hermitian if q is. As in SciPy, it is in double precision.

    Raises
    ------
    SingularSystemError
        If a and the inverse of a^H share an eigenvalue, or could after rounding the entries.
    StabilityError
        If a must be `stable`, and is not.
    SolutionRangeError
        If the solution is outside the floating-point range.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    lyapunov_factor : For a Cholesky factor of X.
    solve_continuous_lyapunov : In continuous time.

    Notes
    -----
    The doubling of Smith (1968) is tried first. It gives way to the Schur method of Barraud (1977).

    Examples
    --------
    >>> solve_discrete_lyapunov([[0.5]], [[3.0]])
    array([[4.]])
    """
    check_method(method)
    if are_default(check, refine, progress, errors) and not stable and is_plain(a, 2):
        x = solve_if_plain((a, a.T, None, None), _NEGATED, q, 2, NONE, DISCRETE)
        if x is not None:
            return x
    left = _matrices(a, "a")
    e = _right_hand_sides(q, left, left)
    check_labels(("a", a, "ii"), ("q", q, "ii"))
    options = as_options("auto", check, refine, progress)
    return solve_lyapunov(left, e, True, options, errors, stable)
