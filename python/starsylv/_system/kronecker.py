"""Any small square block, by LU on its Kronecker matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from .._options import Options
from .._scaled import ldexp
from .._stars import CONJ, Array, T
from .._terms import LinearSystem, Vector, entries, flatten, unflatten
from .block import EPS, TINY, Block, Part
from .lu import Inverse, MatrixInverse
from .sized import NOTHING, Sized, restored, sized, split_scalar
from .units import balanced_units

_BALANCED_SIZE = 512  # scalar unknowns; for fewer, balancing costs more than the LU, and the verdict has a last resort


def equation_powers(system: LinearSystem) -> list[int]:
    """The exponent of each equation's largest term."""
    return [round(max([NOTHING, *(term.log_gain() for term in terms)])) for terms in system.terms]


def kronecker_matrices(system: LinearSystem, powers: list[int]) -> list[Array]:
    """The matrix that acts on the rows of the unknowns laid end to end, with equation k divided by 2**powers[k].

    With a conjugate the system is only real-linear. Real coefficients then give two matrices, for the real and for
    the imaginary part. Complex ones give one real matrix for both, the real part first.
    """
    terms, unknown_shapes, equation_shapes = system
    rows, columns = ([0, *accumulate(m * n for m, n in shapes)] for shapes in (equation_shapes, unknown_shapes))
    matrices = np.zeros((1 + system.conjugates, rows[-1], columns[-1]), complex if system.is_complex else float)
    for k, found in enumerate(terms):
        for scalar, left, u, star, right in found:
            (a, a_power), (b, b_power) = (
                Sized(np.eye(order), 0) if side is None else sized(side)
                for side, order in zip((left, right), equation_shapes[k], strict=True)
            )
            mantissa, power = split_scalar(scalar)
            a = ldexp(mantissa * a, max(power + a_power + b_power - powers[k], -2000))
            part = np.einsum("is,tj->ijts" if star & T else "is,tj->ijst", a, b)
            place = int(bool(star & CONJ)), slice(rows[k], rows[k + 1]), slice(columns[u], columns[u + 1])
            matrices[place] += part.reshape(matrices[place].shape)
    return without_conjugates(list(matrices), np.block)


def without_conjugates(matrices: list[Any], join: Callable[[Any], Any]) -> list[Any]:
    """From the matrix that acts on the unknowns, and any that acts on their conjugates."""
    if len(matrices) == 1:
        return matrices
    plus, minus = matrices[0] + matrices[1], matrices[0] - matrices[1]
    if plus.dtype.kind != "c":
        return [plus, minus]
    return [join([[plus.real, -minus.imag], [plus.imag, minus.real]])]


class KroneckerBlock(Block):
    method = "Kronecker"

    def __init__(self, part: Part, options: Options, inverses: Sequence[MatrixInverse] | None = None) -> None:
        """The `inverses` are those of the Kronecker matrices, if they have been found in another way."""
        super().__init__(part)
        is_large = entries(part.linear.unknown_shapes) > _BALANCED_SIZE
        self._units = balanced_units(part.linear) if is_large and not inverses else None
        system = self._units.convert(part.linear) if self._units else part.linear
        powers = equation_powers(system)
        self._powers = np.repeat(powers, [m * n for m, n in part.linear.equation_shapes])
        name = None if options.check else part
        self._inverses = inverses or [Inverse(matrix, name) for matrix in kronecker_matrices(system, powers)]
        self._is_doubled = part.linear.conjugates and len(self._inverses) == 1
        self.rcond = min(inverse.rcond for inverse in self._inverses)
        # Equilibration hides what cancels between the terms, which are of size 1.
        worst = min(
            inverse.rcond * min(1.0, 2.0**inverse.power) / inverse.spread(False) / inverse.spread(True)
            for inverse in self._inverses
        )
        self.growth = 1 / max(worst, TINY)

    def solve(self, e: Vector, adjoint: bool = False) -> tuple[Vector, float]:
        return self._units.solve(self._solve_balanced, e, adjoint) if self._units else self._solve_balanced(e, adjoint)

    def _solve_balanced(self, e: Vector, adjoint: bool) -> tuple[Vector, float]:
        _, unknown_shapes, equation_shapes = self.part.linear
        given, size = flatten(e), entries(unknown_shapes)
        before, after = (0, -self._powers) if adjoint else (-self._powers, 0)
        shift = int(np.max(np.frexp(abs(given))[1] + before, where=given != 0, initial=NOTHING))
        y = ldexp(given, before - shift)[:, None]
        first, last = self._inverses[0], self._inverses[-1]
        with np.errstate(all="ignore"):
            if self._is_doubled:
                both = first.solve(np.concatenate([y.real, y.imag]), adjoint)
                x = both[:size] + 1j * both[size:]
            elif first is not last and y.dtype.kind == "c":
                x = first.solve(y.real, adjoint) + 1j * ldexp(last.solve(y.imag, adjoint), first.power - last.power)
            else:
                x = first.solve(y.conj(), True).conj() if adjoint else first.solve(y)
        top = int(np.max(after))
        found = restored(ldexp(x[:, 0], after - top), shift + top - first.power)
        matrices = unflatten(found, equation_shapes if adjoint else unknown_shapes)
        return matrices, spread_bound(matrices, min(1.0, EPS * self.growth))


def spread_bound(matrices: Vector, bound: float) -> float:
    """A bound for each matrix, from one for all of them together."""
    sizes = [float(abs(a).max(initial=0.0)) for a in matrices]
    return bound * max(sizes) / max(min(sizes), EPS * max(sizes)) if max(sizes) > 1e-290 else bound
