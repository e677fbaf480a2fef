"""Schur forms, and the SLICOT engine."""

from .drop_in import ordqz, qz, schur
from .form import PeriodicSchur, periodic_eigvals, periodic_schur

__all__ = ["PeriodicSchur", "ordqz", "periodic_eigvals", "periodic_schur", "qz", "schur"]
