"""The quadratic equation of a linear model with rational expectations."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from .. import _native
from .._errors import ILL_CONDITIONED, INVALID, NO_MEMORY, UNSTABLE, StabilityError, at_index, raise_failure, warn
from .._labels import check_labels
from .._options import Progress, as_options, should_raise
from .._periodic.batches import pick
from .._periodic.words import certain_digits
from .._scaled import format_value
from .._stars import Array
from .._validation import as_numeric, check_finite

NAMES = ("lead", "current", "lag")
_CAUSES = {4: "unstable", 5: "undecided", 6: "indeterminate", 7: "rank", 8: "singular"}  # as in base.f90


class QuadraticSolution(NamedTuple):
    """The result of `solve_quadratic` with ``full_output=True``. For a batch, each field has its dimensions in front.

    Attributes
    ----------
    X : (n, n) ndarray
        The solution P.
    eigenvalues : (2 n,) complex ndarray
        The roots of ``det(lead z**2 + current z + lag)`` by rising modulus, with inf for those that are missing. The
        first n are the eigenvalues of P.
    forward_error : float
        An estimate from above of the relative error of P, in the Frobenius norm.
    """

    X: Any
    eigenvalues: Any
    forward_error: Any


QuadraticSolution.__module__ = "starsylv"


def check_model(model: list[Any], threshold: Any) -> float:
    """The shapes, of arrays of any framework, and the threshold."""
    for name, a in zip(NAMES, model, strict=True):
        if a.shape[-1] != a.shape[-2]:
            raise ValueError(f"{name} must be square, but has shape {tuple(a.shape)}")
        if a.shape[-1] != model[0].shape[-1]:
            raise ValueError(f"{name} has shape {tuple(a.shape)}, but lead has shape {tuple(model[0].shape)}")
    if not (type(threshold) is float or isinstance(threshold, Real)):
        raise TypeError(f"threshold must be a real number, not {type(threshold).__name__}")
    if not 0 < float(threshold) < math.inf:
        raise ValueError(f"threshold must be positive and finite, not {threshold}")
    return float(threshold)


def solve_model(
    model: list[Array], threshold: float, check: bool, full_output: bool, progress: Progress, raises: bool
) -> _native.Policies:
    """Unless it `raises`, the results of the members that failed are NaN."""
    with as_options(check=check, progress=progress) as options:
        found = _native.solve_quadratic(model, threshold, options._replace(estimate=True) if full_output else options)
        if found.statuses.any():
            _enforce(model, found, raises)
    return found


def _enforce(model: list[Array], found: _native.Policies, raises: bool) -> None:
    failed = found.statuses > ILL_CONDITIONED
    if (found.statuses == NO_MEMORY).any():
        raise_failure(NO_MEMORY)
    for index in map(tuple, np.argwhere(failed)[:1].tolist() if raises else ()):
        try:
            for name, a in zip(NAMES, model, strict=True) if found.statuses[index] == INVALID else ():
                check_finite(pick(a, index, axes=2).astype(found.x.dtype), name)
            if found.statuses[index] == UNSTABLE:
                raise _refusal(found, index)
            raise_failure(int(found.statuses[index]))
        except ValueError as failure:
            failure.args = (at_index(index, failure),)
            raise
    for part in (found.x, found.errors, *[found.roots] * bool(found.roots.size)):
        part[failed] = np.nan
    doubtful = np.argwhere(found.statuses == ILL_CONDITIONED).tolist()
    for index in map(tuple, doubtful[:1]):
        place = f" at batch index {index}" * bool(index) + f", like {len(doubtful) - 1} more," * (len(doubtful) > 1)
        digits = certain_digits(float(found.errors[index]))
        warn(f"the quadratic equation{place} is ill-conditioned, and {digits}", LinAlgWarning)


def _refusal(found: _native.Policies, index: tuple[int, ...]) -> StabilityError:
    code, unstable, forward = found.counts(index)
    cause, root = _CAUSES[code], format_value(found.root(index), 0)
    counts = (
        f"{unstable} unstable root{'s' * (unstable != 1)} for {forward} forward-looking variable{'s' * (forward != 1)}"
    )
    message = {
        "indeterminate": f"the model is indeterminate: it has {counts}. The largest stable root is {root}",
        "unstable": f"the model has no stable solution: it has {counts}. The smallest unstable root is {root}",
        "rank": f"the model has no unique stable solution: it has {counts}, but the eigenvectors of the stable roots "
        "are dependent, to working precision",
        "singular": "the equations of the model are dependent, to working precision: lead z^2 + current z + lag is "
        "singular for every z that was tried",
        "undecided": f"no unique stable solution was found, and no proof that there is none: the count is {counts}, "
        f"and the root nearest to the threshold is {root}",
    }[cause]
    return StabilityError(
        message, cause, None if cause in ("rank", "singular") else complex(found.root(index).values[0])
    )


def solve_quadratic(
    lead: ArrayLike,
    current: ArrayLike,
    lag: ArrayLike,
    *,
    threshold: float = 1 + 1e-6,
    check: bool = True,
    errors: str = "raise",
    full_output: bool = False,
    progress: Progress = None,
) -> Any:
    """Find the stable P with ``lead P**2 + current P + lag = 0``.

    ``y[t] = P y[t-1]`` then solves the model ``lead E y[t+1] + current y[t] + lag y[t-1] = 0``.

    Parameters
    ----------
    lead, current, lag : (..., n, n) array_like
        Real or complex, and any of them may be singular. Leading dimensions are batch dimensions, and broadcast.
    threshold : float
        The eigenvalues of P are the roots whose modulus is below it. By default a unit root counts as stable.
    check : bool
        False skips the warning, and the refinement that only it needs. The residual and the roots are checked all the
        same.
    errors : {"raise", "nan"}
        With "nan", whatever would raise for the values of one problem gives NaN, in that member of a batch alone.
    full_output : bool
        Return a `QuadraticSolution`, with the roots and a bound on the error.
    progress : True or function, optional
        As for `solve`.

    Returns
    -------
    P : (..., n, n) ndarray
        In double precision, and real if the data are.

    Raises
    ------
    StabilityError
        If there is no unique such P. The cause is "indeterminate" (too many stable roots), "unstable" (too few), "rank"
        (their eigenvectors are dependent), "singular" (the equations are) or "undecided". The message counts the
        infinite roots as unstable, less one for each zero column of `lead`.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    solve_kronecker_sylvester : The equation of the higher orders.

    Notes
    -----
    The model is balanced, and a generalized Schur form counts its roots and gives a first P (Klein, 2000). Newton's
    method (Higham and Kim, 2001), with residuals in extra precision, takes that to rounding level.

    Examples
    --------
    >>> solve_quadratic([[1]], [[-2.5]], [[1]])   # the roots are 0.5 and 2
    array([[0.5]])
    """
    raises = should_raise(errors)
    model = [as_numeric(a, name) for name, a in zip(NAMES, (lead, current, lag), strict=True)]
    model = [a if a.ndim >= 2 else np.atleast_2d(a) for a in model]
    limit = check_model(model, threshold)
    check_labels(("lead", lead, "ij"), ("current", current, "ij"), ("lag", lag, "ij"))
    found = solve_model(model, limit, check, full_output, progress, raises)
    return QuadraticSolution(found.x, found.roots, found.errors[()]) if full_output else found.x
