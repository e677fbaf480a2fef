"""The solvers as PyTorch functions, with implicit derivatives of any order in both modes.

They work under autograd, `torch.func` and `torch.compile`. The solve itself runs on the host, in double precision. A
singular system raises in eager code, and in compiled code gives NaN in its batch member.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch.autograd import forward_ad

from . import _derivatives
from ._derivatives import Settings, Stacks
from ._options import Progress
from ._periodic.drop_in import check_method
from ._stars import parse_star

__all__ = ["solve_continuous_lyapunov", "solve_discrete_lyapunov", "solve_periodic", "solve_sylvester"]


def _call_host(settings: Settings, raises: bool, keep: int, *tensors: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """The tensors are the saved Schur forms, E, A, B, C and D."""
    forms, e, *stacks = (
        None
        if t is None
        else t.detach().to("cpu", torch.promote_types(t.dtype, torch.float64)).resolve_conj().resolve_neg().numpy()
        for t in tensors
    )
    assert e is not None
    x, kept = _derivatives.solve_on_host(settings, tuple(stacks), e, forms, keep, raises)
    like = tensors[1]
    return torch.from_numpy(x.copy() if min(x.strides) < 0 else x).to(like.device, like.dtype), torch.from_numpy(kept)


_SCHEMA = (
    "(int star, str kind, bool triangular, str schur, bool check, bool refine, bool is_derivative, bool is_adjoint, "
    "int keep, Tensor? forms, Tensor e, Tensor? a, Tensor? b, Tensor? c, Tensor? d) -> (Tensor, Tensor)"
)


@torch.library.custom_op("starsylv::solve", mutates_args=(), schema=_SCHEMA)
def _compiled_solve(*arguments: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """`_call_host` as an operator, which a compiler treats as opaque."""
    return _call_host(Settings._make((*arguments[:6], None, *arguments[6:8])), False, *arguments[8:])


@_compiled_solve.register_fake
def _(*arguments: Any) -> tuple[torch.Tensor, torch.Tensor]:
    keep, _, e = arguments[8:11]
    return e.new_empty(e.shape), torch.empty((*e.shape[:-3], keep), dtype=torch.float64, device="cpu")


class _Static:
    """Keeps the transformations from looking into the settings."""

    def __init__(self, settings: Settings, compiled: bool, keep: int = 0) -> None:
        self.settings, self.compiled, self.keep = settings, compiled, keep


class _Solve(torch.autograd.Function):
    """From the saved forms, E, A, B, C and D to X and the forms that it has kept. E has all batch dimensions."""

    @staticmethod
    def forward(static: _Static, *tensors: Any) -> tuple[torch.Tensor, torch.Tensor]:
        settings = static.settings
        if static.compiled:
            return tuple(_compiled_solve(*settings[:6], *settings[7:], static.keep, *tensors))
        return _call_host(settings, True, static.keep, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, torch.Tensor]) -> None:
        ctx.static, given, _, *stacks = inputs
        x, kept = output
        ctx.mark_non_differentiable(kept)
        ctx.set_materialize_grads(False)
        for save in (ctx.save_for_backward, ctx.save_for_forward):
            save(x, kept if given is None else given, *stacks)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[torch.Tensor, None]:
        """PyTorch turns the forward mode off in here, which would silently drop an outer forward derivative. So it is
        turned on again, for tensors without their tangents of this level."""
        with forward_ad._set_fwd_grad_enabled(True):
            x, forms, *stacks = (None if t is None else forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors)
            assert x is not None
            settings, change = ctx.static.settings, tangents[2]
            moved = _derivatives.tangent(torch, tuple(stacks), tangents[3:], x, settings.star)
            given = (torch.zeros_like(x) if change is None else change) - moved
            return _apply(_Static(settings.for_derivative(), ctx.static.compiled), forms, given, *stacks), None

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        if gradients[0] is None:
            return (None,) * 7
        x, forms, *stacks = ctx.saved_tensors
        star, static = (
            ctx.static.settings.star,
            _Static(ctx.static.settings.for_derivative(adjoint=True), ctx.static.compiled),
        )
        adjoint = _derivatives.adjoint_system(torch, tuple(stacks), star)
        y = _derivatives.backwards(torch, _apply(static, forms, _derivatives.backwards(torch, gradients[0]), *adjoint))
        found = (
            _derivatives.cotangent(torch, tuple(stacks), index, x, -y, star).sum_to_size(stack.shape)
            if needed
            else None
            for index, (stack, needed) in enumerate(zip(stacks, ctx.needs_input_grad[3:], strict=True))
        )
        return None, None, y, *found

    @staticmethod
    def vmap(info: Any, dimensions: Any, static: _Static, *tensors: Any) -> Any:
        forms, e, *stacks = (
            None if t is None else t.unsqueeze(0) if dimension is None else t.movedim(dimension, 0)
            for t, dimension in zip(tensors, dimensions[1:], strict=True)
        )
        assert e is not None
        return _run(static, forms, e.expand(info.batch_size, *e.shape[1:]), *stacks), (0, 0)


def _run(static: _Static, *tensors: Any) -> Any:
    return _Solve.apply(static, *tensors)  # type: ignore[no-untyped-call]


def _apply(static: _Static, *tensors: Any) -> torch.Tensor:
    x: torch.Tensor = _run(static, *tensors)[0]
    return x


def _solve(settings: Settings, compiled: bool, e: torch.Tensor, *stacks: Any) -> torch.Tensor:
    batch = torch.broadcast_shapes(*(t.shape[:-3] for t in (*stacks, e) if t is not None))
    stacks = _derivatives.aligned(stacks, batch)
    is_needed = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (*stacks, e))
    keep = _derivatives.forms_size(stacks, e, settings, e.is_complex()) if is_needed else 0
    return _apply(_Static(settings, compiled, keep), None, e.expand(batch + e.shape[-3:]), *stacks)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _solve_in_graph(
    star: int, kind: str, triangular: bool, schur: str, check: bool, refine: bool, *tensors: Any
) -> Any:
    """The compiler's front end cannot follow a function with a rule for the forward mode, but its back end can."""
    return _solve(Settings(star, kind, triangular, schur, check, refine), True, *tensors)


def _solve_stacks(settings: Settings, stacks: Stacks, e: torch.Tensor) -> Any:
    if torch.compiler.is_compiling():
        return _solve_in_graph(*settings[:6], e, *stacks)
    return _solve(settings, False, e, *stacks)


def _in_one_dtype(arguments: list[Any], lists: bool = False) -> list[Any]:
    """On the device of the first tensor. With `lists`, a list stays one of matrices."""
    groups = [list(value) if lists and isinstance(value, (list, tuple)) else [value] for value in arguments]
    given = [a for group in groups for a in group if isinstance(a, torch.Tensor)]
    groups = [[a if a is None or isinstance(a, torch.Tensor) else torch.tensor(a) for a in group] for group in groups]
    tensors = [a for group in groups for a in group if a is not None]
    dtype = functools.reduce(torch.promote_types, [a.dtype for a in tensors])
    dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()
    groups = [[None if a is None else a.to((given or tensors)[0].device, dtype) for a in group] for group in groups]
    if not lists:
        return [a if a.ndim >= 2 else a.reshape(1, -1) for (a,) in groups]
    return [
        group if isinstance(value, (list, tuple)) else group[0] for group, value in zip(groups, arguments, strict=True)
    ]


def _solve_equation(kind: str, a: Any, b: Any, q: Any, refine: bool, check: bool, progress: Progress) -> torch.Tensor:
    stacks, e = _derivatives.sylvester(kind, *_in_one_dtype([a, b, q]))
    settings = Settings(kind=kind, check=check, refine=refine, progress=progress)
    x: torch.Tensor = _solve_stacks(settings, stacks, e)[..., 0, :, :]
    return x


def solve_sylvester(
    a: Any, b: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> torch.Tensor:
    """Solve ``a X + X b = q``. See `starsylv.solve_sylvester`."""
    return _solve_equation("sylvester", a, b, q, refine, check, progress)


def solve_continuous_lyapunov(
    a: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> torch.Tensor:
    """Solve ``a X + X a^H = q``. See `starsylv.solve_continuous_lyapunov`."""
    return _solve_equation("continuous", a, a, q, refine, check, progress)


def solve_discrete_lyapunov(
    a: Any, q: Any, method: str | None = None, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> torch.Tensor:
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
    stacks, e, padding = _derivatives.periodic(
        torch, lambda a: torch.as_tensor(a, dtype=like.dtype, device=like.device), arguments, star
    )
    settings = Settings(parse_star(star), "periodic", triangular, schur, check, refine, progress)
    return _derivatives.cropped(_solve_stacks(settings, stacks, e), padding)
