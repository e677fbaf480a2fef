"""Step 4 of the paper: an unknown that appears once is found by LU solves."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ._diagnosis import Verdict
from ._errors import ILL_CONDITIONED, ILL_CONDITIONED_BELOW, SINGULAR, out_of_range
from ._stars import CONJ, Array, T, starred
from ._terms import Product, Sized, sized, split_scalar

_SINGULAR_BELOW = 4 * np.finfo(float).eps


class _Inverse:
    """Applies the inverse of a / 2**power, by an LU factorization with its rows and columns equilibrated."""

    def __init__(self, a: Array) -> None:
        values, powers = sized(a)
        self.power = int(powers[0])
        scaled = values[0]
        self._rows = self._reciprocals(abs(scaled).max(axis=1))[:, None]
        scaled *= self._rows
        self._columns = self._reciprocals(abs(scaled).max(axis=0))[:, None]
        scaled *= self._columns.T
        routines: Any = get_lapack_funcs(("getrf", "gecon", "getrs"), dtype=a.dtype)
        getrf, gecon, self._getrs = routines
        self._lu, self._pivots, info = getrf(scaled)
        self.rcond = 0.0 if info else float(gecon(self._lu, abs(scaled).sum(axis=0).max())[0])

    @staticmethod
    def _reciprocals(sizes: Array) -> Array:
        powers: Array = np.ldexp(1.0, np.minimum(-np.frexp(sizes)[1], 240))
        return powers

    def solve(self, b: Array, transposed: bool) -> Array:
        if b.dtype.kind == "c" and self._lu.dtype.kind != "c":
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        # SciPy's wrapper shifts the pivots in place while it runs, so threads must not share them.
        x: Array = self._getrs(self._lu, self._pivots.copy(), before * b, trans=int(transposed))[0] * after
        return x


class Perturbation(NamedTuple):
    """2**size times the outer product of two vectors: a stand-in for the error in an unknown, in units of eps."""

    column: Array
    row: Array
    size: float

    def starred(self, star: int) -> Perturbation:
        column, row = (self.row, self.column) if star & T else (self.column, self.row)
        return Perturbation(starred(column, star & CONJ), starred(row, star & CONJ), self.size)


class Eliminator:
    """Solves product(X) = Y for X. No dimension may be 0."""

    def __init__(self, product: Product) -> None:
        self._star = product.star
        self._left, self._right = (None if a is None else _Inverse(a) for a in (product.left, product.right))
        self._mantissa, self.power = split_scalar(product.scalar)
        self.rcond = 1.0 if product.scalar else 0.0
        for inverse in (self._left, self._right):
            if inverse:
                self.power += inverse.power
                self.rcond *= inverse.rcond

    def verdict(self, name: str, equation: int) -> Verdict:
        subject = f"{name} is determined by equation {equation + 1} alone"
        if not self._mantissa:
            return Verdict(SINGULAR, f"{subject}, where its scalar coefficient is zero: the system is singular")
        for side, inverse in (("left", self._left), ("right", self._right)):
            if inverse and not inverse.rcond > _SINGULAR_BELOW:
                return Verdict(
                    SINGULAR, f"{subject}, where its {side} coefficient is singular (rcond = {inverse.rcond:.1e})"
                )
        if self.rcond < ILL_CONDITIONED_BELOW:
            return Verdict(
                ILL_CONDITIONED, f"{subject}, where its coefficients are ill-conditioned (rcond = {self.rcond:.1e})"
            )
        return Verdict()

    def solve(self, y: Sized, name: str, adjoint: bool = False) -> Array:
        # The adjoint of Y -> L^-1 Y R^-1 is conj(L^-T conj(Y) R^-T).
        x = starred(y.values[0], self._star ^ CONJ) if adjoint else y.values[0]
        with np.errstate(over="ignore", invalid="ignore"):
            if self._left:
                x = self._left.solve(x, adjoint)
            if self._right:
                x = self._right.solve(x.T, not adjoint).T
            x = starred(x / self._mantissa, CONJ if adjoint else self._star)
        result = Sized(x[None], y.powers).restored(-self.power)
        if not np.isfinite(result).all() or (not result.any() and x.any()):
            raise out_of_range(name)
        return result

    def propagate(self, error: Perturbation, source: Product) -> Perturbation:
        """What an error in the unknown of the equation's other term does to X, in O(n^2)."""
        column, row, size = error.starred(source.star)
        mantissa, power = split_scalar(source.scalar)
        size += power - self.power + _log2(abs(mantissa / self._mantissa))
        vectors = []
        for v, a, inverse, on_right in (
            (column, source.left, self._left, False),
            (row, source.right, self._right, True),
        ):
            image = v
            if a is not None:  # einsum, since @ would wake NumPy's own BLAS threads
                image = np.einsum("ji,jk->ik" if on_right else "ij,jk->ik", a[0], image)
            top = abs(image).max()
            if not 0 < top < math.inf:
                return Perturbation(column, row, -math.inf).starred(self._star)
            image = inverse.solve(image / top, on_right) if inverse else image / top
            growth = abs(image).max()
            size += _log2(top) + _log2(growth)
            vectors.append(image / growth)
        return Perturbation(vectors[0], vectors[1], size).starred(self._star)


def _log2(x: float) -> float:
    return math.log2(x) if x else -math.inf
