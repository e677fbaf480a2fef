"""The solves and their first derivatives as calls from XLA into Fortran, with no Python in a compiled program.

Each function records a program from the same formulas that the host uses, and has the same results as its namesake in
`jax_host`. The words that they exchange are the same too.
"""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._native import Plant
from .._native.programs import SAVE, USE, USE_ADJOINT, Program, Stack, handler_address
from .._options import Options
from .._riccati.solvers import ROUNDING
from .formulas import Stacks, adjoint_system, backwards, sum_to_shape
from .host import NONLINEAR, QUADRATIC, RICCATI, Settings

_TARGET = "starsylv_program"
_LARGEST_STACK = 2**24  # a program counts its numbers in 32 bits, and has some dozens of stacks


def _register() -> bool:
    """A JAX that has dropped our version of the interface says so only once its backend has started."""
    handler = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(handler_address()))
    try:
        jax.devices("cpu")
        jax.ffi.register_ffi_target(_TARGET, handler, platform="cpu")
    except RuntimeError:
        return False
    return True


def applies(settings: Settings, inputs: Stacks) -> bool:
    shapes = [a.shape for a in inputs if a is not None]
    return (
        not settings.progress
        and settings.schur != "slicot"
        and inputs[0].dtype.char in "fdFD"
        and all(0 not in shape and math.prod(shape[-3:]) <= _LARGEST_STACK for shape in shapes)
        and jax.default_backend() == "cpu"
        and is_accepted()
    )


is_accepted = functools.cache(_register)


class _Call:
    """A program, and the arrays that it reads and writes."""

    def __init__(self, first: Any) -> None:
        self.program, self._batch, self._dtype = Program(jnp.iscomplexobj(first)), first.shape[:-3], first.dtype
        self._arguments: list[Any] = []
        self._results: list[Any] = []

    def read(self, stacks: Stacks) -> Stacks:
        return tuple(None if a is None else self.program.load(self._take(a), a.shape[-3:]) for a in stacks)

    def read_words(self, words: Any, shapes: Sequence[Sequence[int]]) -> list[Stack]:
        buffer, starts = self._take(words[..., None, None, :]), np.cumsum([0, *map(math.prod, shapes)]).tolist()
        return [self.program.load(buffer, shape, start) for shape, start in zip(shapes, starts, strict=False)]

    def _take(self, a: Any) -> int:
        self._arguments.append(a)
        return len(self._arguments) - 1

    def write(self, stack: Stack) -> None:
        self.program.store(len(self._results), [stack])
        self._results.append(jax.ShapeDtypeStruct((*self._batch, *stack.shape), self._dtype))

    def write_words(self, stacks: Sequence[Stack]) -> None:
        count = 2 * (1 + self.program.is_complex) * sum(stack.size for stack in stacks)
        self.program.store(len(self._results), stacks)
        self._results.append(jax.ShapeDtypeStruct((*self._batch, 1, 1, count), np.uint32))

    def run(self) -> list[Any]:
        call = jax.ffi.ffi_call(_TARGET, self._results, vmap_method="expand_dims")
        return list(call(*self._arguments, program=self.program.words()))


def _options(settings: Settings) -> Options:
    return Options(check=bool(settings.check), refine=bool(settings.refine), estimate=bool(settings.full_output))


def _record_solve(program: Program, settings: Settings, inputs: Stacks, keep: int) -> tuple[Stack, ...]:
    """X, and what the solve keeps."""
    options = _options(settings)
    if settings.kind == QUADRATIC:
        return program.solve_quadratic([inputs[1], inputs[2], inputs[0]], settings.threshold, options)
    if settings.kind in RICCATI:
        q, a, b, r, e, s = inputs
        plant = Plant(a, b, q, r, e, s, settings.kind != RICCATI[0])
        return program.solve_riccati(plant, settings.balanced, ROUNDING[settings.is_single], options)
    if settings.stable:
        return (program.solve_if_stable(inputs[0], inputs[1], settings.kind == "discrete", options),)
    system = inputs[0], settings.formulas.operator(program, inputs, None), settings.star

    def solve() -> Stack:
        return program.solve(*system, bool(settings.triangular), options)

    if not keep:
        return (solve(),)
    forms = program.room((1, 1, keep // (1 + program.is_complex)))
    return program.reuse(*system, options, forms, SAVE, solve), forms


def find_solution(keep: int | None, settings: Settings, inputs: Stacks) -> tuple[Any, Any]:
    call = _Call(inputs[0])
    found = _record_solve(call.program, settings, call.read(inputs), keep or 0)
    call.write(found[0])
    if keep is None:
        return call.run()[0], jnp.zeros((*inputs[0].shape[:-3], 0), np.uint32)
    call.write_words(found)
    x, words = call.run()
    return x, words[..., 0, 0, :]


def _read_solution(call: _Call, settings: Settings, given: Stacks, words: Any) -> tuple[Stacks, Stack, Stack]:
    """The inputs of the formulas, X, and the Schur forms or the summary."""
    inputs, shape = call.read(given), given[0].shape[-3:]
    if settings.kind in NONLINEAR:
        layout = settings.layout(given)
        x, summary, *feedback = call.read_words(words, [shape, (1, 1, layout.summary_size), *layout.feedback])
        return (*inputs, *feedback), x, summary
    kept = words.shape[-1] // (2 * (1 + call.program.is_complex)) - math.prod(shape)
    x, forms = call.read_words(words, [shape, (1, 1, kept)])
    return inputs, x, forms


def _solve_linearized(
    program: Program, settings: Settings, stacks: Stacks, e: Stack, kept: Stack, adjoint: bool
) -> Any:
    star, options = settings.star, _options(settings)._replace(estimate=False)

    def solve() -> Any:
        if not adjoint:
            return program.solve(e, stacks, star, False, options)
        turned = program.solve(backwards(program, e), adjoint_system(program, stacks, star), star, False, options)
        return backwards(program, turned)

    if settings.kind in NONLINEAR:
        return solve().times_first(kept)
    return (
        program.reuse(e, stacks, star, options, kept, USE_ADJOINT if adjoint else USE, solve) if kept.size else solve()
    )


def push_forward(settings: Settings, given: Stacks, words: Any, changes: Stacks, constant: Any) -> Any:
    call, formulas = _Call(constant), settings.formulas
    inputs, x, kept = _read_solution(call, settings, given, words)
    e = call.read((constant,))[0] - formulas.tangent(call.program, inputs, call.read(changes), x)
    call.write(_solve_linearized(call.program, settings, formulas.operator(call.program, inputs, x), e, kept, False))
    return call.run()[0]


def pull_back(shapes: Stacks, settings: Settings, given: Stacks, words: Any, constant: Any) -> tuple[Stacks, Any]:
    call, formulas = _Call(constant), settings.formulas
    inputs, x, kept = _read_solution(call, settings, given, words)
    e = call.read((constant,))[0].conj()
    y = _solve_linearized(call.program, settings, formulas.operator(call.program, inputs, x), e, kept, True)
    for stack in (y, *formulas.cotangents(call.program, inputs, x, y, [shape is not None for shape in shapes])):
        if stack is not None:
            call.write(stack.conj())
    results = iter(call.run())
    first = next(results)
    return tuple(None if shape is None else sum_to_shape(next(results), shape) for shape in shapes), first


def read_kept(settings: Settings, inputs: Stacks, words: Any) -> Any:
    call = _Call(inputs[0])
    call.write(call.read_words(words, [inputs[0].shape[-3:], (1, 1, settings.layout(inputs).size)])[1])
    return call.run()[0][..., 0, 0, :]
