"""What all calls into Fortran share: the routines of each field, flags, reports and callbacks."""

from __future__ import annotations

import ctypes
import math
import os
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._options import Listener, Options
from .._scaled import ScaledEigenvalues
from .._stars import Array
from .._validation import COMPLEX, REAL
from . import blas

blas.bind()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_core.release_threads)

ADJOINT, IMAGINARY, UNIQUE = 8, 16, 32  # flags, as in buffers.f90
_PHASES = ("", "schur", "substitution", "verdict", "refinement")
BRIEF = 1000  # a call on fewer entries ends too soon to look for signals


def _routines(prefix: str, dtype: np.dtype[Any]) -> SimpleNamespace:
    found = {name.removeprefix(prefix): getattr(_core, name) for name in dir(_core) if name.startswith(prefix)}
    return SimpleNamespace(absent=np.zeros(1, dtype), **found)


FIELDS = {REAL: _routines("real_", REAL), COMPLEX: _routines("complex_", COMPLEX)}


def tuning(
    crossover: int = 0,
    panel: int = 0,
    bulges: int = 0,
    window: int = 0,
    tile: int = 0,
    leaf: int = 0,
    isa: int = 2,
    stalls: int = 0,
    team: int = 0,
    wide_work: int = 0,
) -> Array:
    """Block sizes, as the type `tuning` of tuning.f90."""
    return np.array([crossover, panel, bulges, window, tile, leaf, isa, stalls, team, wide_work], dtype=np.intc)


TUNED = tuning()


class Finding(NamedTuple):
    """What the verdict found, and the eigenvalues `pair` that are nearest to a forbidden case."""

    rcond: float
    error: float  # a bound on the relative error of each unknown
    gap: float
    indices: tuple[int, int]
    pair: ScaledEigenvalues
    culprits: list[tuple[int, int]]  # singular coefficients that are the cause: 0 to 3 for A to D, and the equation
    has_witness: bool  # whether a singular or unstable system is certainly so, to rounding
    is_inconsistent: bool  # whether a zero pivot met a nonzero right-hand side, in an unchecked solve
    is_multiple: bool  # whether the pair offends because one of them is nearly multiple


def flags(options: Options) -> int:
    return options.check + 2 * options.refine + 4 * options.estimate


class Watch(int):
    """The address of a function that passes progress on to a listener. It keeps that function alive."""

    _hear: Any

    def __new__(cls, listener: Listener) -> Watch:
        def hear(phase: int, millionths: int, *_: int) -> None:
            listener.hear(_PHASES[phase], millionths / 1e6)

        watch = super().__new__(cls, id(hear))
        watch._hear = hear
        return watch


def watch(listener: Listener | None, entries: int) -> int:
    return Watch(listener) if listener else int(entries > BRIEF)


def flat(a: Array, dtype: np.dtype[Any]) -> Array:
    return a.astype(dtype, order="C", copy=False).ravel()


def at_address(address: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Fortran's memory, for the length of a callback."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def read_numbers(words: Array) -> ScaledEigenvalues:
    """Read the type `scaled`: a complex, a real and an integer."""
    records = words.reshape(-1, 4)
    return ScaledEigenvalues(
        records[:, 0] + 1j * records[:, 1], records[:, 2].copy(), records[:, 3].copy().view(np.int64)
    )


def read_finding(report: Array) -> Finding:
    rcond, error, gap, i, j = report[:5].tolist()
    culprits = [(int(which) - 1, int(k) - 1) for which, k in report[13:21].reshape(4, 2) if which]
    indices = int(i) - 1, int(j) - 1
    return Finding(rcond, error, gap, indices, read_numbers(report[5:13]), culprits, *map(bool, report[21:]))
