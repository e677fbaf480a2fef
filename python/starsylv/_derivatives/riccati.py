"""The derivatives of a Riccati equation.

The inputs are Q, A, B, R, E and S, and the formulas also take the gain K and the closed loop L = A - B K. K
minimizes the residual, so it may be held fixed while that is differentiated. The derivative in X is then the Lyapunov
operator of L. The values of K and L are the solver's: R + B^H X B may be too nearly singular to find them again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._stars import NONE, H
from .formulas import Stacks, advanced, backwards, product, star_of


def _h(a: Any) -> Any:
    return None if a is None else star_of(a, H)


class Riccati(NamedTuple):
    """In discrete time F is the negative of the residual, which leaves the term E^H X E its plus sign."""

    discrete: bool

    def feedback(self, xp: Any, eye: Any, inputs: Stacks, x: Any, solve: Callable[[Stacks], Any]) -> Stacks:
        """K and L by a linear `solve`, for their derivatives. Each step is a member of its batch.

        In discrete time the closed loop L is a second unknown, in R K - B^H X L = S^H and B K + L = A. That adds
        nothing to R, which may be tiny, and it leaves L its digits if that is tiny too.
        """
        _, a, b, r, e, s = inputs[:6]

        def joined(blocks: list[Any], axis: int) -> Any:
            return xp.concatenate([xp.broadcast_to(m, (*x.shape[:-2], *m.shape[-2:])) for m in blocks], axis)

        weight, half = (r + _h(r)) / 2, _h(b) @ (advanced(xp, x, NONE) if self.discrete else x)
        if self.discrete:
            matrix = joined([joined([weight, -half], -1), joined([b, eye], -1)], -2)
            constant = joined([xp.zeros_like(half) if s is None else _h(s), a], -2)
        else:
            matrix, constant = joined([weight], -1), product(None, half, e) + (0 if s is None else _h(s))
        constant, matrix = constant[..., None, :, :], matrix[..., None, :, :]
        found, m = solve((constant, matrix, None, xp.zeros_like(matrix), None))[..., 0, :, :], r.shape[-1]
        return (found[..., :m, :], found[..., m:, :]) if self.discrete else (found, a - b @ found)

    def operator(self, xp: Any, inputs: Stacks, x: Any) -> Stacks:
        loop, e = inputs[7], inputs[4]
        return (_h(e), e, _h(loop), loop) if self.discrete else (_h(loop), e, _h(e), -loop)

    def _factors(self, xp: Any, inputs: Stacks, x: Any) -> tuple[Any, Any, Any]:
        """K, and what multiplies the changes of A and of E from the left, as adjoints."""
        (gain, loop), weighted = inputs[6:], product(None, x, inputs[4])
        return (gain, advanced(xp, x, NONE) @ loop, -weighted) if self.discrete else (gain, weighted, x @ loop)

    def tangent(self, xp: Any, inputs: Stacks, changes: Stacks, x: Any) -> Any:
        gain, of_a, of_e = self._factors(xp, inputs, x)
        terms: tuple[Callable[[Any], Any], ...] = (
            lambda dq: dq / 2,
            lambda da: _h(of_a) @ da,
            lambda db: -_h(of_a) @ db @ gain,
            lambda dr: _h(gain) @ dr @ gain / 2,
            lambda de: _h(of_e) @ de,
            lambda ds: -ds @ gain,
        )
        half = sum(term(change) for term, change in zip(terms, changes, strict=True) if change is not None)
        return -(half + _h(half)) if self.discrete else half + _h(half)

    def cotangents(self, xp: Any, inputs: Stacks, x: Any, y: Any, needed: Sequence[bool]) -> Stacks:
        gain, of_a, of_e = self._factors(xp, inputs, x)
        y = -(y + _h(y)) if self.discrete else y + _h(y)
        across = y @ _h(gain)
        terms: tuple[Callable[[], Any], ...] = (
            lambda: y / 2,
            lambda: of_a @ y,
            lambda: -of_a @ across,
            lambda: gain @ across / 2,
            lambda: of_e @ y,
            lambda: -across,
        )
        return tuple(term() if is_needed else None for term, is_needed in zip(terms, needed, strict=True))


def dual_inputs(xp: Any, inputs: Stacks) -> Stacks:
    """Those of the regulator that belongs to a filter, and the other way round."""
    q, a, b, r, e, s = inputs
    return tuple(backwards(xp, stack) for stack in (q, _h(a), _h(b), r, _h(e), s))


def dual_solution(xp: Any, x: Any) -> Any:
    return backwards(xp, advanced(xp, x, NONE))


def dual_gain(xp: Any, gain: Any) -> Any:
    return backwards(xp, _h(gain))
