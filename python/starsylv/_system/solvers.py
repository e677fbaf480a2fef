"""Solving a system of equations: the public face of the paper's four steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._equations import Equation, System, Unknown, assemble, name_equation, vectors_beside
from .._errors import ILL_CONDITIONED
from .._native import Operator
from .._options import Options, Progress, as_options
from .._periodic.estimates import estimate_rcond
from .._periodic.words import Verdict, listing, worst
from .._stars import Array
from .._terms import LinearSystem, Shape, Vector
from .._validation import as_double, as_numeric, check_finite
from .block import Part
from .component import Component
from .ordering import Indices, find_components
from .solution import Solution, in_one_dtype

Outcome = tuple[Vector, Verdict]


def split(system: System) -> list[tuple[Indices, Part]]:
    whole = Part(system.linear, range(len(system.constants)), [unknown.name for unknown in system.unknowns])
    return [(indices, whole.select(*indices)) for indices in find_components(system.linear)]


def gather(places: Sequence[Sequence[int]], pieces: Sequence[Vector]) -> Vector:
    if len(pieces) == 1:
        return pieces[0]
    merged = {index: a for own, piece in zip(places, pieces, strict=True) for index, a in zip(own, piece, strict=True)}
    return [merged[index] for index in range(len(merged))]


def _solve_part(part: Part, e: Vector, options: Options) -> Outcome:
    """What a worker runs. A warning given there would be lost, so the verdict travels back."""
    return Component(part, options._replace(estimate=False) if options.estimate else options, once=True).solve(
        e, options
    )


def _run(tasks: list[tuple[Part, Vector]], options: Options, executor: Executor | None) -> list[Outcome]:
    outcomes = []
    if executor is None:
        for index, task in enumerate(tasks):
            options.step(index, len(tasks))
            outcomes.append(_solve_part(*task, options))
        return outcomes
    futures = [executor.submit(_solve_part, *task, options._replace(listener=None)) for task in tasks]
    try:
        for future in futures:
            outcomes.append(future.result())
            if options.listener:
                options.listener.hear("components", len(outcomes) / len(futures))
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return outcomes


def _collect(system: System, e: Vector, components: list[Indices], outcomes: list[Outcome], refine: bool) -> Solution:
    x = gather([indices.unknowns for indices in components], [found for found, _ in outcomes])
    return Solution(system, x, e, max((verdict.error for _, verdict in outcomes), default=0.0) if refine else None)


def solve(
    equations: Equation | Iterable[Equation],
    *,
    schur: str = "auto",
    refine: bool = False,
    executor: Executor | None = None,
    check: bool = True,
    progress: Progress = None,
) -> Solution:
    """Solve a system of linear matrix equations such as ``A @ X @ B - C @ Y.T @ D == E``.

    Parameters
    ----------
    equations : Equation or iterable of them
        With any number of terms, of any shapes. Two terms to an equation are the fastest; `analyze` names the method.
    schur : {"auto", "native", "slicot"}
        The engine for the periodic Schur forms. "auto" is "native".
    refine : bool
        Refine the solution to rounding level, and estimate its `forward_error`. One in doubt is refined anyway.
    executor : concurrent.futures.Executor, optional
        Runs the independent components of the system, one task each.
    check : bool
        False skips the verdict and its cost. A zero pivot that meets a nonzero right-hand side still raises.
    progress : True or function, optional
        True shows a tqdm bar. A function is called with the phase and the fraction of it that is done.

    Returns
    -------
    Solution
        It maps each `Unknown` to its matrix.

    Raises
    ------
    SingularSystemError
        If rounding the data could make the system singular.
        Also if the system goes to GMRES, which does not converge.
    SolutionRangeError
        If the solution is outside the floating-point range.
    ValueError
        If the shapes do not fit, or an entry is not finite.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    analyze : Whether the solution is unique, and how it is found.
    factor : For many right-hand sides.
    lstsq : For a system that is singular or not square.
    solve_periodic : For one cycle of equations, given as stacks.

    Notes
    -----
    A system of r equations with two terms each takes O(n^3 r), and is solved backward stably.
    The method is that of De Terán, Iannazzo, Poloni and Robol, *Nonsingular systems of generalized Sylvester
    equations: an algorithmic approach*.

    Examples
    --------
    >>> from starsylv import Unknown
    >>> X, Y = Unknown("X"), Unknown("Y")
    >>> solve([X + Y.T == [[3, 4]], X - Y.T == [[1, 0]]])
    Solution in X, Y
      X = [[2. 2.]]
      Y = [[1.]
           [2.]]
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
    with as_options(schur, check, refine, progress) as options:
        system = assemble(equations)
        parts = split(system)
        tasks = [(part, [system.constants[k] for k in indices.equations]) for indices, part in parts]
        outcomes = _run(tasks, options._replace(estimate=True) if refine else options, executor)
        if any([verdict.status for _, verdict in outcomes]):
            worst(verdict for _, verdict in outcomes).enforce()
        return _collect(system, system.constants, [indices for indices, _ in parts], outcomes, refine)


class Factorization:
    """The result of `factor`: the order of a system's blocks, and the Schur forms or LU factors of each.

    The right-hand side of an equation is what stands on the right once its terms in unknowns are moved to the
    left and its constants to the right.

    Attributes
    ----------
    unknowns : tuple of Unknown
        In the order of their first appearance.
    """

    def __init__(self, system: System, options: Options) -> None:
        self._system, self._check = system, options.check
        parts = split(system)
        self._indices = [indices for indices, _ in parts]
        self._components = []
        for index, (_, part) in enumerate(parts):
            options.step(index, len(parts))
            self._components.append(Component(part, options))
        self._verdict = worst(component.verdict for component in self._components)
        self._verdict.enforce()
        self.unknowns = tuple(system.unknowns)

    def __reduce__(self) -> Any:
        raise TypeError("a factorization cannot be copied or pickled; factor the equations where they are solved")

    def _solve(self, given: Vector, adjoint: bool, refine: bool, check: bool, progress: Progress) -> list[Outcome]:
        outcomes = []
        with as_options(check=check and self._check, refine=refine, progress=progress) as options:
            wanted = options._replace(estimate=refine and not adjoint)
            for index, (indices, component) in enumerate(zip(self._indices, self._components, strict=True)):
                options.step(index, len(self._indices))
                outcomes.append(component.solve([given[k] for k in indices[adjoint]], wanted, adjoint))
            if self._verdict.status != ILL_CONDITIONED:
                worst(verdict for _, verdict in outcomes).enforce()
        return outcomes

    def solve(
        self,
        right_hand_sides: ArrayLike | Sequence[ArrayLike] | None = None,
        *,
        refine: bool = False,
        check: bool = True,
        progress: Progress = None,
    ) -> Solution:
        """Solve for one new matrix per equation, or for the equations' own right-hand sides."""
        system, e = self._system, self._system.constants
        if right_hand_sides is not None:
            e, vectors = _as_vector(
                right_hand_sides, system.linear, lambda k: f"{name_equation(k)}: the right-hand side", "equation"
            )
            system = system._replace(vectors=vectors)
        return _collect(system, e, self._indices, self._solve(e, False, refine, check, progress), refine)

    def solve_adjoint(
        self,
        right_hand_sides: Mapping[Unknown, ArrayLike] | ArrayLike | Sequence[ArrayLike],
        *,
        refine: bool = False,
        check: bool = True,
        progress: Progress = None,
    ) -> list[Array]:
        """Solve with the adjoint operator, for the inner product ``Re sum trace(X^H Y)``.

        It takes one matrix per unknown, by `Unknown` or in the order of `unknowns`, and returns one per equation.
        """
        given: Any = right_hand_sides
        if isinstance(given, Mapping):
            if len(given) != len(self.unknowns) or not all(unknown in given for unknown in self.unknowns):
                raise ValueError(
                    f"right_hand_sides must have the keys {listing(self.unknowns)}, not {listing(list(given))}"
                )
            given = [given[unknown] for unknown in self.unknowns]
        linear = self._system.linear
        f, vectors = _as_vector(given, linear, lambda u: f"the right-hand side for {self.unknowns[u].name}", "unknown")
        outcomes = self._solve(f, True, refine, check, progress)
        y = gather([indices.equations for indices in self._indices], [found for found, _ in outcomes])
        return in_one_dtype(y, self._system.is_complex, f, vectors)

    def _solve_plainly(self, given: Vector, adjoint: bool = False) -> Vector:
        pieces = [
            component.solve_plainly([given[k] for k in indices[adjoint]], adjoint)
            for indices, component in zip(self._indices, self._components, strict=True)
        ]
        return gather([indices[not adjoint] for indices in self._indices], pieces)

    def rcond(self) -> float:
        """Estimate the reciprocal 2-norm condition number of the system as written, by a few solves."""
        return estimate_rcond(
            Operator(self._system.linear), self._solve_plainly, lambda f: self._solve_plainly(f, True)
        )

    def __repr__(self) -> str:
        return f"<Factorization: {len(self._components)} component(s) in {listing(self.unknowns)}>"


def _as_vector(given: Any, system: LinearSystem, name: Callable[[int], str], per: str) -> tuple[Vector, frozenset[int]]:
    """One matrix per equation, or per unknown; and which results are vectors, because some of those are."""
    shapes = system.equation_shapes if per == "equation" else system.unknown_shapes
    if not hasattr(given, "__len__"):
        raise TypeError(f"right_hand_sides must hold one matrix per {per}, not {type(given).__name__}")
    if len(shapes) == 1 and _stands_alone(given, shapes[0]):
        given = [given]
    if len(given) != len(shapes):
        raise ValueError(f"right_hand_sides must hold {len(shapes)} matrices, one per {per}, not {len(given)}")
    matrices, absent_axes = [], []
    for index, (value, shape) in enumerate(zip(given, shapes, strict=True)):
        a = as_numeric(value, name(index), may_be_thin=True)
        if a.ndim == 1 and 1 in shape and a.size == shape[0] * shape[1]:
            absent_axes.append((per, index, int(shape[1] == 1)))
            a = a.reshape(shape)
        if a.shape != shape:
            raise ValueError(f"{name(index)} has shape {a.shape}, but must have shape {shape}")
        matrices.append(check_finite(as_double(a, copy=True), name(index)))
    results = "unknown" if per == "equation" else "equation"
    return matrices, vectors_beside(system, absent_axes, results) if absent_axes else frozenset()


def _stands_alone(given: Any, shape: Shape) -> bool:
    """Whether it is the one right-hand side itself, and not a list of it."""
    if hasattr(given, "ndim"):
        return given.ndim in (1, 2)
    inner = np.ndim(given[0]) if len(given) else 2
    return inner == 0 or (inner == 1 and (len(given) > 1 or shape[0] == 1))


def factor(
    equations: Equation | Iterable[Equation], *, schur: str = "auto", check: bool = True, progress: Progress = None
) -> Factorization:
    """Factor a system of linear matrix equations, for many right-hand sides.

    Parameters
    ----------
    equations : Equation or iterable of them
        As for `solve`.
    schur, check, progress
        As for `solve`.

    Returns
    -------
    Factorization
        It solves the system or its adjoint, and estimates its condition.

    Raises
    ------
    SingularSystemError
        If rounding the data could make the system singular.
    ValueError
        If the shapes do not fit, or an entry is not finite.

    Warns
    -----
    LinAlgWarning
        If the system is so ill-conditioned that no right-hand side would have four certain digits.

    See Also
    --------
    solve : For one right-hand side.
    factor_periodic : For stacks.

    Notes
    -----
    The Schur forms are kept, so each solve costs only the back substitution of `solve`.

    Examples
    --------
    >>> from starsylv import Unknown
    >>> X = Unknown("X")
    >>> factored = factor([[3.0]] @ X + X.T == 0)
    >>> factored.solve([[8.0]])[X]
    array([[2.]])
    """
    with as_options(schur, check, progress=progress) as options:
        return Factorization(assemble(equations), options)
