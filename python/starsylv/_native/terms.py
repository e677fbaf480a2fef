"""Any linear system, for what Fortran does with its terms alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import raise_failure
from .._options import DEFAULT, Options
from .._sparse import entries_of, is_sparse, with_entries
from .._stars import Array
from .._terms import LinearSystem, Shape, Summand, Vector, entries, flatten, unflatten
from .calls import ADJOINT, FIELDS, flags, watch

_RESIDUAL, _MULTIPLY, _SYMMETRIZE, JUDGE_SOLUTION, JUDGE_SYSTEM = range(5)  # as in callbacks.inc


class Operator:
    """The terms of a system, packed for Fortran. Vectors are flat here, with one matrix after another."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self._patterns: list[Array] = []
        rows: list[int] = []
        scalars, matrices, used = [], [], 0
        for k, terms in enumerate(system.terms):
            for scalar, left, unknown, star, right in terms:
                scalars.append(scalar)
                rows += k, unknown, star
                sparsity = [0, 0, 0, 0]
                for side, a in enumerate((right, left)):
                    rows.append(-1 if a is None else used)
                    if a is not None:
                        values = a
                        if is_sparse(a):
                            values = self._add_pattern(a)
                            sparsity[2 * side : 2 * side + 2] = self._patterns[-1].ctypes.data, values.size
                        matrices.append(values)
                        used += values.size
                rows += sparsity
        self._table = np.array([*rows, 0], np.int64)
        self._factors, self._pool = np.array([*scalars, 0.0]), flatten([*matrices, np.zeros(1)])
        self._shapes = np.array([*system.unknown_shapes, *system.equation_shapes, (0, 0)], np.intc)[:, ::-1].ravel()
        self._counts = len(system.unknown_shapes), len(system.equation_shapes), len(scalars)
        self.dtype = np.result_type(self._factors, self._pool)

    def _add_pattern(self, a: Any) -> Array:
        """That of the transpose, as the type `coefficient` of terms.inc has it. Returns the entries."""
        entries = a.tocoo()
        pattern = np.empty((2, 1 + entries.nnz), np.intc)
        pattern[:, 0] = a.shape[::-1]
        pattern[0, 1:], pattern[1, 1:] = entries.col + 1, entries.row + 1
        self._patterns.append(pattern)
        return np.asarray(entries.data)

    def moved_afresh(self) -> LinearSystem:
        """The system for a second opinion: see opinion.inc."""
        factors, pool = self._factors.astype(self.dtype), self._pool.astype(self.dtype)
        raise_failure(FIELDS[self.dtype].move_afresh(self._counts, self._shapes, self._table, factors, pool))
        scalars, starts = iter(factors), iter(self._table[:-1].reshape(-1, 9)[:, 3:5].tolist())

        def moved(a: Any, start: int) -> Any:
            if a is None:
                return None
            old = entries_of(a)
            new = pool[start : start + old.size].reshape(old.shape)
            return with_entries(a, new if old.dtype.kind == "c" else new.real.copy())

        def move_term(term: Summand) -> Summand:
            scalar, (right, left) = next(scalars).item(), next(starts)
            scalar = scalar if scalar.imag else scalar.real
            return term._replace(scalar=scalar, left=moved(term.left, left), right=moved(term.right, right))

        return self.system._replace(terms=[tuple(map(move_term, terms)) for terms in self.system.terms])

    def run(
        self,
        task: int,
        e: Array,
        x: Array,
        given: tuple[float, float] = (0.0, 0.0),
        more_flags: int = 0,
        links: Array | None = None,
        options: Options = DEFAULT,
    ) -> tuple[int, list[float]]:
        """The status and the two values of a task. See run_task in callbacks.inc."""
        values, routines = np.array(given, float), FIELDS[x.dtype]
        status = routines.examine_terms(
            task,
            self._counts,
            self._shapes,
            self._table,
            self._factors.astype(x.dtype, copy=False),
            self._pool.astype(x.dtype, copy=False),
            e if e.size else routines.absent,
            x if x.size else routines.absent,
            flags(options) + more_flags,
            np.zeros(3, np.int64) if links is None else links,
            watch(options.listener, self._pool.size),
            values,
        )
        raise_failure(status)
        return status, values.tolist()

    def _flatten(self, *vectors: Vector) -> list[Array]:
        found = [flatten(vector) for vector in vectors]
        dtype = np.result_type(self.dtype, *found)
        return [vector.astype(dtype, copy=False) for vector in found]

    def layouts(self, adjoint: bool) -> tuple[list[Shape], list[Shape]]:
        """The shapes of the right-hand sides, and of the solutions."""
        _, unknowns, equations = self.system
        return (unknowns, equations) if adjoint else (equations, unknowns)

    def residual(self, x: Vector, e: Vector) -> float:
        constants, solution = self._flatten(e, x)
        return self.run(_RESIDUAL, constants, solution)[1][0]

    def multiply(self, x: Array, adjoint: bool = False, power: int = 0) -> Array:
        """M x / 2**power"""
        x = np.ascontiguousarray(x, np.result_type(x, self.dtype))
        e = np.empty(entries(self.layouts(adjoint)[0]), x.dtype)
        self.run(_MULTIPLY, e, x, (power, 0), ADJOINT * adjoint)
        return e

    def symmetrized(self, x: Vector, e: Vector, adjoint: bool = False) -> Vector:
        """Exactly Hermitian unknowns, if the system is of Lyapunov's kind and e is Hermitian."""
        given, found = self._flatten(e, x)
        self.run(_SYMMETRIZE, given, found, more_flags=ADJOINT * adjoint)
        return unflatten(found, [matrix.shape for matrix in x])
