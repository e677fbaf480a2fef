"""Programs that run without Python: see programs.h.

A formula is recorded by running it on `Stack`s, which act like arrays of the shape (period, rows, columns), with the
`Program` in the place of NumPy. So the formulas of the derivatives are written once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _core
from .._options import Options
from .._stars import CONJ, Array, T
from .calls import flags
from .riccati import Plant, plant_mask

_LOAD, _STORE, _MULTIPLY, _COMBINE, _STAR, _COPY, _SCALE, _SOLVE, _REUSE, _STABLE, _RICCATI, _QUADRATIC = range(12)
SAVE, USE, USE_ADJOINT = range(3)
_OPTIONS, _OPERANDS, _STRICT_TRIANGLES = 5, 9, 2


def handler_address() -> int:
    return int(_core.xla_handler())


class Stack:
    def __init__(self, program: Program, start: int, shape: tuple[int, ...]) -> None:
        self.program, self.start, self.shape = program, start, shape
        self.size = shape[0] * shape[1] * shape[2]

    def __matmul__(self, other: Stack) -> Stack:
        return self.program.compute(_MULTIPLY, (*self.shape[:2], other.shape[2]), (self, other))

    def _combine(self, weight: float, other: Stack | int, other_weight: float) -> Stack:
        """A number is the 0 that starts a sum. The weights are multiples of a half."""
        second = other if isinstance(other, Stack) else None
        if second is None and weight == 1:
            return self
        halves = int(2 * weight), int(2 * other_weight) if second else 0
        return self.program.compute(_COMBINE, self.shape, (self, second), halves)

    def __add__(self, other: Stack | int) -> Stack:
        return self._combine(1, other, 1)

    __radd__ = __add__

    def __sub__(self, other: Stack | int) -> Stack:
        return self._combine(1, other, -1)

    def __rsub__(self, other: int) -> Stack:
        return self._combine(-1, other, 1)

    def __neg__(self) -> Stack:
        return self._combine(-1, 0, 0)

    def __truediv__(self, two: int) -> Stack:
        return self._combine(1 / two, 0, 0)

    def __getitem__(self, index: tuple[Any, ...]) -> Stack:
        """Some steps of the period, as ``[..., first:last, :, :]``."""
        steps = range(self.shape[0])[index[1]]
        if len(steps) == self.shape[0]:
            return self
        part, entries = self.program.room((len(steps), *self.shape[1:])), self.shape[1] * self.shape[2]
        self.program.copy(part, self, 0, steps.start * entries, part.size)
        return part

    def swapaxes(self, *_: int) -> Stack:
        return self.program.compute(_STAR, (self.shape[0], self.shape[2], self.shape[1]), (self,), (T,))

    def conj(self) -> Stack:
        return self.program.compute(_STAR, self.shape, (self,), (CONJ,)) if self.program.is_complex else self

    def times_first(self, other: Stack) -> Stack:
        return self.program.compute(_SCALE, self.shape, (self, other))


Stacks = Sequence["Stack | None"]


class Program:
    def __init__(self, is_complex: bool) -> None:
        self.is_complex, self._length = is_complex, 0
        self._instructions: list[list[int]] = []
        self._known: dict[Any, Stack] = {}

    def words(self) -> Array:
        header = 1 + self.is_complex, self._length, len(self._instructions)
        return np.array([*header, *(word for instruction in self._instructions for word in instruction)], np.int32)

    def room(self, shape: Sequence[int]) -> Stack:
        stack = Stack(self, self._length, tuple(shape))
        self._length += stack.size
        return stack

    def _emit(self, operation: int, result: Stack, operands: Stacks = (), options: Sequence[int] = ()) -> list[int]:
        instruction = [operation, *options, *[0] * (_OPTIONS - len(options))]
        for stack in (result, *operands, *[None] * (_OPERANDS - len(operands))):
            instruction += (stack.start, *stack.shape) if stack else (-1, 0, 0, 0)
        self._instructions.append(instruction)
        return instruction

    def compute(self, operation: int, shape: Sequence[int], operands: Stacks, options: Sequence[int] = ()) -> Stack:
        key = operation, *operands, *options
        if key not in self._known:
            self._known[key] = self.room(shape)
            self._emit(operation, self._known[key], operands, options)
        return self._known[key]

    def load(self, buffer: int, shape: Sequence[int], before: int = 0) -> Stack:
        stack = self.room(shape)
        self._emit(_LOAD, stack, (), (buffer, before))
        return stack

    def store(self, buffer: int, stacks: Sequence[Stack]) -> None:
        before = 0
        for stack in stacks:
            self._emit(_STORE, stack, (), (buffer, before))
            before += stack.size

    def copy(self, to: Stack, source: Stack, before: int, source_before: int, count: int) -> None:
        if count:
            self._emit(_COPY, to, (source,), (before, source_before, count))

    def concatenate(self, parts: Sequence[Stack], _: int) -> Stack:
        parts = [part for part in parts if part.size]
        if len(parts) == 1:
            return parts[0]
        whole, before = self.room((sum(part.shape[0] for part in parts), *parts[0].shape[1:])), 0
        for part in parts:
            self.copy(whole, part, before, 0, part.size)
            before += part.size
        return whole

    def flip(self, x: Stack, _: object) -> Stack:
        return self.concatenate([x[..., k : k + 1] for k in reversed(range(x.shape[0]))], 0)

    def broadcast_to(self, x: Stack, _: object) -> Stack:
        """The batch is not part of a shape."""
        return x

    def solve(self, e: Stack, coefficients: Stacks, star: int, triangular: bool, options: Options) -> Stack:
        given = star, _STRICT_TRIANGLES * triangular, flags(options)
        return self.compute(_SOLVE, e.shape, (e, *coefficients), given)

    def reuse(
        self, e: Stack, coefficients: Stacks, star: int, options: Options, forms: Stack, mode: int, otherwise: Any
    ) -> Stack:
        """A solve that saves or uses Schur forms. `otherwise` records what runs in its place if that does not apply."""
        x, known = self.room(e.shape), dict(self._known)
        instruction = self._emit(_REUSE, x, (e, *coefficients, forms), (star, 0, flags(options), mode))
        count = len(self._instructions)
        self.copy(x, otherwise(), 0, 0, x.size)
        instruction[_OPTIONS], self._known = len(self._instructions) - count, known
        return x

    def solve_if_stable(self, e: Stack, a: Stack, discrete: bool, options: Options) -> Stack:
        return self.compute(_STABLE, e.shape, (e, a.swapaxes().conj()), (discrete, flags(options)))

    def _solve_nonlinear(
        self, operation: int, given: Stacks, more: Stacks, roots: int, mask: int, number: float, options: Options
    ) -> tuple[Stack, Stack]:
        assert given[0]
        x, summary = self.room(given[0].shape), self.room((1, 1, 2 + 2 * roots * options.estimate))
        operands = *(a and a.swapaxes() for a in given), *[None] * (6 - len(given)), summary, *more
        self._emit(operation, x, operands, (flags(options), mask, *np.array([number]).view(np.int32).tolist()))
        return x.swapaxes(), summary

    def solve_riccati(self, plant: Plant, balanced: bool, rounding: float, options: Options) -> tuple[Stack, ...]:
        """X, the summary of programs.c, the gain and the closed loop."""
        gain, loop, mask = self.room(plant.b.shape), self.room(plant.a.shape), plant_mask(plant, balanced, options)
        given: Any = plant[:6]
        x, summary = self._solve_nonlinear(_RICCATI, given, [gain, loop], gain.shape[1], mask, rounding, options)
        return x, summary, gain.swapaxes(), loop.swapaxes()

    def solve_quadratic(self, model: Sequence[Stack], threshold: float, options: Options) -> tuple[Stack, ...]:
        return self._solve_nonlinear(_QUADRATIC, model, (), 2 * model[0].shape[1], 0, threshold, options)
