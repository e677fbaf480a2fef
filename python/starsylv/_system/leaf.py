"""Step 4 of the paper: one term with square coefficients, by LU solves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._errors import SINGULAR
from .._native import Judge, Solver
from .._options import Options
from .._periodic.words import SKIPPING_OR_LSTSQ, Verdict, describe, worst
from .._stars import CONJ, NONE, starred
from .._terms import LinearSystem, Summand, Vector
from .block import EPS, TINY, Block, Part
from .lu import Inverse
from .sized import restored, sized, split_scalar


def _column_solver(inverse: Inverse) -> Solver:
    def solve(e: Vector, _: bool) -> Vector:
        y, power = sized(e[0])
        with np.errstate(all="ignore"):
            return [restored(inverse.solve(y), power - inverse.power)]

    return solve


class Leaf(Block):
    method = "direct"

    def __init__(self, part: Part, options: Options) -> None:
        super().__init__(part)
        ((term,),) = part.linear.terms
        self._star = term.star
        name = None if options.check else part
        self._left, self._right = (None if a is None else Inverse(a, name) for a in (term.left, term.right))
        self._mantissa, self._power = split_scalar(term.scalar)
        self.subject = f"{part.names[0]} is determined by equation {part.equations[0] + 1} alone, where its"
        self.rcond = float(term.scalar != 0)
        for inverse in filter(None, (self._left, self._right)):
            self._power += inverse.power
            self.rcond *= inverse.rcond
            self.growth = max(self.growth, 1 / max(inverse.rcond, TINY))

    def judge(self, opinion: Callable[[Part], Solver], options: Options) -> None:
        """Each coefficient is judged by itself, as the system a x = e."""
        ((term,),) = self.part.linear.terms
        verdicts = []
        for side, inverse, a in (("left", self._left, term.left), ("right", self._right, term.right)):
            if inverse and a is not None:
                system = LinearSystem([(Summand(1.0, a, 0, NONE, None),)], [(len(a), 1)], [(len(a), 1)])
                judged = Judge(system, _column_solver(inverse), opinion(self.part._replace(linear=system)))
                judged.judge_system(1 / max(inverse.rcond, TINY), options)
                subject = f"{self.subject} {side} coefficient"
                verdicts.append(describe(judged.status, judged, inverse.rcond, subject, SKIPPING_OR_LSTSQ))
        if not term.scalar:
            verdicts.append(Verdict(SINGULAR, f"{self.subject} scalar coefficient is zero ({SKIPPING_OR_LSTSQ})"))
        self.verdict = worst(verdicts)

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
