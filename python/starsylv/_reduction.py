"""Step 1 of the paper, in O(r): the graph whose nodes are the unknowns and whose edges are the equations.

A nonsingular component has as many edges as nodes, so it is one cycle with trees attached. An equation with
one term counts as a self loop.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ._stars import NONE

Ends = Sequence[Sequence[tuple[int, int]]]  # for each equation, the unknown and the star of each term


class Leaf(NamedTuple):
    """An equation that is solved for the unknown of one of its terms."""

    equation: int
    term: int


class Link(NamedTuple):
    """Equation k of a periodic system: `equation` under `star`, with `term` first.

    That term is in Y_k, which is its unknown under `unknown_star`.
    """

    equation: int
    term: int
    star: int
    unknown_star: int


class Component(NamedTuple):
    """A connected part of a system. If its counts differ, it has neither a cycle nor leaves."""

    unknowns: list[int]
    equations: list[int]
    cycle: list[Link]  # empty if the component starts from an equation with one term
    closing_star: int
    leaves: list[Leaf]  # in the order in which they are solved

    @property
    def is_square(self) -> bool:
        return len(self.unknowns) == len(self.equations)


def reduce_graph(ends: Ends, unknown_count: int) -> list[Component]:
    incident: list[list[tuple[int, int]]] = [[] for _ in range(unknown_count)]
    for equation, terms in enumerate(ends):
        for term, (unknown, _) in enumerate(terms):
            incident[unknown].append((equation, term))
    seen, used = [False] * unknown_count, [False] * len(ends)
    degrees = [len(edges) for edges in incident]
    components = []
    for start in range(unknown_count):
        if seen[start]:
            continue
        unknowns, equations = _connected(start, ends, incident, seen)
        if len(unknowns) != len(equations):
            components.append(Component(unknowns, equations, [], NONE, []))
            continue
        leaves = _peel(unknowns, ends, incident, degrees, used)
        cycle, star = _walk([e for e in equations if not used[e]], ends, incident, used)
        components.append(Component(unknowns, equations, cycle, star, leaves))
    return components


def _connected(
    start: int, ends: Ends, incident: list[list[tuple[int, int]]], seen: list[bool]
) -> tuple[list[int], list[int]]:
    seen[start] = True
    unknowns, equations = [start], []
    for unknown in unknowns:  # the list grows: a breadth-first search
        for equation, term in incident[unknown]:
            if term == 0:
                equations.append(equation)
            for neighbour, _ in ends[equation]:
                if not seen[neighbour]:
                    seen[neighbour] = True
                    unknowns.append(neighbour)
    return unknowns, equations


def _peel(
    unknowns: list[int], ends: Ends, incident: list[list[tuple[int, int]]], degrees: list[int], used: list[bool]
) -> list[Leaf]:
    """Remove unknowns that appear once, with their equations, until none is left."""
    queue = [unknown for unknown in unknowns if degrees[unknown] == 1]
    leaves = []
    for unknown in queue:
        equation, term = next(edge for edge in incident[unknown] if not used[edge[0]])
        used[equation] = True
        leaves.append(Leaf(equation, term))
        if len(ends[equation]) == 2:
            other = ends[equation][1 - term][0]
            degrees[other] -= 1
            if degrees[other] == 1:
                queue.append(other)
    return leaves[::-1]


def _walk(
    equations: list[int], ends: Ends, incident: list[list[tuple[int, int]]], used: list[bool]
) -> tuple[list[Link], int]:
    """Go round the cycle, starring equations and renaming unknowns so that one star is left, at the end."""
    cycle: list[Link] = []
    unknown_star = NONE
    edge = (min(equations), 0) if equations else None
    while edge is not None:
        equation, term = edge
        used[equation] = True
        star = ends[equation][term][1] ^ unknown_star
        cycle.append(Link(equation, term, star, unknown_star))
        following, own_star = ends[equation][1 - term]
        unknown_star = own_star ^ star
        edge = next((edge for edge in incident[following] if not used[edge[0]]), None)
    return cycle, unknown_star
