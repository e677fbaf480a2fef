"""Comparisons on Schur forms, and on what is made from them."""

import numpy as np
import scipy.linalg
import slycot
from comparisons import Measurement, integers, lapack_routine, race, random_matrices
from problems import schur_residual, timed_in_turns
from scipy.optimize import linear_sum_assignment

import starsylv as ss


def alternating(count):
    return np.resize([1, -1], count)


def reorder_against_schur(n, count, seconds, seed=0):
    """The selected half is the left half-plane, whose eigenvalues are scattered along the diagonal."""
    factors, signs = random_matrices(count, n, n, seed=seed), alternating(count)
    form = ss.periodic_schur(factors, signs)
    return race(
        lambda: form.reorder("lhp"),
        lambda: ss.periodic_schur(factors, signs),
        lambda f: schur_residual(factors, signs, f.T, f.Z),
        seconds,
    )


def values_against_schur(n, signs, seconds, seed=0):
    """Our residual is the median relative difference from the eigenvalues of the whole form."""
    factors = random_matrices(len(signs), n, n, seed=seed)
    (ours, values), (theirs, form) = timed_in_turns(
        [lambda: ss.periodic_eigvals(factors, signs), lambda: ss.periodic_schur(factors, signs)], seconds
    )
    differences = abs(values[:, None] / form.eigenvalues - 1)
    return Measurement(
        ours,
        theirs,
        np.median(differences[linear_sum_assignment(differences)]),
        schur_residual(factors, signs, form.T, form.Z),
    )


def ours_as_pair(factors, signs):
    form = ss.periodic_schur(factors, signs)
    return form.T, form.Z


def drop_in_against_scipy(n, count, seconds, seed=0):
    """`schur` for one matrix, and `qz` for two."""
    given, name = random_matrices(count, n, n, seed=seed), "schur" if count == 1 else "qz"
    ours, theirs, matrices = getattr(ss, name), getattr(scipy.linalg, name), list(given)
    return race(
        lambda: ours(*matrices),
        lambda: theirs(*matrices),
        lambda f: schur_residual(given, alternating(count), np.array(f[:count]), np.array(f[count:])),
        seconds,
    )


def pencil_against_lapack(n, seconds, seed=0):
    """LAPACK's blocked QZ."""
    dgges3 = lapack_routine("dgges3")
    pencil, signs = random_matrices(2, n, n, seed=seed), alternating(2)

    def theirs():
        t, z, values, work = pencil.mT.copy(), np.empty((2, n, n)), np.empty((3, n)), np.empty(400 * n + 100_000)
        order, count, length, info, unused = integers(n, 0, len(work), 0, 0)
        arrays = order, t[0], order, t[1], order, count, *values, z[0], order, z[1], order, work, length, unused, info
        dgges3("VVN", None, *arrays)
        return t.mT, z.mT

    return race(lambda: ours_as_pair(pencil, signs), theirs, lambda f: schur_residual(pencil, signs, *f), seconds)


def factor_against_slycot(n, seconds, seed=0, inputs=10):
    a, b = random_matrices(n, n, seed=seed) / n**0.5 - 1.2 * np.eye(n), random_matrices(n, inputs, seed=seed + 1)

    def theirs():
        padded = np.zeros((n, n))
        padded[:inputs] = b.T
        factor, scale, _ = slycot.sb03od(n, inputs, a.T.copy(order="F"), np.zeros((n, n)), padded, "C", ldwork=100 * n)
        return np.triu(factor).T / scale

    def residual(factor):
        x = factor @ factor.T
        return float(np.linalg.norm(a @ x + x @ a.T + b @ b.T) / (2 * np.linalg.norm(a) * np.linalg.norm(x)))

    return race(lambda: ss.lyapunov_factor(a, b), theirs, residual, seconds)
