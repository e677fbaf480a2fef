"""Any large square block, by GMRES, preconditioned on the right by a direct solver for its dominant two-term part."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on its first use
from scipy.linalg import norm

from .._errors import SINGULAR, SingularSystemError
from .._native import Operator, Solver
from .._options import Options
from .._periodic.words import SKIPPING_OR_LSTSQ
from .._scaled import ldexp
from .._stars import Array
from .._terms import LinearSystem, Vector, entries, flatten, unflatten
from .block import EPS, TINY, Block, Part
from .chain import Chain
from .kronecker import KroneckerBlock, equation_powers, spread_bound
from .preconditioners import Preconditioner, choose_preconditioner
from .sized import NOTHING, restored, split_scalar
from .units import balanced_units

_RESTARTS = (40, 80)  # vectors that GMRES keeps: at first, and once it is slow. They bound the memory.
_MAX_ITERATIONS = 2000
_KRONECKER_BYTES = 2**30
_PROBED = 1e-6  # the chance that a singular system lets the probe converge
_USEFUL = 0.7  # a round must shrink the residual by this factor
_GOAL, _ACCEPTED = 4 * EPS, 30 * EPS  # residuals beside the terms; the second is for an iteration that gets no further


class IterativeBlock(Block):
    """`factor_directly` gives a solver for a part, or None if it is singular or needs an iteration itself. If GMRES
    fails and the Kronecker matrix fits in memory, its LU takes over."""

    method = "GMRES"

    def __init__(self, part: Part, options: Options, factor_directly: Callable[[Part], Chain | None]) -> None:
        super().__init__(part)
        self._listener, self._options = options.listener, options
        self._direct: KroneckerBlock | None = None
        self._units = balanced_units(part.linear)
        system = self._units.convert(part.linear) if self._units else part.linear
        powers = equation_powers(system)
        self._powers = np.repeat(powers, [m * n for m, n in part.linear.equation_shapes])
        system = _scale_equations(system, powers)
        self._operator = Operator(system)
        self._is_complex, self._conjugates = system.is_complex, system.conjugates
        self._norm = max(sum(2.0 ** term.log_gain() for term in terms) for terms in system.terms)
        self._preconditioner = choose_preconditioner(part._replace(linear=system), factor_directly)
        self._failure = ""  # why the probe did not converge

    def judge(self, opinion: Callable[[Part], Solver], options: Options) -> None:
        """The screen needs a probe. A singular system leaves about 1 / sqrt(size) of a random right-hand side."""
        size = len(self._powers)
        rng = np.random.default_rng(0)
        g = rng.standard_normal(size) + (1j * rng.standard_normal(size) if self._conjugates else 0)
        try:
            y = self._iterate(g, False, _PROBED / math.sqrt(size))
            self.rcond = min(1.0, 1 / (self._norm * max(float(abs(y).max()), float(norm(y)) / size**0.25)))
        except SingularSystemError as error:
            self.rcond, self._failure = 0.0, "" if self._give_way() else str(error)
        self.rcond = self._direct.rcond if self._direct else self.rcond
        self.growth = self._direct.growth if self._direct else 1 / max(self.rcond, TINY)
        super().judge(opinion, options)
        if self._failure and self.verdict.status == SINGULAR:
            reason = f"That was for a random right-hand side, which tests for uniqueness ({SKIPPING_OR_LSTSQ})"
            self.verdict = self.verdict._replace(reason=f"{self._failure} {reason}")

    def _give_way(self) -> bool:
        system = self.part.linear
        entry = 8 * (1 + system.is_complex) * (1 + system.conjugates)
        if entry * entries(system.unknown_shapes) ** 2 <= _KRONECKER_BYTES:
            self._direct = KroneckerBlock(self.part, self._options)
            self.method = self._direct.method
        return self._direct is not None

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        if self._direct:
            return self._direct.solve(e, adjoint)
        if self._failure:
            raise SingularSystemError(self._failure)
        try:
            if self._units:
                return self._units.solve(self._solve_balanced, e, adjoint)
            return self._solve_balanced(e, adjoint)
        except SingularSystemError:
            if not self._give_way():
                raise
        return self.solve(e, adjoint)

    def _solve_balanced(self, e: Vector, adjoint: bool) -> tuple[Vector, float]:
        _, unknown_shapes, equation_shapes = self.part.linear
        given = flatten(e)
        before, after = (0, -self._powers) if adjoint else (-self._powers, 0)
        shift = int(np.max(np.frexp(abs(given))[1] + before, where=given != 0, initial=NOTHING))
        x, top = self._iterate(ldexp(given, before - shift), adjoint, 0.0), int(np.max(after))
        found = unflatten(restored(ldexp(x, after - top), shift + top), equation_shapes if adjoint else unknown_shapes)
        return found, spread_bound(found, _GOAL / max(self.rcond, EPS))

    def _iterate(self, e: Array, adjoint: bool, share: float) -> Array:
        """Until the residual is that share of e, or with the share 0, at rounding level. Each round of GMRES starts
        from the true residual."""
        e = e.astype(complex if self._is_complex else e.dtype, copy=False)
        view = float if self._conjugates else e.dtype  # a real-linear operator iterates on real and imaginary parts
        x, residual, steps, restart = np.zeros_like(e), e, [0], _RESTARTS[0]
        start = left = float(norm(e))
        preconditioner = self._preconditioner

        def apply(v: Array) -> Array:
            y = np.ascontiguousarray(v).view(e.dtype)
            steps[0] += 1
            return preconditioner.apply(y, adjoint).view(view)

        def hear(relative: float) -> None:
            if self._listener and not share:
                self._listener.hear("iteration", max(0.0, math.log(max(relative * left / start, EPS)) / math.log(EPS)))

        matrix: Any = scipy.sparse.linalg.LinearOperator((e.view(view).size,) * 2, apply, dtype=view)
        while True:
            terms = start + self._norm * float(norm(x))
            goal = share * start or _GOAL * terms
            if left <= goal:
                return x
            y = scipy.sparse.linalg.gmres(
                matrix,
                preconditioner.enter(residual, adjoint).view(view),
                rtol=0,
                atol=goal,
                restart=restart,
                maxiter=1,
                callback=hear,
                callback_type="pr_norm",
            )[0]
            x = x + preconditioner.leave(y.view(e.dtype), adjoint)
            residual = e - self._operator.multiply(x, adjoint)
            left, before = float(norm(residual, check_finite=False)), left
            if not share and left <= _ACCEPTED * (start + self._norm * float(norm(x, check_finite=False))):
                return x
            if (
                not math.isfinite(left)
                or steps[0] > _MAX_ITERATIONS
                or (left > _USEFUL * before and restart == _RESTARTS[1])
            ):
                raise SingularSystemError(self._explain(left / start, steps[0]))
            restart = _RESTARTS[left > before / 100 or restart == _RESTARTS[1]]

    def _explain(self, share: float, steps: int) -> str:
        cause = (
            "its two largest terms do not dominate the others"
            if type(self._preconditioner) is not Preconditioner
            else "no two-term part of it can serve as a preconditioner"
        )
        return (
            f"GMRES did not converge for {self.part}, which has {entries(self.part.linear.unknown_shapes)} scalar "
            f"unknowns: after {steps} iterations the relative residual is {share:.1e}. The system is singular, "
            f"or else beyond the methods of this library, as {cause}."
        )


def _scale_equations(system: LinearSystem, powers: list[int]) -> LinearSystem:
    """The scale goes into a coefficient if the scalar cannot hold it."""
    scaled = []
    for terms, power in zip(system.terms, powers, strict=True):
        found = []
        for term in terms:
            mantissa, own = split_scalar(term.scalar)
            kept = max(-900, min(900, own - power))
            left = term.left if kept == own - power or term.left is None else ldexp(term.left, own - power - kept)
            found.append(term._replace(scalar=mantissa * 2.0**kept, left=left))
        scaled.append(tuple(found))
    return system._replace(terms=scaled)
