"""The periodic Schur form of a formal matrix product."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning

from .. import _native
from .._caching import cached
from .._errors import warn
from .._labels import check_labels
from .._options import Progress, as_options
from .._scaled import ScaledEigenvalues, format_modulus, list_values
from .._stars import Array
from .._validation import COMPLEX, REAL, as_numeric, as_stack, check_finite_stack, refuse_masks
from . import slicot

Selection: TypeAlias = "ArrayLike | str | Callable[[complex], Any]"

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

    __module__ = "starsylv"

    T: Array
    Z: Array
    signs: Array

    def __init__(self, T: Array, Z: Array, signs: Array) -> None:
        fields = self.__dict__  # twice as fast as the dataclass's own way past the freeze, which counts at n = 4
        fields["T"], fields["Z"], fields["signs"] = T, Z, signs

    @cached
    def scaled_eigenvalues(self) -> ScaledEigenvalues:
        """The eigenvalues in the order of the diagonal, in a form that cannot overflow."""
        return _native.eigenvalues(self.T, self.signs)

    @property
    def eigenvalues(self) -> Array:
        """The same as complex doubles: inf if infinite or too large, NaN for 0/0."""
        return self.scaled_eigenvalues.values

    def reorder(self, select: Selection, *, progress: Progress = None) -> PeriodicSchur:
        """Return a new form with the selected eigenvalues first, in their present order.

        Parameters
        ----------
        select : boolean mask, integer indices, function of one eigenvalue, or {"lhp", "rhp", "iuc", "ouc"}
            The words are SciPy's: the left or right half-plane, inside or outside the unit circle.
            In a real form, selecting one eigenvalue of a conjugate pair selects both.

        Raises
        ------
        numpy.linalg.LinAlgError
            If a swap would not be backward stable.
        """
        chosen = self._as_mask(select)
        with as_options(progress=progress) as options:
            try:
                return PeriodicSchur(*_native.reorder(self.T, self.Z, self.signs, chosen, options.listener), self.signs)
            except np.linalg.LinAlgError:
                explain_refused_swap(self.T, self.signs)
                raise

    def eigenvectors(self, select: Selection | None = None) -> Array:
        """Return the eigenvectors at every point of the period: for a monodromy matrix, its Floquet vectors.

        Parameters
        ----------
        select : as for `reorder`, optional
            By default all. The columns are in the order of `eigenvalues`, and one of a pair may be taken alone.

        Returns
        -------
        V : (K, n, m) ndarray with unit columns
            ``F[k] @ V[k+1]`` is parallel to ``V[k]``, column by column; for the sign -1, ``F[k] @ V[k]`` is to
            ``V[k+1]``. It is real if the form and the selected eigenvalues are.

        Examples
        --------
        >>> V = periodic_schur([[[2.0, 1.0], [0.0, 3.0]]]).eigenvectors([1])
        >>> V[0].round(4)
        array([[0.7071],
               [0.7071]])
        """
        chosen = np.ones(self.T.shape[1], bool) if select is None else self._as_mask(select)
        v = _native.eigenvectors(self.T, self.Z, self.signs, chosen)
        if self.T.dtype.kind == "c":
            return v
        is_real = self.scaled_eigenvalues.alpha[chosen].imag == 0
        v[:, :, is_real] = _real_vectors(v[:, :, is_real])
        return v.real.copy() if is_real.all() else v

    def _as_mask(self, select: Selection) -> Array:
        n = self.T.shape[1]
        if isinstance(select, str):
            return _mask_of_region(self.scaled_eigenvalues, select)
        refuse_masks(select, "select")
        chosen = np.asarray([bool(select(value)) for value in self.eigenvalues] if callable(select) else select)
        if chosen.dtype.kind != "b":
            chosen = _mask_of_indices(chosen, n)
        if chosen.shape != (n,):
            raise ValueError(
                f"select must have one entry for each of the {n} eigenvalues, but has shape {chosen.shape}"
            )
        return chosen

    def __repr__(self) -> str:
        count, n, _ = self.T.shape
        field = "complex" if self.T.dtype.kind == "c" else "real"
        return (
            f"<PeriodicSchur: {count} {field} factors of order {n}; eigenvalues {list_values(self.scaled_eigenvalues)}>"
        )


def explain_refused_swap(t: Array, signs: Array) -> None:
    """Raise if a factor and an inverted one have a diagonal entry at rounding level in the same place."""
    rounding = 1000 * t.shape[1] * np.finfo(float).eps * abs(t).max(axis=(1, 2))[:, None]
    vanishes = abs(t.diagonal(axis1=1, axis2=2)) <= rounding
    if (vanishes[signs > 0].any(axis=0) & vanishes[signs < 0].any(axis=0)).any():
        raise np.linalg.LinAlgError(
            "reordering refused: the pencil or product is singular to working precision, so that its eigenvalues are "
            "not determined. One of them is 0/0"
        ) from None


def _mask_of_region(values: ScaledEigenvalues, word: str) -> Array:
    """As in `scipy.linalg.schur`, a border belongs to "rhp" and "iuc". As in `ordqz`, infinity is only in "ouc"."""
    is_finite, logs = values.beta != 0, values.log2_modulus
    moduli = np.where(abs(logs) < 1, abs(values.values), np.exp2(np.sign(logs)))
    regions: dict[str, Array] = {
        "lhp": is_finite & (values.alpha.real < 0),
        "rhp": is_finite & (values.alpha.real >= 0),
        "iuc": moduli <= 1,
        "ouc": moduli > 1,
    }
    if word not in regions:
        raise ValueError(f"select must be 'lhp', 'rhp', 'iuc' or 'ouc' if it is a word, not {word!r}")
    return regions[word]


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
    given = as_numeric(signs, "signs")
    if given.shape != (count,):
        raise ValueError(f"signs must have one entry for each of the {count} factors, but has shape {given.shape}")
    if given.dtype.kind == "b" or not _SIGNS.issuperset(given.tolist()):
        raise ValueError(f"signs must all be +1 or -1, not {given}")
    return given.real.astype(_INT)


def _read(factors: Any, signs: ArrayLike | None) -> tuple[Array, Array]:
    stack = as_stack(factors, "factors", _name_factor, square=True)
    count, exponents = len(stack), _as_signs(signs, len(stack))
    if isinstance(factors, (list, tuple)):
        keys = [(k, (k + 1) % count)[::sign] for k, sign in enumerate(exponents.tolist())]
        check_labels(*zip(map(_name_factor, range(count)), factors, keys, strict=True))
    return stack, exponents


@contextmanager
def _explained(stack: Array) -> Iterator[None]:
    """Fortran refuses a NaN or an Inf without saying where it is."""
    try:
        yield
    except ValueError:
        check_finite_stack(stack.astype(COMPLEX if stack.dtype.kind == "c" else REAL), _name_factor)
        raise


def _warn_of(order: int, is_refined: bool, doubt: _native.Doubt) -> None:
    low, high = (format_modulus(doubt.extremes, i) for i in (0, 1))
    sizes = f"of modulus {low}" if low == high else f"with moduli from {low} to {high}"
    remedy = "" if is_refined else "; refine=True repairs them, at a far higher cost"
    warn(f"{doubt.number} of the {order} multipliers, {sizes}, may have lost their digits{remedy}", LinAlgWarning)


def _real_vectors(v: Array) -> Array:
    """The vectors of real eigenvalues are found in complex arithmetic, and near a multiple one, rounding gives them
    large imaginary parts. Times any phase that is the same along the period, their real parts are eigenvectors too.
    So each is multiplied by the phase that leaves it the largest real part."""
    squares, turns = (v * v).sum(axis=1), np.exp(1j * np.pi * np.arange(16) / 16)
    shares = [(turn**2 * squares).real.min(axis=0) for turn in turns]
    real: Array = (v * turns[np.argmax(shares, axis=0)]).real
    real /= np.linalg.norm(real, axis=1, keepdims=True)
    return real


def periodic_schur(
    factors: ArrayLike | Sequence[ArrayLike],
    signs: ArrayLike | None = None,
    *,
    output: str | None = None,
    schur: str = "auto",
    progress: Progress = None,
    check: bool = True,
    refine: bool = False,
) -> PeriodicSchur:
    """Compute the periodic Schur form of ``F_1^{s_1} ... F_K^{s_K}``, without forming a product or an inverse.

    The factors are listed as in a product, so the last one acts first. For ``x_{k+1} = A_k x_k``, which runs forward in
    time as `periodic_lyapunov_factor` does, the monodromy matrix is ``periodic_schur(A[::-1])``.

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
    progress : True or function, optional
        As for `solve`.
    check : bool
        False gives the plain backward stable form, in which graded factors may lose their tiny eigenvalues.
    refine : bool
        Repair the eigenvalues that are in doubt, whatever that costs. By default it may cost a few seconds.

    Returns
    -------
    PeriodicSchur
        The triangular factors and the bases. It can be reordered, and gives eigenvalues and eigenvectors.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the iteration does not converge.

    Warns
    -----
    LinAlgWarning
        If eigenvalues are left in doubt. It counts them, and gives their sizes.

    See Also
    --------
    periodic_eigvals : For the eigenvalues alone.
    schur, qz : For one matrix or a pencil, with SciPy's conventions.

    Notes
    -----
    The method is the periodic QZ algorithm of Bojanczyk, Golub and Van Dooren (1992), blocked and with aggressive early
    deflation. It is backward stable in every factor.

    Examples
    --------
    >>> import numpy as np
    >>> form = periodic_schur([[[2, 1], [1, 2]], [[2, 0], [0, 2]]], signs=[1, -1])
    >>> np.sort(form.eigenvalues.real).round(12)
    array([0.5, 1.5])
    """
    if type(factors) is np.ndarray and factors.dtype is REAL and factors.ndim == 3 and output is None:
        count, m, n = factors.shape
        # For a tiny product the general path takes as long as the arithmetic. It still explains every failure.
        if 0 < n == m <= 16 and 0 < count <= 16 and schur == "auto" and progress is None and check:
            exponents = _as_signs(signs, count)
            if form := _native.decompose_small(factors, exponents):
                return PeriodicSchur(form[0], form[1], exponents)
    if output not in (None, "real", "complex"):
        raise ValueError(f"output must be None, 'real' or 'complex', not {output!r}")
    stack, exponents = _read(factors, signs)
    is_complex = stack.dtype.kind == "c" or output == "complex" or schur == "slicot"
    if is_complex and output == "real":
        raise ValueError("output='real' needs real factors and the native engine")
    with as_options(schur, check, refine, progress) as options, _explained(stack):
        if schur == "slicot":
            return PeriodicSchur(*slicot.decompose(stack.astype(COMPLEX), exponents), exponents)
        dtype = COMPLEX if is_complex else REAL
        return PeriodicSchur(
            *_native.decompose(stack, exponents, dtype, options, partial(_warn_of, stack.shape[1], refine)), exponents
        )


def periodic_eigvals(
    factors: ArrayLike | Sequence[ArrayLike],
    signs: ArrayLike | None = None,
    *,
    scaled: bool = False,
    progress: Progress = None,
    check: bool = True,
    refine: bool = False,
) -> Any:
    """Compute the eigenvalues of ``F_1^{s_1} ... F_K^{s_K}`` alone, after balancing.

    Parameters
    ----------
    factors, signs
        As for `periodic_schur`.
    scaled : bool
        Return numbers that cannot overflow.
    progress, check, refine
        As for `periodic_schur`.

    Returns
    -------
    (n,) complex ndarray, or with `scaled`, ScaledEigenvalues
        In no particular order. The array has inf for an eigenvalue that is infinite or too large, and NaN for 0/0.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the iteration does not converge.

    Warns
    -----
    LinAlgWarning
        If eigenvalues are left in doubt. It counts them, and gives their sizes.

    See Also
    --------
    periodic_schur : For the whole form.

    Notes
    -----
    The method is the periodic QZ algorithm of Bojanczyk, Golub and Van Dooren (1992).

    Examples
    --------
    >>> periodic_eigvals([[[0.5]]] * 3)
    array([0.125+0.j])
    >>> periodic_eigvals([[[0.5]]] * 5000, scaled=True).log2_modulus
    array([-5000.])
    """
    stack, exponents = _read(factors, signs)
    dtype = COMPLEX if stack.dtype.kind == "c" else REAL
    with as_options("auto", check, refine, progress) as options, _explained(stack):
        values = _native.product_eigenvalues(
            stack, exponents, dtype, options, partial(_warn_of, stack.shape[1], refine)
        )
    return values if scaled else values.values
