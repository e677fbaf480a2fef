"""The estimates that every factorization offers, from its terms and its two solves.

The norm of the operator M is the 2-norm of its Kronecker matrix, written over the reals if a term has a conjugate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._errors import SolutionRangeError
from .._native import Operator
from .._scaled import ldexp
from .._stars import Array
from .._terms import Vector, entries, flatten, log2, unflatten

Solver = Callable[[Vector], Vector]
Step = Callable[[Array], Array]
_POWER_STEPS = 3


def _log_norm(x: Array) -> float:
    top = float(abs(x).max(initial=0.0))
    return log2(top) + math.log2((abs(x / top) ** 2).sum()) / 2 if 0 < top < math.inf else log2(top)


def _log_operator_norm(forward: Step, backward: Step, x: Array) -> float:
    """log2 of a lower bound on a 2-norm, by the power method."""
    growth = _log_norm(x)
    for step in (forward, backward) * _POWER_STEPS:
        x = ldexp(x, -round(growth))
        before = _log_norm(x)
        x = step(x)
        growth = _log_norm(x)
        if not math.isfinite(growth):
            return growth
    return growth - before


def estimate_rcond(operator: Operator, solve: Solver, solve_adjoint: Solver) -> float:
    terms, unknown_shapes, equation_shapes = operator.system
    size = entries(unknown_shapes)
    if not size:
        return 1.0
    rng = np.random.default_rng(0)
    start = rng.standard_normal(size)
    if operator.dtype.kind == "c" or operator.system.conjugates:
        start = start + 1j * rng.standard_normal(size)
    # M is divided by 4**half, so that neither norm overflows; the inverse gets half before and half after.
    half = round(max(-1e4, *(term.log_gain() for found in terms for term in found)) / 2)
    norm = _log_operator_norm(
        lambda x: operator.multiply(x, power=2 * half), lambda y: operator.multiply(y, True, 2 * half), start
    )
    try:
        inverse = _log_operator_norm(
            lambda e: ldexp(flatten(solve(unflatten(ldexp(e, min(half, 1000)), equation_shapes))), half),
            lambda f: ldexp(flatten(solve_adjoint(unflatten(ldexp(f, min(half, 1000)), unknown_shapes))), half),
            start,
        )
    except SolutionRangeError:
        return 0.0
    return min(1.0, 2.0 ** -(norm + inverse)) if math.isfinite(norm + inverse) else 0.0


def estimate_error(x: Vector, refined: Vector, error: float) -> float:
    """A bound on the relative error of any x: its distance from the refined solution, and the bound for that."""
    exact = flatten(refined)
    distance = _log_norm(flatten(x) / 2 - exact / 2) + 1
    # Each unknown is measured by itself, but none that vanishes.
    ratios = [
        _log_norm(a / 2 - b / 2) + 1 - max(_log_norm(b), _log_norm(exact) - 26) for a, b in zip(x, refined, strict=True)
    ]
    return error + (2.0 ** min(max(distance - _log_norm(exact), *ratios) + 1, 1000) if distance > -math.inf else 0.0)
