"""The solve as a JAX function with a rule for its derivatives.

JAX may have no doubles, so first derivatives are formed outside it, from the solution and the Schur forms as they were
found. Those travel as pairs of 32-bit words. Higher derivatives follow from the formulas, in JAX's own precision.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from . import jax_host, jax_native
from .formulas import Stacks, apply
from .host import FOR_GAIN, RICCATI, Settings, forms_size
from .kept import require_derivative
from .riccati import Riccati


def _is_eager(leaves: list[Any]) -> bool:
    """Constants under `jit` are concrete too, so this also asks a new array."""
    return not any(isinstance(a, jax.core.Tracer) for a in (*leaves, jnp.zeros(()) + 0))


def _place(leaves: list[Any], shape: tuple[int, ...]) -> Any:
    """Where an eager result belongs: with the inputs that have been given a device."""
    committed = [a for a in leaves if getattr(a, "committed", False)]
    for a in committed:
        if a.shape == shape or len(a.devices()) == 1:
            return a.sharding
    meshes = [a.sharding.mesh for a in committed if hasattr(a.sharding, "mesh")]
    return jax.sharding.NamedSharding(meshes[0], jax.sharding.PartitionSpec()) if meshes else None


def _varying_like(tree: Any, sources: Any) -> Any:
    """Under `shard_map`, marks arrays as varying along every axis of the mesh along which a source does."""
    if not hasattr(jax, "typeof"):
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(sources)))

    def mark(a: Any) -> Any:
        missing = tuple(axes - _varying_axes(a))
        if not missing:
            return a
        lax: Any = jax.lax  # whose names differ between versions
        return lax.pcast(a, missing, to="varying") if hasattr(lax, "pcast") else lax.pvary(a, missing)

    return jax.tree.map(mark, tree)


def _varying_axes(a: Any) -> frozenset[Any]:
    kind = jax.typeof(a)
    return frozenset(kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", ()))


def _outside(name: str, fixed: tuple[Any, ...], settings: Settings, like: Any, inputs: Stacks, *more: Any) -> Any:
    """The function of that name, in `jax_native` or else in `jax_host`. Its results get the types of `like`. Only in
    eager code can it raise."""
    arguments = inputs, *more
    leaves = jax.tree.leaves(arguments)

    def run(raises: bool, *given: Any) -> Any:
        found = getattr(jax_host, name)(*fixed, settings._replace(raises=raises), *jax.tree.map(np.asarray, given))
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda a, kind: a.astype(kind.dtype, copy=False), found, like)

    if _is_eager(leaves):
        return jax.tree.map(lambda a: jax.device_put(a, _place(leaves, a.shape)), run(True, *arguments))
    if jax_native.applies(settings, inputs):
        return _varying_like(getattr(jax_native, name)(*fixed, settings, *arguments), leaves)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    return _varying_like(jax.pure_callback(partial(run, False), shapes, *arguments, vmap_method="expand_dims"), leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(settings: Settings, keep: int | None, inputs: Stacks) -> Any:
    first = inputs[0]
    doubles = 0 if keep is None else keep + int(np.prod(first.shape[-3:])) * (1 + jnp.iscomplexobj(first))
    like = first, jax.ShapeDtypeStruct((*first.shape[:-3], 2 * doubles), np.uint32)
    return _outside("find_solution", (keep,), settings, like, inputs)


def _solve_jvp(settings: Settings, keep: int | None, primals: Any, tangents: Any) -> Any:
    """The changes u and the derivative v solve one linear system, (u, dF(u) + M v) = (changes, 0). JAX can transpose
    and differentiate that, while all of it is formed outside."""
    (inputs,), formulas = primals, settings.formulas
    changes = tuple(None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents[0])
    x, words = _solve(settings, forms_size(settings, inputs, jnp.iscomplexobj(inputs[0])), inputs)
    if settings.kind in RICCATI and _is_eager([x, words]):
        require_derivative(jax_host.unpack((np.asarray(x),), np.asarray(words))[1])
    fixed, shapes = jax.lax.stop_gradient(inputs), tuple(None if a is None else a.shape for a in changes)

    quiet = settings._replace(progress=None)

    # JAX transposes a solve only if all its arrays vary, so they are laid end to end in one.
    start, unravel = ravel_pytree((changes, jnp.zeros_like(x)))

    def multiply(both: Any) -> Any:
        u, v = unravel(both)
        known = (*inputs, *_feedback(settings, inputs, x)) if settings.kind in RICCATI else inputs
        operator = formulas.operator(jnp, known, x)
        return ravel_pytree((u, formulas.tangent(jnp, known, u, x) + apply(jnp, operator, v, settings.star)))[0]

    def solve(_: Any, both: Any) -> Any:
        u, v = unravel(both)
        return ravel_pytree((u, _outside("push_forward", (), quiet, v, fixed, words, u, v)))[0]

    def solve_transposed(_: Any, both: Any) -> Any:
        u, v = unravel(both)
        found, y = _outside("pull_back", (shapes,), quiet, (u, v), fixed, words, v)
        return ravel_pytree((jax.tree.map(jnp.subtract, u, found), y))[0]

    dx = unravel(jax.lax.custom_linear_solve(multiply, start, solve, solve_transposed))[1]
    kept = words[..., :0] if keep is None else words
    return (x, kept), (dx, jax.custom_derivatives.zero_from_primal(kept, symbolic_zeros=True))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def solve(settings: Settings, inputs: Stacks) -> jax.Array:
    """The first input has all the batch dimensions."""
    x: jax.Array = _solve(settings, None, _varying_like(inputs, inputs))[0]
    return x


def _feedback(settings: Settings, inputs: Stacks, x: Any) -> Stacks:
    eye = jnp.eye(x.shape[-1], dtype=x.dtype)
    return Riccati(settings.kind != RICCATI[0]).feedback(jnp, eye, inputs, x, partial(solve, FOR_GAIN))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(settings: Settings, gain: Any, inputs: Stacks, x: Any) -> Any:
    """The solver's gain, which gets the derivatives of its formula."""
    return gain


@with_derivative.defjvp
def _with_derivative_jvp(settings: Settings, primals: Any, tangents: Any) -> Any:
    slope = jax.jvp(partial(_feedback, settings), primals[1:], tangents[1:])[1][0]
    return with_derivative(settings, *primals), slope


def solve_fully(settings: Settings, inputs: Stacks) -> tuple[Any, Any, Any, Any]:
    """X of a nonlinear equation. Its gain and closed loop, its eigenvalues and its error bound are constants."""
    inputs, layout = _varying_like(inputs, inputs), settings.layout(inputs)
    x, words = _solve(settings, forms_size(settings, inputs, jnp.iscomplexobj(inputs[0])), inputs)
    like = jax.ShapeDtypeStruct((*x.shape[:-3], layout.size), x.dtype)
    kept = _outside("read_kept", (), settings._replace(progress=None), like, jax.lax.stop_gradient(inputs), words)
    error, real, imaginary = layout.summary_in(kept.real)
    return x, layout.feedback_in(kept), jax.lax.complex(real, imaginary), error
