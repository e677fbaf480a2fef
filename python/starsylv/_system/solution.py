"""The matrices that solve a system."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._caching import cached
from .._equations import System, Unknown
from .._native import Operator
from .._periodic.words import listing
from .._stars import Array
from .._terms import LinearSystem, Summand, Vector
from .._validation import COMPLEX, REAL


def in_one_dtype(matrices: Vector, is_complex: bool, given: Vector, vectors: frozenset[int]) -> Vector:
    """Results have one dtype throughout: real if all the data are. The `vectors` among them lose an axis."""
    dtype = COMPLEX if is_complex or any([a.dtype is not REAL and a.dtype.kind == "c" for a in given]) else REAL
    results = [np.ascontiguousarray(a, dtype) for a in matrices]
    for index in vectors:
        results[index] = results[index].ravel()
    return results


class Solution(Mapping[Unknown, Array]):
    """Maps each `Unknown` to its matrix. A copy of an unknown also finds it, and so does a name that only one has.

    Attributes
    ----------
    forward_error : float or None
        After ``refine=True``, an estimate from above of the relative error of each unknown, in the Frobenius norm.
    """

    __module__ = "starsylv"

    def __init__(self, system: System, x: Vector, e: Vector, forward_error: float | None = None) -> None:
        self._terms, self._constants = system.linear.terms, e
        self._shapes = system.linear.unknown_shapes
        self._values = dict(zip(system.unknowns, in_one_dtype(x, system.is_complex, e, system.vectors), strict=True))
        self.forward_error = forward_error

    def __getstate__(self) -> dict[str, Any]:
        terms = [[tuple(term) for term in found] for found in self._terms]
        return {
            "format": 2,
            "terms": terms,
            "constants": self._constants,
            "values": self._values,
            "shapes": self._shapes,
            "forward_error": self.forward_error,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:  # format 1 held each matrix as a stack of one
            terms = [
                [
                    (s, None if left is None else left[0], u, star, None if right is None else right[0])
                    for s, left, u, star, right, _ in found
                ]
                for found in state["_products"]
            ]
            state = state | {
                "terms": terms,
                "constants": [e[0] for e in state["_constants"]],
                "values": state["_values"],
            }
        self._terms = [tuple(Summand(*term) for term in found) for found in state["terms"]]
        self._constants, self._values, self.forward_error = state["constants"], state["values"], state["forward_error"]
        self._shapes = state.get("shapes") or [x.shape for x in self._values.values()]

    @cached
    def _aliases(self) -> dict[object, list[Unknown]]:
        found: dict[object, list[Unknown]] = {}
        for unknown in self._values:
            for alias in (unknown.name, unknown._token):
                found.setdefault(alias, []).append(unknown)
        return found

    def __getitem__(self, unknown: Unknown | str) -> Array:
        if isinstance(unknown, Unknown) and unknown in self._values:
            return self._values[unknown]
        matches = self._aliases.get(unknown._token if isinstance(unknown, Unknown) else unknown, [])
        if len(matches) > 1:
            raise KeyError(
                f"{unknown!r} is ambiguous, since it fits {len(matches)} unknowns; index by the Unknown itself"
            )
        if not matches:
            raise KeyError(unknown)
        return self._values[matches[0]]

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a Solution is no matrix, but maps each unknown to one: index it, as in solution[X]")

    def residual(self) -> float:
        """The largest over the equations of ``|R| / ((|A||B| + |C||D| + ...) max|X| + |E|)``.

        Norms are Frobenius norms, and an omitted coefficient counts as 1.
        """
        x = list(self._values.values())
        system = LinearSystem(self._terms, self._shapes, [e.shape for e in self._constants])
        return Operator(system).residual(x, self._constants)

    def __repr__(self) -> str:
        lines = [f"Solution in {listing([unknown.name for unknown in self])}"]
        for unknown, x in zip(list(self)[:6], self.values(), strict=False):
            start = f"  {unknown.name} = "
            lines.append(start + np.array2string(x, precision=6, threshold=36, edgeitems=2, prefix=start))
        return "\n".join(lines + ["  ..."] * (len(self) > 6))
