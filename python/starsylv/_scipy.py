"""SciPy's three solvers, with its arguments and conventions. Unlike SciPy's, they refuse singular equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._diagnosis import judge_cycle
from ._errors import out_of_range
from ._native import Cycle
from ._periodic import solve_cycle
from ._stars import NONE, Array
from ._validation import COMPLEX, REAL, as_double, as_numeric, check_finite

_PLUS = np.array([[1.0, -1.0]])
_NEGATED = np.array([[-1.0, -1.0]])


def _solve(cycle: Cycle, q: Array, arguments: dict[str, Array], products: tuple[str, str]) -> Array:
    try:
        x, status, report = solve_cycle(cycle, q)
        if status:
            judge_cycle(status, _native.read_finding(report, NONE), NONE, "the equation", products).enforce()
    except ValueError:
        for name, value in arguments.items():
            check_finite(value, name)
        raise
    return x.reshape(q.shape)


def _sylvester(a: Array, b: Array, q: Array) -> Array:
    return _solve(Cycle(a, None, None, b, _PLUS, NONE, (1, *q.shape)), q, {"a": a, "b": b, "q": q}, ("a", "-b"))


def _continuous(a: Array, q: Array) -> Array:
    return _solve(Cycle(a, None, None, a.conj().T, _PLUS, NONE, (1, *q.shape)), q, {"a": a, "q": q}, ("a", "-a^H"))


def _discrete(a: Array, q: Array) -> Array:
    cycle = Cycle(a, a.conj().T, None, None, _NEGATED, NONE, (1, *q.shape))
    return _solve(cycle, q, {"a": a, "q": q}, ("a", "the inverse of a^H"))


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


def _result_type(arrays: tuple[Array, ...], double: bool) -> np.dtype[Any]:
    codes = {a.dtype.char for a in arrays}
    is_complex = not codes.isdisjoint("FDG")
    if not double and codes.issubset("efF"):
        return np.dtype(np.complex64 if is_complex else np.float32)
    return COMPLEX if is_complex else REAL


def _over_batches(solver: Callable[..., Array], *arrays: Array, double: bool = False) -> Array:
    """Solve in double precision for each index of the broadcast leading dimensions."""
    q, dtype = arrays[-1], _result_type(arrays, double)
    if q.size and sum(a.ndim for a in arrays) == 2 * len(arrays):
        x = solver(*map(as_double, arrays))
    else:
        batch = np.broadcast_shapes(*(a.shape[:-2] for a in arrays))
        x = np.empty(batch + q.shape[-2:], np.result_type(dtype, REAL))
        spread = [np.broadcast_to(a, batch + a.shape[-2:]) for a in arrays]
        for index in np.ndindex(batch) if x.size else ():
            try:
                x[index] = solver(*(as_double(a[index]) for a in spread))
            except ValueError as error:
                raise type(error)(f"at batch index {index}: {error}") from None
    if x.dtype == dtype:
        return x
    with np.errstate(over="ignore"):
        single = x.astype(dtype)
    if not np.isfinite(single).all() or (x.any() and not single.any()):
        raise out_of_range(f"the result, as {dtype},")
    return single


def solve_sylvester(a: ArrayLike, b: ArrayLike, q: ArrayLike) -> Array:
    """Solve ``a X + X b = q``, like `scipy.linalg.solve_sylvester`.

    Leading dimensions are batch dimensions. Single-precision input gives single-precision output.

    Raises
    ------
    SingularSystemError
        If a and -b share an eigenvalue, to working precision. A near miss gives a LinAlgWarning.

    Examples
    --------
    >>> solve_sylvester([[1, 1], [0, 3]], [[1]], [[3], [4]])
    array([[1.],
           [1.]])
    """
    left, right = _matrices(a, "a"), _matrices(b, "b")
    return _over_batches(_sylvester, left, right, _right_hand_sides(q, left, right))


def solve_continuous_lyapunov(a: ArrayLike, q: ArrayLike) -> Array:
    """Solve ``a X + X a^H = q``, like `scipy.linalg.solve_continuous_lyapunov`. See `solve_sylvester`.

    Examples
    --------
    >>> solve_continuous_lyapunov([[-2.0]], [[-8.0]])
    array([[2.]])
    """
    left = _matrices(a, "a")
    return _over_batches(_continuous, left, _right_hand_sides(q, left, left))


def solve_discrete_lyapunov(a: ArrayLike, q: ArrayLike, method: str | None = None) -> Array:
    """Solve ``a X a^H - X + q = 0``, like `scipy.linalg.solve_discrete_lyapunov`. See `solve_sylvester`.

    `method` may be None, "direct" or "bilinear", and has no effect: one Schur form of a serves every size.
    As in SciPy, the result is in double precision.

    Examples
    --------
    >>> solve_discrete_lyapunov([[0.5]], [[3.0]])
    array([[4.]])
    """
    if method is not None and str(method).lower() not in ("direct", "bilinear"):
        raise ValueError(f"method must be None, 'direct' or 'bilinear', not {method!r}")
    left = _matrices(a, "a")
    return _over_batches(_discrete, left, _right_hand_sides(q, left, left), double=True)
