"""Periodic systems given as stacks of matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _native
from .._caching import cached
from .._options import UNCHECKED, Options, Progress, are_default, as_options
from .._stars import NAMES, Array, parse_star
from .._terms import Vector
from .batches import solve_if_plain
from .estimates import estimate_error, estimate_rcond
from .stacks import Coefficients, PeriodicSystem, Stack, as_periodic_system, check_entries, engine_for, explain_refusal
from .words import PERIODIC, describe_cycle

_NO_SCALARS = np.ones(1)


def solve_periodic(
    A: Coefficients,
    B: Coefficients,
    C: Coefficients,
    D: Coefficients,
    E: Stack,
    star: str | None = None,
    *,
    triangular: bool = False,
    schur: str = "auto",
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
) -> Any:
    """Solve ``A_k X_k B_k - C_k X_{k+1} D_k = E_k`` for k = 1..r, with ``X_{r+1} = star(X_1)``.

    Parameters
    ----------
    A, C : (r, m, m) array, list of matrices, or None
    B, D : (r, n, n) array, list of matrices, or None
        None is the identity, for all equations or, in a list, for one. Either A and B, or C and D, may be
        rectangular, for dimensions that vary along the period.
        One matrix stands for all equations, and so it may for E.
    E : (r, m, n) array or list of matrices
    star : {None, "T", "H", "conj"}
    triangular : bool
        A and C are upper and B and D lower triangular, so no Schur form is needed.
    schur, refine, check, progress
        As for `solve`.

    Returns
    -------
    X : (r, m, n) ndarray, or a list of matrices if a coefficient is rectangular
        Real if all arguments are.

    Raises
    ------
    SingularSystemError
        If rounding the data could make the system singular.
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
    solve : For equations that are typed as on paper.
    factor_periodic : For many right-hand sides.
    analyze_periodic : Whether the solution is unique.

    Notes
    -----
    It takes O(n^3 r), and is backward stable. Triangular arrays of doubles in C order are used without a copy.
    The method is that of De Terán, Iannazzo, Poloni and Robol, *Nonsingular systems of generalized Sylvester
    equations: an algorithmic approach*.

    Examples
    --------
    >>> solve_periodic([[[3.0]]], None, [[[-1.0]]], None, [[[8.0]]], star="T")   # 3 x + x^T = 8
    array([[[2.]]])
    """
    if are_default(check, refine, progress) and triangular is False and type(schur) is str and schur == "auto":
        x = solve_if_plain((A, B, C, D), _NO_SCALARS, E, 3, parse_star(star), PERIODIC)
        if x is not None:
            return x
    if E is None:
        raise TypeError("E must be an (r, m, n) array or a list of matrices, not None")
    with as_options(schur, check, refine, progress) as options:
        system, e = as_periodic_system((A, B, C, D), star, triangular, E)
        cycle = system.cycle
        assert e is not None
        if e.size == 0:
            check_entries(cycle)
            x = np.empty(e.shape, np.result_type(e, cycle.dtype))
        else:
            try:
                solved = _native.solve(cycle, e, options, engine_for(cycle, options))
            except ValueError:
                explain_refusal(cycle, E=e)
                raise
            if solved.status:
                describe_cycle(solved.status, solved.finding, cycle.star).enforce()
            x = solved.x
    return system.split(x) if system.padding else x


class PeriodicFactorization:
    """The result of `factor_periodic`. Its methods take and return stacks, or lists for rectangular coefficients."""

    def __init__(self, system: PeriodicSystem, options: Options) -> None:
        self._system, self._check = system, options.check
        self._factored = None
        cycle = system.cycle
        check_entries(cycle)
        if all(cycle.shape):
            self._factored = _native.FactoredCycle(cycle, options, engine_for(cycle, options))
            describe_cycle(self._factored.status, self._factored.finding, cycle.star).enforce()

    def __reduce__(self) -> Any:
        raise TypeError("a factorization cannot be copied or pickled; factor the equations where they are solved")

    @cached
    def _operator(self) -> _native.Operator:
        return _native.Operator(self._system.linear())

    def _solve(self, e: Array, options: Options, adjoint: bool) -> Array:
        if not self._factored:
            return e.astype(np.result_type(e, self._system.cycle.dtype))
        solved = self._factored.solve(e, options, adjoint)
        if solved.status and not self._factored.status:
            describe_cycle(solved.status, solved.finding, self._system.cycle.star).enforce()
        return solved.x

    def _solve_given(self, value: Stack, adjoint: bool, refine: bool, check: bool, progress: Progress) -> Any:
        e = self._system.read(value, "F" if adjoint else "E", of_unknowns=adjoint)
        with as_options(check=check and self._check, refine=refine, progress=progress) as options:
            x = self._solve(e, options, adjoint)
        return self._system.split(x, adjoint) if self._system.padding else x

    def _solve_plainly(self, e: Vector, adjoint: bool = False) -> Vector:
        return self._system.split(self._solve(self._system.join(e), UNCHECKED, adjoint), adjoint)

    def _read(self, X: Stack, E: Stack) -> tuple[Vector, Vector]:
        x, e = self._system.read(X, "X", of_unknowns=True), self._system.read(E, "E")
        return self._system.split(x), self._system.split(e, adjoint=True)

    def solve(self, E: Stack, *, refine: bool = False, check: bool = True, progress: Progress = None) -> Any:
        """Solve for new right-hand sides. The options are those of `solve`."""
        return self._solve_given(E, False, refine, check, progress)

    def solve_adjoint(self, F: Stack, *, refine: bool = False, check: bool = True, progress: Progress = None) -> Any:
        """Solve with the adjoint operator, for the inner product ``Re sum trace(X_k^H Y_k)``."""
        return self._solve_given(F, True, refine, check, progress)

    def rcond(self) -> float:
        """Estimate the reciprocal 2-norm condition number of the system as written."""
        return estimate_rcond(self._operator, self._solve_plainly, lambda f: self._solve_plainly(f, adjoint=True))

    def residual(self, X: Stack, E: Stack) -> float:
        """The relative residual of X, as defined for `Solution.residual`."""
        return self._operator.residual(*self._read(X, E))

    def forward_error(self, X: Stack, E: Stack) -> float:
        """Estimate the relative error of X in the Frobenius norm, from above."""
        x, e = self._read(X, E)
        if not self._factored:
            return 0.0
        solved = self._factored.solve(self._system.join(e), Options(check=False, estimate=True))
        return estimate_error(x, self._system.split(solved.x), solved.error)

    def __repr__(self) -> str:
        r, m, n = self._system.cycle.shape
        unknowns = f"unknowns up to {m}x{n}" if self._system.padding else f"{m}x{n} unknowns"
        return f"<PeriodicFactorization: period {r}, {unknowns}, star={NAMES[self._system.cycle.star]!r}>"


def factor_periodic(
    A: Coefficients,
    B: Coefficients,
    C: Coefficients,
    D: Coefficients,
    star: str | None = None,
    *,
    triangular: bool = False,
    schur: str = "auto",
    check: bool = True,
    progress: Progress = None,
) -> PeriodicFactorization:
    """Factor the operator ``A_k X_k B_k - C_k X_{k+1} D_k`` of `solve_periodic`, for many right-hand sides.

    Parameters
    ----------
    A, B, C, D, star
        As for `solve_periodic`. One of A and C, and one of B and D, must be given.
    triangular, schur, check, progress
        As for `solve_periodic`.

    Returns
    -------
    PeriodicFactorization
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
    factor : For typed equations.

    Notes
    -----
    The periodic Schur forms are kept, so each solve costs only the back substitution of `solve_periodic`.

    Examples
    --------
    >>> factored = factor_periodic([[[3.0]]], None, [[[-1.0]]], None, star="T")
    >>> factored.solve([[[8.0]]])
    array([[[2.]]])
    """
    with as_options(schur, check, progress=progress) as options:
        system, _ = as_periodic_system((A, B, C, D), star, triangular)
        cycle = system.cycle
        a, b, c, d = (None if stack is None else stack.copy() for stack in (cycle.a, cycle.b, cycle.c, cycle.d))
        return PeriodicFactorization(system._replace(cycle=cycle._replace(a=a, b=b, c=c, d=d)), options)
