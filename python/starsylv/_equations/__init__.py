"""Equations typed as on paper, then as numbers."""

from typing import Any, NamedTuple

from .assembly import System, assemble
from .collecting import collect
from .expressions import Equation, Expression, Unknown
from .shapes import find_shapes, name_equation

__all__ = ["Equation", "Expression", "System", "Unknown", "assemble", "collect", "find_shapes", "name_equation"]


class Operand(NamedTuple):
    """Only read from pickles of the stored format 1, as part of an `Unknown`."""

    value: Any
    star: int


class Term(NamedTuple):
    """Only read from pickles of the stored format 1, as part of an `Unknown`."""

    scalar: complex
    left: Any
    core: Any
    right: Any
