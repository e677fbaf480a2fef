"""The solves and their first derivatives in NumPy, for eager code and for callbacks from a compiled program."""

from __future__ import annotations

import numpy as np

from .._stars import Array
from .._validation import as_double
from .formulas import Stacks, sum_to_shape
from .host import RICCATI, Settings, solve_linearized, solve_on_host


def _doubles(stacks: Stacks) -> Stacks:
    return tuple(None if a is None else as_double(a) for a in stacks)


def find_solution(keep: int | None, settings: Settings, inputs: Stacks) -> tuple[Array, Array]:
    """X, and unless `keep` is None, the words of X and of so many doubles of Schur forms."""
    x, forms = solve_on_host(settings, inputs, keep=keep or 0)
    if keep is None:
        return x, np.empty((*x.shape[:-3], 0), np.uint32)
    entries = np.ascontiguousarray(x).reshape(*x.shape[:-3], np.prod(x.shape[-3:], dtype=int)).view(float)
    return x, np.concatenate([entries, forms], axis=-1).view(np.uint32)


def unpack(inputs: Stacks, words: Array) -> tuple[Array, Array]:
    first, saved = as_double(inputs[0]), np.ascontiguousarray(words).view(float)
    length = np.prod(first.shape[-3:], dtype=int) * first.itemsize // 8
    x = np.ascontiguousarray(saved[..., :length]).view(first.dtype)
    return x.reshape(*saved.shape[:-1], *first.shape[-3:]), saved[..., length:]


def _read_solution(settings: Settings, inputs: Stacks, words: Array) -> tuple[Stacks, Array, Array]:
    """The inputs of the formulas, X, and what its solve has kept."""
    x, kept = unpack(inputs, words)
    if settings.kind not in RICCATI:
        return _doubles(inputs), x, kept
    return (*_doubles(inputs), *settings.layout(inputs).feedback_in(read_kept(settings, inputs, words))), x, kept


def read_kept(settings: Settings, inputs: Stacks, words: Array) -> Array:
    x, kept = unpack(inputs, words)
    return np.ascontiguousarray(kept).view(x.dtype)


def push_forward(settings: Settings, inputs: Stacks, words: Array, changes: Stacks, given: Array) -> Array:
    formulas = settings.formulas
    inputs, x, forms = _read_solution(settings, inputs, words)
    with np.errstate(all="ignore"):
        given = given - formulas.tangent(np, inputs, _doubles(changes), x)
        return solve_linearized(settings, formulas.operator(np, inputs, x), given, forms, adjoint=False)


def pull_back(shapes: Stacks, settings: Settings, inputs: Stacks, words: Array, given: Array) -> tuple[Stacks, Array]:
    """JAX transposes where we take adjoints: the two differ by a conjugate before and after."""
    formulas = settings.formulas
    inputs, x, forms = _read_solution(settings, inputs, words)
    with np.errstate(all="ignore"):
        y = solve_linearized(settings, formulas.operator(np, inputs, x), given.conj(), forms, adjoint=True)
        found = formulas.cotangents(np, inputs, x, y, [shape is not None for shape in shapes])
        summed = (None if a is None else sum_to_shape(a, shape).conj() for a, shape in zip(found, shapes, strict=True))
        return tuple(summed), y.conj()
