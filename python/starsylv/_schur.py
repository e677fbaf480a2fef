"""The periodic Schur form of a formal matrix product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native, _slicot
from ._scaled import ScaledEigenvalues, list_values
from ._stars import Array
from ._validation import COMPLEX, REAL, as_stack, check_engine, check_finite_stack

_SIGNS = frozenset((1, -1))
_INT = np.dtype(np.intc)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class PeriodicSchur:
    """The result of `periodic_schur`.

    Attributes
    ----------
    T, Z : (K, n, n) ndarray
        ``Z[k].H @ F[k] @ Z[k+1] == T[k]`` for sign +1 and ``Z[k+1].H @ F[k] @ Z[k] == T[k]`` for sign -1,
        with ``Z[K] = Z[0]``. In a real form, the first factor with sign +1 (the last factor, if there is none)
        has a 2 x 2 diagonal block for each pair of complex eigenvalues. All others are upper triangular.
    signs : (K,) ndarray
    """

    T: Array
    Z: Array
    signs: Array

    def __init__(self, T: Array, Z: Array, signs: Array) -> None:
        fields = self.__dict__  # twice as fast as the dataclass's own way past the freeze, which counts at n = 4
        fields["T"], fields["Z"], fields["signs"] = T, Z, signs

    @cached_property
    def scaled_eigenvalues(self) -> ScaledEigenvalues:
        """The eigenvalues in the order of the diagonal, in a form that cannot overflow."""
        return _native.eigenvalues(np.ascontiguousarray(self.T.mT), self.signs)

    @property
    def eigenvalues(self) -> Array:
        """The same as complex doubles: inf if infinite or too large, NaN for 0/0."""
        return self.scaled_eigenvalues.values

    def reorder(self, select: ArrayLike | Callable[[complex], Any]) -> PeriodicSchur:
        """Return a new form with the selected eigenvalues first, in their present order.

        Parameters
        ----------
        select : boolean mask, integer indices, or function of one eigenvalue
            In a real form, selecting one eigenvalue of a conjugate pair selects both.

        Raises
        ------
        numpy.linalg.LinAlgError
            If a swap would not be backward stable.
        """
        n = self.T.shape[1]
        chosen = np.asarray([bool(select(value)) for value in self.eigenvalues] if callable(select) else select)
        if chosen.dtype.kind != "b":
            chosen = _mask_of_indices(chosen, n)
        if chosen.shape != (n,):
            raise ValueError(
                f"select must have one entry for each of the {n} eigenvalues, but has shape {chosen.shape}"
            )
        t, z = (a.mT.copy() for a in (self.T, self.Z))
        _native.reorder(t, z, self.signs, chosen)
        return PeriodicSchur(t.mT, z.mT, self.signs)

    def __repr__(self) -> str:
        count, n, _ = self.T.shape
        field = "complex" if self.T.dtype.kind == "c" else "real"
        return (
            f"<PeriodicSchur: {count} {field} factors of order {n}; eigenvalues {list_values(self.scaled_eigenvalues)}>"
        )


def _mask_of_indices(indices: Array, n: int) -> Array:
    if indices.size and (indices.dtype.kind not in "iu" or indices.ndim != 1):
        raise TypeError("select must be a boolean mask, a list of indices or a function")
    if indices.size and not -n <= indices.min() <= indices.max() < n:
        raise ValueError(f"select has an index outside the {n} eigenvalues")
    mask = np.zeros(n, bool)
    mask[indices.astype(int)] = True
    if mask.sum() < indices.size:  # most likely a mask of zeros and ones
        raise ValueError("select repeats an index; a mask must have dtype bool")
    return mask


def _name_factor(k: int) -> str:
    return f"factors[{k}]"


def _as_signs(signs: ArrayLike | None, count: int) -> Array:
    if signs is None:
        return np.ones(count, _INT)
    given = np.asarray(signs)
    if given.shape != (count,):
        raise ValueError(f"signs must have one entry for each of the {count} factors, but has shape {given.shape}")
    if given.dtype.kind not in "if" or not _SIGNS.issuperset(given.tolist()):
        raise ValueError(f"signs must all be +1 or -1, not {given}")
    return given.astype(_INT)


def periodic_schur(
    factors: ArrayLike | Sequence[ArrayLike],
    signs: ArrayLike | None = None,
    *,
    output: str | None = None,
    schur: str = "auto",
) -> PeriodicSchur:
    """Compute the periodic Schur form of ``F_1^{s_1} ... F_K^{s_K}``, without forming a product or an inverse.

    Parameters
    ----------
    factors : (K, n, n) array or list of matrices
        Any of them may be singular.
    signs : K values +1 or -1, optional
        All +1 by default.
    output : {None, "real", "complex"}
        By default, real factors give a real form.
    schur : {"auto", "native", "slicot"}
        "auto" is "native". "slicot" (MB03BZ) gives complex forms only.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the iteration does not converge.

    Examples
    --------
    >>> form = periodic_schur([[[2, 1], [1, 2]], [[2, 0], [0, 2]]], signs=[1, -1])
    >>> np.sort(form.eigenvalues.real).round(12)
    array([0.5, 1.5])
    """
    check_engine(schur)
    if type(factors) is np.ndarray and factors.dtype is REAL and factors.ndim == 3 and output is None:
        count, m, n = factors.shape
        # For a tiny product the general path takes as long as the arithmetic. It still explains every failure.
        if 0 < n == m <= 16 and 0 < count <= 16 and schur != "slicot":
            t, z, exponents = factors.mT.copy(), np.empty((count, n, n)), _as_signs(signs, count)
            if _native.try_decompose_real(n, count, t, z, exponents):
                return PeriodicSchur(t.mT, z.mT, exponents)
    if output not in (None, "real", "complex"):
        raise ValueError(f"output must be None, 'real' or 'complex', not {output!r}")
    stack = as_stack(factors, "factors", _name_factor, square=True)
    exponents = _as_signs(signs, len(stack))
    is_complex = stack.dtype.kind == "c" or output == "complex" or schur == "slicot"
    if is_complex and output == "real":
        raise ValueError("output='real' needs real factors and the native engine")
    t = stack.mT.astype(COMPLEX if is_complex else REAL, order="C")
    try:
        t, z = (_slicot.decompose if schur == "slicot" else _native.decompose)(t, exponents)
    except ValueError:  # Fortran refuses a NaN or an Inf without saying where it is
        check_finite_stack(stack.astype(t.dtype), _name_factor)
        raise
    return PeriodicSchur(t.mT, z.mT, exponents)
