"""The solvers as JAX functions, with implicit derivatives of any order in both modes.

They work under `jit`, `vmap`, `grad` and `scan`. The solve itself runs on the host, in double precision. A singular
system raises in eager code, and under `jit` gives NaN in its batch member.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _derivatives
from ._derivatives import Settings, Stacks, jax_rules
from ._labels import check_labels, check_periodic_labels
from ._options import Progress, as_options
from ._periodic.drop_in import check_method
from ._stars import T, parse_star
from ._validation import as_double, as_numeric, refuse_masks

__all__ = ["solve_continuous_lyapunov", "solve_discrete_lyapunov", "solve_periodic", "solve_sylvester"]


def _solve(settings: Settings, inputs: Stacks) -> jax.Array:
    as_options(settings.schur)
    batch = np.broadcast_shapes(*(a.shape[:-3] for a in inputs if a is not None))
    return jax_rules.solve(settings, _derivatives.aligned(jnp, inputs, batch))


def _as_array(value: Any, name: str) -> Any:
    refuse_masks(value, name)
    if value is None or isinstance(value, (int, float, complex)):
        return value if value is None else jnp.asarray(value)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    a = as_numeric(value, name)
    return jnp.asarray(a if a.dtype.isnative and a.dtype.char not in "gG" else as_double(a))


def _in_one_dtype(arrays: list[Any]) -> list[Any]:
    dtype = jnp.result_type(float, *jax.tree.leaves(arrays))
    converted: list[Any] = jax.tree.map(lambda a: a.astype(dtype), arrays)
    return converted


def _matrices(**arguments: Any) -> list[Any]:
    return _in_one_dtype([None if a is None else jnp.atleast_2d(_as_array(a, name)) for name, a in arguments.items()])


def _stacks(**arguments: Any) -> tuple[Any, list[Any]]:
    """A function that brings in a constant, and the arguments. A list stays one of matrices."""
    found = _in_one_dtype(
        [
            [_as_array(a, name) for a in value] if isinstance(value, (list, tuple)) else _as_array(value, name)
            for name, value in arguments.items()
        ]
    )
    return lambda a: jnp.asarray(a, jnp.result_type(float, *jax.tree.leaves(found))), found


def _solve_equation(kind: str, a: Any, b: Any, q: Any, refine: bool, check: bool, progress: Progress) -> jax.Array:
    right = "j" if kind == "sylvester" else "i"
    check_labels(("a", a, "ii"), ("b", b, 2 * right), ("q", q, "i" + right))
    inputs = _derivatives.sylvester(kind, *_matrices(a=a, b=b, q=q))
    return _solve(Settings(kind=kind, check=check, refine=refine, progress=progress), inputs)[..., 0, :, :]


def solve_sylvester(
    a: Any, b: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> jax.Array:
    """Solve ``a X + X b = q``. See `starsylv.solve_sylvester`."""
    return _solve_equation("sylvester", a, b, q, refine, check, progress)


def solve_continuous_lyapunov(
    a: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> jax.Array:
    """Solve ``a X + X a^H = q``. See `starsylv.solve_continuous_lyapunov`."""
    return _solve_equation("continuous", a, a, q, refine, check, progress)


def solve_discrete_lyapunov(
    a: Any, q: Any, method: str | None = None, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> jax.Array:
    """Solve ``a X a^H - X + q = 0``. See `starsylv.solve_discrete_lyapunov`."""
    check_method(method)
    return _solve_equation("discrete", a, a, q, refine, check, progress)


def solve_periodic(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    E: Any,
    star: str | None = None,
    *,
    triangular: bool = False,
    schur: str = "auto",
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
) -> Any:
    """Solve ``A_k X_k B_k - C_k X_{k+1} D_k = E_k``. See `starsylv.solve_periodic`.

    Arrays may have batch dimensions before the period.
    """
    check_periodic_labels((A, B, C, D), E, bool(parse_star(star) & T))
    inputs, padding = _derivatives.periodic(jnp, *_stacks(A=A, B=B, C=C, D=D, E=E), star)
    settings = Settings(parse_star(star), "periodic", triangular, schur, check, refine, progress=progress)
    return _derivatives.cropped(_solve(settings, inputs), padding)
