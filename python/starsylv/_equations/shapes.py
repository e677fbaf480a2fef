"""The shapes of the unknowns and of the equations, from those of the coefficients and the constants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .._disjoint import DisjointSets
from .._stars import T
from .._terms import Shape, Summand

# Lengths are numbered 4u and 4u + 1 for the rows and columns of unknown u, and 4k + 2 and 4k + 3 for equation k.
_OF_EQUATION = 2


def name_equation(index: int) -> str:
    return f"equation {index + 1} (index {index})"


def find_shapes(
    terms: Sequence[Sequence[Summand]], constants: Sequence[Sequence[Shape]], names: Sequence[str]
) -> tuple[list[Shape], list[Shape]]:
    """`constants` has the shapes of each equation's constants, with () for a number that is not 0."""
    equal: DisjointSets[int] = DisjointSets()  # the lengths that an identity makes equal
    for k, found in enumerate(terms):
        for _, left, unknown, star, right in found:
            if left is None or right is None:
                for axis in (0,) * (left is None) + (1,) * (right is None):
                    equal.join(4 * unknown + (axis ^ (star & T)), 4 * k + _OF_EQUATION + axis)
    roots = equal.roots()
    known: dict[int, int] = {}
    for node, length, _, _ in _facts(terms, constants):
        if known.setdefault(roots.get(node, node), length) != length:
            raise _conflict(terms, constants, names, roots, roots.get(node, node))
    try:
        lengths = [
            [(known[roots.get(at, at)], known[roots.get(at + 1, at + 1)]) for at in range(first, 4 * count, 4)]
            for first, count in ((0, len(names)), (_OF_EQUATION, len(terms)))
        ]
    except KeyError as error:
        raise ValueError(
            f"no coefficient or constant gives the number of {_describe(error.args[0], names)}; "
            "write a right-hand side as an array of the intended shape"
        ) from None
    return list(lengths[0]), list(lengths[1])


def _facts(
    terms: Sequence[Sequence[Summand]], constants: Sequence[Sequence[Shape]]
) -> Iterator[tuple[int, int, int, tuple[str, int]]]:
    """Which length, its value, the equation that says so, and the source there with its unknown."""
    for k, found in enumerate(terms):
        rows = 4 * k + _OF_EQUATION
        for _, left, unknown, star, right in found:
            if left is not None:
                source = "left", unknown
                yield 4 * unknown + (star & T), left.shape[1], k, source
                yield rows, left.shape[0], k, source
            if right is not None:
                source = "right", unknown
                yield 4 * unknown + 1 - (star & T), right.shape[0], k, source
                yield rows + 1, right.shape[1], k, source
        for shape in constants[k]:
            source = "constant" if shape else "number", 0
            yield rows, shape[0] if shape else 1, k, source
            yield rows + 1, shape[1] if shape else 1, k, source


def _describe(node: int, names: Sequence[str]) -> str:
    owner = f"equation {node // 4 + 1}" if node & _OF_EQUATION else names[node // 4]
    return f"{('rows', 'columns')[node % 2]} of {owner}"


def _conflict(
    terms: Sequence[Sequence[Summand]],
    constants: Sequence[Sequence[Shape]],
    names: Sequence[str],
    roots: dict[int, int],
    root: int,
) -> ValueError:
    facts = [fact for fact in _facts(terms, constants) if roots.get(fact[0], fact[0]) == root]
    first = facts[0]
    second = next(fact for fact in facts if fact[1] != first[1])
    sources = [
        f"the {side} coefficient of {names[unknown]}" if side in ("left", "right") else "the right-hand side"
        for *_, (side, unknown) in (first, second)
    ]
    hint = "; a number is a 1 x 1 matrix, so for a multiple of the identity write c * np.eye(n)"
    return ValueError(
        f"{name_equation(second[2])}: the shape of {sources[1]} makes the number of {_describe(root, names)} "
        f"{second[1]}, but {sources[0]} in equation {first[2] + 1} makes it {first[1]}"
        + hint
        * ("number" in (first[3][0], second[3][0]))
    )
