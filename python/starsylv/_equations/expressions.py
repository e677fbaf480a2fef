"""Equations written as on paper. Nothing is computed here: errors in the data surface in `solve`, which knows
the number of the equation.
"""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np

from .._labels import Labelled, labels_of
from .._sparse import is_large_sparse, is_sparse
from .._stars import CONJ, NONE, SUFFIXES, H, T
from .._validation import MAX_ORDER, REAL, as_double, as_numeric, as_sparse_double
from . import foreign


class Operand(NamedTuple):
    """A matrix or an unknown under a star. One without a star stands for itself."""

    value: Any
    star: int


class Term(NamedTuple):
    """scalar * left[0] @ ... @ core @ ... @ right[-1], whose core is an unknown or a constant."""

    scalar: complex
    left: tuple[Any, ...]
    core: Any
    right: tuple[Any, ...]


Starred = Operand  # its name in the stored format 2


def value_and_star(operand: Any) -> tuple[Any, int]:
    return operand if isinstance(operand, Operand) else (operand, NONE)


def _starred_operand(operand: Any, star: int) -> Operand:
    value, own = value_and_star(operand)
    return Operand(value, own ^ star)


def _starred(term: Term, star: int) -> Term:
    left, right = (tuple([_starred_operand(operand, star) for operand in side]) for side in (term.left, term.right))
    if star & T:
        left, right = right[::-1], left[::-1]
    return Term(term.scalar.conjugate() if star & CONJ else term.scalar, left, _starred_operand(term.core, star), right)


def _times(terms: tuple[Term, ...], factor: complex) -> tuple[Term, ...]:
    return tuple([Term(term.scalar * factor, term.left, term.core, term.right) for term in terms])


def _stored_term(term: tuple[Any, ...]) -> Term:
    """The stored format 2 has the plain tuple (scalar, place, *operands), with the core at that place."""
    if isinstance(term, Term):
        return term
    scalar, place = term[:2]
    return Term(scalar, term[2:place], term[place], term[place + 1 :])


def _capture(value: Any) -> Any:
    """A copy, so that a later change to the user's array does not change the equation."""
    if type(value) is np.ndarray and value.dtype is REAL and value.size <= MAX_ORDER:
        return value.copy()
    if isinstance(value, Expression):
        raise TypeError("a product of two unknowns is not linear")
    if is_large_sparse(value):
        return as_sparse_double(value)
    try:
        copy = as_double(as_numeric(value, "", may_be_thin=True), copy=True)
    except (TypeError, ValueError):
        return value
    labels = labels_of(value)
    return Labelled(copy, labels) if labels else copy


def _terms_of(value: Any) -> tuple[Term, ...]:
    if isinstance(value, Expression):
        return value._terms
    if isinstance(value, Equation):
        raise TypeError("an equation cannot be part of an expression; check the parentheses")
    return (Term(1.0, (), _capture(value), ()),)


def _as_scalar(value: Any) -> complex:
    if type(value) is float:
        return value
    is_matrix = isinstance(value, (Expression, list, tuple)) or getattr(value, "shape", ()) != ()
    if is_matrix or (number := as_numeric(value, "the scalar of * or /")).ndim:
        raise TypeError(f"* and / take a scalar, not {type(value).__name__}; use @ for matrix products")
    return complex(number) if number.dtype.kind == "c" else float(number)


def _format_operand(operand: Any) -> str:
    value, star = value_and_star(operand)
    if isinstance(value, Labelled):
        value = value.values
    if isinstance(value, Unknown):
        return value.name + SUFFIXES[star]
    if not (isinstance(value, np.ndarray) or is_sparse(value)):
        return f"<{type(value).__name__}>"
    return f"[{'x'.join(map(str, value.shape))}]{SUFFIXES[star]}" if value.ndim else f"{value:g}"


def _format(terms: tuple[Term, ...]) -> str:
    text = ""
    for scalar, left, core, right in terms:
        negative = scalar.imag == 0 and scalar.real < 0
        size = -scalar if negative else scalar
        factor = "" if size == 1 else f"({size:g}) * " if size.imag else f"{size.real:g} * "
        text += (" - " if negative else " + ") + factor + " @ ".join(map(_format_operand, (*left, core, *right)))
    return text[3:] if text[1] == "+" else "-" + text[3:]


class Expression(foreign.Protocols):
    """A sum of terms ``A @ X @ B`` and of constants. ``==`` makes it an `Equation`.

    A NumPy function either does to it what it does to a matrix, or raises a TypeError.
    """

    __slots__ = ("_terms",)

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._terms = terms

    def __setstate__(self, state: Any) -> None:
        self._terms = tuple(map(_stored_term, state[1]["_terms"]))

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
        return Expression(tuple([Term(t.scalar, t.left, t.core, (*t.right, factor)) for t in self._terms]))

    def __rmatmul__(self, matrix: Any) -> Expression:
        factor = _capture(matrix)
        return Expression(tuple([Term(t.scalar, (factor, *t.left), t.core, t.right) for t in self._terms]))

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
        foreign.let_labelled_arrays_defer()

    @property
    def _terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return (Term(1.0, (), self, ()),)

    def __reduce__(self) -> tuple[Any, ...]:
        return Unknown, (self.name,), {"token": self._token}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            self._token = state["token"]
        else:  # the stored format 1
            Unknown.__init__(self, state[1]["name"])


class Equation:
    """``left == right``. It is made by comparing an `Expression`."""

    __slots__ = ("_is_identity", "_left", "_right")

    def __init__(self, left: Expression, right: Any) -> None:
        self._left, self._right = left._terms, _terms_of(right)
        self._is_identity = left is right if isinstance(left, Unknown) and isinstance(right, Unknown) else None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        fields = state[1]
        if "_entries" in fields:
            fields = fields | _stored_sides(fields["_entries"])
        self._left, self._right, self._is_identity = fields["_left"], fields["_right"], fields["_is_identity"]

    def __bool__(self) -> bool:
        if self._is_identity is None:  # between bare unknowns it has one, so that `X in unknowns` works
            raise TypeError("an equation has no truth value; write a == b == c as two equations")
        return self._is_identity

    def __repr__(self) -> str:
        return f"{_format(self._left)} == {_format(self._right)}"


def _stored_sides(entries: tuple[Any, ...]) -> dict[str, tuple[Term, ...]]:
    """The stored format 2 has one flat tuple, with each term after its length, which is negative on the right."""
    left: list[Term] = []
    right: list[Term] = []
    while entries:
        end = 1 + abs(entries[0])
        (left if entries[0] > 0 else right).append(_stored_term(entries[1:end]))
        entries = entries[end:]
    return {"_left": tuple(left), "_right": tuple(right)}
