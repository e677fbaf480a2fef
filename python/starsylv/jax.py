"""The solvers as JAX functions, with implicit derivatives to second order in both modes.

They work under `jit`, `vmap`, `grad` and `scan`. The solve itself is in double precision, and on the CPU a compiled
program calls it without Python. A problem without a solution raises in eager code, and under `jit` gives NaN in its
batch member.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _derivatives
from ._derivatives import QUADRATIC, RICCATI, Settings, Stacks, jax_rules
from ._derivatives.riccati import dual_gain, dual_inputs, dual_solution
from ._economics.quadratic import QuadraticSolution, check_model
from ._labels import check_labels, check_periodic_labels
from ._options import Progress, as_options
from ._periodic.drop_in import check_method
from ._riccati.arguments import as_one_step, as_period, check_period_labels, check_plant_labels
from ._riccati.solvers import RiccatiSolution, cropped, is_list_of_matrices, of_one_step
from ._stars import T, parse_star
from ._validation import as_double, as_numeric, refuse_masks

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_periodic",
    "solve_periodic_are",
    "solve_quadratic",
    "solve_sylvester",
]


def _aligned(inputs: Stacks) -> Stacks:
    return _derivatives.aligned(jnp, inputs, np.broadcast_shapes(*(a.shape[:-3] for a in inputs if a is not None)))


def _solve(settings: Settings, inputs: Stacks) -> jax.Array:
    as_options(settings.schur)
    return jax_rules.solve(settings, _aligned(inputs))


def _solve_riccati(settings: Settings, a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> Any:
    given = q, a, b, r, e, s
    inputs = _aligned(dual_inputs(jnp, given) if settings.dual else given)
    if not settings.full_output:
        x = jax_rules.solve(settings, inputs)
        return dual_solution(jnp, x) if settings.dual else x
    x, (gain, _), poles, error = jax_rules.solve_fully(settings, inputs)
    gain = jax_rules.with_derivative(settings, gain, inputs, x)
    if settings.dual:
        return RiccatiSolution(dual_solution(jnp, x), dual_gain(jnp, gain), poles.conj(), error)
    return RiccatiSolution(x, gain, poles, error)


def _with_precision(settings: Settings, weights: Any) -> Settings:
    """Q and R need be Hermitian only to the precision in which they were formed."""
    dtypes = [jax.dtypes.result_type(a, 1.0) for a in jax.tree.leaves(weights) if hasattr(a, "dtype")]
    dtypes.append(jnp.result_type(float))
    return settings._replace(is_single=any(dtype not in (np.float64, np.complex128) for dtype in dtypes))


def _solve_one_riccati(settings: Settings, *given: Any) -> Any:
    check_plant_labels(*given, settings.dual)  # type: ignore[call-arg]
    stacks = as_one_step(*_matrices(**dict(zip("abqres", given, strict=True))), dual=settings.dual)
    return of_one_step(_solve_riccati(_with_precision(settings, given[2:4]), *stacks))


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


def _solve_equation(
    kind: str, a: Any, b: Any, q: Any, refine: bool, check: bool, progress: Progress, stable: bool = False
) -> jax.Array:
    right = "j" if kind == "sylvester" else "i"
    check_labels(("a", a, "ii"), ("b", b, 2 * right), ("q", q, "i" + right))
    inputs = _derivatives.sylvester(kind, *_matrices(a=a, b=b, q=q))
    return _solve(Settings(kind=kind, check=check, refine=refine, stable=bool(stable), progress=progress), inputs)[
        ..., 0, :, :
    ]


def solve_sylvester(
    a: Any, b: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> jax.Array:
    """Solve ``a X + X b = q``. See `starsylv.solve_sylvester`."""
    return _solve_equation("sylvester", a, b, q, refine, check, progress)


def solve_continuous_lyapunov(
    a: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None, stable: bool = False
) -> jax.Array:
    """Solve ``a X + X a^H = q``. See `starsylv.solve_continuous_lyapunov`."""
    return _solve_equation("continuous", a, a, q, refine, check, progress, stable)


def solve_discrete_lyapunov(
    a: Any,
    q: Any,
    method: str | None = None,
    *,
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
    stable: bool = False,
) -> jax.Array:
    """Solve ``a X a^H - X + q = 0``. See `starsylv.solve_discrete_lyapunov`."""
    check_method(method)
    return _solve_equation("discrete", a, a, q, refine, check, progress, stable)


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


def solve_continuous_are(
    a: Any,
    b: Any,
    q: Any,
    r: Any,
    e: Any = None,
    s: Any = None,
    balanced: bool = True,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
) -> Any:
    """See `starsylv.solve_continuous_are`. X and the gain have derivatives; the poles and the error are constants."""
    settings = Settings(
        kind=RICCATI[0],
        check=check,
        balanced=bool(balanced),
        full_output=full_output,
        dual=bool(dual),
        progress=progress,
    )
    return _solve_one_riccati(settings, a, b, q, r, e, s)


def solve_discrete_are(
    a: Any,
    b: Any,
    q: Any,
    r: Any,
    e: Any = None,
    s: Any = None,
    balanced: bool = True,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
) -> Any:
    """See `starsylv.solve_discrete_are`. X and the gain have derivatives; the poles and the error are constants."""
    settings = Settings(
        kind=RICCATI[1],
        check=check,
        balanced=bool(balanced),
        full_output=full_output,
        dual=bool(dual),
        progress=progress,
    )
    return _solve_one_riccati(settings, a, b, q, r, e, s)


def solve_periodic_are(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    S: Any = None,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
) -> Any:
    """See `starsylv.solve_periodic_are`. X and the gain have derivatives; the poles and the error are constants."""
    settings = Settings(kind=RICCATI[2], check=check, full_output=full_output, dual=bool(dual), progress=progress)
    given = {
        name: value if value is None or is_list_of_matrices(value) else jnp.atleast_2d(_as_array(value, name))
        for name, value in zip("ABQRS", (A, B, Q, R, S), strict=True)
    }
    (a, b, q, r, s), sizes = as_period(jnp, *_stacks(**given), bool(dual))
    check_period_labels((A, B, Q, R, S), len(sizes.states), dual)
    return cropped(_solve_riccati(_with_precision(settings, (Q, R)), a, b, q, r, None, s), sizes)


def solve_quadratic(
    lead: Any,
    current: Any,
    lag: Any,
    *,
    threshold: float = 1 + 1e-6,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
) -> Any:
    """See `starsylv.solve_quadratic`. P has derivatives; the eigenvalues and the error are constants."""
    check_labels(("lead", lead, "ij"), ("current", current, "ij"), ("lag", lag, "ij"))
    model = _matrices(lead=lead, current=current, lag=lag)
    limit = check_model(model, threshold)
    settings = Settings(kind=QUADRATIC, check=check, full_output=full_output, threshold=limit, progress=progress)
    inputs = _aligned(tuple(a[..., None, :, :] for a in (model[2], *model[:2])))
    if not full_output:
        return jax_rules.solve(settings, inputs)[..., 0, :, :]
    x, _, roots, error = jax_rules.solve_fully(settings, inputs)
    return QuadraticSolution(x[..., 0, :, :], roots, error)
