"""Words for what the Riccati solver has found."""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import LinAlgWarning

from .._errors import ILL_CONDITIONED, INVALID, UNSTABLE, raise_failure, warn
from .._native import Plant, RiccatiResults
from .._periodic.batches import pick
from .._periodic.words import BEYOND, certain_digits
from .._scaled import format_value
from .._validation import check_finite

# As in riccati/finding.f90.
POLE_ON_BOUNDARY, _UNREACHABLE, _ON_BOUNDARY, _SINGULAR_WEIGHT, _NO_START, _NOT_FINITE = range(1, 7)
_FAULTS = {
    7: ("q", "must be Hermitian, but differs from its adjoint by more than rounding"),
    8: ("r", "must be Hermitian, but differs from its adjoint by more than rounding"),
    9: ("e", "is singular to working precision, however it is scaled"),
    10: ("r", "is singular to working precision, however it is scaled; only in discrete time may it be"),
}


def enforce(plant: Plant, found: RiccatiResults, is_periodic: bool, raises: bool = True) -> None:
    """Raise for the first member that failed, or else warn of the first that is in doubt."""
    if not found.statuses.any():
        return
    for index in np.argwhere(found.statuses > ILL_CONDITIONED)[:1].tolist() if raises else ():
        try:
            _raise_for(plant, found, tuple(index), is_periodic)
        except ValueError as failure:
            raise type(failure)(f"at batch index {tuple(index)}: {failure}" if index else str(failure)) from None
    doubtful = np.argwhere(found.statuses == ILL_CONDITIONED).tolist()
    for index in map(tuple, doubtful[:1]):
        place = f" at batch index {index}" * bool(index) + f", like {len(doubtful) - 1} more," * (len(doubtful) > 1)
        error = float(found.errors[index])
        reason = f"is ill-conditioned, and {certain_digits(error)}"
        if found.causes[index] == POLE_ON_BOUNDARY:
            reason = (
                "has no solution that is safely stabilizing. This is the maximal solution, which leaves a pole on the "
                f"boundary, {_boundary(plant)}, at about {format_value(found.value(index), 0)}: the cost does not see "
                "that mode" + f", and {certain_digits(error)}" * (1e-4 < error < 1)
            )
        warn(f"the Riccati equation{place} {reason}", LinAlgWarning)


def _boundary(plant: Plant) -> str:
    return "the unit circle" if plant.discrete else "the imaginary axis"


def _raise_for(plant: Plant, found: RiccatiResults, index: tuple[int, ...], is_periodic: bool) -> None:
    status, cause = int(found.statuses[index]), int(found.causes[index])

    def named(letter: str) -> str:
        return f"{letter.upper()}[{found.step(index)}]" if is_periodic else letter

    if status == INVALID and cause == _NOT_FINITE:
        for letter, stack in zip("abqres", plant[:6], strict=True):
            if stack is not None:
                check_finite(pick(stack, index)[found.step(index)], named(letter))
    if status == INVALID and cause in _FAULTS:
        raise ValueError(f"{named(_FAULTS[cause][0])} {_FAULTS[cause][1]}")
    if status == UNSTABLE:
        value, kind = format_value(found.value(index), 0), "multiplier" if is_periodic else "eigenvalue"
        reasons = {
            _UNREACHABLE: f": B cannot reach the mode with the {kind} {value}, so (A, B) is not stabilizable",
            _ON_BOUNDARY: f": its pencil has the eigenvalue {value} on the boundary, {_boundary(plant)}",
            _SINGULAR_WEIGHT: ": R + B^H X B is singular to working precision",
            _NO_START: f", {BEYOND}. Either B barely reaches an unstable mode, or the cost is indefinite",
        }
        raise LinAlgError(f"the Riccati equation has no stabilizing solution{reasons[cause]}")
    raise_failure(status)
