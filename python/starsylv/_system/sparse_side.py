"""A X B + M X H = E with large sparse A and M, and small B and H (Benner, Koehler and Saak).

Only the small side takes a Schur form. Each column of the transformed X then solves (b A + h M) x = f, where b and h
are on the diagonals. That takes one sparse LU for each real eigenvalue, and one for each conjugate pair.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .. import _native
from .._options import Options
from .._sparse import MAX_DENSE_ENTRIES, as_dense, as_sparse, is_sparse
from .._stars import NONE, Array, H, T, starred
from .._terms import Summand, Vector
from .block import EPS, TINY, Block, Part
from .kronecker import equation_powers
from .sized import restored, sized, split_scalar
from .sparse_lu import Keeper, SparseInverse, typical_bandwidth

_PENCIL, _MATRIX = np.array([1, -1], np.intc), np.array([1], np.intc)


class _Form(NamedTuple):
    """The two small coefficients are rows @ t[i] @ columns^H, with t upper triangular but for 2 x 2 blocks."""

    t: Array
    rows: Array
    columns: Array


def _schur_form(small: Array, dtype: Any) -> _Form:
    """A multiple of the identity stays one."""
    eye = np.eye(small.shape[1])
    for plain in (1, 0):
        if np.array_equal(small[plain], small[plain, 0, 0] * eye):
            t, z = _native.decompose(small[1 - plain, None], _MATRIX, dtype)
            return _Form(np.array([t[0], small[1]] if plain else [small[0], t[0]]), z[0], z[0])
    t, z = _native.decompose(small, _PENCIL, dtype)
    return _Form(t, z[0], z[1])


class _Shifted(NamedTuple):
    """The inverse of factor times a matrix that has been factored, or times its conjugate."""

    inverse: SparseInverse
    factor: complex
    is_conjugated: bool

    def solve(self, f: Array, adjoint: bool) -> Array:
        conjugates = self.is_conjugated != adjoint
        x = self.inverse.solve(f.conj() if conjugates else f, adjoint)
        factor = self.factor.conjugate() if adjoint else self.factor
        return np.asarray((x.conj() if conjugates else x) * (2.0**-self.inverse.power / factor))


def _are_near(a: Array, b: Array) -> bool:
    """The imaginary parts must also be near beside their own size, since they may be a complex step."""
    return bool(((abs(a - b) <= 16 * EPS * abs(b)) & (abs(a.imag - b.imag) <= 1024 * EPS * abs(b.imag))).all())


class _Pencil:
    """The large side, and its factorizations at the shifts asked for so far."""

    def __init__(self, matrices: list[Any], name: object) -> None:
        self.matrices, self._name, self._keeper = matrices, name, Keeper()
        self.adjoints = [starred(a, H) for a in matrices]
        self._is_real = all(a.dtype.kind != "c" for a in matrices)
        self._known: list[tuple[Array, SparseInverse]] = []

    def at(self, weights: Array) -> _Shifted:
        factor = weights[np.argmax(abs(weights))].item() or 1.0
        own = weights / factor
        for known, inverse in self._known:
            for is_conjugated in (False, True)[: 1 + self._is_real]:
                if _are_near(known.conj() if is_conjugated else known, own):
                    return _Shifted(inverse, factor, is_conjugated)
        own = own if own.imag.any() else own.real
        shifted = own[0] * self.matrices[0] + own[1] * self.matrices[1]
        self._known.append((own, SparseInverse(shifted, self._keeper, self._name)))
        return _Shifted(self._known[-1][1], factor, False)


class _Substitution:
    """Solves for one Schur form. A 2 x 2 block of a real form is solved through a complex form of its own."""

    def __init__(self, pencil: _Pencil, form: _Form, hear: Callable[[float], None]) -> None:
        self._pencil, self._form = pencil, form
        self._steps: list[tuple[slice, _Shifted | _Substitution]] = []
        first, order = 0, form.t.shape[1]
        while first < order:
            hear(first / order)
            own = slice(first, first + 1 + bool(form.t[:, first + 1 : first + 2, first].any()))
            if own.stop == first + 1:
                self._steps.append((own, pencil.at(form.t[:, first, first])))
            else:
                self._steps.append(
                    (own, _Substitution(pencil, _schur_form(form.t[:, own, own], complex), lambda _: None))
                )
            first = own.stop

    def solve(self, e: Array, adjoint: bool) -> Array:
        """The rows of e and of the result are the columns of E and of X."""
        t, rows, columns = self._form
        y = (rows if adjoint else columns).T @ e
        weights = t.conj() if adjoint else t.mT
        matrices = self._pencil.adjoints if adjoint else self._pencil.matrices
        for own, step in reversed(self._steps) if adjoint else self._steps:
            done = slice(own.stop, None) if adjoint else slice(own.start)
            f = y[own]
            for a, coupling in zip(matrices, weights[:, own, done], strict=True):
                if coupling.any():
                    f = f - (a @ (coupling @ y[done]).T).T
            found = step.solve(f.T, adjoint).T if isinstance(step, _Shifted) else step.solve(f, adjoint)
            y[own] = found if y.dtype.kind == "c" else found.real
        x: Array = (columns if adjoint else rows).conj() @ y
        return x


class SparseSideBlock(Block):
    method = "sparse-dense"

    @classmethod
    def find(cls, part: Part, options: Options) -> SparseSideBlock | None:
        """None unless the part is one such equation, or its transpose, and a dense Schur form would cost more. X may
        have a star, if it is the same in both terms."""
        terms, unknown_shapes, equation_shapes = part.linear
        if len(terms) > 1 or len(unknown_shapes) > 1 or len(terms[0]) > 2:
            return None
        if not all(term.is_square and term.star == terms[0][0].star for term in terms[0]):
            return None
        turn = NONE if equation_shapes[0][0] >= equation_shapes[0][1] else T
        pair = [term.starred(turn) for term in terms[0]]
        order, width = max(unknown_shapes[0]), min(unknown_shapes[0])
        if not all(term.left is None or is_sparse(term.left) for term in pair):
            return None
        if order**2 <= MAX_DENSE_ENTRIES:
            band = typical_bandwidth(sum(abs(as_sparse(term.left, order)) for term in pair))
            if 3 * width * band**2 > order**2:
                return None
        return cls(part, pair, turn, options)

    def __init__(self, part: Part, pair: list[Summand], turn: int, options: Options) -> None:
        super().__init__(part)
        order, width = sorted(part.linear.unknown_shapes[0], reverse=True)
        self._turn, (self._power,) = turn, equation_powers(part.linear)
        self._star = pair[0].star
        self._is_real = not part.linear.is_complex
        large, small = [as_sparse(None, order)] * 2, np.zeros((2, width, width), float if self._is_real else complex)
        for index, term in enumerate(pair):
            large[index], left_power = sized(as_sparse(term.left, order))
            right, right_power = sized(np.eye(width) if term.right is None else as_dense(term.right, str(part)))
            mantissa, power = split_scalar(term.scalar)
            small[index] = mantissa * 2.0 ** max(power + left_power + right_power - self._power, -1075) * right
        sizes = abs(small).max(axis=(1, 2), keepdims=True)
        links = (abs(small) / np.maximum(sizes, TINY)).sum(axis=0) * (1 - np.eye(width))
        with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, for a permutation that is not wanted
            self._units = scipy.linalg.matrix_balance(links, permute=False, separate=True)[1][0]
        small *= self._units / self._units[:, None]

        def hear(fraction: float) -> None:
            if options.listener:
                options.listener.hear("factorization", fraction)

        pencil = _Pencil(large, None if options.check else part)
        self._substitution = _Substitution(pencil, _schur_form(small, small.dtype), hear)
        self._norm = sum(abs(a).sum(axis=0).max() * np.linalg.norm(b, 2) for a, b in zip(large, small, strict=True))
        self._spread = float(self._units.max() / self._units.min())
        self._amplification = 1 / EPS

    def judge(self, opinion: Callable[[Part], _native.Solver], options: Options) -> None:
        """The screen needs a probe. What that shows of the errors is read as in conditioning.inc."""
        shape = sorted(self.part.linear.unknown_shapes[0])
        with np.errstate(all="ignore"):
            y = self._norm * abs(self._substitute(np.random.default_rng(0).standard_normal(shape), False))
            growth = float(np.linalg.norm(y))
        self.growth = max(growth, 1.0) if np.isfinite(growth) and self._norm else 1 / TINY
        self.rcond = 1 / self.growth
        self._amplification = min(self.growth, max(float(y.max()), self.growth / y.size**0.25))
        super().judge(opinion, options)

    def _substitute(self, e: Array, adjoint: bool) -> Array:
        if self._is_real and e.dtype.kind == "c":
            return self._substitute(e.real, adjoint) + 1j * self._substitute(e.imag, adjoint)
        return self._substitution.solve(e, adjoint)

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        before, after = (self._star, self._turn) if adjoint else (self._turn, self._star)
        given, power = sized(starred(e[0], before ^ T))
        units = self._units[:, None] ** (-1 if adjoint else 1)
        with np.errstate(all="ignore"):
            x = self._substitute(given * units, adjoint) / units
        bound = min(1.0, EPS * self._amplification * self._spread)
        return [restored(starred(x, after ^ T), power - self._power)], bound
