"""Right preconditioners for GMRES. With M = P + N for a two-term part P, it iterates on M P^-1 = I + N P^-1."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on its first use

from .. import _native
from .._native import Operator
from .._options import UNCHECKED
from .._schur import periodic_schur
from .._stars import NONE, Array, H, starred
from .._terms import LinearSystem, Summand, flatten, unflatten
from .block import Part
from .chain import Chain

_UNBALANCED_RCOND = 1e-8  # a part below this is left to the direct solver's balancing and verdict


class Preconditioner:
    """The identity, and the interface of the others. All vectors are flat."""

    def __init__(self, system: LinearSystem) -> None:
        self._terms = Operator(system)

    def enter(self, residual: Array, adjoint: bool) -> Array:
        """The right-hand side of the iteration, of the same norm."""
        return residual

    def apply(self, v: Array, adjoint: bool) -> Array:
        return self._terms.multiply(v, adjoint)

    def leave(self, v: Array, adjoint: bool) -> Array:
        """The correction that belongs to its solution."""
        return v


class DirectPart(Preconditioner):
    def __init__(self, chain: Chain, rest: LinearSystem) -> None:
        super().__init__(rest)
        self._chain = chain

    def leave(self, v: Array, adjoint: bool) -> Array:
        _, unknown_shapes, equation_shapes = self._chain.system
        return flatten(self._chain.solve(unflatten(v, unknown_shapes if adjoint else equation_shapes), adjoint)[0])

    def apply(self, v: Array, adjoint: bool) -> Array:
        return v + self._terms.multiply(self.leave(v, adjoint), adjoint)


class InSchurBases(Preconditioner):
    """For one equation, the whole iteration can stay in the Schur bases of P. That saves four products in a step."""

    def __init__(self, first: Summand, second: Summand, rest: LinearSystem) -> None:
        ((m, n),) = rest.equation_shapes
        lefts, rights = [first.left, second.left], [_adjoint(first.right), _adjoint(second.right)]
        a, c, q, z = _schur_pair(lefts)
        if all(map(_equal, lefts, rights)):  # Lyapunov's two kinds
            b, d, p, w = a, c, q, z
        elif all(map(_equal, lefts, rights[::-1])):
            b, d, p, w = c, a, q, z
        else:
            b, d, p, w = _schur_pair(rights)
        scalars = np.array([[first.scalar, -second.scalar]])
        cycle = _native.Cycle(a, _adjoint(b), c, _adjoint(d), scalars, NONE, (1, m, n), in_schur_form=True)
        self.factored = _native.FactoredCycle(cycle)
        unknown = Summand(1.0, z, 0, NONE, _adjoint(w))
        self._bases = [
            Operator(rest._replace(terms=[(term,)])) for term in (Summand(1.0, q, 0, NONE, _adjoint(p)), unknown)
        ]
        terms = []
        for scalar, left, _, star, right in rest.terms[0]:
            inner = unknown.starred(star)
            terms.append(
                Summand(scalar, _product(_adjoint(q), left, inner.left), 0, star, _product(inner.right, right, p))
            )
        super().__init__(rest._replace(terms=[tuple(terms)]))

    def enter(self, residual: Array, adjoint: bool) -> Array:
        return self._bases[adjoint].multiply(residual, adjoint=True)

    def apply(self, v: Array, adjoint: bool) -> Array:
        image = self._terms.multiply(self.factored.solve(v, UNCHECKED, adjoint).x.ravel(), adjoint)
        image += v
        return image

    def leave(self, v: Array, adjoint: bool) -> Array:
        return self._bases[not adjoint].multiply(self.factored.solve(v, UNCHECKED, adjoint).x.ravel())


def _adjoint(a: Array | None) -> Array | None:
    return None if a is None else starred(a, H)


def _equal(a: Array | None, b: Array | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)


def _product(*factors: Array | None) -> Array | None:
    present = [a for a in factors if a is not None]
    return np.linalg.multi_dot(present) if len(present) > 1 else present[0] if present else None


def _schur_pair(pair: list[Array | None]) -> tuple[Array | None, ...]:
    """The upper forms Q^H A Z and Q^H C Z, then Q and Z."""
    present = [a for a in pair if a is not None]
    if not present:
        return (None,) * 4
    form = periodic_schur(present, [1, -1][: len(present)])
    forms = iter(form.T)
    return *(None if a is None else next(forms) for a in pair), form.Z[0], form.Z[-1]


def _dominant_parts(system: LinearSystem) -> Iterator[list[list[int]]]:
    """Choices of up to two terms of each equation, the most promising first."""
    gains = [[term.log_gain() for term in terms] for terms in system.terms]
    ranked = [sorted(range(len(found)), key=lambda t, found=found: -found[t]) for found in gains]  # type: ignore[misc]
    yield [order[:2] for order in ranked]
    if len(ranked) == len(system.unknown_shapes) > 1:  # each equation keeps a term in an unknown of its own
        best = [{terms[t].unknown: t for t in order[::-1]} for terms, order in zip(system.terms, ranked, strict=True)]
        costs = [
            (k, u, 1 + min(gains[k][ranked[k][0]] - gains[k][t], 1e4))
            for k, found in enumerate(best)
            for u, t in found.items()
        ]
        rows, columns, weights = np.array(costs).T
        graph: Any = scipy.sparse.csr_array(
            (np.nan_to_num(weights, nan=1.0), (rows.astype(np.int32), columns.astype(np.int32)))
        )
        matched = scipy.sparse.csgraph.min_weight_full_bipartite_matching(graph)[1]
        ranked = [sorted(order, key=best[k][matched[k]].__ne__) for k, order in enumerate(ranked)]
        yield [order[:2] for order in ranked]
    yield [order[:3:2] for order in ranked]
    yield [order[1:3] or order for order in ranked]
    yield [order[:1] for order in ranked]


def choose_preconditioner(part: Part, factor_directly: Callable[[Part], Chain | None]) -> Preconditioner:
    system = part.linear
    for chosen in _dominant_parts(system):
        kept, rest = (
            system._replace(
                terms=[
                    tuple(term for t, term in enumerate(terms) if (t in own) == wanted)
                    for terms, own in zip(system.terms, chosen, strict=True)
                ]
            )
            for wanted in (True, False)
        )
        pair = kept.terms[0]
        if (
            len(kept.terms) == len(kept.unknown_shapes) == 1
            and [(term.star, term.is_square) for term in pair] == [(NONE, True)] * 2
        ):
            candidate = InSchurBases(pair[0], pair[1], rest)
            if candidate.factored.finding.rcond > _UNBALANCED_RCOND:
                return candidate
        if chain := factor_directly(part._replace(linear=kept)):
            return DirectPart(chain, rest)
    return Preconditioner(system)
