"""The second Schur engine: our Hessenberg-triangular reduction, then SLICOT's MB03BZ through ctrlsys."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .. import _native
from .._errors import INVALID, out_of_range, raise_failure
from .._scaled import ldexp
from .._stars import Array


def decompose(t: Array, signs: Array) -> tuple[Array, Array]:
    """Like `_native.decompose`, for complex factors."""
    try:
        import ctrlsys  # noqa: PLC0415 (it loads a BLAS of its own, so only on first use)
    except ImportError as error:
        raise ImportError("schur='slicot' needs the package ctrlsys: pip install ctrlsys") from error

    count, n, _ = t.shape
    if n <= 1:
        return _native.decompose(t, signs)
    # MB03BZ wants a first sign of +1: turn the cycle, or reverse it if every factor is inverted.
    if signs.max() > 0:
        factors = bases = np.roll(np.arange(count), -int(signs.argmax()))
        plain = signs[factors]
    else:
        factors, bases, plain = np.arange(count)[::-1], -np.arange(count) % count, -signs
    if not np.isfinite(t).all():
        raise_failure(INVALID)
    powers = np.frexp(np.maximum(abs(t.real), abs(t.imag)).max(axis=(1, 2), keepdims=True))[1]
    given = ldexp(t, -powers)
    h, q = _iterate(ctrlsys.mb03bz, given[factors], plain)
    t, z = np.empty_like(given), np.empty_like(given)
    t[factors], z[bases] = np.triu(h.transpose(2, 0, 1)), q.transpose(2, 0, 1)
    _verify(given, t, z, signs)
    t = ldexp(t, powers)
    if not np.isfinite(t).all():
        raise out_of_range()
    return t, z


def _iterate(mb03bz: Callable[..., Any], factors: Array, signs: Array) -> tuple[Array, Array]:
    """MB03BZ runs out of iterations on some ordinary products, but leaves a form from which it can go on.

    If that does not help, it starts again with the rows and the columns in reverse order.
    """
    count, n, _ = factors.shape
    for step in (1, -1):
        h, q = _native.decompose(factors[:, ::step, ::step], signs, hessenberg_only=True)
        h, q = (np.asfortranarray(stack.transpose(1, 2, 0)) for stack in (h, q[:, ::step]))
        for _ in range(3):
            h, q, *_, info = mb03bz("S", "V", count, n, 1, n, signs, h, q)
            if not info:
                return h, q
    raise LinAlgError(f"SLICOT's MB03BZ did not converge (info = {info}); use schur='native'")


def _verify(given: Array, t: Array, z: Array, signs: Array) -> None:
    """Check F_k Z_c v = Z_r T_k v on one vector: an iteration can fail and still report success."""

    def times(matrices: Array, vectors: Array) -> Array:
        products: Array = np.einsum("kij,kj->ki", matrices, vectors)
        return products

    count, n, _ = t.shape
    v = np.broadcast_to(np.random.default_rng(0).standard_normal(n), (count, n))
    k = np.arange(count)
    rows, columns = (k + (signs < 0)) % count, (k + (signs > 0)) % count
    defect = times(given, times(z[columns], v)) - times(z[rows], times(t, v))
    if not abs(defect).max() <= 1000 * n**1.5 * np.finfo(float).eps:
        raise LinAlgError("SLICOT's MB03BZ did not converge to an accurate Schur form; use schur='native'")
