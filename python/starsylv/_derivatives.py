"""What JAX and PyTorch share: the formulas of the derivatives, and the solves on the host.

Every equation is a periodic system M(X) = E, whose stacks have the shape (..., r, m, n). M is linear in each
coefficient, so dX = M^-1 (dE - dM(X)). Nothing there differentiates a Schur form, so repeated eigenvalues do no harm.
The adjoint of M is another periodic system, so derivatives of any order need only the one solve. The formulas use only
what the frameworks and NumPy all have; `xp` is one of the three.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import _native
from ._errors import ILL_CONDITIONED, INVALID, OUT_OF_RANGE, SINGULAR
from ._options import Progress, as_options
from ._periodic.batches import batch_shape, enforce_outcomes, pick, pick_cycle, solve_members
from ._periodic.drop_in import CONTINUOUS, DISCRETE, SYLVESTER
from ._periodic.padding import Padding
from ._periodic.stacks import check_entries, engine_for, pad_periodic, periodic_terms
from ._periodic.words import PERIODIC
from ._stars import CONJ, Array, H, T, parse_star
from ._validation import as_double

Stacks = tuple[Any, ...]  # A, B, C and D, of which any may be None for the identity

WORDINGS = {"sylvester": SYLVESTER, "continuous": CONTINUOUS, "discrete": DISCRETE, "periodic": PERIODIC}
_KEPT_ORDER = 16  # for smaller matrices, a batch in one call beats the reuse of each member's Schur forms


class Settings(NamedTuple):
    """What is not differentiated."""

    star: int = 0
    kind: str = "periodic"  # the key of its wording
    triangular: bool = False
    schur: str = "auto"
    check: bool = True
    refine: bool = False
    progress: Progress = None
    is_derivative: bool = False  # then the verdict has been given already
    is_adjoint: bool = False  # whether the saved Schur forms belong to the adjoint system

    def for_derivative(self, adjoint: bool = False) -> Settings:
        return self._replace(triangular=False, progress=None, is_derivative=True, is_adjoint=self.is_adjoint != adjoint)


def star_of(x: Any, star: int) -> Any:
    x = x.swapaxes(-1, -2) if star & T else x
    return x.conj() if star & CONJ else x


def _product(left: Any, x: Any, right: Any) -> Any:
    x = x if left is None else left @ x
    return x if right is None else x @ right


def _advanced(xp: Any, x: Any, star: int) -> Any:
    """X_2, ..., X_r, star(X_1)"""
    return xp.concatenate([x[..., 1:, :, :], star_of(x[..., :1, :, :], star)], -3)


def backwards(xp: Any, x: Any) -> Any:
    return None if x is None else xp.flip(x, (-3,))


def apply(xp: Any, stacks: Stacks, x: Any, star: int) -> Any:
    a, b, c, d = stacks
    return _product(a, x, b) - _product(c, _advanced(xp, x, star), d)


def tangent(xp: Any, stacks: Stacks, changes: Stacks, x: Any, star: int) -> Any:
    """dM(X), where None is no change."""
    total: Any = 0
    for index, change in enumerate(changes):
        if change is not None:
            pair = (change, stacks[index + 1]) if index % 2 == 0 else (stacks[index - 1], change)
            total = total + (
                _product(pair[0], x, pair[1]) if index < 2 else -_product(pair[0], _advanced(xp, x, star), pair[1])
            )
    return total


def cotangent(xp: Any, stacks: Stacks, index: int, x: Any, y: Any, star: int) -> Any:
    """The adjoint of `tangent` in one coefficient, for the inner product Re trace(X^H Y)."""
    operand = x if index < 2 else -_advanced(xp, x, star)
    if index % 2 == 0:
        return y @ star_of(_product(None, operand, stacks[index + 1]), H)
    return star_of(_product(stacks[index - 1], operand, None), H) @ y


def adjoint_system(xp: Any, stacks: Stacks, star: int) -> Stacks:
    """The coefficients of the adjoint, whose unknowns and equations run `backwards`. With T or H, C and D must be both
    present or both absent.

    Its equation k is A_k^H Y_k B_k^H - C_{k-1}^H Y_{k-1} D_{k-1}^H, with the star on the second term for k = 1.
    """
    a, b, c, d = (None if stack is None else backwards(xp, star_of(stack, H)) for stack in stacks)
    closing = (d, c) if star & T else (c, d)

    def shifted(stack: Any, last: Any) -> Any:
        if stack is None:
            return None
        batch = np.broadcast_shapes(tuple(stack.shape[:-3]), tuple(last.shape[:-3]))
        parts = stack[..., 1:, :, :], star_of(last[..., :1, :, :], star)
        return xp.concatenate([xp.broadcast_to(part, (*batch, *part.shape[-3:])) for part in parts], -3)

    return a, b, shifted(c, closing[0]), shifted(d, closing[1])


def sylvester(kind: str, a: Any, b: Any, q: Any) -> tuple[Stacks, Any]:
    """SciPy's three equations as periodic systems. b is a for the two of Lyapunov."""
    for name, value in (("a", a), ("b", b)):
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise ValueError(f"{name} must be a square matrix, but has shape {tuple(value.shape)}")
    if tuple(q.shape[-2:]) != (a.shape[-1], b.shape[-1]):
        raise ValueError(f"q has shape {tuple(q.shape)}, but the coefficients need {(a.shape[-1], b.shape[-1])}")
    a, b, q = (value[..., None, :, :] for value in (a, b if kind == "sylvester" else star_of(b, H), q))
    return ((a, b, None, None), -q) if kind == "discrete" else ((a, None, None, -b), q)


def periodic(xp: Any, constant: Any, arguments: Sequence[Any], star: str | None) -> tuple[Stacks, Any, Padding | None]:
    """The stacks of A, B, C, D and E, from arrays or lists. `constant` brings a NumPy array into the framework."""
    code = parse_star(star)
    given = dict(zip("ABCDE", arguments, strict=True))
    for name, value in given.items():
        if isinstance(value, list):
            ranks = [a.ndim == 2 for a in value if a is not None]
        else:
            ranks = [] if value is None else [value.ndim >= 3]
        if not all(ranks) or (name == "E" and not ranks):
            raise ValueError(f"{name} must be an (..., r, m, n) array or a list of matrices")
    shapes = {
        name: [None if a is None else tuple(a.shape) for a in value]
        if isinstance(value, list)
        else [tuple(value.shape[-2:])] * value.shape[-3]
        for name, value in given.items()
        if value is not None
    }
    r = len(shapes["E"])
    for name, found in shapes.items():
        if len(found) != r or not r:
            raise ValueError(f"{name} has {len(found)} matrices, but E has {r}: one per equation, and at least one")
    ghosts = [[shape and np.broadcast_to(0.0, shape) for shape in shapes.get(name, [None] * r)] for name in "ABCD"]
    padding = pad_periodic(periodic_terms(ghosts, code), [[shape] if shape else [] for shape in shapes["E"]], code)
    _, m, n = padding.shape
    is_padded = {*padding.unknown_shapes, *padding.equation_shapes} != {(m, n)}

    def padded(a: Any, rows: int, columns: int, fill: bool) -> Any:
        if a is None:
            return constant(np.eye(rows))
        if tuple(a.shape[-2:]) == (rows, columns):
            return a
        grown = constant(np.eye(rows, a.shape[-2])) @ a @ constant(np.eye(a.shape[-1], columns))
        return grown + constant(np.diag(np.arange(rows) >= a.shape[-1])) if fill else grown

    stacks = []
    for index, (value, size) in enumerate(zip(arguments, ((m, m), (n, n), (m, m), (n, n), (m, n)), strict=True)):
        fill = index // 2 == padding.square_term
        if isinstance(value, list):
            stacks.append(xp.stack([padded(a, *size, fill) for a in value]))
        elif value is None:
            needed = code & T and index in (2, 3) and arguments[5 - index] is not None  # see adjoint_system
            stacks.append(constant(np.tile(np.eye(m), (r, 1, 1))) if needed else None)
        else:
            stacks.append(padded(value, *size, fill))
    return tuple(stacks[:4]), stacks[4], padding if is_padded else None


def cropped(x: Any, padding: Padding | None) -> Any:
    return [x[..., k, :m, :n] for k, (m, n) in enumerate(padding.unknown_shapes)] if padding else x


def aligned(stacks: Stacks, batch: Sequence[int]) -> Stacks:
    """All get the same number of batch dimensions, so that those of `vmap` line up in front."""
    return tuple(None if a is None else a.reshape((1,) * (len(batch) + 3 - a.ndim) + a.shape) for a in stacks)


def forms_size(stacks: Stacks, e: Any, settings: Settings, is_complex: bool) -> int:
    """The doubles that the Schur forms of one member take, or 0 if they are not worth keeping."""
    if max(e.shape[-2:]) < _KEPT_ORDER or 0 in e.shape or settings.triangular or settings.schur == "slicot":
        return 0
    present = [stack is not None for stack in stacks]
    return (1 + is_complex) * _native.forms_length(tuple(e.shape[-3:]), present, settings.star)


def solve_on_host(
    settings: Settings, stacks: Stacks, e: Array, forms: Array | None = None, keep: int = 0, raises: bool = True
) -> tuple[Array, Array]:
    """The solutions in double precision, and `keep` doubles of Schur forms for each. Given `forms`, it uses those.
    A member that fails is NaN, unless this `raises`."""
    if forms is not None and forms.size and settings.is_adjoint:
        stacks, e = adjoint_system(np, stacks, settings.star), backwards(np, e)
    a, b, c, d = (None if stack is None else as_double(stack) for stack in stacks)
    cycle, e = _native.Cycle(a, b, c, d, None, settings.star, e.shape[-3:], settings.triangular), as_double(e)
    with as_options(settings.schur, settings.check, settings.refine, settings.progress) as options:
        if forms is not None and forms.size:
            e = np.broadcast_to(e, np.broadcast_shapes(e.shape[:-3], forms.shape[:-1]) + cycle.shape)
            x, outcomes, _ = _solve_each(cycle, e, options, forms, 0, settings.is_adjoint)
            x, kept = backwards(np, x) if settings.is_adjoint else x, np.empty((*outcomes.shape, 0))
        elif keep or settings.schur == "slicot":
            x, outcomes, kept = _solve_each(cycle, e, options, None, keep, False)
        else:
            x, outcomes = solve_members(cycle, e, options)
            kept = np.empty((*outcomes.shape, 0))
        failed = outcomes > ILL_CONDITIONED
        for index in np.argwhere(outcomes == INVALID)[:1].tolist() if raises else ():
            check_entries(pick_cycle(cycle, tuple(index)), E=pick(e, tuple(index)))
        if not settings.is_derivative:
            enforce_outcomes(cycle, e, outcomes if raises else outcomes * ~failed, options, WORDINGS[settings.kind])
    x[failed] = np.nan
    return x, kept


def _solve_each(
    cycle: _native.Cycle, e: Array, options: Any, forms: Array | None, keep: int, adjoint: bool
) -> tuple[Array, Array, Array]:
    batch = batch_shape(cycle, e)
    x, outcomes, kept = np.empty(batch + cycle.shape, e.dtype), np.zeros(batch, np.intc), np.zeros((*batch, keep))
    for index in itertools.product(*map(range, batch)):
        one, given = pick_cycle(cycle, index), pick(e, index)
        saved = None if forms is None else np.ascontiguousarray(pick(forms, index, axes=1)).view(one.dtype)
        try:
            if keep:
                saved = kept[index].view(one.dtype)
                _native.FactoredCycle(one, options._replace(check=False)).save_forms(saved)
            if adjoint:
                solved = _native.FactoredCycle(one, options, forms=saved).solve(given, options, adjoint=True)
            else:
                solved = _native.solve(one, given, options, engine_for(one, options), saved)
            x[index], outcomes[index] = solved.x, solved.status
        except np.linalg.LinAlgError as error:
            outcomes[index] = OUT_OF_RANGE if isinstance(error, OverflowError) else SINGULAR
        except ValueError:
            outcomes[index] = INVALID
    return x, outcomes, kept
