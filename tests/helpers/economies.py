"""Seeded linear models with the structure of real ones, and their solutions in hundreds of digits."""

from functools import reduce

import numpy as np
import scipy.linalg
from exact import Arithmetic
from flint import ctx


def economy(seed, n=None, field=float):
    """lead, current and lag: sparse, with static variables, zero roots, and for some seeds a unit root."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(2, 11))

    def sparse():
        entries = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if field is complex else 0)
        return entries * (rng.random((n, n)) < min(0.5, 4 / n))

    def contraction(radius):
        a = (sparse() + np.diag(rng.random(n))) * (rng.random(n) < 0.6)
        return a * radius / max(abs(np.linalg.eigvals(a)).max(), 0.1)

    p, inverse_roots = contraction(1.0 if seed % 4 == 0 else 0.97), contraction(0.95)
    total = sparse() + 3 * np.eye(n)[rng.permutation(n)]
    return -total @ inverse_roots, total + total @ inverse_roots @ p, -total @ p


def policy_by_ordqz(lead, current, lag, ordqz=scipy.linalg.ordqz):
    """The usual script."""
    states = np.flatnonzero(lag.any(0))
    m, p = len(states), 0 * lag
    shift = np.block([[np.zeros((m, m)), np.eye(len(lag))[states]], [-lag[:, states], -current]])
    z = ordqz(shift, scipy.linalg.block_diag(np.eye(m), lead), lambda a, b: abs(a) < (1 + 1e-6) * abs(b))[5]
    p[:, states] = np.linalg.solve(z[:m, :m].T, z[m:, :m].T).T
    return p


def exact_policy(lead, current, lag):
    """Newton's method from that, with residuals in 400 bits."""
    ctx.prec, start = 400, policy_by_ordqz(lead, current, lag)
    field, n = Arithmetic(np.iscomplexobj(start)), len(lag)
    a, b, c, p = map(field.lift, (lead, current, lag, start))
    derivative = np.kron(current + lead @ start, np.eye(n)) + np.kron(lead, start.T)
    for _ in range(8):
        step = np.linalg.solve(derivative, field.lower((a * p + b) * p + c).ravel())
        p = (p - field.lift(step.reshape(n, n))).mid()
    assert abs(step).max() <= 1e-50 * abs(start).max()
    return field.lower(p)


def exact_kronecker(a, b, c, d, order):
    ctx.prec, field = 700, Arithmetic(any(map(np.iscomplexobj, (a, b, c, d))))
    power = reduce(lambda x, y: field.kron(x, y.transpose()), [field.lift(c)] * order)
    matrix = field.kron(field.lift(a), field.lift(np.eye(d.shape[1]))) + field.kron(field.lift(b), power)
    return field.lower(matrix.solve(field.lift(d.reshape(-1, 1)), algorithm="approx")).reshape(d.shape)
