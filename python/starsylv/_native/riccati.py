"""Batches of Riccati equations."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._errors import raise_failure
from .._options import DEFAULT, Options
from .._scaled import ScaledEigenvalues
from .._stars import Array
from .._validation import COMPLEX, REAL
from .calls import FIELDS, TUNED, flags, flat, read_numbers, watch


class Plant(NamedTuple):
    """Stacks of the shape (..., r, rows, columns), whose batch dimensions broadcast. E is for r = 1. If the plant is
    `dual`, b is the C of a filter."""

    a: Array
    b: Array
    q: Array
    r: Array
    e: Array | None
    s: Array | None
    discrete: bool
    dual: bool = False


class RiccatiResults(NamedTuple):
    """Each array starts with the batch dimensions."""

    x: Array
    gain: Array
    poles: Array
    reports: Array

    @property
    def statuses(self) -> Array:
        return self.reports[..., 0]

    @property
    def causes(self) -> Array:
        """As in base.f90."""
        return self.reports[..., 1]

    @property
    def faults(self) -> Array:
        """As in riccati/finding.f90."""
        return self.reports[..., 2]

    @property
    def errors(self) -> Array:
        return self.reports[..., 4]

    def step(self, index: tuple[int, ...]) -> int:
        return int(self.reports[index][3]) - 1

    def value(self, index: tuple[int, ...]) -> ScaledEigenvalues:
        return read_numbers(self.reports[index][5:9])

    def states(self, index: tuple[int, ...]) -> tuple[list[int], int]:
        """The first few that an unreachable mode involves, and the number of all."""
        count, *first = map(int, self.reports[index][9:])
        return [state - 1 for state in first[:count]], count


def _buffer(stack: Array | None, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    if stack is None or not stack.size:
        return FIELDS[dtype].absent
    return flat(np.broadcast_to(stack, batch + stack.shape[-3:]).mT if batch else stack.mT, dtype)


def closed_loops(plant: Plant, x: Array, gain: Array) -> Array:
    """Of a regulator, with their digits even where A and B K cancel."""
    batch, loops = x.shape[:-3], np.empty(x.shape, x.dtype)
    sizes = x.shape[-1], gain.shape[-2], x.shape[-3], math.prod(batch), plant_mask(plant, False, DEFAULT)
    given = (_buffer(stack, batch, x.dtype) for stack in (plant.a, plant.b, plant.r, plant.s, x, gain))
    if x.size:
        raise_failure(FIELDS[x.dtype].closed_loops(sizes, *given, loops.ravel(), TUNED))
    return loops.mT


def plant_mask(plant: Plant, balanced: bool, options: Options) -> int:
    has_e, has_s = plant.e is not None, plant.s is not None
    return plant.discrete + 2 * balanced + 4 * has_e + 8 * has_s + 16 * options.estimate + 32 * plant.dual


def solve_riccati(plant: Plant, balanced: bool, rounding: float, options: Options) -> RiccatiResults:
    """`options.estimate` also asks for the poles."""
    given = [stack for stack in plant[:6] if stack is not None]
    dtype: np.dtype[Any] = COMPLEX if any([stack.dtype.kind == "c" for stack in given]) else REAL
    batch = np.broadcast_shapes(*(a.shape[:-3] for a in given)) if max([a.ndim for a in given]) > 3 else ()
    (period, n, _), m, count = plant.a.shape[-3:], plant.r.shape[-1], math.prod(batch)
    absent: Array = FIELDS[dtype].absent

    x, gain = np.empty((*batch, period, n, n), dtype), np.empty((*batch, *plant.b.shape[-3:]), dtype)
    words, reports = np.zeros(4 * n * count * options.estimate + 4), np.zeros((*batch, 18))
    if x.size:
        FIELDS[dtype].riccati(
            (n, m, period, count, plant_mask(plant, balanced, options)),
            *(_buffer(stack, batch, dtype) for stack in plant[:6]),
            rounding,
            flags(options),
            watch(options.listener, 10 * x.size),
            TUNED,
            x.ravel(),
            gain.ravel() if m else absent,
            words,
            reports.ravel(),
        )
    poles = read_numbers(words[:-4]).values.reshape(*batch, n) if options.estimate else words[:0]
    return RiccatiResults(x.mT, gain.mT, poles, reports)
