"""Periodic systems with leading batch dimensions, which broadcast."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _native
from .._errors import ILL_CONDITIONED, at_index
from .._native import Cycle
from .._options import Options
from .._stars import Array
from .._validation import COMPLEX, is_plain
from .stacks import engine_for
from .words import Wording, describe_cycle


def batch_shape(cycle: Cycle, e: Array) -> tuple[int, ...]:
    return np.broadcast_shapes(*(a.shape[:-3] for a in (cycle.a, cycle.b, cycle.c, cycle.d, e) if a is not None))


def pick(stack: Array, index: tuple[int, ...], axes: int = 3) -> Array:
    """The member of a batch, from a stack that broadcasts to it."""
    own = stack.shape[:-axes]
    member: Array = stack[
        tuple(i * (length > 1) for i, length in zip(index[len(index) - len(own) :], own, strict=True))
    ]
    return member


def pick_cycle(cycle: Cycle, index: tuple[int, ...]) -> Cycle:
    a, b, c, d = (None if stack is None else pick(stack, index) for stack in (cycle.a, cycle.b, cycle.c, cycle.d))
    return cycle._replace(a=a, b=b, c=c, d=d)


def solve_judged(cycle: Cycle, e: Array, options: Options, wording: Wording) -> Array:
    solved = _native.solve(cycle, e, options, engine_for(cycle, options))
    if solved.status:
        describe_cycle(solved.status, solved.finding, cycle.star, wording).enforce()
    return solved.x


def solve_if_plain(
    stacks: tuple[Any, ...], scalars: Array, e: Any, axes: int, star: int, wording: Wording
) -> Array | None:
    """With default options, for the arguments that `_native.solve_plain` takes."""
    solved = (
        _native.solve_plain(stacks[0], stacks[1], stacks[2], stacks[3], scalars, e, star) if is_plain(e, axes) else None
    )
    if solved is None:
        return None
    if solved.status:
        describe_cycle(solved.status, solved.finding, star, wording).enforce()
    return solved.x


def solve_members(cycle: Cycle, e: Array, options: Options) -> tuple[Array, Array]:
    """The solutions, and the status of each. Members that share their coefficients are made neighbours."""
    batch = batch_shape(cycle, e)
    count, dtype = math.prod(batch), COMPLEX if e.dtype.kind == "c" else cycle.dtype
    if not count * math.prod(cycle.shape):
        return np.empty(batch + cycle.shape, dtype), np.zeros(batch, np.intc)
    stacks, which = [], []
    for stack in (cycle.a, cycle.b, cycle.c, cycle.d, e):
        own = None if stack is None else stack[tuple(slice(None if step else 1) for step in stack.strides[:-3])]
        stacks.append(None if own is None else own.reshape(-1, *own.shape[-3:]))
        numbers = (
            np.zeros((), np.intc)
            if own is None
            else np.arange(math.prod(own.shape[:-3]), dtype=np.intc).reshape(own.shape[:-3])
        )
        which.append(np.broadcast_to(numbers, batch).ravel())
    order = None
    if 1 < max(len(stack) for stack in (*stacks[:4], e[:0]) if stack is not None) < count:
        order = np.lexsort(which[3::-1])
        which = [numbers[order] for numbers in which]
    a, b, c, d, constants = stacks
    assert constants is not None
    x, outcomes = _native.solve_batch(cycle._replace(a=a, b=b, c=c, d=d), constants, which, dtype, options)
    if order is not None:
        x[order], outcomes[order] = x.copy(), outcomes.copy()
    return x.reshape(batch + cycle.shape), outcomes.reshape(batch)


def enforce_outcomes(cycle: Cycle, e: Array, outcomes: Array, options: Options, wording: Wording) -> None:
    """Raise for the first member that failed, or else warn of those that are ill-conditioned. A batch records only
    status codes, so that member is solved again, alone, to get its message."""
    if not outcomes.any():
        return
    failed = outcomes > ILL_CONDITIONED
    index = tuple(int(i) for i in np.argwhere(failed if failed.any() else outcomes)[0])
    others = int((outcomes == ILL_CONDITIONED).sum()) - 1
    if not failed.any() and index:
        wording = wording._replace(
            subject=f"{wording.subject} at batch index {index}" + f", like {others} more," * (others > 0)
        )
    try:
        solve_judged(pick_cycle(cycle, index), pick(e, index), options._replace(listener=None), wording)
    except ValueError as error:
        raise type(error)(at_index(index, error)) from None
