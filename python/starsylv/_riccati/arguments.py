"""From the arguments of a Riccati solver to stacks. It uses only what NumPy, JAX and PyTorch all have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._labels import check_labels, members
from .._periodic.padding import varying_orders


class Sizes(NamedTuple):
    """The lengths of x_k and of u_k."""

    states: list[int]
    inputs: list[int]

    def crop(self, x: Any, gain: Any) -> tuple[Any, Any]:
        """Each is a list, if its shape varies."""
        steps = list(enumerate(zip(self.states, self.inputs, strict=True)))
        if len(set(self.states)) > 1:
            x = [x[..., k, :n, :n] for k, (n, _) in steps]
        if gain is not None and len({size for _, size in steps}) > 1:
            gain = [gain[..., k, :m, :n] for k, (n, m) in steps]
        return x, gain


def check_plant_labels(a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> None:
    check_labels(
        ("a", a, "ij"),
        ("b", b, "ik"),
        ("q", q, "jj"),
        ("r", r, "kk"),
        ("e", e, "ij"),
        ("s", () if s is None else s, "jk"),
    )


def check_period_labels(given: Sequence[Any], period: int) -> None:
    if all(value is None or type(value) is np.ndarray for value in given):
        return
    a, b, q, r, s = (members(value, period) for value in given)
    labelled: list[tuple[str, Any, Any]] = []
    for k in range(period):
        now, following, inputs = k, (k + 1) % period, ("inputs", k)
        labelled += (f"A[{k}]", a[k], (following, now)), (f"B[{k}]", b[k], (following, inputs))
        labelled += (f"Q[{k}]", q[k], (now, now)), (f"R[{k}]", r[k], (inputs, inputs))
        labelled += [(f"S[{k}]", s[k], (now, inputs))] * (s[k] is not None)
    check_labels(*labelled)


def as_one_step(*matrices: Any) -> list[Any]:
    """a, b, q, r, e and s, each with a period of 1."""
    n, m = matrices[0].shape[-2], matrices[1].shape[-1]
    for name, a, shape in zip("abqres", matrices, ((n, n), (n, m), (n, n), (m, m), (n, n), (n, m)), strict=True):
        if a is not None and tuple(a.shape[-2:]) != shape:
            need = "be square" if name == "a" else f"have shape {shape}, for {n} states and {m} inputs"
            raise ValueError(f"{name} must {need}, but has shape {tuple(a.shape)}")
    return [None if a is None else a[..., None, :, :] for a in matrices]


def as_period(xp: Any, constant: Callable[[Any], Any], given: Sequence[Any]) -> tuple[list[Any], Sizes]:
    """A, B, Q, R and S as stacks. Each comes as a stack, a list of matrices, or one matrix for all steps. None is the
    identity, or for S zero. Sizes that vary are padded with states and inputs that do nothing."""
    lengths = {
        name: len(value) if isinstance(value, list) else value.shape[-3]
        for name, value in zip("ABQRS", given, strict=True)
        if isinstance(value, list) or (value is not None and value.ndim >= 3)
    }
    first, period = next(iter(lengths.items()), ("", 1))
    for name, length in lengths.items():
        if length != period or not length:
            raise ValueError(f"{name} has {length} matrices, but {first} has {period}: one per step, and at least one")
    distinct = period if any(isinstance(value, list) for value in given) else min(period, 2)
    shapes = [_shapes(value, name, distinct) for name, value in zip("ABQRS", given, strict=True)]
    sizes = _find_sizes(shapes)
    n, m = max(sizes.states), max(sizes.inputs)

    def padded(name: str, value: Any, k: int) -> Any:
        own = _expected(sizes, k)[name]
        rows, columns = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "S": (n, m)}[name]
        if value is None:
            value = constant(np.eye(*own) * (name != "S"))
        if own == (rows, columns):
            return value
        grown = constant(np.eye(rows, own[0])) @ value @ constant(np.eye(own[1], columns))
        return grown + constant(np.diag(np.arange(m) >= own[0])) if name == "R" else grown

    stacks = []
    for name, value in zip("ABQRS", given, strict=True):
        if isinstance(value, list):
            stacks.append(xp.stack([padded(name, a, k) for k, a in enumerate(value)]))
        elif value is None and name == "S":
            stacks.append(None)
        elif value is None and distinct == period:
            stacks.append(xp.stack([padded(name, None, k) for k in range(period)]))
        else:
            stack = padded(name, value, 0)
            stacks.append(xp.broadcast_to(stack, (*stack.shape[:-3], period, *stack.shape[-2:])))
    return stacks, sizes if distinct == period else Sizes([n] * period, [m] * period)


def _shapes(value: Any, name: str, count: int) -> list[Any]:
    if not isinstance(value, list):
        return [None if value is None else tuple(value.shape[-2:])] * count
    for k, a in enumerate(value):
        if a is not None and a.ndim != 2:
            raise ValueError(f"{name}[{k}] must be a matrix, but has shape {tuple(a.shape)}")
    return [None if a is None else tuple(a.shape) for a in value]


def _expected(sizes: Sizes, k: int) -> dict[str, tuple[int, int]]:
    n, following, m = sizes.states[k], sizes.states[(k + 1) % len(sizes.states)], sizes.inputs[k]
    return {"A": (following, n), "B": (following, m), "Q": (n, n), "R": (m, m), "S": (n, m)}


def _find_sizes(shapes: list[list[Any]]) -> Sizes:
    a, b, q = ([shape and np.broadcast_to(0.0, shape) for shape in found] for found in shapes[:3])
    states = varying_orders(a, {"B": b} if any(shapes[0] + shapes[1]) else {"Q": q})
    sizes = Sizes(
        states, [states[(k + 1) % len(a)] if shape is None else shape[1] for k, shape in enumerate(shapes[1])]
    )
    for k in range(len(a)):
        for (name, expected), found in zip(_expected(sizes, k).items(), shapes, strict=True):
            if found[k] not in (None, expected):
                raise ValueError(f"{name}[{k}] must have shape {expected}, as A and B have, but has shape {found[k]}")
    return sizes
