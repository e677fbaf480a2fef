"""Hands a system whose solver is written in Python to the verdict of judge.inc."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .. import _core
from .._caching import cached
from .._errors import OUT_OF_RANGE, SUCCESS
from .._options import Options
from .._scaled import into_range, ldexp
from .._terms import LinearSystem, Vector, entries, flatten, unflatten
from .._validation import COMPLEX, REAL
from .calls import ADJOINT, FIELDS, UNIQUE, at_address, flags
from .terms import JUDGE_SOLUTION, JUDGE_SYSTEM, Operator

Solver = Callable[[Vector, bool], Vector]  # for the system, or for its adjoint


class Judge:
    """The `opinion` solves the system of `Operator.moved_afresh`. Nothing is packed for Fortran unless a screen asks
    for it."""

    def __init__(self, system: LinearSystem, solve: Solver, opinion: Solver) -> None:
        self._system, self._solvers = system, (solve, opinion)
        self._standing = 0  # the address of what Fortran knows about a system in doubt
        self.status, self.error, self.has_witness = SUCCESS, 0.0, False

    @cached
    def operator(self) -> Operator:
        return Operator(self._system)

    @cached
    def _dtype(self) -> np.dtype[Any]:
        return COMPLEX if self._system.conjugates else self.operator.dtype

    @cached
    def _callbacks(self) -> list[Callable[..., int]]:
        return [_as_callback(solve, self.operator, self._dtype) for solve in self._solvers]

    def judge_system(self, growth: float, options: Options, is_unique: bool = False, error: float = 0.0) -> None:
        """Set `status`, `error` and `has_witness`. The last two arguments are what its blocks have shown."""
        if not error and _core.screen_system(growth):
            return
        routines = FIELDS[self._dtype]
        callbacks = self._callbacks
        links = np.array([*map(id, callbacks), 0], np.int64)
        try:
            self.status, (self.error, witness) = self.operator.run(
                JUDGE_SYSTEM, routines.absent, routines.absent, (growth, error), UNIQUE * is_unique, links, options
            )
        finally:
            if links[2]:  # the standing refers to the callbacks, so they must outlive it
                self._standing, self._kept = int(links[2]), callbacks
                weakref.finalize(self, routines.release, self._standing).atexit = False
        self.has_witness = bool(witness)

    def judge_solution(
        self, x: Vector, e: Vector, bound: float, options: Options, adjoint: bool = False
    ) -> tuple[Vector, int, float]:
        """The best solution, its status, and a bound on its error. `bound` is a normwise one for x."""
        if not self._standing and _core.screen_solution(bound, flags(options)):
            return x, SUCCESS, 0.0
        given, found = flatten(e), flatten(x)
        is_real = np.result_type(self.operator.dtype, given) == REAL
        split = self._dtype == REAL and not is_real
        parts = [(given.real, found.real), (given.imag, found.imag)] if split else [(given, found)]
        callbacks = self._callbacks
        links = np.array([*map(id, callbacks), self._standing], np.int64)
        solutions, outcomes = [], []
        for constants, start in parts:
            solutions.append(start.astype(self._dtype))
            arguments = constants.astype(self._dtype), solutions[-1], (bound, 0.0), ADJOINT * adjoint, links, options
            status, (error, _) = self.operator.run(JUDGE_SOLUTION, *arguments)
            outcomes.append((status, error))
        best = solutions[0] + 1j * solutions[1] if split else solutions[0].real.copy() if is_real else solutions[0]
        return unflatten(best, self.operator.layouts(adjoint)[1]), *max(outcomes)


def _as_callback(solve: Solver, operator: Operator, dtype: np.dtype[Any]) -> Callable[..., int]:
    """A solver that fails, for whatever numerical reason, gives the verdict no evidence."""

    def callback(e_address: int, powers_address: int, x_address: int, adjoint: int) -> int:
        inputs, outputs = operator.layouts(bool(adjoint))
        sizes = [m * n for m, n in inputs]
        powers = at_address(powers_address, (len(sizes),), np.intc)
        shift = into_range(int(powers.max()))
        e = ldexp(at_address(e_address, (sum(sizes),), dtype), np.repeat(powers - shift, sizes))
        x = at_address(x_address, (entries(outputs),), dtype)
        if not np.isfinite(e).all():
            return OUT_OF_RANGE
        try:
            found = flatten(solve(unflatten(e, inputs), bool(adjoint)))
        except LinAlgError:
            return OUT_OF_RANGE
        x[:] = ldexp(found.real if dtype == REAL else found, shift)
        return SUCCESS if np.isfinite(x).all() else OUT_OF_RANGE

    return callback
