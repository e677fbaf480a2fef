"""Comparisons on the equations of control theory: Stein, generalized Lyapunov and Riccati."""

import numpy as np
import scipy.linalg
import slycot
from comparisons import equation_residual, race, random_matrices

import starsylv as ss

EPS = np.finfo(float).eps


def norm(a):
    return np.linalg.norm(a, axis=(-2, -1))


def stein_against_smith(n, seconds, seed=0, radius=0.95):
    """Smith's doubling, which takes stability on trust."""
    a, q = random_matrices(2, n, n, seed=seed)
    a, q = a * radius / abs(np.linalg.eigvals(a)).max(), q @ q.T

    def smith():
        x, power = q, a
        while np.vdot(power, power) > EPS:
            x, power = x + power @ x @ power.T, power @ power
        return x

    eye = np.eye(n)
    return race(lambda: ss.solve_discrete_lyapunov(a, q), smith, equation_residual(eye, eye, a, a.T, q), seconds)


def generalized_lyapunov_against_reduction(n, seconds, seed=0):
    """A X E' + E X A' = Q, with an E so well-conditioned that the peer may invert it."""
    a, e, q = random_matrices(3, n, n, seed=seed)
    e, q = e + 3 * n**0.5 * np.eye(n), q + q.T

    def reduction():
        inverse = np.linalg.inv(e)
        return scipy.linalg.solve_continuous_lyapunov(inverse @ a, inverse @ q @ inverse.T)

    return race(
        lambda: ss.solve_periodic([a], [e.T], [-e], [a.T], [q])[0],
        reduction,
        equation_residual(a, e.T, -e, a.T, q),
        seconds,
    )


def random_plant(n, seed, batch=()):
    """A and B, with n / 4 inputs. The weights are identities."""
    both = random_matrices(*batch, n, n + n // 4, seed=seed)
    return both[..., :n] / n**0.5, both[..., n:].copy(), np.eye(n), np.eye(n // 4)


def continuous_residual(a, b, q):
    def residual(x):
        loop = a - b @ b.T @ x / 2
        return float(norm(loop.T @ x + x @ loop + q) / (2 * norm(loop) * norm(x)))

    return residual


def discrete_residual(a, b, q, r):
    def residual(x):
        gain = np.linalg.solve(r + b.mT @ x @ b, b.mT @ x @ a)
        loop = a - b @ gain  # in this form, an error in the gain enters only to second order
        return float(np.max(norm(loop.mT @ x @ loop - x + q + gain.mT @ r @ gain) / ((1 + norm(loop) ** 2) * norm(x))))

    return residual


def continuous_riccati_against_slycot(n, seconds, seed=0):
    a, b, q, r = random_plant(n, seed)
    return race(
        lambda: ss.solve_continuous_are(a, b, q, r),
        lambda: slycot.sb02md(n, a.copy(), b @ b.T, q.copy(), "C", ldwork=200 * n)[0],
        continuous_residual(a, b, q),
        seconds,
    )


def discrete_riccati_against_doubling(n, seconds, seed=0):
    """The structure-preserving doubling of Chu, Fan, Lin and Wang. It does not check that its X stabilizes."""
    a, b, q, r = plant = random_plant(n, seed)

    def doubling():
        power, g, x = a, b @ np.linalg.solve(r, b.T), q
        while np.vdot(power, power) > EPS:
            solved = np.linalg.solve(np.eye(n) + g @ x, np.hstack([power, g]))
            first, second = solved[:, :n], solved[:, n:]
            power, g, x = power @ first, g + power @ second @ power.T, x + power.T @ x @ first
        return x

    return race(lambda: ss.solve_discrete_are(*plant), doubling, discrete_residual(*plant), seconds)


def discrete_riccati_against_scipy(n, batch, seconds, seed=0):
    a, b, q, r = plant = random_plant(n, seed, batch)

    def theirs():
        if not batch:
            return scipy.linalg.solve_discrete_are(*plant)
        return np.array([scipy.linalg.solve_discrete_are(*pair, q, r) for pair in zip(a, b, strict=True)])

    return race(lambda: ss.solve_discrete_are(*plant), theirs, discrete_residual(*plant), seconds)
