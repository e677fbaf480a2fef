"""A cycle of two-term equations, as a periodic system."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import _native
from .._options import UNCHECKED, Options
from .._periodic.padding import Padding, find_padding
from .._periodic.stacks import cycle_of_terms, engine_for
from .._periodic.words import (
    FINE,
    PERIODIC,
    SKIPPING_OR_LSTSQ,
    Verdict,
    Wording,
    describe_cycle,
    listing,
    name_equations,
)
from .._stars import T, starred
from .._terms import Shape, Vector
from .block import EPS, TINY, Block, Part
from .ordering import Walk, walk_cycle


def _starred_shapes(shapes: list[Shape], indices: list[int], stars: list[int]) -> list[Shape]:
    return [shapes[k][::-1] if star & T else shapes[k] for k, star in zip(indices, stars, strict=True)]


class CycleBlock(Block):
    """It is factored by `factor`. Without that, it can still be solved once, which is faster."""

    method = "direct"

    def __init__(self, part: Part, walk: Walk, cycle: _native.Cycle, padding: Padding | None) -> None:
        super().__init__(part)
        self.walk, self.cycle, self.padding = walk, cycle, padding
        self.factored: _native.FactoredCycle | None = None

    @classmethod
    def find(cls, part: Part) -> CycleBlock | None:
        """None unless the part is a cycle whose coefficients are square, or can be padded."""
        terms, unknown_shapes, equation_shapes = part.linear
        if not (walk := walk_cycle(part.linear)):
            return None
        closing = walk.closing
        pairs = [
            (terms[k][term].starred(star), terms[k][1 - term].starred(star)) if star or term else terms[k]
            for k, term, star in zip(walk.equations, walk.terms, walk.stars, strict=True)
        ]
        m, n = unknown_shapes[pairs[0][0].unknown]
        padding, shape = None, (len(pairs), m, n)
        if m != n or len({*unknown_shapes, *equation_shapes}) > 1:
            unknowns = _starred_shapes(unknown_shapes, walk.unknowns, walk.unknown_stars)
            equations = _starred_shapes(equation_shapes, walk.equations, walk.stars)
            if len({*unknowns, *equations}) > 1 or (closing & T and m != n):
                if not (padding := find_padding(pairs, unknowns, equations, closing)):
                    return None
                shape = padding.shape
        return cls(part, walk, cycle_of_terms(pairs, closing, shape, padding), padding)

    def factor(self, options: Options) -> None:
        self.factored = _native.FactoredCycle(self.cycle, options, engine_for(self.cycle, options))
        finding = self.factored.finding
        self.rcond, self.growth = finding.rcond, 0.5 / max(finding.rcond, TINY)
        self.verdict = self._describe(self.factored.status, finding)

    def judge(self, opinion: Callable[[Part], _native.Solver], options: Options) -> None:
        """The verdict came with the factors."""

    def _describe(self, status: int, finding: _native.Finding) -> Verdict:
        if not status:
            return Verdict(error=finding.error)
        equations = [self.part.equations[k] for k in self.walk.equations]
        names = [self.part.names[u] for u in self.walk.unknowns]

        def coefficient(which: int, k: int) -> str:
            side = ("left", "right")[(which ^ (self.walk.stars[k] & T)) % 2]
            own = self.part.linear.terms[self.walk.equations[k]][self.walk.terms[k] ^ (which // 2)]
            place = f" (its {('first', 'second')[self.walk.terms[k] ^ (which // 2)]} term)" * (len(names) == 1)
            return f"the {side} coefficient of {self.part.names[own.unknown]} in equation {equations[k] + 1}{place}"

        subject = f"{'the cycle of ' * (len(names) > 1)}{name_equations(equations)} in {listing(names)}"
        products = (f"{PERIODIC.products[0][:-1]}, for the form A X B - C X D)", PERIODIC.products[1])
        return describe_cycle(
            status, finding, self.cycle.star, Wording(subject, products, coefficient, SKIPPING_OR_LSTSQ)
        )

    def _run(self, given: Vector, options: Options, adjoint: bool) -> tuple[Vector, _native.Solved]:
        keys, stars = (self.walk.equations, self.walk.unknowns), (self.walk.stars, self.walk.unknown_stars)
        matrices = [given[key] for key in keys[adjoint]]
        if any(stars[adjoint]):
            matrices = list(map(starred, matrices, stars[adjoint]))
        e = self.padding.pad(matrices) if self.padding else matrices[0] if len(given) == 1 else np.array(matrices)
        if self.factored:
            solved = self.factored.solve(e, options, adjoint)
        else:
            solved = _native.solve(self.cycle, e, options, engine_for(self.cycle, options))
        x = self.padding.crop(solved.x, adjoint) if self.padding else solved.x
        found = list(given)
        for k, (key, star) in enumerate(zip(keys[not adjoint], stars[not adjoint], strict=True)):
            found[key] = starred(x[k], star) if star else x[k]
        return found, solved

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        x, solved = self._run(e, UNCHECKED, adjoint)
        if solved.status:
            self._describe(solved.status, solved.finding).enforce()
        return x, max(solved.error, EPS)

    def solve_judged(self, e: Vector, options: Options, adjoint: bool = False) -> tuple[Vector, Verdict]:
        """When the cycle is the whole system, Fortran refines and judges its solution."""
        x, solved = self._run(e, options, adjoint)
        if solved.status:
            return x, self._describe(solved.status, solved.finding)
        return x, Verdict(error=solved.error) if options.estimate else FINE
