"""Which axes of typed equations meet: for their labels, and for the unknowns that are vectors."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._labels import Axes, Labelled
from .._stars import T
from .._terms import LinearSystem
from .expressions import Equation, Term, Unknown, value_and_star

Place = tuple[str, int, int]  # "unknown" or "equation", its index, and 0 for its rows or 1 for its columns


def _operands(term: Term) -> list[tuple[Any, int]]:
    return [value_and_star(operand) for operand in (*term.left, term.core, *term.right)]


def check_labels_of(equations: Sequence[Equation]) -> None:
    axes = Axes()
    for k, equation in enumerate(equations):
        for t, term in enumerate(equation._left + equation._right):
            operands = _operands(term)
            keys: list[Hashable] = [(k, "rows"), *((k, t, place) for place in range(1, len(operands))), (k, "columns")]
            for place, (value, star) in enumerate(operands):
                own = keys[place : place + 2][:: -1 if star & T else 1]
                if isinstance(value, Unknown):
                    axes.join(own[0], (id(value), 0))
                    axes.join(own[1], (id(value), 1))
                elif isinstance(value, Labelled):
                    axes.add(f"{_describe(operands, place)} (term {t + 1} of equation {k + 1})", value, own)
    axes.check()


def _describe(operands: list[tuple[Any, int]], place: int) -> str:
    for own, (value, _) in enumerate(operands):
        if isinstance(value, Unknown):
            return f"the {'left' if place < own else 'right'} coefficient of {value.name}"
    return "the constant"


def vectors_beside(system: LinearSystem, given: Iterable[Place], kind: str) -> frozenset[int]:
    """The unknowns, or the equations, that are vectors too if the given axes of length 1 do not really exist."""
    axes = Axes()
    for k, terms in enumerate(system.terms):
        for term in terms:
            for side, a in enumerate((term.left, term.right)):
                if a is None:
                    axes.join(("equation", k, side), ("unknown", term.unknown, side ^ (term.star & T)))
    absent = {axes.root(place) for place in given}
    count = len(system.terms if kind == "equation" else system.unknown_shapes)
    return frozenset(i for i in range(count) if absent & {axes.root((kind, i, 0)), axes.root((kind, i, 1))})
