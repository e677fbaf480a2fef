"""From equations to numbers: multiplies out coefficients, checks them, and finds the shapes of the unknowns."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._labels import Labelled
from .._sparse import as_dense, entries_of, is_large_sparse, is_sparse
from .._stars import Array, T, starred
from .._terms import LinearSystem, Shape, Summand, Vector
from .._validation import COMPLEX, MAX_ORDER, REAL, as_matrix, as_numeric, as_sparse_double, check_finite
from .axes import Place, check_labels_of, vectors_beside
from .expressions import Equation, Operand, Term, Unknown, value_and_star
from .shapes import find_shapes, name_equation

_THIN = 4
_CHUNK = 4096  # matrices whose entries are checked together


class System(NamedTuple):
    """Equation k reads sum(linear.terms[k]) = constants[k]."""

    unknowns: list[Unknown]
    linear: LinearSystem
    constants: Vector
    is_complex: bool  # whether any coefficient is
    vectors: frozenset[int] = frozenset()  # the unknowns that are returned with one dimension


class _Findings:
    """What reading the equations turns up, beside their terms."""

    def __init__(self) -> None:
        self.numbers: dict[Unknown, int] = {}
        self.has_labels = self.has_sparse = False
        self.absent_axes: list[Place] = []  # those that a constant with one dimension lacks

    def entries(self, operand: Any) -> tuple[Any, int]:
        value, star = value_and_star(operand)
        if type(value) is Labelled:
            self.has_labels = True
            return value.values, star
        if is_sparse(value):
            self.has_sparse = True
        return value, star


def assemble(equations: Equation | Iterable[Equation]) -> System:
    findings, listed = _Findings(), _as_list(equations)
    terms: list[tuple[Summand, ...]] = []
    sums: list[Array | None] = []
    constant_shapes: list[tuple[Shape, ...]] = []
    for index, equation in enumerate(listed):
        try:
            found, total, shapes = _read(equation, index, findings)
        except (TypeError, ValueError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"{name_equation(index)}: {error}"
            ) from None
        terms.append(found)
        sums.append(total)
        constant_shapes.append(shapes)
    unknowns = list(findings.numbers)
    coefficients = [a for found in terms for _, left, _, _, right in found for a in (left, right) if a is not None]
    shapes = tuple({a.shape for a in coefficients}.union(*constant_shapes))
    if len(shapes) == 1 and shapes[0] and shapes[0][0] == shapes[0][1] and all(constant_shapes):  # the usual case
        unknown_shapes, equation_shapes = list(shapes) * len(unknowns), list(shapes) * len(terms)
    else:
        unknown_shapes, equation_shapes = find_shapes(terms, constant_shapes, [unknown.name for unknown in unknowns])
    if findings.has_sparse:
        terms = _dense_unless_thin(terms, unknown_shapes, unknowns)
        coefficients = [entries_of(a) for a in coefficients]
    constants = [np.zeros(equation_shapes[k]) if total is None else total for k, total in enumerate(sums)]
    if not _are_finite(coefficients + constants):
        _name_bad_entry(terms, constants, unknowns)
    scalars = [term.scalar for found in terms for term in found]
    is_complex = COMPLEX in {a.dtype for a in coefficients} or complex in map(type, scalars)
    if findings.has_labels:
        check_labels_of(listed)
    linear = LinearSystem(terms, unknown_shapes, equation_shapes)
    if findings.absent_axes:
        return System(unknowns, linear, constants, is_complex, vectors_beside(linear, findings.absent_axes, "unknown"))
    return System(unknowns, linear, constants, is_complex)


def _dense_unless_thin(
    terms: list[tuple[Summand, ...]], shapes: list[Shape], unknowns: list[Unknown]
) -> list[tuple[Summand, ...]]:
    """A coefficient stays sparse only if it would be much larger than its unknown."""

    def settled(a: Any, k: int, side: str, u: int) -> Any:
        if a is None or math.prod(a.shape) >= _THIN * math.prod(shapes[u]):
            return a
        return as_dense(a, f"{name_equation(k)}: {_name(side, unknowns[u])}")

    return [
        tuple(
            t._replace(left=settled(t.left, k, "left", t.unknown), right=settled(t.right, k, "right", t.unknown))
            for t in found
        )
        for k, found in enumerate(terms)
    ]


def _as_list(equations: Equation | Iterable[Equation]) -> list[Equation]:
    hint = "write it with == and an Unknown, as in A @ X == E"
    if isinstance(equations, Equation):
        return [equations]
    if not isinstance(equations, Iterable):
        raise TypeError(f"equations must be an Equation or several, not {type(equations).__name__}: {hint}")
    listed = list(equations)
    for index, equation in enumerate(listed):
        if not isinstance(equation, Equation):
            raise TypeError(f"{name_equation(index)} is {type(equation).__name__}, not an Equation: {hint}")
    return listed


def _read(
    equation: Equation, index: int, findings: _Findings
) -> tuple[tuple[Summand, ...], Array | None, tuple[Shape, ...]]:
    """The terms in unknowns on the left, the sum of the constants on the right, and the shapes of those."""
    found, total, numbers = [], None, findings.numbers
    shapes: tuple[Shape, ...] = ()
    for sign, side in ((1, equation._left), (-1, equation._right)):
        for term in side:
            scalar = term.scalar if sign > 0 else -term.scalar
            if not cmath.isfinite(scalar):
                raise ValueError("a scalar factor must be finite, but is NaN or Inf")
            core, star = value_and_star(term.core)
            if isinstance(core, Unknown):
                before = _multiply(term.left, "left", core, findings) if term.left else None
                after = _multiply(term.right, "right", core, findings) if term.right else None
                found.append(Summand(scalar, before, numbers.setdefault(core, len(numbers)), star, after))
                continue
            value, shape = _constant(-scalar, term, index, findings)
            if value is not None:
                shapes += (shape,)
                total = value if total is None else _add(total, value)
    return tuple(found), total, shapes


def _as_matrix(value: Any, side: str, unknown: Unknown | None) -> Array:
    if type(value) is np.ndarray and value.dtype is REAL and value.ndim == 2 and 0 < value.size <= MAX_ORDER:
        return value
    if is_large_sparse(value):  # one from a pickle may be in any format
        return value if value.format == "csr" and value.dtype in (REAL, COMPLEX) else as_sparse_double(value)  # type: ignore[no-any-return]
    return as_matrix(value, _name(side, unknown), may_be_thin=True)


def _name(side: str, unknown: Unknown | None) -> str:
    return "the right-hand side" if unknown is None else f"the {side} coefficient of {unknown.name}"


def _multiply(operands: tuple[Any, ...], side: str, unknown: Unknown | None, findings: _Findings) -> Array:
    """A right coefficient is multiplied out as the transpose of a left one. So a product and its mirror image, as in
    A @ B @ X @ B.T @ A.T, get the same rounding errors, and the equation keeps its symmetry."""
    if len(operands) == 1:
        value, star = findings.entries(operands[0])
        return starred(_as_matrix(value, side, unknown), star) if star else _as_matrix(value, side, unknown)
    name = _name(side, unknown)
    factors = [
        starred(check_finite(_as_matrix(value, side, unknown), name), star)
        for value, star in map(findings.entries, operands)
    ]
    for first, second in pairwise(factors):
        if first.shape[1] != second.shape[0]:
            raise ValueError(f"{name} multiplies the shapes {first.shape} and {second.shape}")
    mirrored = T * (side == "right")
    factors = [starred(a, mirrored) for a in (factors[::-1] if mirrored else factors)]
    factors = [a if is_sparse(a) else np.ascontiguousarray(a) for a in factors]
    product = factors[0]
    with np.errstate(over="ignore", invalid="ignore"):
        for factor in factors[1:]:
            product = product @ factor
    return starred(product, mirrored)


def _constant(scalar: complex, term: Term, index: int, findings: _Findings) -> tuple[Array | None, Shape]:
    """Its value on the right-hand side, and its shape. The number 0 fits any; another number is a 1 x 1 matrix, and a
    vector is a column."""
    core, is_number = term.core, False
    value, star = findings.entries(core)
    if type(value) is not np.ndarray or value.ndim != 2:
        value = as_numeric(value, "the right-hand side", may_be_thin=True)
        is_number = value.ndim == 0
        if is_number and value == 0:
            return None, ()
        if value.ndim == 1 and not (term.left if star & T else term.right):
            findings.absent_axes.append(("equation", index, 0 if star & T else 1))
        core = Operand(value.reshape(value.size, 1) if value.ndim < 2 else value, star)
    try:
        value = _multiply((*term.left, core, *term.right), "", None, findings)
    except ValueError as error:
        raise ValueError(f"{error}" + "; for a multiple of the identity write c * np.eye(n)" * is_number) from None
    if scalar != 1:
        with np.errstate(over="ignore", invalid="ignore"):
            value = value * scalar
    return value, () if is_number and value.size == 1 else value.shape


def _add(total: Array, value: Array) -> Array:
    """Shapes that differ are reported by `find_shapes`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return total + value if total.shape == value.shape else total


def _are_finite(matrices: Vector) -> bool:
    step = _CHUNK if not matrices or matrices[0].size < _CHUNK else 1
    for start in range(0, len(matrices), step):
        finite = np.isfinite(np.concatenate(matrices[start : start + step], axis=None))
        if np.count_nonzero(finite) < finite.size:
            return False
    return True


def _name_bad_entry(terms: list[tuple[Summand, ...]], constants: Vector, unknowns: list[Unknown]) -> None:
    for index, found in enumerate(terms):
        for term in found:
            for side, a in (("left", term.left), ("right", term.right)):
                if a is not None:
                    check_finite(a, f"{name_equation(index)}: the {side} coefficient of {unknowns[term.unknown].name}")
        check_finite(constants[index], f"{name_equation(index)}: the right-hand side")
