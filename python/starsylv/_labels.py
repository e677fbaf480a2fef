"""Labelled arrays are read by position. This warns where their labels say that a position is not what was meant."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._disjoint import DisjointSets
from ._errors import warn
from ._stars import Array

Labels = tuple[Hashable, ...] | None


class Labelled(NamedTuple):
    """The copy that an equation keeps of a labelled array."""

    values: Array
    labels: tuple[Labels, Labels]


def labels_of(value: Any) -> tuple[Labels, Labels] | None:
    """Those of the rows and of the columns, for pandas and xarray. A vector is a column."""
    if type(value) is np.ndarray:
        return None
    if isinstance(value, Labelled):
        return value.labels
    if hasattr(value, "iloc"):
        axes = list(value.axes)
    elif hasattr(value, "dims") and hasattr(value, "indexes"):
        axes = [value.indexes.get(dimension) for dimension in value.dims[-2:]]
    else:
        return None
    rows, columns = (None if axis is None else tuple(axis) for axis in [*axes, None, None][:2])
    return rows, columns


class Axes(DisjointSets[Hashable]):
    """The axes of a problem, each under any key. Those that meet have one key, or are joined."""

    def __init__(self) -> None:
        super().__init__()
        self._labelled: list[tuple[Hashable, str, tuple[Hashable, ...]]] = []

    def add(self, name: str, value: Any, keys: Sequence[Hashable]) -> None:
        """The rows and the columns of a matrix. None is the identity, and a list may be a batch."""
        if value is None:
            self.join(*keys)
        elif isinstance(value, (list, tuple)) and not isinstance(value, Labelled):
            for index, member in enumerate(value):
                if getattr(member, "ndim", 0) == 2:
                    self.add(f"{name}[{index}]", member, keys)
        elif both := labels_of(value):
            for key, word, labels in zip(keys, ("rows", "columns"), both, strict=True):
                if labels:
                    self._labelled.append((key, f"the {word} of {name}", labels))

    def check(self) -> None:
        seen: dict[Hashable, tuple[str, tuple[Hashable, ...]]] = {}
        for key, name, labels in self._labelled:
            other, order = seen.setdefault((self.root(key), len(labels), frozenset(labels)), (name, labels))
            if order != labels:
                place = next(k for k in range(len(labels)) if order[k : k + 1] != labels[k : k + 1])
                warn(
                    f"{other} and {name} have the same labels in another order ({order[place]!r} and "
                    f"{labels[place]!r} at position {place}). Entries are matched by position: reindex one of them to "
                    "match by label"
                )
                return


def check_labels(*arguments: tuple[str, Any, Sequence[Hashable]]) -> None:
    """For the name, the value and the two keys of each matrix."""
    if all([value is None or type(value) is np.ndarray for _, value, _ in arguments]):
        return
    axes = Axes()
    for argument in arguments:
        axes.add(*argument)
    axes.check()


def members(value: Any, count: int) -> Sequence[Any]:
    """The matrices of a stack, as far as their labels go."""
    return value if isinstance(value, (list, tuple)) and len(value) == count else [value] * count


def check_periodic_labels(coefficients: Sequence[Any], e: Any, transposes: bool) -> None:
    """For A, B, C and D, as lists of matrices."""
    lists = [value for value in (*coefficients, e) if isinstance(value, (list, tuple))]
    if not any(labels_of(a) for value in lists for a in value):
        return
    axes, r = Axes(), len(lists[0])
    for k, (a, b, c, d, constant) in enumerate(zip(*(members(value, r) for value in (*coefficients, e)), strict=True)):
        following = ["rows", "columns"][:: -1 if transposes and k == r - 1 else 1]
        axes.add(f"A[{k}]", a, [("left", k), ("rows", k)])
        axes.add(f"B[{k}]", b, [("columns", k), ("right", k)])
        axes.add(f"C[{k}]", c, [("left", k), (following[0], (k + 1) % r)])
        axes.add(f"D[{k}]", d, [(following[1], (k + 1) % r), ("right", k)])
        if constant is not None:
            axes.add(f"E[{k}]", constant, [("left", k), ("right", k)])
    axes.check()
