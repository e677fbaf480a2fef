"""The solves behind the frameworks' functions, on NumPy arrays and in double precision."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _native
from .._economics.quadratic import solve_model
from .._errors import ILL_CONDITIONED, INVALID, OUT_OF_RANGE, SINGULAR
from .._options import Options, Progress, as_options
from .._periodic.batches import batch_shape, enforce_outcomes, pick, pick_cycle, solve_members
from .._periodic.drop_in import CONTINUOUS, DISCRETE, SYLVESTER, solve_lyapunov
from .._periodic.stacks import check_entries, engine_for
from .._periodic.words import PERIODIC
from .._riccati.solvers import own_poles, solve_plant
from .._riccati.words import POLE_ON_BOUNDARY
from .._stars import Array
from .._validation import as_double
from . import riccati
from .formulas import Formulas, Linear, Stacks, adjoint_system, backwards
from .kept import Layout, pack, require_derivative
from .quadratic import Quadratic

_WORDINGS = {"sylvester": SYLVESTER, "continuous": CONTINUOUS, "discrete": DISCRETE, "periodic": PERIODIC}
_MIRRORS = {"continuous": 3, "discrete": 1}
RICCATI = ("continuous Riccati", "discrete Riccati", "periodic Riccati")
QUADRATIC = "quadratic"
NONLINEAR = (*RICCATI, QUADRATIC)
_CLOSED_LOOP = "closed loop"  # the derivative of one of those. In place of forms, it gets what that solve has kept.
_KEPT_ORDER = 16  # for smaller matrices, a batch in one call beats the reuse of each member's Schur forms
_DOUBLED_ORDER = 100  # up to here, doubling solves two Stein equations sooner than one Schur form does


class Settings(NamedTuple):
    """What is not differentiated."""

    star: int = 0
    kind: str = "periodic"
    triangular: bool = False
    schur: str = "auto"
    check: bool = True
    refine: bool = False
    balanced: bool = True
    is_single: bool = False  # whether the inputs were rounded to single precision
    full_output: bool = False
    raises: bool = True  # or else a member that fails is NaN
    is_derivative: bool = False  # then the verdict has been given already
    is_adjoint: bool = False  # whether the saved Schur forms belong to the adjoint system
    dual: bool = False  # whether the inputs were those of a filter, which only messages need to know
    stable: bool = False
    threshold: float = 0.0
    progress: Progress = None

    @property
    def formulas(self) -> Formulas:
        if self.kind in RICCATI:
            return riccati.Riccati(discrete=self.kind != "continuous Riccati")
        return Quadratic() if self.kind == QUADRATIC else Linear(self.star, _MIRRORS.get(self.kind))

    def layout(self, inputs: Stacks) -> Layout:
        """Of what a nonlinear solve keeps."""
        period, n, m = inputs[2].shape[-3:]
        if self.kind == QUADRATIC:
            return Layout(2 * n if self.full_output else 0)
        return Layout(n if self.full_output else 0, ((period, m, n), (period, n, n)))

    def for_derivative(self, adjoint: bool = False) -> Settings:
        kind = _CLOSED_LOOP if self.kind in (*NONLINEAR, _CLOSED_LOOP) else "periodic"
        return Settings(
            self.star, kind, False, self.schur, self.check, self.refine, raises=self.raises, is_derivative=True
        )._replace(is_adjoint=self.is_adjoint != adjoint)


FOR_GAIN = Settings(refine=True, raises=False, is_derivative=True)


def forms_size(settings: Settings, inputs: Stacks, is_complex: bool) -> int:
    """The doubles that the Schur forms of one member take, or 0 if they are not worth keeping. A nonlinear solve
    keeps other things."""
    if settings.kind in NONLINEAR:
        return (1 + is_complex) * settings.layout(inputs).size
    shape = tuple(inputs[0].shape)
    if max(shape[-2:]) < _KEPT_ORDER or 0 in shape or settings.triangular or settings.schur == "slicot":
        return 0
    if settings.stable or (settings.kind == "discrete" and shape[-1] <= _DOUBLED_ORDER):
        return 0
    present = [stack is not None or index == _MIRRORS.get(settings.kind) for index, stack in enumerate(inputs[1:5])]
    return (1 + is_complex) * _native.forms_length(shape[-3:], present, settings.star)


def solve_linearized(settings: Settings, stacks: Stacks, given: Array, forms: Array, adjoint: bool) -> Array:
    """With the operator of an equation that has been solved, or with its adjoint."""
    if adjoint:
        stacks, given = adjoint_system(np, stacks, settings.star), backwards(np, given)
    found = solve_on_host(settings.for_derivative(adjoint), (given, *stacks), forms)[0]
    return np.asarray(backwards(np, found) if adjoint else found)


def solve_on_host(settings: Settings, inputs: Stacks, forms: Array | None = None, keep: int = 0) -> tuple[Array, Array]:
    """The solutions, and `keep` doubles of Schur forms for each. Given `forms`, it uses those."""
    if settings.kind in RICCATI:
        return _solve_riccati(settings, inputs, keep)
    if settings.kind == QUADRATIC:
        return _solve_quadratic(settings, inputs, keep)
    if settings.stable:
        return _solve_if_stable(settings, inputs)
    e, stacks = inputs[0], settings.formulas.operator(np, inputs, None)
    if settings.kind == _CLOSED_LOOP:
        assert forms is not None
        if settings.raises:
            require_derivative(forms)
        e, forms = e * forms[..., :1, None, None], None
        inputs = (e, *stacks)
    if forms is not None and forms.size and settings.is_adjoint:
        stacks, e = adjoint_system(np, stacks, settings.star), backwards(np, e)
    a, b, c, d = (None if stack is None else as_double(_unbroadcast(stack)) for stack in stacks)
    cycle, e = _native.Cycle(a, b, c, d, None, settings.star, e.shape[-3:], settings.triangular), as_double(e)
    e = np.broadcast_to(e, np.broadcast_shapes(*(x.shape[:-3] for x in inputs if x is not None)) + cycle.shape)
    with as_options(settings.schur, settings.check, settings.refine, settings.progress) as options:
        if forms is not None and forms.size:
            e = np.broadcast_to(e, np.broadcast_shapes(e.shape[:-3], forms.shape[:-1]) + cycle.shape)
            x, outcomes, _ = _solve_groups(cycle, e, options, forms, 0, settings.is_adjoint)
            x, kept = backwards(np, x) if settings.is_adjoint else x, np.empty((*outcomes.shape, 0))
        elif keep or settings.schur == "slicot":
            x, outcomes, kept = _solve_groups(cycle, e, options, None, keep, False)
        else:
            x, outcomes = solve_members(cycle, e, options)
            kept = np.empty((*outcomes.shape, 0))
        failed = outcomes > ILL_CONDITIONED
        for index in np.argwhere(outcomes == INVALID)[:1].tolist() if settings.raises else ():
            check_entries(pick_cycle(cycle, tuple(index)), E=pick(e, tuple(index)))
        if not settings.is_derivative:
            reported = outcomes if settings.raises else outcomes * ~failed
            enforce_outcomes(cycle, e, reported, options, _WORDINGS[settings.kind])
    x[failed] = np.nan
    return x, kept


def _solve_if_stable(settings: Settings, inputs: Stacks) -> tuple[Array, Array]:
    e, a = (as_double(stack[..., 0, :, :]) for stack in inputs[:2])
    options = as_options("auto", settings.check, settings.refine, settings.progress)
    is_discrete, errors = settings.kind == "discrete", "raise" if settings.raises else "nan"
    x = solve_lyapunov(a, -e if is_discrete else e, is_discrete, options, errors, stable=True)
    return x[..., None, :, :], np.empty((*x.shape[:-2], 0))


def _solve_riccati(settings: Settings, inputs: Stacks, keep: int) -> tuple[Array, Array]:
    q, a, b, r, e, s = riccati.dual_inputs(np, inputs) if settings.dual else inputs
    plant = _native.Plant(a, b, q, r, e, s, settings.kind != RICCATI[0], settings.dual)
    is_periodic = settings.kind == RICCATI[2]
    options = settings.balanced, settings.check, settings.full_output, settings.progress, settings.is_single
    found = solve_plant(plant, is_periodic, *options, settings.raises)
    x, gain, poles = found.x, found.gain, own_poles(found.poles)
    if settings.dual:
        x, gain, poles = riccati.dual_solution(np, x), riccati.dual_gain(np, gain), poles.conj()
    has_none = (found.statuses > ILL_CONDITIONED) | (found.causes == POLE_ON_BOUNDARY)
    q, a, b, r, e, s = inputs
    loops = _native.closed_loops(_native.Plant(a, b, q, r, e, s, plant.discrete), x, gain)
    return x, pack(has_none, found.errors, poles, gain, loops)[..., :keep]


def _solve_quadratic(settings: Settings, inputs: Stacks, keep: int) -> tuple[Array, Array]:
    lag, lead, current = (stack[..., 0, :, :] for stack in inputs[:3])
    options = settings.check, settings.full_output, settings.progress, settings.raises
    found = solve_model([lead, current, lag], settings.threshold, *options)
    kept = pack(found.statuses > ILL_CONDITIONED, found.errors, found.roots, found.x[..., :0])
    return found.x[..., None, :, :], kept[..., :keep]


def _unbroadcast(stack: Array) -> Array:
    """A batch axis along which nothing changes gets length 1. Under `vmap`, a shared matrix may arrive as copies."""
    for axis in range(stack.ndim - 3):
        if stack.shape[axis] > 1:
            first, second = (stack[(slice(None),) * axis + (slice(k, k + 1),)] for k in (0, 1))
            if stack.strides[axis] == 0 or (np.array_equal(first, second) and (stack == first).all()):
                stack = first
    return stack


def _solve_groups(
    cycle: _native.Cycle, e: Array, options: Options, forms: Array | None, keep: int, adjoint: bool
) -> tuple[Array, Array, Array]:
    """The members that share all their coefficients are a group, with one factorization."""
    batch = batch_shape(cycle, e)
    groups = batch_shape(cycle, e[(slice(1),) * (e.ndim - 3)])
    x, outcomes, kept = np.empty(batch + cycle.shape, e.dtype), np.zeros(batch, np.intc), np.zeros((*groups, keep))
    for group in np.ndindex(groups) if outcomes.size else ():
        one = pick_cycle(cycle, group)
        ranges = [slice(k, k + 1) if length > 1 else slice(None) for k, length in zip(group, groups, strict=True)]
        span: Any = (*ranges, ...)
        saved = None if forms is None else np.ascontiguousarray(pick(forms, group, axes=1)).view(one.dtype)
        try:
            if keep:
                saved = kept[group].view(one.dtype)
                _native.FactoredCycle(one, options._replace(check=False)).save_forms(saved)
            _solve_group(one, e[span], options, saved, adjoint, x[span], outcomes[span])
        except ValueError as error:
            outcomes[span] = _status_of(error)
    return x, outcomes, np.broadcast_to(kept, (*batch, keep))


def _solve_group(
    cycle: _native.Cycle, e: Array, options: Options, forms: Array | None, adjoint: bool, x: Array, outcomes: Array
) -> None:
    engine = engine_for(cycle, options)
    factored = _native.FactoredCycle(cycle, options, engine, forms) if adjoint or outcomes.size > 1 else None
    for index in np.ndindex(outcomes.shape):
        try:
            if factored:
                solved = factored.solve(e[index], options, adjoint)
            else:
                solved = _native.solve(cycle, e[index], options, engine, forms)
            x[index], outcomes[index] = solved.x, solved.status
        except ValueError as error:
            outcomes[index] = _status_of(error)


def _status_of(error: Any) -> int:
    if isinstance(error, np.linalg.LinAlgError):
        return OUT_OF_RANGE if isinstance(error, OverflowError) else SINGULAR
    return INVALID
