"""Any linear system, for what Fortran does with its terms alone: products, residuals, refinement and verdicts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._errors import OUT_OF_RANGE, SUCCESS, SolutionRangeError, raise_failure
from .._options import DEFAULT, Options
from .._scaled import into_range, ldexp
from .._stars import Array
from .._terms import LinearSystem, Shape, Vector, entries, flatten, unflatten
from .._validation import COMPLEX, REAL
from .calls import ADJOINT, FIELDS, at_address, flags, watch

_RESIDUAL, _MULTIPLY, _SYMMETRIZE, _JUDGE_SOLUTION, _JUDGE_SYSTEM = range(5)  # as in callbacks.inc

Solver = Callable[[Vector], Vector]


class Operator:
    """The terms of a system, packed for Fortran. Vectors are flat here, with one matrix after another."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        rows: list[int] = []
        scalars, matrices, used = [], [], 0
        for k, terms in enumerate(system.terms):
            for scalar, left, unknown, star, right in terms:
                scalars.append(scalar)
                rows += k, unknown, star
                for a in (right, left):
                    rows.append(-1 if a is None else used)
                    if a is not None:
                        matrices.append(a)
                        used += a.size
        self._table = np.array([*rows, 0], np.int64)
        self._factors, self._pool = np.array([*scalars, 0.0]), flatten([*matrices, np.zeros(1)])
        self._shapes = np.array([*system.unknown_shapes, *system.equation_shapes, (0, 0)], np.intc)[:, ::-1].ravel()
        self._counts = len(system.unknown_shapes), len(system.equation_shapes), len(scalars)
        self.dtype = np.result_type(self._factors, self._pool)

    def _run(
        self,
        task: int,
        e: Array,
        x: Array,
        value: float = 0,
        solver: Any = None,
        options: Options = DEFAULT,
        more: int = 0,
    ) -> tuple[int, float]:
        values, routines = np.array([value, 0.0]), FIELDS[x.dtype]
        status = routines.examine_terms(
            task,
            self._counts,
            self._shapes,
            self._table,
            self._factors.astype(x.dtype, copy=False),
            self._pool.astype(x.dtype, copy=False),
            e if e.size else routines.absent,
            x if x.size else routines.absent,
            flags(options) + more,
            id(solver),
            watch(options.listener, self._pool.size),
            values,
        )
        raise_failure(status)
        return status, float(values[0])

    def _flatten(self, *vectors: Vector) -> list[Array]:
        found = [flatten(vector) for vector in vectors]
        dtype = np.result_type(self.dtype, *found)
        return [vector.astype(dtype, copy=False) for vector in found]

    def _layouts(self, adjoint: bool) -> tuple[list[Shape], list[Shape]]:
        """The shapes of the right-hand sides, and of the solutions."""
        _, unknowns, equations = self.system
        return (unknowns, equations) if adjoint else (equations, unknowns)

    def residual(self, x: Vector, e: Vector) -> float:
        constants, solution = self._flatten(e, x)
        return self._run(_RESIDUAL, constants, solution)[1]

    def multiply(self, x: Array, adjoint: bool = False, power: int = 0) -> Array:
        """M x / 2**power"""
        x = np.ascontiguousarray(x, np.result_type(x, self.dtype))
        e = np.empty(entries(self._layouts(adjoint)[0]), x.dtype)
        self._run(_MULTIPLY, e, x, power, more=ADJOINT * adjoint)
        return e

    def symmetrized(self, x: Vector, e: Vector, adjoint: bool = False) -> Vector:
        """Exactly Hermitian unknowns, if the system is of Lyapunov's kind and e is Hermitian."""
        given, found = self._flatten(e, x)
        self._run(_SYMMETRIZE, given, found, more=ADJOINT * adjoint)
        return unflatten(found, [matrix.shape for matrix in x])

    def judge_solution(
        self, solve: Solver, x: Vector, e: Vector, bound: float, options: Options, adjoint: bool = False
    ) -> tuple[Vector, int, float]:
        """The refined x, its status, and a bound on its error. `bound` is a normwise one for a plain solve."""
        given, found = self._flatten(e, x)
        layouts = self._layouts(adjoint)
        callback = _solver_callback(solve, *layouts, found.dtype)
        status, error = self._run(_JUDGE_SOLUTION, given, found, bound, callback, options, ADJOINT * adjoint)
        return unflatten(found, layouts[1]), status, error

    def judge_system(self, solve: Solver, options: Options) -> tuple[int, float]:
        """The status of a system in doubt, and the bound on the error that holds for any right-hand side."""
        dtype = COMPLEX if self.system.conjugates else self.dtype
        absent = FIELDS[dtype].absent
        return self._run(
            _JUDGE_SYSTEM, absent, absent, 0, _solver_callback(solve, *self._layouts(False), dtype), options
        )


def _solver_callback(
    solve: Solver, inputs: Sequence[Shape], outputs: Sequence[Shape], dtype: Any
) -> Callable[..., int]:
    sizes = [m * n for m, n in inputs]

    def callback(e_address: int, powers_address: int, x_address: int, _: int) -> int:
        powers = at_address(powers_address, (len(sizes),), np.intc)
        shift = into_range(int(powers.max()))
        e = ldexp(at_address(e_address, (sum(sizes),), dtype), np.repeat(powers - shift, sizes))
        x = at_address(x_address, (entries(outputs),), dtype)
        if not np.isfinite(e).all():
            return OUT_OF_RANGE
        try:
            found = flatten(solve(unflatten(e, inputs)))
        except SolutionRangeError:
            return OUT_OF_RANGE
        x[:] = ldexp(found.real if dtype == REAL else found, shift)
        return SUCCESS if np.isfinite(x).all() else OUT_OF_RANGE

    return callback
