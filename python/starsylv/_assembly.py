"""From equations to numbers: multiplies out coefficients, checks them, and finds the shapes of the unknowns."""

from __future__ import annotations

import cmath
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ._equations import Equation, Operand, Term, Unknown, moved_to_left
from ._stars import Array, T, starred
from ._terms import Product
from ._validation import as_matrix, as_numeric, check_finite


class System(NamedTuple):
    """Equation k reads sum(products[k]) = constants[k]."""

    equations: list[Equation]
    unknowns: list[Unknown]
    products: list[tuple[Product, ...]]
    constants: list[Array]
    is_complex: bool  # whether any coefficient is


def name_equation(index: int) -> str:
    return f"equation {index + 1} (index {index})"


def assemble(equations: Equation | Iterable[Equation]) -> System:
    listed = _as_list(equations)
    numbers: dict[Unknown, int] = {}
    products: list[tuple[Product, ...]] = []
    constants: list[list[Array]] = []
    sizes = _Sizes()
    for index, equation in enumerate(listed):
        where = name_equation(index)
        terms = moved_to_left(equation)
        if not all(cmath.isfinite(term.scalar) for term in terms):
            raise ValueError(f"{where}: a scalar factor must be finite, but is NaN or Inf")
        found = tuple(_product(term, numbers, sizes, index, where) for term in terms if not term.is_constant)
        products.append(found)
        if len(found) == 2:
            for axis in (0, 1):
                sizes.join(_dimension(found[0], axis), _dimension(found[1], axis))
        values = (_constant(term, where) for term in terms if term.is_constant)
        constants.append([value for value in values if value is not None])
        for value in constants[-1]:
            for axis in (0, 1):
                sizes.fix(_dimension(found[0], axis), value.shape[1 + axis], index, "the right-hand side")
    unknowns = list(numbers)
    lengths = sizes.resolve(unknowns)
    shapes = [(1, lengths[_dimension(found[0], 0)], lengths[_dimension(found[0], 1)]) for found in products]
    sums = [_sum(values, shape, index) for index, (values, shape) in enumerate(zip(constants, shapes, strict=True))]
    return System(listed, unknowns, products, sums, any(p.is_complex for found in products for p in found))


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


def _multiply(operands: tuple[Operand, ...], name: str) -> Array | None:
    result = None
    for value, star in operands:
        factor = starred(check_finite(as_matrix(value, name), name), star)[None]
        if result is not None:
            if result.shape[2] != factor.shape[1]:
                raise ValueError(f"{name} multiplies the shapes {result.shape[1:]} and {factor.shape[1:]}")
            with np.errstate(over="ignore", invalid="ignore"):
                factor = result @ factor
            check_finite(factor[0], name)
        result = factor
    return result


def _dimension(product: Product, axis: int) -> int:
    """Dimension 2u is the number of rows of unknown u, and 2u + 1 that of its columns."""
    return 2 * product.unknown + (axis ^ (product.star & T))


def _product(term: Term, numbers: dict[Unknown, int], sizes: _Sizes, index: int, where: str) -> Product:
    unknown, star = term.core
    if unknown not in numbers:
        numbers[unknown] = len(numbers)
        sizes.add_unknown()
    names = f"the left coefficient of {unknown.name}", f"the right coefficient of {unknown.name}"
    left, right = _multiply(term.left, f"{where}: {names[0]}"), _multiply(term.right, f"{where}: {names[1]}")
    product = Product(term.scalar, left, numbers[unknown], star, right)
    for axis, coefficient in enumerate((left, right)):
        if coefficient is not None:
            if coefficient.shape[1] != coefficient.shape[2]:
                raise ValueError(f"{where}: {names[axis]} must be square, but has shape {coefficient.shape[1:]}")
            sizes.fix(_dimension(product, axis), coefficient.shape[1], index, names[axis])
    return product


def _constant(term: Term, where: str) -> Array | None:
    """Its value on the right-hand side. The number 0 fits any shape; another number is a 1 x 1 matrix."""
    name = f"{where}: the right-hand side"
    core = as_numeric(term.core.value, name)
    if core.ndim == 0:
        if core == 0:
            return None
        core = core.reshape(1, 1)
    value = _multiply((*term.left, Operand(core, term.core.star), *term.right), name)
    if value is None or term.scalar == -1:
        return value
    with np.errstate(over="ignore", invalid="ignore"):
        return value * -term.scalar


def _sum(values: list[Array], shape: tuple[int, ...], index: int) -> Array:
    if not values:
        return np.zeros(shape)
    with np.errstate(over="ignore", invalid="ignore"):
        result = sum(values[1:], values[0])
    return check_finite(result[0], f"{name_equation(index)}: the right-hand side")[None]


class _Sizes:
    """The dimensions of the unknowns, in disjoint sets of those that must be equal."""

    def __init__(self) -> None:
        self._parents: list[int] = []
        self._facts: list[tuple[int, int, int, str]] = []

    def add_unknown(self) -> None:
        self._parents += [len(self._parents), len(self._parents) + 1]

    def _root(self, dimension: int) -> int:
        parents = self._parents
        while parents[dimension] != dimension:
            parents[dimension] = parents[parents[dimension]]
            dimension = parents[dimension]
        return dimension

    def join(self, first: int, second: int) -> None:
        low, high = sorted((self._root(first), self._root(second)))
        self._parents[high] = low

    def fix(self, dimension: int, length: int, index: int, source: str) -> None:
        self._facts.append((dimension, length, index, source))

    def resolve(self, unknowns: list[Unknown]) -> list[int]:
        def describe(dimension: int) -> str:
            return f"{('rows', 'columns')[dimension % 2]} of {unknowns[dimension // 2].name}"

        known: dict[int, tuple[int, int, str]] = {}
        for dimension, length, index, source in self._facts:
            first = known.setdefault(self._root(dimension), (length, index, source))
            if first[0] != length:
                raise ValueError(
                    f"{name_equation(index)}: the shape of {source} makes the number of {describe(dimension)} "
                    f"{length}, but {first[2]} in equation {first[1] + 1} makes it {first[0]}"
                )
        for dimension in range(len(self._parents)):
            if self._root(dimension) not in known:
                raise ValueError(
                    f"no coefficient or constant gives the number of {describe(dimension)}; "
                    "write a right-hand side as an array of the intended shape"
                )
        return [known[self._root(dimension)][0] for dimension in range(len(self._parents))]
