"""The derivatives of a Riccati equation, and what its solve keeps for them.

The inputs are Q, A, B, R, E and S. The gain K minimizes the residual, so it may be held fixed while that is
differentiated. The derivative in X is then the Lyapunov operator of the closed loop A - B K.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ILL_CONDITIONED
from .._native import RiccatiResults
from .._riccati.solvers import own_poles
from .._riccati.words import POLE_ON_BOUNDARY
from .._stars import NONE, Array, H
from .formulas import Stacks, advanced, product, star_of


def _h(a: Any) -> Any:
    return None if a is None else star_of(a, H)


class Riccati(NamedTuple):
    """In discrete time F is the negative of the residual, which leaves the term E^H X E its plus sign."""

    discrete: bool

    def gain(self, xp: Any, inputs: Stacks, x: Any) -> Any:
        _, a, b, r, e, s = inputs
        half = _h(b) @ (advanced(xp, x, NONE) if self.discrete else x)
        weight = (r + _h(r)) / 2 + (half @ b if self.discrete else 0)
        rows = product(None, half, a if self.discrete else e)
        rows = rows if s is None else rows + _h(s)
        return xp.linalg.solve(xp.broadcast_to(weight, (*rows.shape[:-1], weight.shape[-1])), rows)

    def operator(self, xp: Any, inputs: Stacks, x: Any) -> Stacks:
        loop, e = inputs[1] - inputs[2] @ self.gain(xp, inputs, x), inputs[4]
        return (_h(e), e, _h(loop), loop) if self.discrete else (_h(loop), e, _h(e), -loop)

    def _factors(self, xp: Any, inputs: Stacks, x: Any) -> tuple[Any, Any, Any]:
        """K, and what multiplies the changes of A and of E from the left, as adjoints."""
        gain = self.gain(xp, inputs, x)
        loop, weighted = inputs[1] - inputs[2] @ gain, product(None, x, inputs[4])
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


def kept_size(inputs: Stacks, full_output: bool) -> int:
    period, n, m = inputs[2].shape[-3:]
    return 2 + 2 * n + 2 * period * m * n if full_output else 1


def to_kept(found: RiccatiResults, full_output: bool) -> Array:
    """1 if X has a derivative and else NaN; then the error bound, and the poles and the gain as complex numbers."""
    has_none = (found.statuses > ILL_CONDITIONED) | (found.causes == POLE_ON_BOUNDARY)
    parts = [np.where(has_none, np.nan, 1.0)[..., None]]
    if full_output:
        gain = found.gain.reshape(*has_none.shape, np.prod(found.gain.shape[-3:], dtype=int))
        numbers = np.concatenate([own_poles(found.poles), gain], axis=-1)
        parts += found.errors[..., None], numbers.real, numbers.imag
    return np.concatenate(parts, axis=-1)


def require_derivative(kept: Array) -> None:
    if np.isnan(kept[..., 0]).any():
        raise np.linalg.LinAlgError("a Riccati solution that leaves a pole on the boundary has no derivative")


def from_kept(kept: Any, shape: Sequence[int], is_complex: bool) -> tuple[Any, Any, Any]:
    """The gain, the poles and the bound on the error, given the shape of B."""
    period, n, m = shape[-3:]
    count = n + period * m * n
    real, imaginary = kept[..., 2 : 2 + count], kept[..., 2 + count :]
    gain = real[..., n:] + 1j * imaginary[..., n:] if is_complex else real[..., n:]
    return gain.reshape(*kept.shape[:-1], period, m, n), real[..., :n] + 1j * imaginary[..., :n], kept[..., 1]
