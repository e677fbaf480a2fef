"""One connected component: its cycle goes to the periodic solver, and its leaves follow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ._assembly import System
from ._diagnosis import Verdict, judge_cycle, listing, name_equations, worst
from ._elimination import Eliminator, Perturbation
from ._errors import ILL_CONDITIONED, ILL_CONDITIONED_BELOW, SINGULAR
from ._native import Cycle, read_finding
from ._periodic import factor_cycle, solve_cycle
from ._reduction import Component, reduce_graph
from ._stars import Array, starred
from ._terms import Product, Sized, sized, total


class Part(NamedTuple):
    """All that a worker needs of a component: plain data, keyed by the indices of the whole system."""

    graph: Component
    products: dict[int, tuple[Product, ...]]
    constants: dict[int, Array]
    names: dict[int, str]


def split(system: System) -> list[Part]:
    products = [_left_coefficient_first(found) for found in system.products]
    return [
        Part(
            graph,
            {e: products[e] for e in graph.equations},
            {e: system.constants[e] for e in graph.equations},
            {u: system.unknowns[u].name for u in graph.unknowns},
        )
        for graph in reduce_graph([[(p.unknown, p.star) for p in found] for found in products], len(system.unknowns))
    ]


def _left_coefficient_first(found: tuple[Product, ...]) -> tuple[Product, ...]:
    """Reads X B + A X as A X + X B, whose eigenvalues are those of A and -B and not their reciprocals."""
    is_loop = len(found) == 2 and found[0].unknown == found[1].unknown and found[0].star == found[1].star
    return found[::-1] if is_loop and found[0].left is None and found[0].right is not None else found


def judge_counts(part: Part) -> Verdict:
    graph = part.graph
    if graph.is_square:
        return Verdict()
    return Verdict(
        SINGULAR,
        f"the system is singular: the {len(graph.unknowns)} unknown(s) {listing(list(part.names.values()))} appear in "
        f"{len(graph.equations)} equation(s) ({name_equations(sorted(graph.equations))}), and a unique solution for "
        "every right-hand side needs as many equations as unknowns",
    )


def _stack(matrices: list[Array | None], n: int) -> Array | None:
    if all(a is None for a in matrices):
        return None
    if len(matrices) == 1:
        return matrices[0]
    eye = np.eye(n)[None]
    return np.concatenate([eye if a is None else a for a in matrices])


class ComponentSolver:
    """The factorizations of a square component. Vectors map equation or unknown indices to stacks of one matrix.

    If it is to solve just `once`, the cycle is not factored ahead, and only `solve` gives the whole verdict.
    """

    def __init__(self, part: Part, schur: str, precise: bool = False, once: bool = False) -> None:
        self.part, self._schur = part, schur
        graph = part.graph
        self._is_empty = part.constants[graph.equations[0]].size == 0
        self.cycle_unknowns = [part.products[link.equation][link.term].unknown for link in graph.cycle]
        is_needed = graph.cycle and not self._is_empty and not once
        self.cycle = factor_cycle(self._periodic_form(), schur, precise) if is_needed else None
        self._steps: list[tuple[int, Product, list[Product], Eliminator]] = []
        for equation, term in [] if self._is_empty else graph.leaves:
            others = list(part.products[equation])
            own = others.pop(term)
            self._steps.append((equation, own, others, Eliminator(own)))
        verdicts = [step.verdict(part.names[own.unknown], equation) for equation, own, _, step in self._steps]
        self.rcond = min((step.rcond for *_, step in self._steps), default=1.0)
        if self.cycle:
            self.rcond = min(self.rcond, float(self.cycle.report[0]))
            verdicts.insert(0, self._judge_cycle(self.cycle.status, self.cycle.report))
        self.verdict = worst(verdicts)

    def _judge_cycle(self, status: int, report: Array) -> Verdict:
        if not status:
            return Verdict()
        graph = self.part.graph
        equations = name_equations([link.equation for link in graph.cycle])
        names = listing([self.part.names[u] for u in self.cycle_unknowns])
        subject = f"{'the cycle of ' * (len(self.cycle_unknowns) > 1)}{equations} in {names}"
        return judge_cycle(status, read_finding(report, graph.closing_star), graph.closing_star, subject)

    def _periodic_form(self) -> Cycle:
        graph, products = self.part.graph, self.part.products
        first = [products[link.equation][link.term].starred(link.star) for link in graph.cycle]
        second = [products[link.equation][1 - link.term].starred(link.star) for link in graph.cycle]
        _, m, n = starred(self.part.constants[graph.cycle[0].equation], graph.cycle[0].star).shape
        return Cycle(
            _stack([p.left for p in first], m),
            _stack([p.right for p in first], n),
            _stack([p.left for p in second], m),
            _stack([p.right for p in second], n),
            np.array([(p.scalar, -q.scalar) for p, q in zip(first, second, strict=True)]),
            graph.closing_star,
            (len(first), m, n),
        )

    def _solve_cycle(self, given: Mapping[int, Array], adjoint: bool) -> tuple[dict[int, Array], Verdict, float]:
        """Its unknowns (or for the adjoint, equations), its verdict and its reciprocal condition estimate."""
        if not self.cycle_unknowns:
            return {}, Verdict(), 1.0
        links = self.part.graph.cycle
        equations = [(link.equation, link.star) for link in links]
        unknowns = [(u, link.unknown_star) for u, link in zip(self.cycle_unknowns, links, strict=True)]
        inputs, outputs = (unknowns, equations) if adjoint else (equations, unknowns)
        e = np.concatenate([starred(given[key], star) for key, star in inputs])
        solved = self.cycle.solve(e, adjoint) if self.cycle else solve_cycle(self._periodic_form(), e, self._schur)
        found = {key: starred(solved.x[k : k + 1], star) for k, (key, star) in enumerate(outputs)}
        return found, self._judge_cycle(solved.status, solved.report), float(solved.report[0])

    def _empty(self, adjoint: bool) -> dict[int, Array]:
        constants = self.part.constants
        if adjoint:
            return dict(constants)
        return {p.unknown: starred(constants[e], p.star) for e, found in self.part.products.items() for p in found}

    def solve(self, e: Mapping[int, Array]) -> tuple[dict[int, Array], Verdict]:
        """The unknowns, and the verdict, which here also covers the growth of errors along chains of leaves."""
        if self._is_empty:
            return self._empty(False), self.verdict
        x, verdict, cycle_rcond = self._solve_cycle(e, False)
        verdict = worst([verdict, self.verdict])
        if verdict.status == SINGULAR:
            verdict.enforce()
        errors: dict[int, Perturbation] = {}
        for equation, own, others, step in self._steps:
            name = self.part.names[own.unknown]
            y = total([sized(e[equation]), *(p._replace(scalar=-p.scalar).apply(x[p.unknown]) for p in others)])
            x[own.unknown] = step.solve(y, name)
            size = max(int(y.powers[0]) - step.power, _size(x[own.unknown]))
            error = _fresh_error(x[own.unknown], size - math.log2(step.rcond))
            for p in others:
                if p.unknown not in errors:
                    errors[p.unknown] = _fresh_error(x[p.unknown], _size(x[p.unknown]) - math.log2(cycle_rcond))
                inherited = step.propagate(errors[p.unknown], p)
                error = inherited if inherited.size > error.size - 1 else error
            errors[own.unknown] = error
            if not verdict.status and error.size - size > -math.log2(ILL_CONDITIONED_BELOW):
                verdict = Verdict(
                    ILL_CONDITIONED,
                    f"the system is ill-conditioned: the equations that lead to {name} (equation {equation + 1}) "
                    f"amplify rounding errors about 2**{error.size - size:.0f} times",
                )
        return x, verdict

    def solve_adjoint(self, f: Mapping[int, Array]) -> tuple[dict[int, Array], Verdict]:
        if self._is_empty:
            return self._empty(True), self.verdict
        pending: dict[int, list[Sized]] = {u: [sized(f[u])] for u in self.part.graph.unknowns}
        y = {}
        for equation, own, others, step in reversed(self._steps):
            y[equation] = step.solve(total(pending[own.unknown]), "the solution", adjoint=True)
            for p in others:
                pending[p.unknown].append(p.apply_adjoint(-y[equation]))
        on_cycle, verdict, _ = self._solve_cycle({u: total(pending[u]).restored() for u in self.cycle_unknowns}, True)
        return y | on_cycle, verdict


def _size(x: Array) -> float:
    top = float(abs(x).max())
    return math.log2(top) if top else -1e5


def _fresh_error(x: Array, size: float) -> Perturbation:
    generic = np.cos(np.arange(max(x.shape), dtype=float) ** 2)[:, None]
    return Perturbation(generic[: x.shape[1]], generic[: x.shape[2]], size)
