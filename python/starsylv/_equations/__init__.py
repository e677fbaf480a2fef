"""Equations typed as on paper, then as numbers."""

from .assembly import System, assemble
from .axes import vectors_beside
from .collecting import collect
from .expressions import Equation, Expression, Operand, Term, Unknown
from .shapes import find_shapes, name_equation

__all__ = [
    "Equation",
    "Expression",
    "Operand",  # the stored format 1 looks for this and for Term here
    "System",
    "Term",
    "Unknown",
    "assemble",
    "collect",
    "find_shapes",
    "name_equation",
    "vectors_beside",
]
