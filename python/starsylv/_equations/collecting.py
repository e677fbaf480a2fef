"""Collects like terms, so that an equation that has a two-term form takes it.

Among the terms in one unknown under one star, a left coefficient that is a combination of the others lets its term be
shared out among theirs: if L = sum c_i L_i, then L X R + sum L_i X R_i = sum L_i X (R_i + c_i R). So does a right one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._sparse import as_sparse, entries_of, is_sparse
from .._stars import Array, T
from .._terms import LinearSystem, Shape, Summand
from .._validation import is_combination

_EPS = np.finfo(float).eps
_SAMPLE = 32


def collect(system: LinearSystem) -> LinearSystem:
    """The same object, if nothing changes. Equations of one or two terms stay as they were typed."""
    if max(map(len, system.terms), default=0) <= 2:
        return system
    found = [
        _collect_equation(terms, shape) if len(terms) > 2 else terms
        for terms, shape in zip(system.terms, system.equation_shapes, strict=True)
    ]
    is_same = all(len(new) == len(old) for new, old in zip(found, system.terms, strict=True))
    return system if is_same else system._replace(terms=found)


def _collect_equation(terms: tuple[Summand, ...], shape: Shape) -> tuple[Summand, ...]:
    groups: dict[tuple[int, int], list[Summand]] = {}
    for term in terms:
        groups.setdefault((term.unknown, term.star), []).append(term)
    if len(groups) == len(terms) or 0 in shape:
        return terms
    with np.errstate(all="ignore"):
        found = tuple(term for group in groups.values() for term in _collect_group(group, shape))
    is_finite = all(
        np.isfinite(entries_of(a)).all()
        for term in found
        for a in (term.scalar, term.left, term.right)
        if a is not None
    )
    return found if is_finite else terms


def _collect_group(group: list[Summand], shape: Shape) -> list[Summand]:
    """Equal coefficients go first, since they merge with the fewest roundings."""
    for exactly in (True, False):
        if len(group) > 1 and (shorter := _merge_left(group, shape, exactly)):
            return _collect_group(shorter, shape)
        if len(group) > 1 and (shorter := _merge_left([term.starred(T) for term in group], shape[::-1], exactly)):
            return _collect_group([term.starred(T) for term in shorter], shape)
    return group


def _merge_left(group: list[Summand], shape: Shape, exactly: bool) -> list[Summand] | None:
    """One term fewer, if some left coefficient depends on the others."""
    for index in reversed(range(len(group))):
        gone, others = group[index], group[:index] + group[index + 1 :]
        weights = _equal_to(gone.left, others) if exactly else _combination(gone.left, others, shape[0])
        if weights is not None:
            return [
                _add_right(term, gone.scalar * weight, gone.right, shape[1]) if weight else term
                for term, weight in zip(others, weights, strict=True)
            ]
    return None


def _are_equal(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    if is_sparse(a) or is_sparse(b):
        return not (as_sparse(a) != as_sparse(b)).nnz
    return np.array_equal(a, b)


def _equal_to(a: Array | None, others: list[Summand]) -> list[complex] | None:
    for index, term in enumerate(others):
        if _are_equal(term.left, a):
            return [float(place == index) for place in range(len(others))]
    return None


def _combination(a: Array | None, others: list[Summand], order: int) -> list[complex] | None:
    """The weights, if they give every entry to within its rounding."""
    matrices = _written_out([*(term.left for term in others), a], order)
    if is_sparse(matrices[0]):
        places = sum(map(abs, matrices[1:]), abs(matrices[0])).nonzero()
        return _fit([matrix[places] for matrix in matrices]) if len(places[0]) else None
    if order > _SAMPLE and _fit([matrix[:: order // 4] for matrix in matrices]) is None:  # a few rows usually refute it
        return None
    return _fit(matrices)


def _fit(matrices: list[Array]) -> list[complex] | None:
    columns = np.array([matrix.ravel() for matrix in matrices]).T
    sizes = np.ldexp(1.0, np.frexp(abs(columns).max(axis=0, initial=0.0))[1])
    scaled = columns / sizes
    rows = abs(scaled).max(axis=1)
    scaled = scaled[rows > 0] / rows[rows > 0, None]
    basis, target = scaled[:, :-1], scaled[:, -1]
    gram = basis.conj().T @ basis
    weights = np.zeros(len(gram), scaled.dtype)
    for _ in range(3):  # the normal equations are the fastest, and refinement makes up for them
        weights += np.linalg.lstsq(gram, basis.conj().T @ (target - basis @ weights))[0]
    weights[abs(weights) < 8 * _EPS] = 0
    if (abs(weights.imag) < 8 * _EPS).all():
        weights = weights.real
    if not is_combination(target, basis, weights):
        return None
    found: list[complex] = (weights * sizes[-1] / sizes[:-1]).tolist()
    return found


def _written_out(matrices: list[Any], order: int) -> list[Any]:
    """Without None, and all sparse if one is."""
    if any(map(is_sparse, matrices)):
        return [as_sparse(a, order) for a in matrices]
    return [np.eye(order) if a is None else a for a in matrices]


def _add_right(term: Summand, scalar: complex, right: Array | None, order: int) -> Summand:
    if term.right is None and right is None:
        return term._replace(scalar=term.scalar + scalar)
    own, other = _written_out([term.right, right], order)
    return term._replace(scalar=1.0, right=term.scalar * own + scalar * other)
