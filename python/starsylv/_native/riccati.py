"""Batches of Riccati equations."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._options import Options
from .._scaled import ScaledEigenvalues
from .._stars import Array
from .._validation import COMPLEX, REAL
from .calls import FIELDS, TUNED, flags, read_numbers, watch


class Plant(NamedTuple):
    """Stacks of the shape (..., r, rows, columns), whose batch dimensions broadcast. E is for r = 1."""

    a: Array
    b: Array
    q: Array
    r: Array
    e: Array | None
    s: Array | None
    discrete: bool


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
        """As in riccati/finding.f90."""
        return self.reports[..., 1]

    @property
    def errors(self) -> Array:
        return self.reports[..., 3]

    def step(self, index: tuple[int, ...]) -> int:
        return int(self.reports[index][2]) - 1

    def value(self, index: tuple[int, ...]) -> ScaledEigenvalues:
        return read_numbers(self.reports[index][4:])


def solve_riccati(plant: Plant, balanced: bool, rounding: float, options: Options) -> RiccatiResults:
    """`options.estimate` also asks for the poles."""
    given = [stack for stack in plant[:6] if stack is not None]
    dtype: np.dtype[Any] = COMPLEX if any([stack.dtype.kind == "c" for stack in given]) else REAL
    batch = np.broadcast_shapes(*(a.shape[:-3] for a in given)) if max([a.ndim for a in given]) > 3 else ()
    (period, n, m), count = plant.b.shape[-3:], math.prod(batch)
    absent: Array = FIELDS[dtype].absent

    def buffer(stack: Any) -> Array:
        if stack is None or not stack.size:
            return absent
        turned: Array = np.broadcast_to(stack, batch + stack.shape[-3:]).mT if batch else stack.mT
        return turned.astype(dtype, order="C", copy=False).ravel()

    x, gain = np.empty((*batch, period, n, n), dtype), np.empty((*batch, period, n, m), dtype)
    words, reports = np.zeros(4 * n * count * options.estimate + 4), np.zeros((*batch, 8))
    if x.size:
        mask = (
            plant.discrete
            + 2 * balanced
            + 4 * (plant.e is not None)
            + 8 * (plant.s is not None)
            + 16 * options.estimate
        )
        FIELDS[dtype].riccati(
            (n, m, period, count, mask),
            *map(buffer, plant[:6]),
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
