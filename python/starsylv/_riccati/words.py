"""Words for what the Riccati solver has found."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgWarning

from .._errors import ILL_CONDITIONED, INVALID, NO_MEMORY, UNSTABLE, StabilityError, at_index, raise_failure, warn
from .._native import Plant, RiccatiResults
from .._periodic.batches import pick
from .._periodic.words import BEYOND, certain_digits
from .._scaled import format_value
from .._validation import check_finite

_CAUSES = {1: "unreachable", 2: "boundary", 3: "singular weight", 5: "undecided"}  # as in base.f90
POLE_ON_BOUNDARY = 2
_NOT_FINITE = 1  # this and the other faults are as in riccati/finding.f90
_FAULTS = {
    2: ("q", "must be Hermitian, but differs from its adjoint by more than rounding"),
    3: ("r", "must be Hermitian, but differs from its adjoint by more than rounding"),
    4: ("e", "is singular to working precision, however it is scaled"),
    5: ("r", "is singular to working precision, however it is scaled; only in discrete time may it be"),
}


def enforce(plant: Plant, found: RiccatiResults, is_periodic: bool, raises: bool = True) -> None:
    """Raise for the first member that failed, or else warn of the first that is in doubt. Unless it `raises`, the
    results of the members that failed become NaN."""
    if not found.statuses.any():
        return
    failed = found.statuses > ILL_CONDITIONED
    if (found.statuses == NO_MEMORY).any():
        raise_failure(NO_MEMORY)
    for index in map(tuple, np.argwhere(failed)[:1].tolist() if raises else ()):
        try:
            _raise_for(plant, found, index, is_periodic)
        except ValueError as failure:
            failure.args = (at_index(index, failure),)
            raise
    for part in (found.x, found.gain, found.errors, *[found.poles] * bool(found.poles.size)):
        part[failed] = np.nan
    doubtful = np.argwhere(found.statuses == ILL_CONDITIONED).tolist()
    for index in map(tuple, doubtful[:1]):
        place = f" at batch index {index}" * bool(index) + f", like {len(doubtful) - 1} more," * (len(doubtful) > 1)
        error = float(found.errors[index])
        reason = f"is ill-conditioned, and {certain_digits(error)}"
        if found.causes[index] == POLE_ON_BOUNDARY:
            reason = (
                "has no solution that is safely stabilizing. This is the maximal solution, which leaves a pole on the "
                f"boundary, {_boundary(plant)}, at about {format_value(found.value(index), 0)}"
                + f", and {certain_digits(error)}"
                * (error > 1e-4)
            )
        warn(f"the Riccati equation{place} {reason}", LinAlgWarning)


def _boundary(plant: Plant) -> str:
    return "the unit circle" if plant.discrete else "the imaginary axis"


def _raise_for(plant: Plant, found: RiccatiResults, index: tuple[int, ...], is_periodic: bool) -> None:
    status, fault = int(found.statuses[index]), int(found.faults[index])

    def named(letter: str) -> str:
        return f"{letter.upper()}[{found.step(index)}]" if is_periodic else letter

    if status == INVALID and fault == _NOT_FINITE:
        for letter, stack in zip("abqres", plant[:6], strict=True):
            if stack is not None:
                check_finite(pick(stack, index)[found.step(index)], named(letter))
    if status == INVALID and fault in _FAULTS:
        raise ValueError(f"{named(_FAULTS[fault][0])} {_FAULTS[fault][1]}")
    if status == UNSTABLE:
        raise _refusal(plant, found, index, "multiplier" if is_periodic else "eigenvalue")
    raise_failure(status)


def _refusal(plant: Plant, found: RiccatiResults, index: tuple[int, ...], kind: str) -> StabilityError:
    cause, value = _CAUSES[int(found.causes[index])], format_value(found.value(index), 0)
    states, count = found.states(index)
    involved = f"state{'s' * (count > 1)} at index {', '.join(map(str, states))}" + f", ... ({count} in all)" * (
        count > len(states)
    )
    b, reach, stabilizable, weight = (
        ("C", "see", "detectable", "R + C X C^H") if plant.dual else ("B", "reach", "stabilizable", "R + B^H X B")
    )
    reason = {
        "unreachable": f": {b} cannot {reach} the mode with the {kind} {value}, which involves the {involved}, so "
        f"(A, {b}) is not {stabilizable}",
        "boundary": f": its pencil has the eigenvalue {value} on the boundary, {_boundary(plant)}",
        "singular weight": f": {weight} is singular to working precision",
        "undecided": f", {BEYOND}",
    }[cause]
    eigenvalue = complex(found.value(index).values[0]) if cause in ("unreachable", "boundary") else None
    return StabilityError(f"the Riccati equation has no stabilizing solution{reason}", cause, eigenvalue)
