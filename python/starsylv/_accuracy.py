"""How far to trust a solution: residuals, condition estimates and iterative refinement.

The operator M maps a list of unknowns to a list of right-hand sides. Its norm is the 2-norm: that of the Kronecker
matrix, written over the reals if a term has a conjugate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ._errors import SolutionRangeError
from ._scaled import ldexp
from ._stars import CONJ, Array
from ._terms import Product, Sized, sized, total

Vector = list[Array]
Products = Sequence[Sequence[Product]]

_LOG_EPS = -52
_POWER_STEPS = 3
_MAX_REFINEMENTS = 5


def _log_norm(x: Vector) -> float:
    return float(np.logaddexp2.reduce(np.concatenate([2 * sized(part).log_norms() for part in x]))) / 2


def _residuals(products: Products, x: Vector, e: Vector) -> list[Sized]:
    return [
        total([sized(-constant), *(p.apply(x[p.unknown]) for p in found)])
        for found, constant in zip(products, e, strict=True)
    ]


def _log_scales(products: Products, x: Vector, e: Vector) -> list[Array]:
    """For each equation, log2 of (the sum of its terms' gains) max_j |X_j| + |E|."""
    extent = max(float(sized(part).log_norms().max()) for part in x)
    return [
        np.logaddexp2.reduce(np.broadcast_arrays(sized(constant).log_norms(), *(p.log_gains() + extent for p in found)))
        for found, constant in zip(products, e, strict=True)
    ]


def _relative(residuals: list[Sized], log_scales: list[Array]) -> float:
    logs, scales = np.concatenate([r.log_norms() for r in residuals]), np.concatenate(log_scales)
    nonzero = logs > -np.inf
    return float(np.exp2(logs[nonzero] - scales[nonzero]).max(initial=0.0))


def relative_residual(products: Products, x: Vector, e: Vector) -> float:
    return _relative(_residuals(products, x, e), _log_scales(products, x, e)) if x else 0.0


def _log_operator_norm(
    forward: Callable[[Vector], Vector], backward: Callable[[Vector], Vector], start: Vector
) -> float:
    """log2 of a lower bound on a 2-norm, by the power method."""
    x, growth = start, _log_norm(start)
    for step in (forward, backward) * _POWER_STEPS:
        x = [ldexp(part, -round(growth)) for part in x]
        before = _log_norm(x)
        x = step(x)
        growth = _log_norm(x)
        if not np.isfinite(growth):
            return growth
    return growth - before


@dataclass(frozen=True)
class Operator:
    products: Products
    unknown_shapes: Sequence[tuple[int, ...]]
    equation_shapes: Sequence[tuple[int, ...]]
    solve: Callable[[Vector], Vector]
    solve_adjoint: Callable[[Vector], Vector]

    def _random(self, shapes: Sequence[tuple[int, ...]]) -> Vector:
        rng = np.random.default_rng(0)
        if any(p.is_complex or p.star & CONJ for found in self.products for p in found):
            return [rng.standard_normal(shape) + 1j * rng.standard_normal(shape) for shape in shapes]
        return [rng.standard_normal(shape) for shape in shapes]

    def rcond(self) -> float:
        if not any(np.prod(shape) for shape in self.unknown_shapes):
            return 1.0
        # M is divided by 2**power, so that neither norm overflows; the inverse gets half before and half after.
        half = round(max(float(p.log_gains().max(initial=-1e4)) for found in self.products for p in found) / 2)

        def apply(x: Vector) -> Vector:
            return [total([p.apply(x[p.unknown]) for p in found]).restored(-2 * half) for found in self.products]

        def apply_adjoint(y: Vector) -> Vector:
            parts: list[list[Sized]] = [[] for _ in self.unknown_shapes]
            for found, value in zip(self.products, y, strict=True):
                for p in found:
                    parts[p.unknown].append(p.apply_adjoint(value))
            return [total(addends).restored(-2 * half) for addends in parts]

        def scaled(solve: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
            return lambda v: [ldexp(part, half) for part in solve([ldexp(part, min(half, 1000)) for part in v])]

        norm = _log_operator_norm(apply, apply_adjoint, self._random(self.unknown_shapes))
        try:
            inverse = _log_operator_norm(
                scaled(self.solve), scaled(self.solve_adjoint), self._random(self.equation_shapes)
            )
        except SolutionRangeError:
            return 0.0
        return min(1.0, 2.0 ** -(norm + inverse)) if np.isfinite(inverse) else 0.0

    def refine(self, x: Vector, e: Vector) -> Vector:
        """Iterative refinement in working precision, for as long as it halves the residual."""
        if not x:
            return x
        scales = _log_scales(self.products, x, e)
        residuals = _residuals(self.products, x, e)
        for _ in range(_MAX_REFINEMENTS):
            before = _relative(residuals, scales)
            try:
                corrections = self.solve([r.restored() for r in residuals])
            except SolutionRangeError:  # the correction underflows
                break
            candidate = [part - correction for part, correction in zip(x, corrections, strict=True)]
            residuals = _residuals(self.products, candidate, e)
            after = _relative(residuals, scales)
            if after <= before:
                x = candidate
            if after >= before / 2:
                break
        return x

    def forward_error(self, x: Vector, e: Vector) -> float:
        """An estimate of |X - X_exact| / |X| from above: |M^-1 W| for the uncertainty W of each residual."""
        size = _log_norm(x) if x else -np.inf
        if size == -np.inf:
            return np.inf if any(part.any() for part in e) else 0.0
        logs = [
            np.logaddexp2(r.log_norms(), scale + _LOG_EPS)
            for r, scale in zip(_residuals(self.products, x, e), _log_scales(self.products, x, e), strict=True)
        ]
        # W is divided by 2**centre and the adjoint's argument multiplied by 2**lift, to keep both solves in range.
        powers = [np.ceil(part.clip(-1e4)).astype(int)[:, None, None] for part in logs]
        top = max(int(p.max()) for p in powers)
        centre = (top + round(size)) // 2
        lift = top - centre

        def forward(y: Vector) -> Vector:
            return self.solve([ldexp(part, p - centre) for part, p in zip(y, powers, strict=True)])

        def backward(f: Vector) -> Vector:
            y = self.solve_adjoint([ldexp(part, lift) for part in f])
            return [ldexp(part, p - top) for part, p in zip(y, powers, strict=True)]

        try:
            norm = _log_operator_norm(forward, backward, self._random(self.equation_shapes))
        except SolutionRangeError:
            return np.inf
        count = sum(len(p) for p in powers)
        return float(2.0 ** min(norm + centre - size, 1000) * np.sqrt(count))
