"""The derivatives of F = lead X^2 + current X + lag, for the inputs lag, lead and current."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._stars import H
from .formulas import Stacks, star_of


class Quadratic:
    def operator(self, xp: Any, inputs: Stacks, x: Any) -> Stacks:
        return inputs[2] + inputs[1] @ x, None, -inputs[1], x

    def tangent(self, xp: Any, inputs: Stacks, changes: Stacks, x: Any) -> Any:
        lag, lead, current = changes[:3]
        terms = lag, None if lead is None else lead @ x @ x, None if current is None else current @ x
        return sum(term for term in terms if term is not None)

    def cotangents(self, xp: Any, inputs: Stacks, x: Any, y: Any, needed: Sequence[bool]) -> Stacks:
        adjoint = star_of(x, H)
        once = y @ adjoint
        return y if needed[0] else None, once @ adjoint if needed[1] else None, once if needed[2] else None
