"""From the arguments of a periodic system, or from its terms, to the stacks that Fortran takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._equations import find_shapes
from .._labels import check_periodic_labels
from .._native import Cycle, SchurEngine
from .._options import Options
from .._schur import slicot
from .._stars import NONE, Array, T, parse_star
from .._terms import LinearSystem, Summand, Vector
from .._validation import as_double, as_matrix, as_stack, check_finite, check_finite_stack, for_all_steps, stack_member
from .padding import Padding, find_padding

Stack: TypeAlias = "ArrayLike | Sequence[ArrayLike]"
Coefficients: TypeAlias = "ArrayLike | Sequence[ArrayLike | None] | None"


def engine_for(cycle: Cycle, options: Options) -> SchurEngine | None:
    return slicot.decompose if options.schur == "slicot" and not cycle.triangular else None


class PeriodicSystem(NamedTuple):
    """A cycle as it was given. One with rectangular coefficients also keeps its own terms."""

    cycle: Cycle
    padding: Padding | None = None
    terms: list[tuple[Summand, ...]] | None = None

    def linear(self) -> LinearSystem:
        if self.padding and self.terms:
            return LinearSystem(self.terms, self.padding.unknown_shapes, self.padding.equation_shapes)
        r, m, n = self.cycle.shape
        lists = [[None] * r if stack is None else list(stack) for stack in self.cycle[:4]]
        return LinearSystem(periodic_terms(lists, self.cycle.star), [(m, n)] * r, [(m, n)] * r)

    def read(self, value: Stack, name: str, of_unknowns: bool = False) -> Array:
        """A checked stack with a matrix for each equation, or for each unknown."""
        if self.padding:
            matrices = as_matrices(value, name)
            expected = self.padding.unknown_shapes if of_unknowns else self.padding.equation_shapes
            if (shapes := [a.shape for a in matrices if a is not None]) != expected:
                raise ValueError(f"{name} has the shapes {shapes}, but the system needs {expected}")
            return self.padding.pad([a for a in matrices if a is not None])
        stack = as_stack(value, name, stack_member(name), square=False)
        if stack.shape != self.cycle.shape:
            raise ValueError(f"{name} has shape {stack.shape}, but the system needs {self.cycle.shape}")
        stack = as_double(stack)
        check_finite_stack(stack, stack_member(name))
        return stack

    def split(self, stack: Array, adjoint: bool = False) -> Vector:
        return self.padding.crop(stack, adjoint) if self.padding else list(stack)

    def join(self, matrices: Vector) -> Array:
        return self.padding.pad(matrices) if self.padding else np.array(matrices)


def periodic_terms(lists: Sequence[Sequence[Any]], star: int) -> list[tuple[Summand, ...]]:
    r = len(lists[0])
    return [
        (Summand(1.0, a, k, NONE, b), Summand(-1.0, c, (k + 1) % r, star if k == r - 1 else NONE, d))
        for k, (a, b, c, d) in enumerate(zip(*lists, strict=True))
    ]


def cycle_of_terms(
    pairs: Sequence[Sequence[Summand]], star: int, shape: tuple[int, ...], padding: Padding | None
) -> Cycle:
    """The stacks of a periodic system, given the two terms of each equation."""
    stacks: list[Array | None] = []
    if len(pairs) == 1 and not padding:
        first, second = pairs[0]
        stacks = [first.left, first.right, second.left, second.right]
    for term, side in () if stacks else ((0, 0), (0, 1), (1, 0), (1, 1)):
        matrices = [pair[term].right if side else pair[term].left for pair in pairs]
        absent = sum([a is None for a in matrices])
        if absent == len(pairs):
            stacks.append(None)
        elif padding:
            stacks.append(padding.coefficients(matrices, term, side))
        else:
            eye = np.eye(shape[1 + side] if absent else 0)
            stacks.append(np.array([eye if a is None else a for a in matrices]))
    scalars = np.array([(first.scalar, -second.scalar) for first, second in pairs])
    return Cycle(stacks[0], stacks[1], stacks[2], stacks[3], scalars, star, shape)


def as_periodic_system(
    coefficients: tuple[Coefficients, ...], star: str | None, triangular: bool = False, E: Stack | None = None
) -> tuple[PeriodicSystem, Array | None]:
    """The system and its right-hand sides. The arguments are read as stacks, or else as lists of any shapes."""
    code = parse_star(star)
    *given, E = for_all_steps((*coefficients, E), "ABCDE")
    coefficients = tuple(given)
    check_periodic_labels(coefficients, E, bool(code & T))
    try:
        e = None if E is None else as_stack(E, "E", stack_member("E"), square=False)
        return PeriodicSystem(as_cycle(coefficients, star, triangular, e)), None if e is None else as_double(e)
    except ValueError as error:
        if triangular:
            raise
        plain_error = error
    try:
        lists = [
            None if value is None else as_matrices(value, name)
            for name, value in zip("ABCD", coefficients, strict=True)
        ]
    except (TypeError, ValueError):
        raise plain_error from None
    if all(a is None or a.shape[0] == a.shape[1] for found in lists if found for a in found):
        raise plain_error
    lists.append(None if E is None else as_matrices(E, "E"))
    if len({len(found) for found in lists if found is not None}) != 1:
        raise plain_error
    system = _as_rectangular_system(lists, code)
    return system, None if E is None else system.read(E, "E")


def as_matrices(value: Any, name: str) -> list[Array | None]:
    member = stack_member(name)
    if not isinstance(value, (list, tuple)):
        value = as_stack(value, name, member, square=False)
    return [None if a is None else check_finite(as_matrix(a, member(k)), member(k)).copy() for k, a in enumerate(value)]


def _as_rectangular_system(lists: list[list[Array | None] | None], star: int) -> PeriodicSystem:
    r = max(len(found) for found in lists if found is not None)
    *coefficients, constants = (found or [None] * r for found in lists)
    terms = periodic_terms(coefficients, star)
    padding = pad_periodic(terms, [() if e is None else (e.shape,) for e in constants], star)
    return PeriodicSystem(cycle_of_terms(terms, star, padding.shape, padding), padding, terms)


def pad_periodic(
    terms: list[tuple[Summand, ...]], constants: Sequence[Sequence[tuple[int, ...]]], star: int
) -> Padding:
    shapes = find_shapes(terms, constants, [f"X_{k + 1}" for k in range(len(terms))])
    if padding := find_padding(terms, *shapes, star):
        return padding
    raise ValueError("either A and B, or C and D, must be square in every equation; `solve` takes any other system")


def as_cycle(
    coefficients: tuple[Coefficients, ...], star: str | None, triangular: bool = False, e: Array | None = None
) -> Cycle:
    """Check the shapes. The entries are checked by Fortran, in the pass that scales them: see `explain_refusal`."""
    code = parse_star(star)
    # The period, the rows and the columns of the unknowns, each with the argument that fixed it.
    sizes = {} if e is None else {axis: (e.shape[axis], "E") for axis in range(3)}
    stacks: list[Array | None] = []
    for name, axis, value in zip("ABCD", (1, 2, 1, 2), coefficients, strict=True):
        stack, found = None, {}
        if isinstance(value, (list, tuple)) and value and all(a is None for a in value):
            found = {0: len(value)}
        elif value is not None:
            stack = as_stack(value, name, stack_member(name), square=True, identities=True)
            found = {0: len(stack), axis: stack.shape[1]}
        for key, length in found.items():
            expected, source = sizes.setdefault(key, (length, name))
            if length != expected and key == 0:
                raise ValueError(f"{name} has {length} matrices, but {source} has {expected}: one per equation")
            if length != expected:
                raise ValueError(
                    f"{stack_member(name)(0)} has shape {(length, length)}, but by the shape of {source} the "
                    f"unknowns have {expected} {'rows' if key == 1 else 'columns'}"
                )
        stacks.append(stack)
    if code & T and len(sizes) == 2 and 0 in sizes:
        sizes[1] = sizes[2] = sizes.get(1) or sizes[2]
    if len(sizes) < 3:
        raise ValueError("the shape of the unknowns is open: give A or C, and B or D, if only as identity matrices")
    shape = sizes[0][0], sizes[1][0], sizes[2][0]
    if code & T and shape[1] != shape[2]:
        raise ValueError(
            f"star={star!r} needs square unknowns, but {sizes[1][1]} and {sizes[2][1]} give shape {shape[1:]}"
        )
    a, b, c, d = (None if stack is None else as_double(stack) for stack in stacks)
    return Cycle(a, b, c, d, None, code, shape, bool(triangular))


def check_entries(cycle: Cycle, **others: Array) -> None:
    for name, stack in [*zip("ABCD", (cycle.a, cycle.b, cycle.c, cycle.d), strict=True), *others.items()]:
        if stack is None:
            continue
        check_finite_stack(stack, stack_member(name))
        if cycle.triangular and name in "ABCD":
            stray = np.argwhere(np.tril(stack, -1) if name in "AC" else np.triu(stack, 1))
            if len(stray):
                k, i, j = map(int, stray[0])
                raise ValueError(
                    f"{stack_member(name)(k)} must be {'upper' if name in 'AC' else 'lower'} triangular for "
                    f"triangular=True, but its entry {(i, j)} is {stack[k, i, j]}"
                )


def explain_refusal(cycle: Cycle, **others: Array) -> None:
    """Turn Fortran's bare refusal of an entry into an error that names it."""
    try:
        check_entries(cycle, **others)
    except ValueError as precise:
        raise precise from None
