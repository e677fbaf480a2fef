"""The three Riccati solvers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._native import Plant, RiccatiResults, solve_plain_riccati, solve_riccati
from .._options import Progress, are_default, as_options, should_raise
from .._periodic.stacks import Coefficients as Steps
from .._stars import Array
from .._validation import as_numeric, refuse_masks
from .arguments import Sizes, as_one_step, as_period, check_period_labels, check_plant_labels
from .words import enforce

ROUNDING = {False: float(np.finfo(float).eps), True: float(np.finfo(np.float32).eps)}  # by whether it is single


class RiccatiSolution(NamedTuple):
    """The result of a Riccati solver with ``full_output=True``. For a batch, each field has its dimensions in front.

    Attributes
    ----------
    X : ndarray, or a list of matrices
        The stabilizing solution.
    gain : ndarray, or a list of matrices
        The optimal feedback is ``u = -gain @ x``. For a filter it is the L that makes ``A - L @ C`` stable.
    poles : complex ndarray
        The eigenvalues of the closed loop, or of its pencil with E. For a period, they are the multipliers.
    forward_error : float
        An estimate from above of the relative error of each X_k, in the Frobenius norm.
    """

    X: Any
    gain: Any
    poles: Any
    forward_error: Any


RiccatiSolution.__module__ = "starsylv"


def solve_plant(
    plant: Plant,
    is_periodic: bool,
    balanced: bool,
    check: bool,
    full_output: bool,
    progress: Progress,
    is_single: bool,
    raises: bool = True,
) -> RiccatiResults:
    """`is_single` says that Q and R were rounded in single precision."""
    with as_options(check=check, progress=progress) as options:
        wanted = options._replace(estimate=True) if full_output else options
        found = solve_riccati(plant, bool(balanced), ROUNDING[is_single], wanted)
        enforce(plant, found, is_periodic, raises)
    return found


def _is_single(*weights: Any) -> bool:
    matrices = [a for value in weights for a in (value if isinstance(value, list) else [value]) if a is not None]
    return any([a.dtype.char in "efF" for a in matrices])


def _as_matrices(value: Any, name: str) -> Array:
    a = as_numeric(value, name)
    return a if a.ndim >= 2 else np.atleast_2d(a)


def _solve_one(
    discrete: bool,
    given: tuple[Any, Any, Any, Any, Any, Any],
    balanced: bool,
    check: bool,
    full_output: bool,
    progress: Progress,
    dual: bool,
    errors: str,
) -> Any:
    a, b, q, r, e, s = given
    is_usual = e is None and s is None and balanced is True and not (full_output or dual)
    if is_usual and are_default(check, False, progress, errors):
        plain = solve_plain_riccati(a, b, q, r, discrete)
        if isinstance(plain, RiccatiResults):
            enforce(Plant(a[None], b[None], q[None], r[None], None, None, discrete), plain, False)
            return plain.x
        if plain is not None:
            return plain
    raises = should_raise(errors)
    matrices = [
        None if value is None and name in "es" else _as_matrices(value, name)
        for name, value in zip("abqres", given, strict=True)
    ]
    a, b, q, r, e, s = as_one_step(*matrices, dual=dual)
    check_plant_labels(*given, dual)
    found = solve_plant(
        Plant(a, b, q, r, e, s, discrete, bool(dual)),
        False,
        balanced,
        check,
        full_output,
        progress,
        _is_single(q, r),
        raises,
    )
    x = np.ascontiguousarray(found.x)
    return of_one_step(RiccatiSolution(x, found.gain.copy(), found.poles, found.errors[()]) if full_output else x)


def of_one_step(found: Any) -> Any:
    """X, or a RiccatiSolution, without the axis of the period."""
    if isinstance(found, RiccatiSolution):
        return RiccatiSolution(found.X[..., 0, :, :], found.gain[..., 0, :, :], found.poles, found.forward_error)
    return found[..., 0, :, :]


def cropped(found: Any, sizes: Sizes) -> Any:
    """The same without the padding of a period."""
    if isinstance(found, RiccatiSolution):
        return RiccatiSolution(
            *sizes.crop(found.X, found.gain), found.poles[..., : sizes.states[0]], found.forward_error
        )
    return sizes.crop(found, None)[0]


def solve_continuous_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    balanced: bool = True,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
    errors: str = "raise",
) -> Any:
    """Find the stabilizing X with ``a^H X e + e^H X a - (e^H X b + s) r^-1 (b^H X e + s^H) + q = 0``.

    It replaces `scipy.linalg.solve_continuous_are`. Leading dimensions are batch dimensions.

    Parameters
    ----------
    a, q : (n, n) arrays
    b : (n, m) array
    r : (m, m) array
        q and r are Hermitian, and may be indefinite.
    e : (n, n) array, optional
        The identity by default.
    s : (n, m) array, optional
        Zero by default.
    balanced : bool
        False skips the balancing of the first approximation.
    check : bool
        False skips the warnings, and the refinement that only they need. The residual and the closed loop are checked
        all the same.
    full_output : bool
        Return a `RiccatiSolution`, with the gain, the poles and a bound on the error.
    progress : True or function, optional
        As for `solve`.
    dual : bool
        Solve the equation of a Kalman filter. a, b, q and r are then its A, C, W and V, so b is (m, n); e is its own E,
        and s the (n, m) cross covariance. X is the covariance of the prediction.
    errors : {"raise", "nan"}
        With "nan", whatever would raise for the values of one problem gives NaN, in that member of a batch alone.

    Returns
    -------
    X : (..., n, n) ndarray, or RiccatiSolution
        Exactly Hermitian. If a pole must stay on the boundary, it is the maximal solution.

    Raises
    ------
    ValueError
        If q or r is not Hermitian beyond rounding, or e or r is singular.
    StabilityError
        If there is no stabilizing solution. It names the cause.

    Warns
    -----
    LinAlgWarning
        If a pole must stay on the boundary, or fewer than four digits are certain.

    See Also
    --------
    solve_discrete_are : In discrete time.
    solve_periodic_are : For a periodic plant.

    Notes
    -----
    Modes that the cost cannot see are split off. Doubling (Chu, Fan, Lin and Wang, 2004) or a Schur form (Van Dooren,
    1981) gives a start, and Newton's method finishes it, with residuals in extra precision.

    Examples
    --------
    >>> solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 2]], 1)
    array([[2., 1.],
           [1., 2.]])
    """
    return _solve_one(False, (a, b, q, r, e, s), balanced, check, full_output, progress, dual, errors)


def solve_discrete_are(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    balanced: bool = True,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
    errors: str = "raise",
) -> Any:
    """Find the stabilizing X with ``a^H X a - e^H X e - (a^H X b + s) (r + b^H X b)^-1 (b^H X a + s^H) + q = 0``.

    It replaces `scipy.linalg.solve_discrete_are`. ``r + b^H X b`` may be nearly singular: X is then accurate, and the
    gain is one of those that stabilize and cost the same to rounding.

    Parameters
    ----------
    a, b, q, r, e, s : array_like
        As for `solve_continuous_are`, but a and r may be singular.
    balanced, check, full_output, progress, dual, errors
        As for `solve_continuous_are`.

    Returns
    -------
    X : (..., n, n) ndarray, or RiccatiSolution
        Exactly Hermitian. If a pole must stay on the unit circle, it is the maximal solution.

    Raises
    ------
    ValueError
        If q or r is not Hermitian beyond rounding, or e is singular.
    StabilityError
        If there is no stabilizing solution. It names the cause.

    Warns
    -----
    LinAlgWarning
        If a pole must stay on the boundary, or fewer than four digits are certain.

    See Also
    --------
    solve_continuous_are : In continuous time.
    solve_periodic_are : For a periodic plant.

    Notes
    -----
    Modes that the cost cannot see are split off. Doubling (Chu, Fan, Lin and Wang, 2004) or a Schur form (Van Dooren,
    1981) gives a start, and Newton's method finishes it, with residuals in extra precision.

    Examples
    --------
    >>> solve_discrete_are(2, 1, 0, 1)
    array([[3.]])
    """
    return _solve_one(True, (a, b, q, r, e, s), balanced, check, full_output, progress, dual, errors)


def is_list_of_matrices(value: Any) -> bool:
    """And not one matrix, as a list of its rows."""
    if not isinstance(value, (list, tuple)):
        return False
    return not value or any(a is None or getattr(a, "ndim", None) == 2 or _is_nested(a) for a in value)


def _is_nested(a: Any) -> bool:
    return (
        isinstance(a, (list, tuple))
        and len(a) > 0
        and (isinstance(a[0], (list, tuple)) or getattr(a[0], "ndim", 0) > 0)
    )


def _as_steps(value: Any, name: str) -> Any:
    if value is None:
        return None
    refuse_masks(value, name)
    if is_list_of_matrices(value):
        return [None if a is None else as_numeric(a, f"{name}[{k}]") for k, a in enumerate(value)]
    return _as_matrices(value, name)


def solve_periodic_are(
    A: Steps,
    B: Steps,
    Q: Steps,
    R: Steps,
    S: Steps = None,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
    errors: str = "raise",
) -> Any:
    """Find the stabilizing X_k of a periodic Riccati equation, with ``X_{r+1} = X_1``.

    It is ``X_k = A_k^H X_{k+1} A_k - M_k (R_k + B_k^H X_{k+1} B_k)^-1 M_k^H + Q_k``, where
    ``M_k = A_k^H X_{k+1} B_k + S_k``. The plant is ``x_{k+1} = A_k x_k + B_k u_k``.

    Parameters
    ----------
    A, B, Q, R, S : stacks or lists of r matrices, or one matrix for all steps
        In lists, the numbers of states and of inputs may vary. None is the identity, and for S zero. A_k and R_k may be
        singular.
    check, full_output, progress, errors
        As for `solve_continuous_are`.
    dual : bool
        The arguments are the A, C, W, V and S of a filter for ``x_{k+1} = A_k x_k + w_k`` and ``y_k = C_k x_k + v_k``.
        ``X[k]`` is then the covariance of the prediction of x_k.

    Returns
    -------
    X : (r, n, n) ndarray, a list of matrices if n varies, or RiccatiSolution
        Each is exactly Hermitian.

    Raises
    ------
    ValueError
        If a Q_k or an R_k is not Hermitian beyond rounding.
    StabilityError
        If there is no stabilizing solution. It names the cause.

    Warns
    -----
    LinAlgWarning
        If a pole must stay on the boundary, or fewer than four digits are certain.

    See Also
    --------
    solve_discrete_are : For a plant that does not vary.

    Notes
    -----
    It takes O(n^3 r).
    Modes that the cost cannot see are split off. Doubling (Chu, Fan, Lin and Wang, 2004) or a Schur form (Van Dooren,
    1981) gives a start, and Newton's method finishes it, with residuals in extra precision.

    Examples
    --------
    >>> solve_periodic_are([[[2.0]], [[0.0]]], 1, 1, 1)
    array([[[3.]],
    <BLANKLINE>
           [[1.]]])
    """
    given = [_as_steps(value, name) for name, value in zip("ABQRS", (A, B, Q, R, S), strict=True)]
    (a, b, q, r, s), sizes = as_period(np, np.asarray, given, bool(dual))
    check_period_labels((A, B, Q, R, S), len(sizes.states), dual)
    found = solve_plant(
        Plant(a, b, q, r, None, s, True, bool(dual)),
        True,
        True,
        check,
        full_output,
        progress,
        _is_single(*given[2:4]),
        should_raise(errors),
    )
    x = np.ascontiguousarray(found.x)
    if full_output:
        return cropped(RiccatiSolution(x, found.gain.copy(), own_poles(found.poles), found.errors[()]), sizes)
    return cropped(x, sizes)


def own_poles(poles: Array) -> Array:
    """By falling modulus, so that the zeros which padding adds come last."""
    return np.take_along_axis(poles, np.argsort(-abs(poles), axis=-1, kind="stable"), -1)
