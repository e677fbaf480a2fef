"""Triangular factors of Gramians, by Hammarling's method."""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from .. import _native
from .._errors import ILL_CONDITIONED, UNSTABLE
from .._options import Options, Progress, as_options
from .._scaled import format_value
from .._stars import Array
from .._validation import (
    COMPLEX,
    REAL,
    as_double,
    as_matrix,
    as_numeric,
    as_stack,
    check_finite,
    check_finite_stack,
    stack_member,
)
from .stacks import Stack
from .words import BEYOND, Verdict, certain_digits

_PENCIL = "the pencil (A, E)"


def _explain_instability(finding: _native.Finding, discrete: bool, subject: str) -> str:
    if (finding.pair.beta[0] == 0) and subject == _PENCIL:
        return "E is singular to working precision, so the equation has no unique solution"
    claim = "unstable, or within rounding of it" + f", {BEYOND}" * (not finding.has_witness)
    region = "inside the unit circle" if discrete else "in the left half-plane"
    value = format_value(finding.pair, 0)
    return f"the system is {claim}: {subject} has the eigenvalue {value}, which is not safely {region}"


def _factors(a: Array, b: Array, e: Array | None, discrete: bool, subject: str, options: Options) -> Array:
    dtype = COMPLEX if any(stack is not None and stack.dtype.kind == "c" for stack in (a, b, e)) else REAL
    with options:
        if not a.size:
            return np.empty(a.shape, dtype)
        factors, status, finding = _native.gramian_factors(a, b, e, discrete, dtype, options)
        if status == UNSTABLE:
            raise LinAlgError(_explain_instability(finding, discrete, subject))
    if status == ILL_CONDITIONED:
        Verdict(status, f"the Gramian is ill-conditioned, and {certain_digits(finding.error)}").enforce()
    return factors


def _as_inputs(value: ArrayLike, name: str, n: int) -> Array:
    b = as_numeric(value, name)
    b = check_finite(as_matrix(b[:, None] if b.ndim == 1 else b, name), name)
    if len(b) != n:
        raise ValueError(f"{name} has shape {b.shape}, but must have {n} rows, as A has")
    return b


def lyapunov_factor(
    A: ArrayLike, B: ArrayLike, E: ArrayLike | None = None, *, discrete: bool = False, check: bool = True, progress: Progress = None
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

    Raises
    ------
    numpy.linalg.LinAlgError
        If the system is unstable, or rounding its entries could make it so, or E is singular.

    Examples
    --------
    >>> lyapunov_factor([[-2.0]], [[6.0]])
    array([[3.]])
    """
    a = check_finite(as_matrix(A, "A", square=True), "A")
    e = None if E is None else check_finite(as_matrix(E, "E", square=True), "E")
    if e is not None and e.shape != a.shape:
        raise ValueError(f"E has shape {e.shape}, but A has shape {a.shape}")
    b, subject = _as_inputs(B, "B", len(a)), "A" if e is None else _PENCIL
    options = as_options(check=check, progress=progress)
    factor: Array = _factors(a[None], b[None], None if e is None else e[None], bool(discrete), subject, options)[0]
    return factor


def periodic_lyapunov_factor(A: Stack, B: Stack, *, check: bool = True, progress: Progress = None) -> Array:
    """Return the lower triangular L_k with ``X_k = L_k L_k^H``, where ``X_{k+1} = A_k X_k A_k^H + B_k B_k^H``.

    A is an (r, n, n) array or a list of matrices, and B likewise; the B_k may differ in their numbers of columns.
    The result is an (r, n, n) array. See `lyapunov_factor`.

    Examples
    --------
    >>> periodic_lyapunov_factor([[[0.0]], [[2.0]]], [[[2.0]], [[3.0]]])
    array([[[5.]],
    <BLANKLINE>
           [[2.]]])
    """
    a, member = as_double(as_stack(A, "A", stack_member("A"), square=True)), stack_member("B")
    check_finite_stack(a, stack_member("A"))
    if isinstance(B, (list, tuple)):
        inputs = [_as_inputs(value, member(k), a.shape[1]) for k, value in enumerate(B)]
        width = max((b.shape[1] for b in inputs), default=0)
        B = [np.pad(b, ((0, 0), (0, width - b.shape[1]))) for b in inputs]
    b = as_double(as_stack(B, "B", member, square=False))
    check_finite_stack(b, member)
    if b.shape[:2] != a.shape[:2]:
        raise ValueError(f"B has shape {b.shape}, but must have {len(a)} matrices of {a.shape[1]} rows, as A has")
    return _factors(a, b, None, True, "the product of the A_k over one period", as_options(check=check, progress=progress))
