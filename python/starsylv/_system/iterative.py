"""Any large square block, by GMRES, preconditioned on the right by a direct solver for its dominant two-term part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import norm
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from .._errors import NO_CONVERGENCE
from .._native import Operator
from .._options import Options
from .._periodic.words import SKIPPING_OR_LSTSQ, Verdict
from .._scaled import ldexp
from .._stars import Array
from .._terms import LinearSystem, Vector, entries, flatten, unflatten
from .block import EPS, Block, Part
from .chain import Chain
from .kronecker import equation_powers, spread_bound
from .sized import NOTHING, restored, split_scalar

_RESTARTS = (40, 80)  # vectors that GMRES keeps: at first, and once it is slow. They bound the memory.
_MAX_ITERATIONS = 2000
_USEFUL = 0.7  # a round must shrink the residual by this factor
_GOAL, _ACCEPTED = 2 * EPS, 30 * EPS  # residuals beside the terms; the second is for an iteration that gets no further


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
        graph: Any = csr_array((np.nan_to_num(weights, nan=1.0), (rows.astype(np.int32), columns.astype(np.int32))))
        matched = csgraph.min_weight_full_bipartite_matching(graph)[1]
        ranked = [sorted(order, key=best[k][matched[k]].__ne__) for k, order in enumerate(ranked)]
        yield [order[:2] for order in ranked]
    yield [order[:3:2] for order in ranked]
    yield [order[1:3] or order for order in ranked]
    yield [order[:1] for order in ranked]


class IterativeBlock(Block):
    """`factor_directly` gives a solver for a part, or None if it is singular or needs an iteration itself."""

    method = "GMRES"

    def __init__(self, part: Part, options: Options, factor_directly: Callable[[Part], Chain | None]) -> None:
        super().__init__(part)
        self._listener = options.listener
        powers = equation_powers(part.linear)
        self._powers = np.repeat(powers, [m * n for m, n in part.linear.equation_shapes])
        system = _scale_equations(part.linear, powers)
        self._operator, self._rest = Operator(system), None
        self._is_complex, self._conjugates = system.is_complex, system.conjugates
        self._norm = max(sum(2.0 ** term.log_gain() for term in terms) for terms in system.terms)
        self._preconditioner = None
        for chosen in _dominant_parts(system):
            kept, rest = (
                [
                    tuple(term for t, term in enumerate(terms) if (t in own) == wanted)
                    for terms, own in zip(system.terms, chosen, strict=True)
                ]
                for wanted in (True, False)
            )
            self._preconditioner = factor_directly(part._replace(linear=system._replace(terms=kept)))
            if self._preconditioner:
                self._rest = Operator(system._replace(terms=rest))
                break
        if options.check:
            self._probe(options)

    def _probe(self, options: Options) -> None:
        """A singular system cannot reach a random right-hand side: a share near 1 / sqrt(size) of it is out of range."""
        size = len(self._powers)
        rng = np.random.default_rng(0)
        g = rng.standard_normal(size) + (1j * rng.standard_normal(size) if self._conjugates else 0)
        try:
            y = self._iterate(g, False, 1e-3 / math.sqrt(size))
            self.rcond = min(1.0, 1 / (self._norm * max(float(abs(y).max()), float(norm(y)) / size**0.25)))
            self.judge_if_in_doubt(options, self.rcond)
        except LinAlgError as error:
            reason = f"{error} That was for a random right-hand side, which tests for uniqueness ({SKIPPING_OR_LSTSQ})"
            self.rcond, self.verdict = 0.0, Verdict(NO_CONVERGENCE, reason)

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        _, unknown_shapes, equation_shapes = self.part.linear
        given = flatten(e)
        before, after = (0, -self._powers) if adjoint else (-self._powers, 0)
        shift = int(np.max(np.frexp(abs(given))[1] + before, where=given != 0, initial=NOTHING))
        x, top = self._iterate(ldexp(given, before - shift), adjoint, 0.0), int(np.max(after))
        found = unflatten(restored(ldexp(x, after - top), shift + top), equation_shapes if adjoint else unknown_shapes)
        return found, spread_bound(found, _GOAL / max(self.rcond, EPS))

    def _precondition(self, v: Array, adjoint: bool) -> Array:
        if not self._preconditioner:
            return v
        _, unknown_shapes, equation_shapes = self.part.linear
        return flatten(
            self._preconditioner.solve(unflatten(v, unknown_shapes if adjoint else equation_shapes), adjoint)[0]
        )

    def _iterate(self, e: Array, adjoint: bool, share: float) -> Array:
        """Until the residual is that share of e, or with the share 0, at rounding level. Each round of GMRES starts
        from the true residual."""
        e = e.astype(complex if self._is_complex else e.dtype)
        view = float if self._conjugates else e.dtype  # a real-linear operator iterates on real and imaginary parts
        x, residual, steps, restart = np.zeros_like(e), e, [0], _RESTARTS[0]
        start = left = float(norm(e))

        def apply(v: Array) -> Array:
            y = np.ascontiguousarray(v).view(e.dtype)
            steps[0] += 1
            image = self._precondition(y, adjoint)
            return (
                y + self._rest.multiply(image, adjoint) if self._rest else self._operator.multiply(image, adjoint)
            ).view(view)

        def hear(relative: float) -> None:
            if self._listener and not share:
                self._listener.hear("iteration", max(0.0, math.log(max(relative * left / start, EPS)) / math.log(EPS)))

        matrix: Any = LinearOperator((e.view(view).size,) * 2, apply, dtype=view)  # type: ignore[call-overload]
        while True:
            terms = start + self._norm * float(norm(x))
            goal = share * start or _GOAL * terms
            if left <= goal:
                return x
            y = gmres(
                matrix,
                residual.view(view),
                rtol=0,
                atol=goal,
                restart=restart,
                maxiter=1,
                callback=hear,
                callback_type="pr_norm",
            )[0]
            x = x + self._precondition(y.view(e.dtype), adjoint)
            residual = e - self._operator.multiply(x, adjoint)
            left, before = float(norm(residual, check_finite=False)), left
            if not share and left <= _ACCEPTED * (start + self._norm * float(norm(x, check_finite=False))):
                return x
            if (
                not math.isfinite(left)
                or steps[0] > _MAX_ITERATIONS
                or (left > _USEFUL * before and restart == _RESTARTS[1])
            ):
                raise LinAlgError(self._explain(left / start, steps[0]))
            restart = _RESTARTS[left > before / 100 or restart == _RESTARTS[1]]

    def _explain(self, share: float, steps: int) -> str:
        cause = (
            "its two largest terms do not dominate the others"
            if self._preconditioner
            else "no two-term part of it can serve as a preconditioner"
        )
        return (
            f"GMRES did not converge for {self.part}, which has {entries(self.part.linear.unknown_shapes)} scalar unknowns: "
            f"after {steps} iterations the relative residual is {share:.1e}. The system is singular, or {cause}."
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
