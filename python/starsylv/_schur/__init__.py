"""The periodic Schur form, and the SLICOT engine."""

from .form import PeriodicSchur, periodic_eigvals, periodic_schur

__all__ = ["PeriodicSchur", "periodic_eigvals", "periodic_schur"]
