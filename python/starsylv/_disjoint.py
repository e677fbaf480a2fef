"""Disjoint sets. SciPy's `DisjointSet` takes longer to import, and to use, than a small solve takes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


class DisjointSets(Generic[Key]):
    """Every key is alone in its set until it is joined."""

    def __init__(self) -> None:
        self._parents: dict[Key, Key] = {}

    @property
    def joins(self) -> int:
        """How many sets fewer there are than keys."""
        return len(self._parents)

    def root(self, key: Key) -> Key:
        parents = self._parents
        while key in parents:
            parent = parents[key]
            parents[key] = key = parents.get(parent, parent)
        return key

    def join(self, kept: Key, other: Key) -> None:
        """The root of `kept` becomes that of both sets."""
        kept, other = self.root(kept), self.root(other)
        if kept != other:
            self._parents[other] = kept

    def roots(self) -> dict[Key, Key]:
        """Of each key that is not its own root."""
        return {key: self.root(key) for key in list(self._parents)}
