"""The four involutions of a matrix, as bits that compose by exclusive or."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

NONE, T, CONJ, H = range(4)
NAMES = (None, "T", "conj", "H")
SUFFIXES = ("", ".T", ".conj()", ".H")


def parse_star(star: object) -> int:
    if star is not None and not (isinstance(star, str) and star in NAMES):
        raise ValueError(f"star must be None, 'T', 'H' or 'conj', not {star!r}")
    return NAMES.index(star)


def starred(a: Array, star: int) -> Array:
    """The star of a matrix, or of each matrix of a stack."""
    if star & T:
        a = a.T if a.ndim == 2 else a.swapaxes(-1, -2)
    return a.conj() if star & CONJ and a.dtype.kind == "c" else a
