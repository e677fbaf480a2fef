"""The solve as a JAX function with a rule for its derivatives.

JAX may have no doubles, so first derivatives are formed on the host, from the solution and the Schur forms as the host
found them. Those travel as pairs of 32-bit words. Higher derivatives follow from the formulas, in JAX's own precision.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._stars import Array
from .._validation import as_double
from .formulas import Stacks, apply, sum_to_shape
from .host import RICCATI, Settings, forms_size, solve_linearized, solve_on_host
from .riccati import from_kept, require_derivative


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


def _on_host(function: Callable[..., Any], settings: Settings, like: Any, *arguments: Any) -> Any:
    """function(settings, *arguments), whose results get the types of `like`. Only in eager code can it raise."""

    def run(raises: bool, *given: Any) -> Any:
        found = function(settings._replace(raises=raises), *jax.tree.map(np.asarray, given))
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda a, kind: a.astype(kind.dtype, copy=False), found, like)

    leaves = jax.tree.leaves(arguments)
    if _is_eager(leaves):
        return jax.tree.map(lambda a: jax.device_put(a, _place(leaves, a.shape)), run(True, *arguments))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    return _varying_like(jax.pure_callback(partial(run, False), shapes, *arguments, vmap_method="expand_dims"), leaves)


def _doubles(stacks: Stacks) -> Stacks:
    return tuple(None if a is None else as_double(a) for a in stacks)


def _find_solution(keep: int | None, settings: Settings, inputs: Stacks) -> tuple[Array, Array]:
    """X, and unless `keep` is None, the words of X and of so many doubles of Schur forms."""
    x, forms = solve_on_host(settings, inputs, keep=keep or 0)
    if keep is None:
        return x, np.empty((*x.shape[:-3], 0), np.uint32)
    entries = np.ascontiguousarray(x).reshape(*x.shape[:-3], np.prod(x.shape[-3:], dtype=int)).view(float)
    return x, np.concatenate([entries, forms], axis=-1).view(np.uint32)


def _unpack(inputs: Stacks, words: Array) -> tuple[Array, Array]:
    first, saved = inputs[0], np.ascontiguousarray(words).view(float)
    length = np.prod(first.shape[-3:], dtype=int) * first.itemsize // 8
    x = np.ascontiguousarray(saved[..., :length]).view(first.dtype)
    return x.reshape(*saved.shape[:-1], *first.shape[-3:]), saved[..., length:]


def _push_forward(settings: Settings, inputs: Stacks, words: Array, changes: Stacks, given: Array) -> Array:
    formulas, inputs = settings.formulas, _doubles(inputs)
    x, forms = _unpack(inputs, words)
    with np.errstate(all="ignore"):
        given = given - formulas.tangent(np, inputs, _doubles(changes), x)
        return solve_linearized(settings, formulas.operator(np, inputs, x), given, forms, adjoint=False)


def _pull_back(shapes: Stacks, settings: Settings, inputs: Stacks, words: Array, given: Array) -> tuple[Stacks, Array]:
    """JAX transposes where we take adjoints: the two differ by a conjugate before and after."""
    formulas, inputs = settings.formulas, _doubles(inputs)
    x, forms = _unpack(inputs, words)
    with np.errstate(all="ignore"):
        y = solve_linearized(settings, formulas.operator(np, inputs, x), given.conj(), forms, adjoint=True)
        found = formulas.cotangents(np, inputs, x, y, [shape is not None for shape in shapes])
        summed = (None if a is None else sum_to_shape(a, shape).conj() for a, shape in zip(found, shapes, strict=True))
        return tuple(summed), y.conj()


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(settings: Settings, keep: int | None, inputs: Stacks) -> Any:
    first = inputs[0]
    doubles = 0 if keep is None else keep + int(np.prod(first.shape[-3:])) * (1 + jnp.iscomplexobj(first))
    like = first, jax.ShapeDtypeStruct((*first.shape[:-3], 2 * doubles), np.uint32)
    return _on_host(partial(_find_solution, keep), settings, like, inputs)


def _solve_jvp(settings: Settings, keep: int | None, primals: Any, tangents: Any) -> Any:
    """The changes u and the derivative v solve one linear system, (u, dF(u) + M v) = (changes, 0). JAX can transpose
    and differentiate that, while the host forms all of it."""
    (inputs,), formulas = primals, settings.formulas
    changes = tuple(None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents[0])
    x, words = _solve(settings, forms_size(settings, inputs, jnp.iscomplexobj(inputs[0])), inputs)
    if settings.kind in RICCATI and _is_eager([x, words]):
        require_derivative(_unpack(_doubles((np.asarray(x),)), np.asarray(words))[1])
    fixed, shapes = jax.lax.stop_gradient(inputs), tuple(None if a is None else a.shape for a in changes)

    # JAX transposes a solve only if all its arrays vary, so they are laid end to end in one.
    start, unravel = ravel_pytree((changes, jnp.zeros_like(x)))

    def multiply(both: Any) -> Any:
        u, v = unravel(both)
        operator = formulas.operator(jnp, inputs, x)
        return ravel_pytree((u, formulas.tangent(jnp, inputs, u, x) + apply(jnp, operator, v, settings.star)))[0]

    def solve(_: Any, both: Any) -> Any:
        u, v = unravel(both)
        return ravel_pytree((u, _on_host(_push_forward, settings, v, fixed, words, u, v)))[0]

    def solve_transposed(_: Any, both: Any) -> Any:
        u, v = unravel(both)
        found, y = _on_host(partial(_pull_back, shapes), settings, (u, v), fixed, words, v)
        return ravel_pytree((jax.tree.map(jnp.subtract, u, found), y))[0]

    dx = unravel(jax.lax.custom_linear_solve(multiply, start, solve, solve_transposed))[1]
    kept = words[..., :0] if keep is None else words
    return (x, kept), (dx, jax.custom_derivatives.zero_from_primal(kept, symbolic_zeros=True))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def solve(settings: Settings, inputs: Stacks) -> jax.Array:
    """The first input has all the batch dimensions."""
    x: jax.Array = _solve(settings, None, _varying_like(inputs, inputs))[0]
    return x


def solve_fully(settings: Settings, inputs: Stacks) -> tuple[Any, Any, Any, Any]:
    """X of a Riccati equation, and the gain, the poles and the bound on the error as constants."""
    inputs = _varying_like(inputs, inputs)
    x, words = _solve(settings, forms_size(settings, inputs, False), inputs)
    period, n, m = inputs[2].shape[-3:]
    batch, kinds = x.shape[:-3], (x.dtype, jnp.result_type(x.dtype, 1j), np.finfo(x.dtype).dtype)
    like = tuple(map(jax.ShapeDtypeStruct, ((*batch, period, m, n), (*batch, n), batch), kinds))

    def read(_: Settings, first: Array, saved: Array) -> Any:
        return from_kept(_unpack(_doubles((first,)), saved)[1], (period, n, m), np.iscomplexobj(first))

    return x, *_on_host(read, settings, like, jax.lax.stop_gradient(x), words)
