"""From the arguments of a solver, as arrays of a framework, to the inputs of its formulas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._periodic.padding import Padding
from .._periodic.stacks import pad_periodic, periodic_terms
from .._stars import T, parse_star
from .formulas import Stacks


def sylvester(kind: str, a: Any, b: Any, q: Any) -> Stacks:
    """SciPy's three equations as periodic systems. b is a for the two of Lyapunov."""
    for name, value in (("a", a), ("b", b)):
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise ValueError(f"{name} must be a square matrix, but has shape {tuple(value.shape)}")
    if tuple(q.shape[-2:]) != (a.shape[-1], b.shape[-1]):
        raise ValueError(f"q has shape {tuple(q.shape)}, but the coefficients need {(a.shape[-1], b.shape[-1])}")
    a, b, q = (value[..., None, :, :] for value in (a, b, q))
    return -q if kind == "discrete" else q, a, None, None, -b if kind == "sylvester" else None


def periodic(xp: Any, constant: Any, arguments: Sequence[Any], star: str | None) -> tuple[Stacks, Padding | None]:
    """The stacks of E, A, B, C and D, from arrays or lists. `constant` brings a NumPy array into the framework."""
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
    return (stacks[4], *stacks[:4]), padding if is_padded else None


def cropped(x: Any, padding: Padding | None) -> Any:
    return [x[..., k, :m, :n] for k, (m, n) in enumerate(padding.unknown_shapes)] if padding else x


def aligned(xp: Any, inputs: Stacks, batch: Sequence[int]) -> Stacks:
    """All get the same number of batch dimensions, so that those of `vmap` line up in front. The first gets the whole
    batch."""
    first, *others = (None if a is None else a.reshape((1,) * (len(batch) + 3 - a.ndim) + a.shape) for a in inputs)
    return xp.broadcast_to(first, (*batch, *inputs[0].shape[-3:])), *others
