"""The solvers as JAX functions, with implicit derivatives of any order in both modes.

They work under `jit`, `vmap`, `grad` and `scan`. The solve itself runs on the host, in double precision. A singular
system raises in eager code, and under `jit` gives NaN in its batch member.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _derivatives
from ._derivatives import Settings, Stacks
from ._options import Progress, as_options
from ._periodic.drop_in import check_method
from ._stars import parse_star

__all__ = ["solve_continuous_lyapunov", "solve_discrete_lyapunov", "solve_periodic", "solve_sylvester"]


def _call_host(settings: Settings, stacks: Stacks, e: Any, forms: Any = None, keep: int = 0) -> Any:
    """The Schur forms travel as pairs of 32-bit words, since JAX may have no doubles."""
    dtype = e.dtype

    def host(stacks: Stacks, e: Any, forms: Any, raises: bool = False) -> Any:
        saved = None if forms is None else np.ascontiguousarray(forms).view(float)
        arrays = tuple(None if stack is None else np.asarray(stack) for stack in stacks)
        x, kept = _derivatives.solve_on_host(settings, arrays, np.asarray(e), saved, keep, raises)
        with np.errstate(over="ignore"):
            return x.astype(dtype, copy=False), kept.view(np.uint32)

    if not any(isinstance(a, jax.core.Tracer) for a in (*stacks, e, forms)):
        eager = not isinstance(jnp.zeros(()) + 0, jax.core.Tracer)  # constants under `jit` are concrete too
        if eager:
            return jax.device_put(host(stacks, e, forms, raises=True), e.sharding if len(e.devices()) == 1 else None)
    shapes = jax.ShapeDtypeStruct(e.shape, dtype), jax.ShapeDtypeStruct((*e.shape[:-3], 2 * keep), np.uint32)
    return jax.pure_callback(host, shapes, stacks, e, forms, vmap_method="expand_dims")


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(settings: Settings, keep: int, stacks: Stacks, e: Any) -> Any:
    return tuple(_call_host(settings, stacks, e, keep=keep))


def _solve_jvp(settings: Settings, keep: int, primals: Any, tangents: Any) -> Any:
    stacks, e = primals
    x, forms = _solve(settings, _derivatives.forms_size(stacks, e, settings, jnp.iscomplexobj(e)), stacks, e)
    star, fixed = settings.star, jax.lax.stop_gradient(stacks)
    *changes, change = (
        None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in (*tangents[0], tangents[1])
    )
    moved = _derivatives.tangent(jnp, stacks, tuple(changes), x, star)

    def solve(_: Any, given: Any) -> Any:
        return _call_host(settings.for_derivative(), fixed, given, forms)[0]

    def solve_transposed(_: Any, given: Any) -> Any:
        """JAX transposes where we take adjoints: the two differ by a conjugate before and after."""
        adjoint, f = _derivatives.adjoint_system(jnp, fixed, star), _derivatives.backwards(jnp, given.conj())
        return _derivatives.backwards(
            jnp, _call_host(settings.for_derivative(adjoint=True), adjoint, f, forms)[0]
        ).conj()

    dx = jax.lax.custom_linear_solve(
        lambda v: _derivatives.apply(jnp, stacks, v, star),
        -moved if change is None else change - moved,
        solve,
        solve_transposed,
    )
    kept = forms[..., : 2 * keep]
    return (x, kept), (dx, np.zeros(kept.shape, jax.dtypes.float0))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _solve_stacks(settings: Settings, stacks: Stacks, e: Any) -> Any:
    as_options(settings.schur)
    batch = np.broadcast_shapes(*(a.shape[:-3] for a in (*stacks, e) if a is not None))
    stacks = _derivatives.aligned(stacks, batch)
    return _solve(settings, 0, stacks, jnp.broadcast_to(e, batch + e.shape[-3:]))[0]


def _in_one_dtype(arguments: list[Any], lists: bool = False) -> list[Any]:
    """With `lists`, a list stays one of matrices."""

    def convert(value: Any) -> Any:
        if lists and isinstance(value, (list, tuple)):
            return [None if a is None else jnp.asarray(a) for a in value]
        return None if value is None else jnp.asarray(value) if lists else jnp.atleast_2d(jnp.asarray(value))

    arrays = [convert(value) for value in arguments]
    dtype = jnp.result_type(float, *jax.tree.leaves(arrays))
    converted: list[Any] = jax.tree.map(lambda a: a.astype(dtype), arrays)
    return converted


def _solve_equation(kind: str, a: Any, b: Any, q: Any, refine: bool, check: bool, progress: Progress) -> jax.Array:
    stacks, e = _derivatives.sylvester(kind, *_in_one_dtype([a, b, q]))
    settings = Settings(kind=kind, check=check, refine=refine, progress=progress)
    x: jax.Array = _solve_stacks(settings, stacks, e)[..., 0, :, :]
    return x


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
    arguments = _in_one_dtype([A, B, C, D, E], lists=True)
    like = arguments[4][0] if isinstance(arguments[4], list) and arguments[4] else arguments[4]
    stacks, e, padding = _derivatives.periodic(jnp, lambda a: jnp.asarray(a, like.dtype), arguments, star)
    settings = Settings(parse_star(star), "periodic", triangular, schur, check, refine, progress)
    return _derivatives.cropped(_solve_stacks(settings, stacks, e), padding)
