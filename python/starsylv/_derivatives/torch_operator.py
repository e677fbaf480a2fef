"""The operator starsylv::solve of PyTorch, and the autograd function around it.

Every call reaches the operator, so that whatever traces or compiles sees it. The function adds the rules that an
operator cannot have: the forward mode, and those of `torch.func`. Both take the settings as text, the number of doubles
of Schur forms to keep, saved forms, and the inputs. They return X and the forms that they have kept.
"""

from __future__ import annotations

import ast
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
import torch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad

from .._options import Progress
from .._stars import Array
from .formulas import Stacks, adjoint_system, backwards
from .host import FOR_GAIN, RICCATI, Settings, solve_on_host
from .riccati import Riccati

_INPUTS = 6
_progress: ContextVar[Progress] = ContextVar("progress", default=None)  # a function cannot pass through an operator
_library = torch.library.Library("starsylv", "DEF")
_library.define(
    "solve(str settings, int keep, Tensor? forms, Tensor first, Tensor? a, Tensor? b, Tensor? c, Tensor? d, Tensor? f) "
    "-> (Tensor, Tensor)"
)


@cache
def _parsed(text: str) -> Settings:
    return Settings(*ast.literal_eval(text))


def _plain(a: Array) -> Array:
    """With the strides that a new tensor has."""
    return a.reshape(-1).reshape(a.shape) if a.flags.writeable and a.flags.c_contiguous else np.array(a, order="C")


def _solve_on_host(text: str, keep: int, *tensors: Any) -> tuple[torch.Tensor, torch.Tensor]:
    forms, *inputs = (None if t is None else t.numpy(force=True) for t in tensors)
    found = solve_on_host(_parsed(text)._replace(progress=_progress.get()), tuple(inputs), forms, keep)
    x, kept = (torch.from_numpy(_plain(a)) for a in found)
    return x.to(tensors[1].device), kept


def _find_shapes(text: str, keep: int, forms: Any, first: torch.Tensor, *_: Any) -> tuple[torch.Tensor, torch.Tensor]:
    device = first.device if first.is_meta else "cpu"
    return first.new_empty(first.shape), torch.empty((*first.shape[:-3], keep), dtype=torch.float64, device=device)


def _differentiate(*arguments: Any) -> Any:
    """A recorded program calls the bare operator. It gets the rules of the function, so no derivative is dropped."""
    tensors = [t for t in arguments[3:] if t is not None]
    is_needed = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
    if not (is_needed or any(forward_ad.unpack_dual(t).tangent is not None for t in tensors)):
        return _Solve.forward(*arguments)
    with enable_single_level_autograd_function():
        return _InsideOperator.apply(*arguments)  # type: ignore[attr-defined]


_library.impl("solve", _solve_on_host, "CompositeExplicitAutograd")
_library.impl("solve", _differentiate, "Autograd")
torch.library.register_fake("starsylv::solve", _find_shapes, lib=_library)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        with torch._C._AutoDispatchBelowAutograd():
            return torch.ops.starsylv.solve.default(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, torch.Tensor]) -> None:
        text, _, given, *stacks = inputs
        x, kept = output
        ctx.settings = _parsed(text)
        ctx.mark_non_differentiable(kept)
        ctx.set_materialize_grads(False)
        for save in (ctx.save_for_backward, ctx.save_for_forward):
            save(x, kept if given is None else given, *stacks)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[torch.Tensor, None]:
        return _push_forward(ctx, tangents[3:], _run), None

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        if gradients[0] is None:
            return (None,) * (3 + _INPUTS)
        x, forms, *saved = ctx.saved_tensors
        settings, formulas, inputs = ctx.settings, ctx.settings.formulas, tuple(saved)
        if settings.kind in RICCATI:
            is_differentiated = torch.is_grad_enabled() or forward_ad.unpack_dual(x).tangent is not None
            inputs = (*inputs, *find_feedback(settings, inputs, x, forms, solve if is_differentiated else None))
        adjoint = adjoint_system(torch, formulas.operator(torch, inputs, x), settings.star)
        y = solve(settings.for_derivative(adjoint=True), (backwards(torch, gradients[0]), *adjoint), forms)[0]
        found = formulas.cotangents(torch, inputs, x, -backwards(torch, y), ctx.needs_input_grad[3:])
        summed = [None if a is None else a.sum_to_size(like.shape) for a, like in zip(found, inputs, strict=False)]
        return None, None, None, *_filled(tuple(summed))

    @staticmethod
    def vmap(info: Any, dimensions: Any, text: str, keep: int, *tensors: Any) -> Any:
        forms, first, *others = (
            None if t is None else t.unsqueeze(0) if dimension is None else t.movedim(dimension, 0)
            for t, dimension in zip(tensors, dimensions[2:], strict=True)
        )
        assert first is not None
        return _run(text, keep, forms, first.expand(info.batch_size, *first.shape[1:]), *others), (0, 0)


class _InsideOperator(torch.autograd.function._SingleLevelFunction):
    """The same rules at one level of `torch.func`, which is all that the kernel of an operator may see."""

    @staticmethod
    def forward(*arguments: Any) -> Any:
        with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True):  # for the outer levels
            return _Solve.forward(*arguments)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[torch.Tensor, None]:
        return _push_forward(ctx, tangents[3:], torch.ops.starsylv.solve.default), None

    setup_context = staticmethod(_Solve.setup_context)
    backward = staticmethod(_Solve.backward)


def _push_forward(ctx: Any, changes: Stacks, run: Any) -> Any:
    """PyTorch turns the forward mode off in here, which would silently drop an outer forward derivative. So it is
    turned on again, for tensors without their tangents of this level."""
    with forward_ad._set_fwd_grad_enabled(True):
        x, forms, *saved = (None if t is None else forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors)
        formulas, inputs = ctx.settings.formulas, tuple(saved)
        if ctx.settings.kind in RICCATI:

            def solve_inputs(settings: Settings, stacks: Stacks) -> Any:
                return run(repr(settings[:-1]), 0, None, *_filled(stacks))

            inputs = (*inputs, *find_feedback(ctx.settings, inputs, x, forms, solve_inputs))
        linear = -formulas.tangent(torch, inputs, changes, x), *formulas.operator(torch, inputs, x)
        return run(repr(ctx.settings.for_derivative()[:-1]), 0, forms, *_filled(linear))[0]


def kept_numbers(kept: Any, is_complex: bool) -> Any:
    return torch.complex(kept[..., ::2], kept[..., 1::2]) if is_complex else kept


def find_feedback(settings: Settings, inputs: Stacks, x: Any, kept: Any, solver: Any) -> list[Any]:
    """The gain and the closed loop. With a `solver` of linear equations, they get the derivatives of their formulas."""
    values = settings.layout(inputs).feedback_in(kept_numbers(kept.to(x.device), x.is_complex()))
    if solver is None:
        return values
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    formulas = Riccati(settings.kind != RICCATI[0]).feedback(torch, eye, inputs, x, lambda e: solver(FOR_GAIN, e)[0])
    return [value + torch.where(a.isnan(), 0, a - a.detach()) for value, a in zip(values, formulas, strict=True)]


def _filled(inputs: Stacks) -> Stacks:
    return (*inputs, *(None,) * (_INPUTS - len(inputs)))


def _run(*arguments: Any) -> Any:
    return _Solve.apply(*arguments)  # type: ignore[no-untyped-call]


def solve(settings: Settings, inputs: Stacks, forms: Any = None, keep: int = 0) -> Any:
    """The inputs are in double precision, and the first has all the batch dimensions. Returns X and what it kept."""
    token = _progress.set(settings.progress)
    try:
        return _run(repr(settings[:-1]), keep, forms, *_filled(inputs))
    finally:
        _progress.reset(token)
