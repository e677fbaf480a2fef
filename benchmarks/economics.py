"""Comparisons on the equations of economic models, which have the sparse structure of real ones."""

import sys
from pathlib import Path

import numpy as np
import scipy.linalg
from comparisons import race, random_matrices

import starsylv as ss

sys.path.append(str(Path(__file__).parents[1] / "tests/helpers"))
from economies import economy, policy_by_ordqz


def quadratic_against_ordqz(n, seconds, seed=0):
    lead, current, lag = model = economy(seed + 1, n)

    def residual(p):
        return float(abs((lead @ p + current) @ p + lag).max() / (abs(lead) @ abs(p) @ abs(p) + abs(lag)).max())

    return race(lambda: ss.solve_quadratic(*model), lambda: policy_by_ordqz(*model), residual, seconds)


def times_power(x, c, order):
    rows = len(x)
    for step in range(order - 1):
        x = c.T @ x.reshape(rows * len(c) ** step, len(c), len(c) ** (order - step - 1))
    return (x.reshape(-1, len(c)) @ c).reshape(rows, len(c) ** order)


def kronecker_by_doubling(a, b, c, d, order):
    """On the rows that look forward. It takes stability on trust."""
    forward, lu = np.flatnonzero(b.any(0)), scipy.linalg.lu_factor(a)
    x, gain = scipy.linalg.lu_solve(lu, d), -scipy.linalg.lu_solve(lu, b[:, forward])
    y, left, right = x[forward], gain[forward], c
    while np.linalg.norm(left) * np.linalg.norm(right) ** order > 1e-16:
        y, left, right = y + left @ times_power(y, right, order), left @ left, right @ right
    return x + gain @ times_power(y, c, order)


def kronecker_against_doubling(n, order, seconds, seed=0):
    lead, current, lag = model = economy(seed + 1, n)
    p, states = ss.solve_quadratic(*model), np.flatnonzero(lag.any(0))
    a, c, d = current + lead @ p, p[np.ix_(states, states)], random_matrices(n, len(states) ** order, seed=seed)

    def residual(x):
        return float(abs(a @ x + lead @ times_power(x, c, order) - d).max() / (abs(a) @ abs(x)).max())

    given = a, lead, c, d, order
    return race(lambda: ss.solve_kronecker_sylvester(*given), lambda: kronecker_by_doubling(*given), residual, seconds)
