"""One connected component: its blocks, and the verdict on it and on each of its solutions."""

from __future__ import annotations

import math

import numpy as np
from numpy.linalg import LinAlgError

from .._equations import collect
from .._errors import ILL_CONDITIONED, SINGULAR
from .._native import Judge, Operator
from .._options import Options
from .._periodic.words import FINE, SKIPPING_OR_LSTSQ, Verdict, certain_digits, describe, listing, name_equations, worst
from .._scaled import into_range, ldexp
from .._terms import LinearSystem, Vector, entries
from .._validation import MAX_ORDER
from .block import Block, Part
from .chain import Chain
from .choice import factor_blocks, second_opinion
from .cycle import CycleBlock
from .kronecker import equation_powers
from .leaf import Leaf
from .ordering import NotSquareError, order_blocks
from .sized import sized


class Component:
    """If it is to be solved just `once`, a lone cycle is not factored ahead, and only `solve` gives its verdict."""

    def __init__(self, part: Part, options: Options, once: bool = False) -> None:
        self.part = part
        self.verdict, self.rcond = FINE, 1.0
        self._collected = collect(part.linear)
        self._cancellation = 1.0
        self._cycle: CycleBlock | None = None
        self.blocks: list[Block] = []
        is_as_typed = self._collected is part.linear
        try:
            order = order_blocks(self._collected)
        except NotSquareError as error:
            self.verdict, self.rcond = _judge_counts(part.select(*error.args[0])), 0.0
            return
        if once and is_as_typed and len(order) == 1 and _is_plainly_dense(part.linear):
            cycle = CycleBlock.find(part)
            if cycle and not cycle.padding:
                self._cycle = cycle
                return
        self._chain: Chain = factor_blocks(part._replace(linear=self._collected), order, options)
        self.blocks = self._chain.blocks
        self.verdict = worst(block.verdict for block in self.blocks)
        self.rcond = min((block.rcond for block in self.blocks), default=1.0)
        lone = self.blocks[0] if len(self.blocks) == 1 and self.blocks[0].part.linear is part.linear else None
        if isinstance(lone, CycleBlock):
            self._cycle = lone
        elif lone and lone.judged:
            self._judged = lone.judged
        else:
            self._judged = Judge(part.linear, self._chain.solve_plainly, second_opinion(part))
            self._judge_whole(options, is_as_typed)

    def _judge_whole(self, options: Options, is_as_typed: bool) -> None:
        """The blocks settle whether the solution is unique, unless terms were collected: forming A + B for A X + B X
        can lose digits."""
        growth = max((block.growth for block in self.blocks), default=0.0)
        for typed, collected in zip(self.part.linear.terms, self._collected.terms, strict=True):
            if len(collected) < len(typed):
                before, after = (max(term.log_gain() for term in terms) for terms in (typed, collected))
                self._cancellation = max(self._cancellation, 2.0 ** min(np.nan_to_num(before - after), 100))
        if options.check and self.verdict.status < SINGULAR:
            judged = self._judged
            if not is_as_typed:
                growth = max(growth * self._cancellation, self._probe())
            judged.judge_system(growth, options, is_as_typed, self.verdict.error)
            if judged.status > self.verdict.status:
                rcond = self.rcond / self._cancellation
                self.verdict = describe(judged.status, judged, rcond, str(self.part), SKIPPING_OR_LSTSQ)

    def _probe(self) -> float:
        """How far the terms as typed outgrow a random right-hand side. The blocks cannot tell: they balance what is
        left where terms cancel, though it may be nothing but rounding errors."""
        system, rng = self.part.linear, np.random.default_rng(0)
        powers = equation_powers(system)
        shift = into_range(max(powers))
        e = [rng.standard_normal(shape) for shape in system.equation_shapes]
        if system.conjugates:
            e = [a + 1j * rng.standard_normal(a.shape) for a in e]
        try:
            x = self.solve_plainly([ldexp(a, power - shift) for a, power in zip(e, powers, strict=True)])
        except LinAlgError:
            return math.inf
        sizes = [sized(a).power + shift for a in x]
        bits = max(
            term.log_gain() + sizes[term.unknown] - power
            for terms, power in zip(system.terms, powers, strict=True)
            for term in terms
        )
        return float(2.0 ** min(bits, 1000))

    def solve_plainly(self, e: Vector, adjoint: bool = False) -> Vector:
        return self._chain.solve_plainly(e, adjoint)

    def solve(self, e: Vector, options: Options, adjoint: bool = False) -> tuple[Vector, Verdict]:
        """The solution, refined if it is in doubt. There is none if the verdict is worse than a warning."""
        if self.verdict.status > ILL_CONDITIONED:
            return [], self.verdict
        if self._cycle:
            return self._cycle.solve_judged(e, options, adjoint)
        x, bound = self._chain.solve(e, adjoint)
        if not self.blocks:
            return x, FINE
        x, status, error = self._judged.judge_solution(x, e, min(1.0, bound * self._cancellation), options, adjoint)
        if all(len(a) == len(a.T) and np.array_equal(a, a.conj().T) for a in e):
            x = self._judged.operator.symmetrized(x, e, adjoint)
            if self._collected is not self.part.linear:
                x = Operator(self._collected).symmetrized(x, e, adjoint)
        if status and self.verdict.status and error <= self.verdict.error:
            return x, self.verdict._replace(error=error)
        return x, Verdict(status, self._explain(error) if status else "", error)

    def _explain(self, error: float) -> str:
        weakest = min(self.blocks, key=lambda block: block.rcond)
        if weakest.rcond > 1e-6:
            cause = "its equations amplify rounding errors, or its terms cancel"
        elif isinstance(weakest, Leaf):
            cause = f"{weakest.subject} coefficients have rcond = {weakest.rcond:.1e}"
        else:
            cause = f"{weakest.part} has rcond = {weakest.rcond:.1e}"
        return f"{self.part} is ill-conditioned, and {certain_digits(error)}: {cause}"


def _is_plainly_dense(system: LinearSystem) -> bool:
    sides = {side for shape in {*system.unknown_shapes, *system.equation_shapes} for side in shape}
    return 0 not in sides and max(sides) <= MAX_ORDER and not system.has_sparse_coefficient


def _judge_counts(part: Part) -> Verdict:
    _, unknowns, equations = part.linear
    return Verdict(
        SINGULAR,
        f"the system is singular: the {len(unknowns)} unknown(s) {listing(part.names)} appear in {len(equations)} "
        f"equation(s) ({name_equations(part.equations)}), so {entries(equations)} scalar equations have "
        f"{entries(unknowns)} scalar unknowns. A unique solution for every right-hand side needs as many of each, even "
        "with check=False; lstsq gives a least-squares solution",
    )
