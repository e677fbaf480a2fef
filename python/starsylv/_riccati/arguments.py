"""From the arguments of a Riccati solver to stacks. It uses only what NumPy, JAX and PyTorch all have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._labels import check_labels, members
from .._periodic.padding import varying_orders


class Sizes(NamedTuple):
    """The lengths of x_k and of u_k, or for a filter of y_k."""

    states: list[int]
    inputs: list[int]
    dual: bool = False

    def gain_shape(self, k: int) -> tuple[int, int]:
        n, following, m = self.states[k], self.states[(k + 1) % len(self.states)], self.inputs[k]
        return (following, m) if self.dual else (m, n)

    def crop(self, x: Any, gain: Any) -> tuple[Any, Any]:
        """Each is a list, if its shape varies."""
        steps = list(enumerate(zip(self.states, self.inputs, strict=True)))
        if len(set(self.states)) > 1:
            x = [x[..., k, :n, :n] for k, (n, _) in steps]
        if gain is not None and len({size for _, size in steps}) > 1:
            gain = [gain[(..., k, *map(slice, self.gain_shape(k)))] for k, _ in steps]
        return x, gain


def check_plant_labels(a: Any, b: Any, q: Any, r: Any, e: Any, s: Any, dual: bool = False) -> None:
    own = "i" if dual else "j"
    check_labels(
        ("a", a, "ij"),
        ("b", b, "kj" if dual else "ik"),
        ("q", q, 2 * own),
        ("r", r, "kk"),
        ("e", e, "ij"),
        ("s", () if s is None else s, own + "k"),
    )


def check_period_labels(given: Sequence[Any], period: int, dual: bool = False) -> None:
    if all(value is None or type(value) is np.ndarray for value in given):
        return
    a, b, q, r, s = (members(value, period) for value in given)
    labelled: list[tuple[str, Any, Any]] = []
    for k in range(period):
        now, following, inputs = k, (k + 1) % period, ("inputs", k)
        own = following if dual else now
        labelled += (
            (f"A[{k}]", a[k], (following, now)),
            (f"B[{k}]", b[k], (inputs, now) if dual else (following, inputs)),
        )
        labelled += (f"Q[{k}]", q[k], (own, own)), (f"R[{k}]", r[k], (inputs, inputs))
        labelled += [(f"S[{k}]", s[k], (own, inputs))] * (s[k] is not None)
    check_labels(*labelled)


def as_one_step(*matrices: Any, dual: bool = False) -> list[Any]:
    """a, b, q, r, e and s, each with a period of 1."""
    n, given = matrices[0].shape[-2], tuple(matrices[1].shape[-2:])
    states, m = given[::-1] if dual else given
    if states != n and matrices[0].shape[-1] == n:
        hint = "" if dual else ", or pass dual=True if it is the C of a filter"
        raise ValueError(
            f"b must have {n} {'columns' if dual else 'rows'}, one for each state, but has shape {given}"
            + f": transpose it{hint}" * (m == n)
        )
    for name, a, shape in zip("abqres", matrices, ((n, n), given, (n, n), (m, m), (n, n), (n, m)), strict=True):
        if a is not None and tuple(a.shape[-2:]) != shape:
            sizes = f"for {n} states and {m} {'outputs' if dual else 'inputs'}"
            need = "be square" if name == "a" else f"have shape {shape}, {sizes}"
            raise ValueError(f"{name} must {need}, but has shape {tuple(a.shape)}")
    return [None if a is None else a[..., None, :, :] for a in matrices]


def as_period(
    xp: Any, constant: Callable[[Any], Any], given: Sequence[Any], dual: bool = False
) -> tuple[list[Any], Sizes]:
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
    sizes = _find_sizes(shapes, dual)
    n, m = max(sizes.states), max(sizes.inputs)

    def padded(name: str, value: Any, k: int) -> Any:
        own = _expected(sizes, k)[name]
        rows, columns = _expected(Sizes([n], [m], dual), 0)[name]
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
    return stacks, sizes if distinct == period else Sizes([n] * period, [m] * period, dual)


def _shapes(value: Any, name: str, count: int) -> list[Any]:
    if not isinstance(value, list):
        return [None if value is None else tuple(value.shape[-2:])] * count
    for k, a in enumerate(value):
        if a is not None and a.ndim != 2:
            raise ValueError(f"{name}[{k}] must be a matrix, but has shape {tuple(a.shape)}")
    return [None if a is None else tuple(a.shape) for a in value]


def _expected(sizes: Sizes, k: int) -> dict[str, tuple[int, int]]:
    n, following, m = sizes.states[k], sizes.states[(k + 1) % len(sizes.states)], sizes.inputs[k]
    if sizes.dual:
        return {"A": (following, n), "B": (m, n), "Q": (following, following), "R": (m, m), "S": (following, m)}
    return {"A": (following, n), "B": (following, m), "Q": (n, n), "R": (m, m), "S": (n, m)}


def _find_sizes(shapes: list[list[Any]], dual: bool) -> Sizes:
    a, b, q = ([shape and np.broadcast_to(0.0, shape) for shape in found] for found in shapes[:3])
    if dual:
        states = varying_orders(
            a, {"Q": q} if any(shapes[0] + shapes[2]) else {"B": [c if c is None else c.T for c in b]}
        )
        inputs = [states[k] if shape is None else shape[0] for k, shape in enumerate(shapes[1])]
    else:
        states = varying_orders(a, {"B": b} if any(shapes[0] + shapes[1]) else {"Q": q})
        inputs = [states[(k + 1) % len(a)] if shape is None else shape[1] for k, shape in enumerate(shapes[1])]
    sizes = Sizes(states, inputs, dual)
    for k in range(len(a)):
        for (name, expected), found in zip(_expected(sizes, k).items(), shapes, strict=True):
            if found[k] not in (None, expected):
                raise ValueError(f"{name}[{k}] must have shape {expected}, as A and B have, but has shape {found[k]}")
    return sizes
