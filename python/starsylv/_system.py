"""Solving a system of equations: the public face of the paper's four steps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._accuracy import Operator, Vector, relative_residual
from ._assembly import System, assemble, name_equation
from ._component import ComponentSolver, Part, judge_counts, split
from ._diagnosis import Verdict, listing, worst
from ._equations import Equation, Unknown
from ._stars import Array, T, starred
from ._validation import COMPLEX, REAL, as_matrix, check_engine, check_finite


class Solution(Mapping[Unknown, Array]):
    """Maps each `Unknown` to its matrix.

    Attributes
    ----------
    forward_error : float or None
        After ``refine=True``, an estimate from above of the relative error, in the Frobenius norm of all unknowns.
    """

    def __init__(self, system: System, x: Vector, e: Vector, forward_error: float | None = None) -> None:
        self._products, self._constants = system.products, e
        self._values = dict(zip(system.unknowns, _matrices(x, system.is_complex, e), strict=True))
        self.forward_error = forward_error

    def __getitem__(self, unknown: Unknown) -> Array:
        return self._values[unknown]

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def residual(self) -> float:
        """The largest over the equations of ``|R| / ((|A||B| + |C||D|) max|X| + |E|)``.

        Norms are Frobenius norms, and an omitted coefficient counts as 1.
        """
        return relative_residual(self._products, [x[None] for x in self._values.values()], self._constants)

    def __repr__(self) -> str:
        lines = [f"Solution in {listing([unknown.name for unknown in self])}"]
        for unknown, x in zip(list(self)[:6], self.values(), strict=False):
            start = f"  {unknown.name} = "
            lines.append(start + np.array2string(x, precision=6, threshold=36, edgeitems=2, prefix=start))
        return "\n".join(lines + ["  ..."] * (len(self) > 6))


def _matrices(stacks: Vector, is_complex: bool, given: Vector) -> list[Array]:
    """Results have one dtype throughout: real if all the data are."""
    dtype = COMPLEX if is_complex or any(part.dtype == COMPLEX for part in given) else REAL
    return [np.ascontiguousarray(stack[0], dtype) for stack in stacks]


def _in_order(pieces: Iterable[dict[int, Array]]) -> Vector:
    merged = {key: value for piece in pieces for key, value in piece.items()}
    return [merged[key] for key in range(len(merged))]


def _square_parts(system: System) -> list[Part]:
    parts = split(system)
    worst(map(judge_counts, parts)).enforce()
    return parts


def _operator(solvers: Sequence[ComponentSolver]) -> tuple[Operator, list[int], list[int]]:
    """The operator of some components, and the indices of their unknowns and equations in its order."""
    products = {e: found for solver in solvers for e, found in solver.part.products.items()}
    constants = {e: value for solver in solvers for e, value in solver.part.constants.items()}
    shapes = {p.unknown: starred(constants[e], p.star & T).shape for e, found in products.items() for p in found}
    unknowns, equations = sorted(shapes), sorted(products)
    local = {unknown: position for position, unknown in enumerate(unknowns)}

    def solve(e: Vector) -> Vector:
        given = dict(zip(equations, e, strict=True))
        x = {key: value for solver in solvers for key, value in solver.solve(given)[0].items()}
        return [x[unknown] for unknown in unknowns]

    def solve_adjoint(f: Vector) -> Vector:
        given = dict(zip(unknowns, f, strict=True))
        y = {key: value for solver in solvers for key, value in solver.solve_adjoint(given)[0].items()}
        return [y[equation] for equation in equations]

    renumbered = [[p._replace(unknown=local[p.unknown]) for p in products[e]] for e in equations]
    unknown_shapes, equation_shapes = [shapes[u] for u in unknowns], [constants[e].shape for e in equations]
    return Operator(renumbered, unknown_shapes, equation_shapes, solve, solve_adjoint), unknowns, equations


Outcome = tuple[dict[int, Array], Verdict, float | None]  # unknowns, verdict, forward error


def _solve_factored(solver: ComponentSolver, e: Mapping[int, Array], refine: bool) -> Outcome:
    x, verdict = solver.solve(e)
    if not refine:
        return x, verdict, None
    operator, unknowns, equations = _operator([solver])
    constants = [e[equation] for equation in equations]
    refined = operator.refine([x[unknown] for unknown in unknowns], constants)
    return dict(zip(unknowns, refined, strict=True)), verdict, operator.forward_error(refined, constants)


def _solve_part(part: Part, schur: str, refine: bool) -> Outcome:
    """What a worker runs. A warning given there would be lost, so the verdict travels back."""
    return _solve_factored(ComponentSolver(part, schur, once=not refine), part.constants, refine)


def _collect(system: System, e: Vector, outcomes: list[Outcome], refine: bool) -> Solution:
    error = max((error or 0.0 for *_, error in outcomes), default=0.0) if refine else None
    return Solution(system, _in_order(x for x, *_ in outcomes), e, error)


def solve(
    equations: Equation | Iterable[Equation],
    *,
    schur: str = "auto",
    refine: bool = False,
    executor: Executor | None = None,
) -> Solution:
    """Solve a system of equations ``A @ X @ B - C @ Y @ D == E``, with any stars on the unknowns.

    Parameters
    ----------
    equations : Equation or iterable of them
        Each has one or two terms in unknowns. Coefficients are square; unknowns need not be.
    schur : {"auto", "native", "slicot"}
        The engine for the periodic Schur forms. "auto" is "native".
    refine : bool
        Do iterative refinement, and estimate the forward error.
    executor : concurrent.futures.Executor, optional
        Runs the independent components of the system, one task each.

    Raises
    ------
    SingularSystemError
        If the system is singular to working precision. An ill-conditioned one gives a LinAlgWarning.
    SolutionRangeError
        If the solution is outside the floating-point range.

    Examples
    --------
    >>> X, Y = Unknown("X"), Unknown("Y")
    >>> solve([X + Y.T == [[3, 4]], X - Y.T == [[1, 0]]])
    Solution in X, Y
      X = [[2. 2.]]
      Y = [[1.]
           [2.]]
    """
    check_engine(schur)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
    system = assemble(equations)
    parts = _square_parts(system)
    if executor is None:
        outcomes = [_solve_part(part, schur, refine) for part in parts]
    else:
        futures = [executor.submit(_solve_part, part, schur, refine) for part in parts]
        try:
            outcomes = [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    worst(verdict for _, verdict, _ in outcomes).enforce()
    return _collect(system, system.constants, outcomes, refine)


class Factorization:
    """The result of `factor`: the reduction, the Schur forms and the LU factors of a system.

    The right-hand side of an equation is what stands on the right once its terms in unknowns are moved to the
    left and its constants to the right.

    Attributes
    ----------
    unknowns : tuple of Unknown
        In the order of their first appearance.
    """

    def __init__(self, system: System, schur: str) -> None:
        self._system = system
        self._solvers = [ComponentSolver(part, schur) for part in _square_parts(system)]
        self._verdict = worst(solver.verdict for solver in self._solvers)
        self._verdict.enforce()
        self.unknowns = tuple(system.unknowns)

    def solve(
        self, right_hand_sides: ArrayLike | Sequence[ArrayLike] | None = None, *, refine: bool = False
    ) -> Solution:
        """Solve for one new matrix per equation, or for the equations' own right-hand sides."""
        e = self._system.constants
        if right_hand_sides is not None:
            names = [f"{name_equation(index)}: the right-hand side" for index in range(len(e))]
            e = _as_vector(right_hand_sides, [part.shape for part in e], names, "equation")
        given = dict(enumerate(e))
        outcomes = [_solve_factored(solver, given, refine) for solver in self._solvers]
        if not self._verdict.status:
            worst(verdict for _, verdict, _ in outcomes).enforce()
        return _collect(self._system, e, outcomes, refine)

    def solve_adjoint(
        self, right_hand_sides: Mapping[Unknown, ArrayLike] | ArrayLike | Sequence[ArrayLike]
    ) -> list[Array]:
        """Solve with the adjoint operator, for the inner product ``Re sum trace(X^H Y)``.

        It takes one matrix per unknown, by `Unknown` or in the order of `unknowns`, and returns one per equation.
        """
        given: Any = right_hand_sides
        if isinstance(given, Mapping):
            if set(given) != set(self.unknowns):
                raise ValueError(
                    f"right_hand_sides must have the keys {listing(self.unknowns)}, not {listing(list(given))}"
                )
            given = [given[unknown] for unknown in self.unknowns]
        operator = _operator(self._solvers)[0]
        names = [f"the right-hand side for {unknown.name}" for unknown in self.unknowns]
        f = _as_vector(given, operator.unknown_shapes, names, "unknown")
        by_index = dict(enumerate(f))
        outcomes = [solver.solve_adjoint(by_index) for solver in self._solvers]
        if not self._verdict.status:
            worst(verdict for _, verdict in outcomes).enforce()
        return _matrices(_in_order(y for y, _ in outcomes), self._system.is_complex, f)

    def rcond(self) -> float:
        """Estimate the reciprocal 2-norm condition number of the system as written, in O(n^3 r)."""
        return _operator(self._solvers)[0].rcond()

    def __repr__(self) -> str:
        return f"<Factorization: {len(self._solvers)} component(s) in {listing(self.unknowns)}>"


def _as_vector(given: Any, shapes: Sequence[tuple[int, ...]], names: list[str], per: str) -> Vector:
    if not hasattr(given, "__len__"):
        raise TypeError(f"right_hand_sides must hold one matrix per {per}, not {type(given).__name__}")
    if len(shapes) == 1 and (getattr(given, "ndim", 0) == 2 or (len(given) and np.ndim(given[0]) == 1)):
        given = [given]
    if len(given) != len(shapes):
        raise ValueError(f"right_hand_sides must hold {len(shapes)} matrices, one per {per}, not {len(given)}")
    vector = []
    for value, shape, name in zip(given, shapes, names, strict=True):
        matrix = check_finite(as_matrix(value, name), name)
        if matrix.shape != shape[1:]:
            raise ValueError(f"{name} has shape {matrix.shape}, but must have shape {shape[1:]}")
        vector.append(matrix[None].copy())
    return vector


def factor(equations: Equation | Iterable[Equation], *, schur: str = "auto") -> Factorization:
    """Factor a system for many right-hand sides. It raises and warns as `solve` does.

    Examples
    --------
    >>> X = Unknown("X")
    >>> factored = factor([[3.0]] @ X + X.T == 0)
    >>> factored.solve([[8.0]])[X]
    array([[2.]])
    """
    check_engine(schur)
    return Factorization(assemble(equations), schur)
