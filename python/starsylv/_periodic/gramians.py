"""Triangular factors of Gramians, by Hammarling's method."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _native
from .._errors import ILL_CONDITIONED, UNSTABLE
from .._labels import check_labels, members
from .._options import Options, Progress, are_default, as_options
from .._stars import Array
from .._validation import (
    COMPLEX,
    REAL,
    as_double,
    as_matrix,
    as_numeric,
    as_stack,
    check_finite,
    for_all_steps,
    is_one_matrix,
    stack_member,
)
from .padding import padded_stack, varying_orders
from .stacks import Coefficients, as_matrices
from .words import PENCIL, Verdict, certain_digits, instability


def _factors(a: Array, b: Array, e: Array | None, discrete: bool, subject: str, options: Options) -> Array:
    dtype = COMPLEX if any(stack is not None and stack.dtype.kind == "c" for stack in (a, b, e)) else REAL
    with options:
        if not a.size:
            return np.empty(a.shape, dtype)
        factors, status, finding = _native.gramian_factors(a, b, e, discrete, dtype, options)
        _enforce(status, finding, discrete, subject)
    return factors


def _enforce(status: int, finding: _native.Finding, discrete: bool, subject: str) -> None:
    if status == UNSTABLE:
        raise instability(finding, discrete, subject)
    if status == ILL_CONDITIONED:
        Verdict(status, f"the Gramian is ill-conditioned, and {certain_digits(finding.error)}").enforce()


def _as_columns(value: ArrayLike, name: str) -> Array:
    b = as_numeric(value, name)
    return check_finite(as_matrix(b[:, None] if b.ndim == 1 else b, name), name)


def lyapunov_factor(
    A: ArrayLike,
    B: ArrayLike,
    E: ArrayLike | None = None,
    *,
    discrete: bool = False,
    check: bool = True,
    progress: Progress = None,
) -> Array:
    """Return the lower triangular L with ``X = L L^H``, where ``A X E^H + E X A^H + B B^H = 0``.

    It is found without forming X or B B^H, so its singular values are meaningful down to eps times the largest.

    Parameters
    ----------
    A, E : (n, n) arrays
        E is the identity by default.
    B : (n, p) array
        Any p will do, and the pair need not be controllable.
    discrete : bool
        Solve ``A X A^H - E X E^H + B B^H = 0`` instead.
    check, progress
        As for `solve`. Without the check, an eigenvalue that is computed as unstable still raises.

    Returns
    -------
    L : (n, n) ndarray
        Lower triangular, and real if the data are.

    Raises
    ------
    StabilityError
        If the system is unstable, or rounding its entries could make it so, or E is singular.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    periodic_lyapunov_factor : For a periodic system.
    solve_continuous_lyapunov : For X itself, and any right-hand side.

    Notes
    -----
    The method is a blocked form of Hammarling's (1982), and with E, of Penzl's (1998).

    Examples
    --------
    >>> lyapunov_factor([[-2.0]], [[6.0]])
    array([[3.]])
    """
    if (
        E is None
        and are_default(check, False, progress)
        and (found := _native.factor_plain_gramian(A, B, bool(discrete)))
    ):
        if found[2]:
            _enforce(found[1], found[2], bool(discrete), "A")
        return found[0]
    a = check_finite(as_matrix(A, "A", square=True), "A")
    e = None if E is None else check_finite(as_matrix(E, "E", square=True), "E")
    if e is not None and e.shape != a.shape:
        raise ValueError(f"E has shape {e.shape}, but A has shape {a.shape}")
    b, subject = _as_columns(B, "B"), "A" if e is None else PENCIL
    if len(b) != len(a):
        raise ValueError(f"B has shape {b.shape}, but must have {len(a)} rows, as A has")
    check_labels(("A", A, "ij"), ("B", B, "ik"), ("E", E, "ij"))
    options = as_options(check=check, progress=progress)
    factor: Array = _factors(a[None], b[None], None if e is None else e[None], bool(discrete), subject, options)[0]
    return factor


def _with_columns(A: Any, B: Any) -> Any:
    """A list with a vector for each step is a list of columns, and not the rows of one matrix."""
    if not (isinstance(B, (list, tuple)) and is_one_matrix(B)) or is_one_matrix(A):
        return B
    if A is not None and (
        len(A) != len(B) or any(a is not None and len(a) != len(b) for a, b in zip(A, B, strict=True))
    ):
        return B
    return [_as_columns(b, stack_member("B")(k)) for k, b in enumerate(B)]


def _as_period(A: Coefficients, B: Coefficients) -> tuple[Array, Array, list[int]]:
    """The stacks, padded with zeros, and the order of each X_k."""
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):  # a long period is not taken apart
        a, b = (
            as_double(as_stack(x, name, stack_member(name), square=name == "A")) for name, x in (("A", A), ("B", B))
        )
        if a.shape[:2] == b.shape[:2] and np.isfinite(a).all() and np.isfinite(b).all():
            return a, b, [a.shape[1]]
    given_steps = None if A is None else as_matrices(A, "A")
    if isinstance(B, (list, tuple)):
        B = [None if b is None else _as_columns(b, stack_member("B")(k)) for k, b in enumerate(B)]
    given_inputs = None if B is None else as_matrices(B, "B")
    r = len(given_steps or given_inputs or ())
    if not r:
        raise ValueError("A must hold at least one matrix")
    identities: list[Array | None] = [None] * r
    steps, inputs = (identities if found is None else found for found in (given_steps, given_inputs))
    if len(inputs) != r:
        raise ValueError(f"B must have {r} matrices, as A has, but has {len(inputs)}")
    orders = varying_orders(steps, {"B": inputs})
    n = max(orders)
    blocks = [
        [np.eye(orders[(k + 1) % r]) if a is None else a for k, a in enumerate(found)] for found in (steps, inputs)
    ]
    return padded_stack(blocks[0], (n, n)), padded_stack(blocks[1], (n, max(b.shape[1] for b in blocks[1]))), orders


def periodic_lyapunov_factor(A: Coefficients, B: Coefficients, *, check: bool = True, progress: Progress = None) -> Any:
    """Return the lower triangular L_k with ``X_k = L_k L_k^H``, where ``X_{k+1} = A_k X_k A_k^H + B_k B_k^H``.

    This runs forward in time, while `periodic_schur` lists its factors as a product: the monodromy matrix is
    ``periodic_schur(A[::-1])``. The observability Gramians ``Y_k = A_k^H Y_{k+1} A_k + C_k^H C_k`` run backward. For
    real stacks their factors are ``np.roll(periodic_lyapunov_factor(A[::-1].mT, C[::-1].mT)[::-1], 1, axis=0)``.

    Parameters
    ----------
    A, B : (r, n, n) and (r, n, p) arrays, or lists of matrices
        None is the identity and one matrix serves all steps, as for `solve_periodic`.
        In a list, the A_k may be rectangular, for an order that varies
        along the period, and the B_k may differ in their numbers of columns.
    check, progress
        As for `lyapunov_factor`.

    Returns
    -------
    L : (r, n, n) ndarray, or a list of matrices if the order varies

    Raises
    ------
    StabilityError
        If the system is unstable, or rounding its entries could make it so.

    Warns
    -----
    LinAlgWarning
        If fewer than four digits are certain.

    See Also
    --------
    lyapunov_factor : For a system that does not vary.

    Notes
    -----
    The method is Hammarling's, as Varga (1997) extends it to periodic systems.

    Examples
    --------
    >>> periodic_lyapunov_factor([[[0.0]], [[2.0]]], [[[2.0]], [[3.0]]])
    array([[[5.]],
    <BLANKLINE>
           [[2.]]])
    """
    A, B = for_all_steps((A, _with_columns(A, B)), "AB")
    a, b, orders = _as_period(A, B)
    if isinstance(A, (list, tuple)) or isinstance(B, (list, tuple)):
        r = len(orders)
        check_labels(
            *((f"A[{k}]", step, ((k + 1) % r, k)) for k, step in enumerate(members(A, r))),
            *((f"B[{k}]", given, ((k + 1) % r, (k, "inputs"))) for k, given in enumerate(members(B, r))),
        )
    options = as_options(check=check, progress=progress)
    factors = _factors(a, b, None, True, "the product of the A_k over one period", options)
    return factors if min(orders) == max(orders) else [f[:n, :n].copy() for f, n in zip(factors, orders, strict=True)]
