"""SciPy's `schur`, `qz` and `ordqz`, with its arguments and conventions."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import at_index
from .._native import LapackForm
from .._stars import Array
from .._validation import COMPLEX, REAL, as_numeric, check_finite
from .form import explain_refused_swap

_WORDS = ("lhp", "rhp", "iuc", "ouc")
_SINGLE = {REAL: np.dtype(np.float32), COMPLEX: np.dtype(np.complex64)}


def _as_square(value: ArrayLike, name: str) -> Array:
    a = as_numeric(value, name)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, but has shape {a.shape}")
    return a


def _check_sort(sort: Any) -> None:
    if not (callable(sort) or (isinstance(sort, str) and sort in _WORDS)):
        raise ValueError(f"sort must be a function, 'lhp', 'rhp', 'iuc' or 'ouc', not {sort!r}")


def _decompose(
    given: tuple[Array, ...],
    names: str,
    output: str,
    single_codes: str,
    finish: Callable[[LapackForm], tuple[Any, ...]],
) -> tuple[Any, ...]:
    """`finish` makes the results from the form. They are rounded to single precision if all matrices have a dtype with
    one of the `single_codes`."""
    if output not in ("real", "complex", "r", "c"):
        raise ValueError(f"output must be 'real' or 'complex', not {output!r}")
    first, last = given[0], given[-1]
    if first.shape[-1] != last.shape[-1]:
        raise ValueError(f"A has shape {first.shape}, but B has shape {last.shape}")
    if first.ndim > 2 or last.ndim > 2:
        return _decompose_each(given, names, output, single_codes, finish)
    dtype = COMPLEX if output[0] == "c" or first.dtype.kind == "c" or last.dtype.kind == "c" else REAL
    try:
        form = LapackForm(given, dtype)
    except ValueError:
        for name, a in zip(names, given, strict=True):
            check_finite(a.astype(dtype), name)
        raise
    results = finish(form)
    if first.dtype.char in single_codes and last.dtype.char in single_codes:
        return tuple(a.astype(_SINGLE[a.dtype]) if isinstance(a, np.ndarray) else a for a in results)
    return results


def _decompose_each(given: tuple[Array, ...], *arguments: Any) -> tuple[Any, ...]:
    batch = np.broadcast_shapes(*(a.shape[:-2] for a in given))
    if 0 in batch:
        raise ValueError(f"the batch has the shape {batch}, but must not be empty")
    stacks, found = [np.broadcast_to(a, batch + a.shape[-2:]) for a in given], []
    for index in np.ndindex(batch):
        try:
            found.append(_decompose(tuple(stack[index] for stack in stacks), *arguments))
        except ValueError as error:
            error.args = (at_index(index, error),)
            raise
    return tuple(np.reshape(parts, batch + np.shape(parts[0])) for parts in zip(*found, strict=True))


def _reorder(form: LapackForm, selected: Array) -> None:
    try:
        form.reorder(selected)
    except np.linalg.LinAlgError:
        explain_refused_swap(form.factors, np.array([1, -1])[: len(form.factors)])
        raise


def _takes_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except (TypeError, ValueError):
        return False
    return True


def _matrix_form(form: LapackForm) -> tuple[Any, ...]:
    return form.factors[0], form.bases[0]


def _sorted_matrix_form(sort: Any, form: LapackForm) -> tuple[Any, ...]:
    values, is_real = form.alpha, form.factors.dtype == REAL
    if isinstance(sort, str):
        selected = values.real < 0 if sort.endswith("hp") else abs(values) <= 1
        selected = selected if sort in ("lhp", "iuc") else ~selected
    elif not is_real:
        selected = np.array([bool(sort(value)) for value in values.tolist()], bool)
    else:
        parts = 2 if _takes_two_arguments(sort) else 1
        selected = np.array([bool(sort(*(value.real, value.imag)[:parts])) for value in values.tolist()], bool)
        pairs = np.flatnonzero(values.imag > 0)
        selected[pairs] = selected[pairs + 1] = selected[pairs] | selected[pairs + 1]
    _reorder(form, selected)
    return *_matrix_form(form), int(selected.sum())


def _pencil_form(form: LapackForm) -> tuple[Any, ...]:
    t, z = form.factors, form.bases
    return t[0], t[1], z[0], z[1]


def _sorted_pencil_form(sort: Any, form: LapackForm) -> tuple[Any, ...]:
    alpha, beta = form.alpha, form.beta
    if sort in ("lhp", "rhp"):
        selected = (beta != 0) & (alpha.real < 0 if sort == "lhp" else alpha.real > 0)
    elif sort in ("iuc", "ouc"):
        selected = abs(alpha) < beta if sort == "iuc" else abs(alpha) > beta
    else:
        selected = np.asarray(sort(alpha.copy(), beta.astype(form.factors.dtype)), bool)
    if selected.shape != alpha.shape:
        raise ValueError(f"sort must return one value for each of the {len(alpha)} eigenvalues, not {selected.shape}")
    _reorder(form, selected)
    aa, bb, q, z = _pencil_form(form)
    return aa, bb, alpha, beta.astype(aa.dtype), q, z


def schur(
    a: ArrayLike,
    output: str = "real",
    lwork: int | None = None,
    overwrite_a: bool = False,
    sort: str | Callable[..., Any] | None = None,
    check_finite: bool = True,
) -> tuple[Any, ...]:
    """Compute the Schur form ``a = Z T Z^H``, like `scipy.linalg.schur`.

    Parameters
    ----------
    a : (..., n, n) array_like
        Leading dimensions are batch dimensions.
    output : {"real", "complex"}
        The form of a real matrix. A 2 x 2 block of a real form has equal diagonal entries.
    lwork, overwrite_a, check_finite
        Accepted, and without effect: a is never changed, and always checked.
    sort : {"lhp", "rhp", "iuc", "ouc"} or function, optional
        The eigenvalues that come first. A function gets one eigenvalue, or for a real form its real and imaginary
        parts. A border belongs to "rhp" and to "iuc".

    Returns
    -------
    T, Z : (..., n, n) ndarray
        In single precision if a is, though they are computed in double.
    sdim : int
        The number of selected eigenvalues, only if `sort` is given.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the iteration does not converge, or two eigenvalues cannot be swapped stably.

    See Also
    --------
    periodic_schur : For products, and with a check of tiny eigenvalues.

    Notes
    -----
    It is backward stable. The method is the multishift QR iteration with aggressive early deflation, of Braman, Byers
    and Mathias (2002).

    Examples
    --------
    >>> T, Z, count = schur([[0, 1], [2, 1]], sort="lhp")
    >>> T.diagonal().round(12), count
    (array([-1.,  2.]), 1)
    """
    if sort is not None:
        _check_sort(sort)
    finish = _matrix_form if sort is None else partial(_sorted_matrix_form, sort)
    return _decompose((_as_square(a, "a"),), "a", output, "?efF", finish)


def qz(
    A: ArrayLike,
    B: ArrayLike,
    output: str = "real",
    lwork: int | None = None,
    sort: None = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> tuple[Any, ...]:
    """Compute the generalized Schur form ``A = Q AA Z^H``, ``B = Q BB Z^H``, like `scipy.linalg.qz`.

    Parameters
    ----------
    A, B : (..., n, n) array_like
        Either may be singular. Leading dimensions are batch dimensions.
    output : {"real", "complex"}
        The form of a real pencil.
    lwork, overwrite_a, overwrite_b, check_finite
        Accepted, and without effect: A and B are never changed, and always checked.
    sort : None
        As in SciPy, anything else is an error. Use `ordqz`.

    Returns
    -------
    AA, BB, Q, Z : (..., n, n) ndarray
        The diagonal of BB is real and not negative. Beside a 2 x 2 block of AA, BB is diagonal.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the iteration does not converge.

    See Also
    --------
    ordqz : With selected eigenvalues first.
    periodic_schur : For products, and with a check of tiny eigenvalues.

    Notes
    -----
    It is backward stable. The method is the multishift QZ iteration of Kågström and Kressner (2006).

    Examples
    --------
    >>> AA, BB, Q, Z = qz([[6.0]], [[-2.0]])
    >>> AA, BB
    (array([[-6.]]), array([[2.]]))
    """
    if sort is not None:
        raise ValueError("sort must be None, as in SciPy: use ordqz")
    return _decompose((_as_square(A, "A"), _as_square(B, "B")), "AB", output, "?bBhHefF", _pencil_form)


def ordqz(
    A: ArrayLike,
    B: ArrayLike,
    sort: str | Callable[[Array, Array], Any] = "lhp",
    output: str = "real",
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> tuple[Any, ...]:
    """Compute ``A = Q AA Z^H``, ``B = Q BB Z^H`` with selected eigenvalues first, like `scipy.linalg.ordqz`.

    Parameters
    ----------
    A, B : (..., n, n) array_like
        Either may be singular. Leading dimensions are batch dimensions.
    sort : {"lhp", "rhp", "iuc", "ouc"} or function
        A function gets the arrays alpha and beta. No word selects a border or 0/0, and only "ouc" infinity.
    output : {"real", "complex"}
        The form of a real pencil.
    overwrite_a, overwrite_b, check_finite
        Accepted, and without effect: A and B are never changed, and always checked.

    Returns
    -------
    AA, BB : (..., n, n) ndarray
        As for `qz`.
    alpha, beta : (..., n) ndarray
        The eigenvalues are ``alpha / beta``.
    Q, Z : (..., n, n) ndarray
        The unitary bases.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the iteration does not converge, or two eigenvalues cannot be swapped stably. It is a ValueError too.

    See Also
    --------
    solve_quadratic : For the solution of a linear economic model, to full accuracy in any units.

    Notes
    -----
    It is backward stable. Blocks are swapped as by Granat, Kågström and Kressner (2007).

    Examples
    --------
    >>> _, _, alpha, beta, _, _ = ordqz([[3, 1], [0, 1]], [[1, 0], [0, 2]], sort="iuc")
    >>> (alpha / beta).real.round(12)
    array([0.5, 3. ])
    """
    _check_sort(sort)
    given = _as_square(A, "A"), _as_square(B, "B")
    return _decompose(given, "AB", output, "?bBhHefF", partial(_sorted_pencil_form, sort))
