"""Equations written as on paper. Nothing is computed here: errors in the data surface in `solve`, which knows
the number of the equation.

A system may have a hundred thousand equations, so their parts are flat tuples, which are the fastest and the smallest.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._stars import CONJ, NONE, SUFFIXES, H, T
from .._validation import MAX_ORDER, REAL, as_double, as_numeric
from . import foreign

# (scalar, place, *operands) stands for scalar * operands[0] @ ... @ operands[-1]. term[place] is the core, which is an
# unknown or a constant. An operand is a matrix, an unknown, or one of them `Starred`.
Term: TypeAlias = tuple[Any, ...]
_ONE = 1.0  # its multiples need no number of their own


class Starred(NamedTuple):
    value: Any
    star: int


def value_and_star(operand: Any) -> tuple[Any, int]:
    return operand if type(operand) is Starred else (operand, NONE)


def _starred(term: Term, star: int) -> Term:
    scalar, place, *operands = term
    if star & T:
        operands, place = operands[::-1], len(term) + 1 - place
    starred = [Starred(value, own ^ star) for value, own in map(value_and_star, operands)]
    return scalar.conjugate() if star & CONJ else scalar, place, *starred


def _times(terms: tuple[Term, ...], factor: complex) -> tuple[Term, ...]:
    return tuple([(factor if term[0] is _ONE else term[0] * factor, *term[1:]) for term in terms])


def _capture(value: Any) -> Any:
    """A copy, so that a later change to the user's array does not change the equation."""
    if type(value) is np.ndarray and value.dtype is REAL and value.size <= MAX_ORDER:
        return value.copy()
    if isinstance(value, Expression):
        raise TypeError("a product of two unknowns is not linear")
    try:
        return as_double(as_numeric(value, ""), copy=True)
    except (TypeError, ValueError):
        return value


def _terms_of(value: Any) -> tuple[Term, ...]:
    if isinstance(value, Expression):
        return value._terms
    if isinstance(value, Equation):
        raise TypeError("an equation cannot be part of an expression; check the parentheses")
    return ((_ONE, 2, _capture(value)),)


def _as_scalar(value: Any) -> complex:
    if type(value) is float:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, Number):
        raise TypeError(f"* and / take a scalar, not {type(value).__name__}; use @ for matrix products")
    return complex(value) if np.iscomplexobj(value) else float(value)  # type: ignore[arg-type, call-overload]


def _format_operand(operand: Any) -> str:
    value, star = value_and_star(operand)
    if isinstance(value, Unknown):
        return value.name + SUFFIXES[star]
    if not isinstance(value, np.ndarray):
        return f"<{type(value).__name__}>"
    return f"[{'x'.join(map(str, value.shape))}]{SUFFIXES[star]}" if value.ndim else f"{value:g}"


def _format(terms: tuple[Term, ...]) -> str:
    text = ""
    for scalar, _, *operands in terms:
        negative = scalar.imag == 0 and scalar.real < 0
        size = -scalar if negative else scalar
        factor = "" if size == 1 else f"({size:g}) * " if size.imag else f"{size.real:g} * "
        text += (" - " if negative else " + ") + factor + " @ ".join(map(_format_operand, operands))
    return text[3:] if text[1] == "+" else "-" + text[3:]


class Expression(foreign.Protocols):
    """A sum of terms ``A @ X @ B`` and of constants. ``==`` makes it an `Equation`.

    A NumPy function either does to it what it does to a matrix, or raises a TypeError.
    """

    __slots__ = ("_terms",)

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._terms = terms

    def _starred(self, star: int) -> Expression:
        return Expression(tuple([_starred(term, star) for term in self._terms]))

    @property
    def T(self) -> Expression:
        """The transpose."""
        return self._starred(T)

    mT = T

    @property
    def H(self) -> Expression:
        """The conjugate transpose."""
        return self._starred(H)

    def conj(self) -> Expression:
        """The complex conjugate."""
        return self._starred(CONJ)

    conjugate = conj

    @property
    def real(self) -> Expression:
        """The real part, ``(X + X.conj()) / 2``."""
        return (self + self.conj()) * 0.5

    @property
    def imag(self) -> Expression:
        """The imaginary part, ``(X - X.conj()) / 2j``."""
        return (self - self.conj()) * -0.5j

    def transpose(self, *axes: Any) -> Expression:
        """As for a matrix."""
        return self.T if foreign.PROBE.transpose(*axes).shape != foreign.PROBE.shape else self

    def swapaxes(self, axis1: int, axis2: int) -> Expression:
        """As for a matrix."""
        return self.T if foreign.PROBE.swapaxes(axis1, axis2).shape != foreign.PROBE.shape else self

    def dot(self, other: Any) -> Expression:
        """``self @ other``, or a multiple for a number."""
        result: Expression = foreign.dot(self, other)
        return result

    def __matmul__(self, matrix: Any) -> Expression:
        factor = _capture(matrix)
        return Expression(tuple([(*term, factor) for term in self._terms]))

    def __rmatmul__(self, matrix: Any) -> Expression:
        factor = _capture(matrix)
        return Expression(tuple([(term[0], term[1] + 1, factor, *term[2:]) for term in self._terms]))

    def __mul__(self, scalar: complex) -> Expression:
        return Expression(_times(self._terms, _as_scalar(scalar)))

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
        return Expression(self._terms + _times(_terms_of(other), -1.0))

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
    >>> import numpy as np
    >>> X, Y = Unknown("X"), Unknown("Y")
    >>> np.eye(2) @ X - 3 * Y.T == np.ones((2, 2))
    [2x2] @ X - 3 * Y.T == [2x2]
    """

    __module__ = "starsylv"
    __slots__ = ("_token", "name")

    def __init__(self, name: str) -> None:
        if not isinstance(name, str):
            raise TypeError(f"the name of an unknown must be a string, not {type(name).__name__}")
        self.name = name
        self._token: bytes | None = os.urandom(12)  # what its copies share, in any process
        foreign.let_data_frames_defer()

    @property
    def _terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return ((_ONE, 2, self),)

    def __reduce__(self) -> tuple[Any, ...]:
        return Unknown, (self.name,), {"token": self._token}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            self._token = state["token"]
        else:  # the stored format 1
            Unknown.__init__(self, state[1]["name"])


class Equation:
    """``left == right``. It is made by comparing an `Expression`."""

    __slots__ = ("_entries", "_is_identity")

    def __init__(self, left: Expression, right: Any) -> None:
        entries: list[Any] = []  # each term after its length, which is negative on the right
        for side, terms in ((1, left._terms), (-1, _terms_of(right))):
            for term in terms:
                entries += side * len(term), *term
        self._entries = tuple(entries)
        self._is_identity = left is right if isinstance(left, Unknown) and isinstance(right, Unknown) else None

    def _each_term(self) -> Iterator[tuple[bool, Term]]:
        """With whether it is on the left."""
        entries, end = self._entries, 0
        while end < len(entries):
            length, start = entries[end], end + 1
            end = start + abs(length)
            yield length > 0, entries[start:end]

    def __bool__(self) -> bool:
        if self._is_identity is None:  # between bare unknowns it has one, so that `X in unknowns` works
            raise TypeError("an equation has no truth value; write a == b == c as two equations")
        return self._is_identity

    def __repr__(self) -> str:
        sides = (tuple(term for on_left, term in self._each_term() if on_left is side) for side in (True, False))
        return " == ".join(map(_format, sides))
