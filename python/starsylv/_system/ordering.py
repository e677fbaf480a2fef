"""Step 1: the connected components of a system, and the block-triangular form of each.

Each scalar equation is assigned a scalar unknown, by a maximum flow from the equations to the unknowns in their terms.
An equation needs all its unknowns, and an unknown needs the equations that are assigned to it. The strongly connected
components of that graph are the smallest square blocks (Dulmage and Mendelsohn). With two square terms to an equation,
they are the paper's leaves and cycles.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads scipy.sparse on its first use

from .._disjoint import DisjointSets
from .._stars import NONE
from .._terms import LinearSystem, entries


class Indices(NamedTuple):
    """Both are in ascending order."""

    equations: Sequence[int]
    unknowns: Sequence[int]


class Walk(NamedTuple):
    """Equation k of a periodic system is `equations[k]` under `stars[k]`, with the term `terms[k]` first.

    That term is in Y_k, which is `unknowns[k]` under `unknown_stars[k]`. Y_{r+1} is Y_1 under the `closing` star.
    """

    equations: list[int]
    terms: list[int]
    stars: list[int]
    unknowns: list[int]
    unknown_stars: list[int]
    closing: int


class NotSquareError(Exception):
    """Its argument has the `Indices` of equations that have too few unknowns, or too many."""


def _whole(system: LinearSystem) -> Indices:
    return Indices(range(len(system.terms)), range(len(system.unknown_shapes)))


def find_components(system: LinearSystem) -> list[Indices]:
    """In the order of their first unknowns."""
    if len(system.unknown_shapes) == 1:
        return [_whole(system)]
    coupled: DisjointSets[int] = DisjointSets()
    for terms in system.terms:
        for term in terms[1:]:
            coupled.join(terms[0].unknown, term.unknown)
    if coupled.joins == len(system.unknown_shapes) - 1:
        return [_whole(system)]
    labels = list(map(coupled.root, range(len(system.unknown_shapes))))
    found: dict[int, tuple[list[int], list[int]]] = {label: ([], []) for label in labels}
    for unknown, label in enumerate(labels):
        found[label][1].append(unknown)
    for k, terms in enumerate(system.terms):
        found[labels[terms[0].unknown]][0].append(k)
    return [Indices(*both) for both in found.values()]


def _cycle_ends(system: LinearSystem) -> list[int] | None:
    """If each equation has two terms and each unknown too: for each unknown, the sum of 2 k + term over its terms."""
    count = len(system.terms)
    if count != len(system.unknown_shapes):
        return None
    degrees, ends = [0] * count, [0] * count
    for k, pair in enumerate(system.terms):
        if len(pair) != 2:
            return None
        for term in (0, 1):
            degrees[pair[term].unknown] += 1
            ends[pair[term].unknown] += 2 * k + term
    return ends if min(degrees) == 2 else None


def walk_cycle(system: LinearSystem) -> Walk | None:
    """If the system is one cycle, go round it, starring equations and renaming unknowns so that one star is left."""
    terms = system.terms
    if len(terms) == len(system.unknown_shapes) == 1 and len(terms[0]) == 2:
        first, second = terms[0]
        # X B + A X is read as A X + X B, whose eigenvalues are those of A and -B and not their reciprocals.
        term = int(first.star == second.star and first.left is None and first.right is not None)
        return Walk([0], [term], [first.star], [0], [NONE], first.star ^ second.star)
    if not (ends := _cycle_ends(system)):
        return None
    steps: list[int] = []
    end, unknown_star = 0, NONE
    while end or not steps:
        k, term = divmod(end, 2)
        own, following = terms[k][term], terms[k][1 - term]
        star = own.star ^ unknown_star
        steps += k, term, star, own.unknown, unknown_star
        unknown_star = following.star ^ star
        end = ends[following.unknown] - (end ^ 1)
    if len(steps) != 5 * len(terms):
        return None
    return Walk(steps[::5], steps[1::5], steps[2::5], steps[3::5], steps[4::5], unknown_star)


def _is_plain_cycle(system: LinearSystem) -> bool:
    """Whether a connected system is a single block, as far as that shows without a flow."""
    sizes = {m * n for shapes in (system.unknown_shapes, system.equation_shapes) for m, n in shapes}
    return len(sizes) == 1 and _cycle_ends(system) is not None


def order_blocks(system: LinearSystem, is_connected: bool = True) -> list[Indices]:
    """The square blocks, each after those that it needs. Empty unknowns and equations are in none."""
    size, count = entries(system.unknown_shapes), len(system.terms)
    if size != entries(system.equation_shapes):
        raise NotSquareError(_whole(system))
    if not size:
        return []
    if count == len(system.unknown_shapes) == 1 or (is_connected and _is_plain_cycle(system)):
        return [_whole(system)]
    sizes = np.array([m * n for m, n in (*system.equation_shapes, *system.unknown_shapes)])
    needs = _dependencies(system, sizes // np.gcd.reduce(sizes))
    total, labels = scipy.sparse.csgraph.connected_components(needs, connection="strong")
    members: list[tuple[list[int], list[int]]] = [([], []) for _ in range(total)]
    for node, label in enumerate(labels.tolist()):
        members[label][node >= count].append(node - count * (node >= count))
    ordered = (Indices(*members[label]) for label in _sorted_labels(needs.tocoo(), labels, total))
    return [block for block in ordered if block.equations and block.unknowns]


def _graph(rows: Any, columns: Any, weights: Any, nodes: int) -> Any:
    indices = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    return scipy.sparse.csr_array((np.asarray(weights, np.int32), indices), shape=(nodes, nodes))


def _dependencies(system: LinearSystem, sizes: Any) -> Any:
    """The graph of needs. Its nodes are the equations, and then the unknowns."""
    count, nodes = len(system.terms), len(sizes)
    edges = np.array(list({(k, count + term.unknown) for k, terms in enumerate(system.terms) for term in terms}))
    rows, columns = edges[(sizes[edges] > 0).all(axis=1)].T
    source, sink, every = nodes, nodes + 1, np.arange(nodes)
    network = _graph(
        np.concatenate([rows, np.where(every < count, source, every)]),
        np.concatenate([columns, np.where(every < count, every, sink)]),
        np.concatenate([sizes[rows], sizes]),
        nodes + 2,
    )
    flow = scipy.sparse.csgraph.maximum_flow(network, source, sink).flow.tocoo()
    assigned = (flow.data > 0) & (flow.row < count)
    tails, heads = np.concatenate([rows, flow.col[assigned]]), np.concatenate([columns, flow.row[assigned]])
    needs = _graph(tails, heads, np.ones(len(tails)), nodes)
    served = np.bincount(flow.row[assigned], flow.data[assigned], count)
    for short in np.flatnonzero(served < sizes[:count])[:1]:
        reached = np.sort(scipy.sparse.csgraph.breadth_first_order(needs, short, return_predecessors=False))
        raise NotSquareError(Indices(reached[reached < count].tolist(), (reached[reached >= count] - count).tolist()))
    return needs


def _sorted_labels(needs: Any, labels: Any, total: int) -> list[int]:
    """A topological order of the strongly connected components (Kahn)."""
    waiting = [0] * total
    users: list[list[int]] = [[] for _ in range(total)]
    for user, needed in zip(labels[needs.row].tolist(), labels[needs.col].tolist(), strict=True):
        if user != needed:
            waiting[user] += 1
            users[needed].append(user)
    ready = [label for label in range(total) if not waiting[label]]
    for label in ready:  # the list grows
        for user in users[label]:
            waiting[user] -= 1
            if not waiting[user]:
                ready.append(user)
    return ready
