"""Step 4 of the paper: one term with square coefficients, by LU solves."""

from __future__ import annotations

import numpy as np

from .._errors import SINGULAR
from .._native import CLEAR_GROWTH, Operator
from .._options import Options
from .._periodic.words import FINE, SKIPPING_OR_LSTSQ, Verdict, certain_digits, worst
from .._stars import CONJ, NONE, Array, starred
from .._terms import LinearSystem, Summand, Vector
from .block import EPS, Block, Part
from .lu import Inverse
from .sized import restored, sized, split_scalar


class Leaf(Block):
    method = "direct"

    def __init__(self, part: Part, options: Options) -> None:
        super().__init__(part)
        ((term,),) = part.linear.terms
        self._star = term.star
        self._left, self._right = (None if a is None else Inverse(a) for a in (term.left, term.right))
        self._mantissa, self._power = split_scalar(term.scalar)
        self.subject = f"{part.names[0]} is determined by equation {part.equations[0] + 1} alone, where its"
        verdicts = []
        for side, inverse, a in (("left", self._left, term.left), ("right", self._right, term.right)):
            if inverse and a is not None:
                self._power += inverse.power
                self.rcond *= inverse.rcond
                self.spread *= inverse.spread(False) * inverse.spread(True)
                verdicts.append(self._judge(side, inverse, a, options))
        if not term.scalar:
            self.rcond = 0.0
            verdicts.append(Verdict(SINGULAR, f"{self.subject} scalar coefficient is zero ({SKIPPING_OR_LSTSQ})"))
        if options.check:
            self.verdict = worst(verdicts)

    def _judge(self, side: str, inverse: Inverse, a: Array, options: Options) -> Verdict:
        """A coefficient is judged by itself, as the system a x = e."""
        if not options.check or inverse.rcond * CLEAR_GROWTH >= 1:
            return FINE
        status, error = SINGULAR, 1.0
        if inverse.rcond:
            values, power = sized(a)
            system = LinearSystem([(Summand(1.0, values, 0, NONE, None),)], [(len(a), 1)], [(len(a), 1)])
            with np.errstate(over="ignore", invalid="ignore"):
                status, error = Operator(system).judge_system(
                    lambda e: [inverse.solve(e[0]) * 2.0 ** (power - inverse.power)], options
                )
        subject, rcond = f"{self.subject} {side} coefficient is", f"rcond = {inverse.rcond:.1e}"
        if status == SINGULAR:
            return Verdict(status, f"{subject} singular ({rcond}; {SKIPPING_OR_LSTSQ})", error)
        return Verdict(
            status, f"{subject} ill-conditioned, and {certain_digits(error)} ({rcond})" * bool(status), error
        )

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        # The adjoint of Y -> L^-1 Y R^-1 is conj(L^-T conj(Y) R^-T).
        y, power = sized(e[0])
        x = starred(y, self._star ^ CONJ) if adjoint else y
        bound = EPS / max(self.rcond, EPS)
        with np.errstate(all="ignore"):
            if self._left:
                x = self._left.solve(x, adjoint)
                bound *= self._left.spread(adjoint)
            if self._right:
                x = self._right.solve(x.T, not adjoint).T
                bound *= self._right.spread(not adjoint)
            x = starred(x / self._mantissa, CONJ if adjoint else self._star)
        return [restored(x, power - self._power, "the solution" if adjoint else self.part.names[0])], bound
