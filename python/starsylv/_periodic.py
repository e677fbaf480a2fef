"""Periodic systems given as stacks of matrices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native, _slicot
from ._accuracy import Operator, relative_residual
from ._diagnosis import Verdict, judge_cycle
from ._errors import raise_failure
from ._native import Cycle, FactoredCycle, Solved
from ._stars import NAMES, NONE, Array, T, parse_star
from ._terms import Product
from ._validation import COMPLEX, as_double, as_stack, check_engine, check_finite_stack, stack_member

Stack: TypeAlias = "ArrayLike | Sequence[ArrayLike]"
Coefficients: TypeAlias = "ArrayLike | Sequence[ArrayLike | None] | None"


def as_cycle(
    coefficients: tuple[Coefficients, ...], star: str | None, triangular: bool = False, e: Array | None = None
) -> Cycle:
    """Check the shapes. The entries are checked by Fortran, in the pass that scales them: see `explained`."""
    code = parse_star(star)
    # The period, the rows and the columns of the unknowns, each with the argument that fixed it.
    sizes = {} if e is None else {axis: (e.shape[axis], "E") for axis in range(3)}
    stacks: list[Array | None] = []
    for name, axis, value in zip("ABCD", (1, 2, 1, 2), coefficients, strict=True):
        stack, found = None, {}
        if isinstance(value, (list, tuple)) and value and all(a is None for a in value):
            found = {0: len(value)}
        elif value is not None:
            stack = as_stack(value, name, stack_member(name), square=True, identities=True)
            found = {0: len(stack), axis: stack.shape[1]}
        for key, length in found.items():
            expected, source = sizes.setdefault(key, (length, name))
            if length != expected and key == 0:
                raise ValueError(f"{name} has {length} matrices, but {source} has {expected}: one per equation")
            if length != expected:
                raise ValueError(
                    f"{stack_member(name)(0)} has shape {(length, length)}, but by the shape of {source} the "
                    f"unknowns have {expected} {'rows' if key == 1 else 'columns'}"
                )
        stacks.append(stack)
    if code & T and len(sizes) == 2 and 0 in sizes:
        sizes[1] = sizes[2] = sizes.get(1) or sizes[2]
    if len(sizes) < 3:
        raise ValueError("the shape of the unknowns is open: give A or C, and B or D, if only as identity matrices")
    shape = sizes[0][0], sizes[1][0], sizes[2][0]
    if code & T and shape[1] != shape[2]:
        raise ValueError(
            f"star={star!r} needs square unknowns, but {sizes[1][1]} and {sizes[2][1]} give shape {shape[1:]}"
        )
    a, b, c, d = (None if stack is None else as_double(stack) for stack in stacks)
    return Cycle(a, b, c, d, None, code, shape, bool(triangular))


def check_entries(cycle: Cycle, **others: Array) -> None:
    for name, stack in [*zip("ABCD", (cycle.a, cycle.b, cycle.c, cycle.d), strict=True), *others.items()]:
        if stack is None:
            continue
        check_finite_stack(stack, stack_member(name))
        if cycle.triangular and name in "ABCD":
            stray = np.argwhere(np.tril(stack, -1) if name in "AC" else np.triu(stack, 1))
            if len(stray):
                k, i, j = map(int, stray[0])
                raise ValueError(
                    f"{stack_member(name)(k)} must be {'upper' if name in 'AC' else 'lower'} triangular for "
                    f"triangular=True, but its entry {(i, j)} is {stack[k, i, j]}"
                )


@contextmanager
def explained(cycle: Cycle, **others: Array) -> Iterator[None]:
    """Turn Fortran's bare refusal of an entry into an error that names it."""
    try:
        yield
    except ValueError:
        try:
            check_entries(cycle, **others)
        except ValueError as precise:
            raise precise from None
        raise


def factor_cycle(cycle: Cycle, schur: str, precise: bool = False) -> FactoredCycle:
    return FactoredCycle(cycle, _slicot.decompose if schur == "slicot" and not cycle.triangular else None, precise)


def solve_cycle(cycle: Cycle, e: Array, schur: str = "auto") -> Solved:
    """In one call if possible. Real coefficients stay real beside a complex e, and are then factored first."""
    dtype = COMPLEX if e.dtype == COMPLEX else cycle.dtype
    if not cycle.triangular and (schur == "slicot" or dtype != cycle.dtype):
        return factor_cycle(cycle, schur).solve(e)
    solved = _native.solve(cycle, e, dtype)
    raise_failure(solved.status)
    return solved


def judge(status: int, report: Array, star: int) -> Verdict:
    return judge_cycle(status, _native.read_finding(report, star), star, "the periodic system") if status else Verdict()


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
) -> Array:
    """Solve ``A_k X_k B_k - C_k X_{k+1} D_k = E_k`` for k = 1..r, with ``X_{r+1} = star(X_1)``.

    Parameters
    ----------
    A, C : (r, m, m) array, list of matrices, or None
    B, D : (r, n, n) array, list of matrices, or None
        None is the identity, for all equations or, in a list, for one.
    E : (r, m, n) array or list of matrices
    star : {None, "T", "H", "conj"}
    triangular : bool
        A and C are upper and B and D lower triangular, so no Schur form is needed.
    schur : {"auto", "native", "slicot"}
        The engine for the periodic Schur forms. "auto" is "native".

    Returns
    -------
    X : (r, m, n) ndarray
        Real if all arguments are.

    Raises
    ------
    SingularSystemError
        If the system is singular to working precision. An ill-conditioned one gives a LinAlgWarning.
    SolutionRangeError
        If the solution is outside the floating-point range.

    Examples
    --------
    >>> solve_periodic([[[3.0]]], None, [[[-1.0]]], None, [[[8.0]]], star="T")   # 3 x + x^T = 8
    array([[[2.]]])
    """
    check_engine(schur)
    e = as_stack(E, "E", stack_member("E"), square=False)
    cycle = as_cycle((A, B, C, D), star, triangular, e)
    e = as_double(e)
    if e.size == 0:
        check_entries(cycle)
        return np.empty(e.shape, np.result_type(e, cycle.dtype))
    with explained(cycle, E=e):
        x, status, report = solve_cycle(cycle, e, schur)
        judge(status, report, cycle.star).enforce()
    return x


class PeriodicFactorization:
    """The result of `factor_periodic`. Its methods take and return (r, m, n) stacks."""

    def __init__(self, cycle: Cycle, schur: str) -> None:
        self._cycle = cycle
        self._products = [
            (Product(1.0, cycle.a, 0, NONE, cycle.b), Product(-1.0, cycle.c, 0, cycle.star, cycle.d, advanced=True))
        ]
        self._factored = None
        check_entries(cycle)
        if all(cycle.shape):
            self._factored = factor_cycle(cycle, schur)
            judge(self._factored.status, self._factored.report, cycle.star).enforce()

    def _as_stack(self, value: Stack, name: str) -> Array:
        stack = as_stack(value, name, stack_member(name), square=False)
        if stack.shape != self._cycle.shape:
            raise ValueError(f"{name} has shape {stack.shape}, but the system needs {self._cycle.shape}")
        stack = as_double(stack)
        check_finite_stack(stack, stack_member(name))
        return stack

    def _solve(self, e: Array, adjoint: bool, warn: bool = False) -> Array:
        if not self._factored:
            return e.astype(np.result_type(e, self._cycle.dtype))
        x, status, report = self._factored.solve(e, adjoint)
        if warn and not self._factored.status:
            judge(status, report, self._cycle.star).enforce()
        return x

    def _operator(self) -> Operator:
        shapes = [self._cycle.shape]
        return Operator(
            self._products, shapes, shapes, lambda e: [self._solve(e[0], False)], lambda f: [self._solve(f[0], True)]
        )

    def solve(self, E: Stack, *, refine: bool = False) -> Array:
        """Solve for new right-hand sides, with iterative refinement if `refine`."""
        e = self._as_stack(E, "E")
        x = self._solve(e, False, warn=True)
        return self._operator().refine([x], [e])[0] if refine else x

    def solve_adjoint(self, F: Stack) -> Array:
        """Solve with the adjoint operator, for the inner product ``Re sum trace(X_k^H Y_k)``."""
        return self._solve(self._as_stack(F, "F"), True, warn=True)

    def rcond(self) -> float:
        """Estimate the reciprocal 2-norm condition number of the system as written."""
        return self._operator().rcond()

    def residual(self, X: Stack, E: Stack) -> float:
        """The relative residual of X, as defined for `Solution.residual`."""
        return relative_residual(self._products, [self._as_stack(X, "X")], [self._as_stack(E, "E")])

    def forward_error(self, X: Stack, E: Stack) -> float:
        """Estimate the relative error of X in the Frobenius norm, from above."""
        return self._operator().forward_error([self._as_stack(X, "X")], [self._as_stack(E, "E")])

    def __repr__(self) -> str:
        r, m, n = self._cycle.shape
        return f"<PeriodicFactorization: period {r}, {m}x{n} unknowns, star={NAMES[self._cycle.star]!r}>"


def factor_periodic(
    A: Coefficients,
    B: Coefficients,
    C: Coefficients,
    D: Coefficients,
    star: str | None = None,
    *,
    triangular: bool = False,
    schur: str = "auto",
) -> PeriodicFactorization:
    """Factor the system of `solve_periodic`, for many right-hand sides. It raises and warns as that does.

    Examples
    --------
    >>> factored = factor_periodic([[[3.0]]], None, [[[-1.0]]], None, star="T")
    >>> factored.solve([[[8.0]]])
    array([[[2.]]])
    """
    check_engine(schur)
    cycle = as_cycle((A, B, C, D), star, triangular)
    a, b, c, d = (None if stack is None else stack.copy() for stack in (cycle.a, cycle.b, cycle.c, cycle.d))
    return PeriodicFactorization(cycle._replace(a=a, b=b, c=c, d=d), schur)
