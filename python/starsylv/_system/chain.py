"""Block substitution: each block is solved in turn, with the unknowns found so far as constants."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._scaled import into_range, ldexp
from .._stars import Array, starred
from .._terms import LinearSystem, Summand, Vector
from .block import EPS, Block
from .ordering import Indices
from .sized import NOTHING, Sized, restored, sized, split_scalar, total


class _Coupling(NamedTuple):
    """A term that moves to the right-hand side, with coefficients near 1. It enlarges errors up to 2**gain times."""

    term: Summand
    power: int
    gain: float

    @classmethod
    def of(cls, term: Summand) -> _Coupling:
        mantissa, power = split_scalar(term.scalar)
        sides = [None if a is None else sized(a) for a in (term.left, term.right)]
        left, right = (None if side is None else side.values for side in sides)
        power += sum(side.power for side in sides if side)
        return cls(Summand(-mantissa, left, term.unknown, term.star, right), power, term.log_gain())

    def apply(self, x: Sized) -> Sized:
        scalar, left, _, star, right = self.term
        values = starred(x.values, star) if left is None else left @ starred(x.values, star)
        return Sized(
            scalar * (values if right is None else values @ right), x.power + self.power if scalar else NOTHING
        )


class Chain:
    def __init__(self, system: LinearSystem, order: list[Indices], blocks: list[Block]) -> None:
        self.system, self.order, self.blocks = system, order, blocks
        self._couplings: dict[bool, dict[int, list[_Coupling]]] = {}

    def _find_couplings(self, adjoint: bool) -> dict[int, list[_Coupling]]:
        """For each equation, its terms in the unknowns of other blocks; or the same for the adjoint system."""
        if adjoint not in self._couplings:
            found: dict[int, list[_Coupling]] = {}
            for equations, unknowns in self.order if len(self.order) > 1 else ():
                own = set(unknowns)
                for k in equations:
                    for term in self.system.terms[k]:
                        if term.unknown not in own and all(self.system.unknown_shapes[term.unknown]):
                            coupling = _Coupling.of(term.adjoint(k) if adjoint else term)
                            found.setdefault(term.unknown if adjoint else k, []).append(coupling)
            self._couplings[adjoint] = found
        return self._couplings[adjoint]

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        """A solution without refinement, and a normwise bound on the relative error of each of its matrices."""
        couplings = self._find_couplings(adjoint)
        shapes = self.system.equation_shapes if adjoint else self.system.unknown_shapes
        x = [e[0] if all(shape) else np.empty(shape) for shape in shapes]
        bounds = [0.0] * len(x)
        steps = list(zip(self.order, self.blocks, strict=True))
        for (equations, unknowns), block in reversed(steps) if adjoint else steps:
            inputs, outputs = (unknowns, equations) if adjoint else (equations, unknowns)
            given, shift, inherited = [e[k] for k in inputs], 0, 0.0
            if any(k in couplings for k in inputs):
                sums = [_move_right(e[k], couplings.get(k, []), x, bounds) for k in inputs]
                inherited = max(error for _, error in sums)
                shift = into_range(max(value.power for value, _ in sums))
                given = [ldexp(value.values, max(value.power - shift, -2000)) for value, _ in sums]
            found, bound = block.solve(given, adjoint)
            for index, value in zip(outputs, found, strict=True):
                x[index] = restored(value, shift) if shift else value
                bounds[index] = min(1.0, bound * (1 + inherited / EPS))
        return x, max(bounds, default=0.0)

    def solve_plainly(self, e: Vector, adjoint: bool = False) -> Vector:
        return self.solve(e, adjoint)[0]


def _move_right(e: Array, couplings: list[_Coupling], x: Vector, bounds: list[float]) -> tuple[Sized, float]:
    """The new right-hand side, and the relative error that it inherits."""
    known = [sized(x[coupling.term.unknown]) for coupling in couplings]
    value = total([sized(e), *(coupling.apply(a) for coupling, a in zip(couplings, known, strict=True))])
    logs = [
        coupling.gain + a.power + math.log2(max(bounds[coupling.term.unknown], EPS)) - value.power
        for coupling, a in zip(couplings, known, strict=True)
    ]
    return value, sum(2.0 ** min(log, 0) for log in logs)
