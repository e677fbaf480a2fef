"""Equations written as on paper. Nothing is computed here: errors in the data surface in `solve`, which knows
the number of the equation."""

from __future__ import annotations

import contextlib
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from ._stars import CONJ, NONE, SUFFIXES, H, T
from ._validation import as_double, as_numeric


class Operand(NamedTuple):
    """A matrix or an unknown, under a star."""

    value: Any
    star: int = NONE

    def __str__(self) -> str:
        if isinstance(self.value, Unknown):
            return self.value.name + SUFFIXES[self.star]
        if not isinstance(self.value, np.ndarray):
            return f"<{type(self.value).__name__}>"
        if self.value.ndim == 0:
            return f"{self.value:g}"
        return f"[{'x'.join(map(str, self.value.shape))}]{SUFFIXES[self.star]}"


class Term(NamedTuple):
    """scalar * left[0] @ ... @ core @ ... @ right[-1], where the core is an unknown or a constant."""

    scalar: complex
    left: tuple[Operand, ...]
    core: Operand
    right: tuple[Operand, ...]

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.core.value, Unknown)

    def times(self, factor: complex) -> Term:
        return Term(self.scalar * factor, self.left, self.core, self.right)

    def starred(self, star: int) -> Term:
        def flip(operands: tuple[Operand, ...]) -> tuple[Operand, ...]:
            return tuple(Operand(value, own ^ star) for value, own in operands)

        left, right = (self.right[::-1], self.left[::-1]) if star & T else (self.left, self.right)
        scalar = self.scalar.conjugate() if star & CONJ else self.scalar
        return Term(scalar, flip(left), flip((self.core,))[0], flip(right))


def _capture(value: Any) -> Operand:
    """A copy, so that a later change to the user's array does not change the equation."""
    if not isinstance(value, Expression):
        with contextlib.suppress(TypeError, ValueError):
            return Operand(as_double(as_numeric(value, ""), copy=True))
        return Operand(value)
    raise TypeError("a product of two unknowns is not linear")


def _terms_of(value: Any) -> tuple[Term, ...]:
    if isinstance(value, Expression):
        return value._terms
    if isinstance(value, Equation):
        raise TypeError("an equation cannot be part of an expression; check the parentheses")
    return (Term(1.0, (), _capture(value), ()),)


def _as_scalar(value: Any) -> complex:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, Number):
        raise TypeError(f"* and / take a scalar, not {type(value).__name__}; use @ for matrix products")
    return complex(value) if np.iscomplexobj(value) else float(value)  # type: ignore[arg-type, call-overload]


def _check_two_terms(terms: tuple[Term, ...]) -> None:
    names = [str(term.core) for term in terms if not term.is_constant]
    if len(names) > 2:
        raise ValueError(
            f"an equation can have at most two terms with unknowns, but this has a third: {', '.join(names)}"
        )


def _format(terms: tuple[Term, ...]) -> str:
    text = ""
    for scalar, left, core, right in terms:
        negative = scalar.imag == 0 and scalar.real < 0
        size = -scalar if negative else scalar
        factor = "" if size == 1 else f"({size:g}) * " if size.imag else f"{size.real:g} * "
        text += (" - " if negative else " + ") + factor + " @ ".join(map(str, (*left, core, *right)))
    return text[3:] if text[1] == "+" else "-" + text[3:]


class Expression:
    """A sum of at most two terms ``A @ X @ B`` and of constants. ``==`` makes it an `Equation`."""

    __slots__ = ("_terms",)
    __array_ufunc__ = None  # NumPy then leaves `array @ X` and `array == X` to us
    __array_priority__ = 1000

    def __init__(self, terms: tuple[Term, ...]) -> None:
        if len(terms) > 2:
            _check_two_terms(terms)
        self._terms = terms

    def _starred(self, star: int) -> Expression:
        return Expression(tuple(term.starred(star) for term in self._terms))

    @property
    def T(self) -> Expression:
        return self._starred(T)

    @property
    def H(self) -> Expression:
        return self._starred(H)

    def conj(self) -> Expression:
        return self._starred(CONJ)

    def __matmul__(self, matrix: Any) -> Expression:
        factor = _capture(matrix)
        return Expression(tuple(Term(s, left, core, (*right, factor)) for s, left, core, right in self._terms))

    def __rmatmul__(self, matrix: Any) -> Expression:
        factor = _capture(matrix)
        return Expression(tuple(Term(s, (factor, *left), core, right) for s, left, core, right in self._terms))

    def __mul__(self, scalar: complex) -> Expression:
        factor = _as_scalar(scalar)
        return Expression(tuple(term.times(factor) for term in self._terms))

    __rmul__ = __mul__

    def __truediv__(self, scalar: complex) -> Expression:
        return self * (1 / _as_scalar(scalar))

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self

    def __add__(self, other: Any) -> Expression:
        return Expression(self._terms + _terms_of(other))

    def __radd__(self, other: Any) -> Expression:
        return Expression(_terms_of(other) + self._terms)

    def __sub__(self, other: Any) -> Expression:
        return Expression(self._terms + tuple(term.times(-1.0) for term in _terms_of(other)))

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__radd__(other)

    def __eq__(self, other: object) -> Equation:  # type: ignore[override]
        return Equation(self, other)

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return _format(self._terms)


class Unknown(Expression):
    """An unknown matrix. Its shape follows from the equations, and its name serves in messages.

    Examples
    --------
    >>> X, Y = Unknown("X"), Unknown("Y")
    >>> np.eye(2) @ X - 3 * Y.T == np.ones((2, 2))
    [2x2] @ X - 3 * Y.T == [2x2]
    """

    __slots__ = ("name",)

    def __init__(self, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f"the name of an unknown must be a string, not {type(name).__name__}")
        self.name = name
        super().__init__((Term(1.0, (), Operand(self), ()),))


class Equation:
    """``left == right``, with one or two terms in unknowns. It is made by comparing an `Expression`."""

    __slots__ = ("_is_identity", "_left", "_right")

    def __init__(self, left: Expression, right: Any) -> None:
        self._left, self._right = left._terms, _terms_of(right)
        _check_two_terms(self._left + self._right)
        self._is_identity = left is right if isinstance(left, Unknown) and isinstance(right, Unknown) else None

    def __bool__(self) -> bool:
        if self._is_identity is None:  # between bare unknowns it has one, so that `X in unknowns` works
            raise TypeError("an equation has no truth value; write a == b == c as two equations")
        return self._is_identity

    def __repr__(self) -> str:
        return f"{_format(self._left)} == {_format(self._right)}"


def moved_to_left(equation: Equation) -> tuple[Term, ...]:
    """The terms of ``left - right``."""
    return equation._left + tuple(term.times(-1.0) for term in equation._right)
