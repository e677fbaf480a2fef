"""Factors of Gramians."""

import exact
import mpmath
import numpy as np
import pytest
import scipy.signal
from models import beam, gramian, modal
from oracles import EPS, adjoint, draw, unitary

import starsylv as ss

fields = pytest.mark.parametrize("field", [float, complex])


def stable(rng, field, n, discrete):
    a = draw(rng, field, n, n)
    a /= 1.2 * abs(np.linalg.eigvals(a)).max()
    return a if discrete else a - np.eye(n)


def assert_factor(factor):
    diagonal = np.diagonal(factor, axis1=-2, axis2=-1)
    assert np.array_equal(factor, np.tril(factor))
    assert np.array_equal(diagonal, abs(diagonal))


@fields
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("generalized", [False, True])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 5), (5, 0), (7, 2), (70, 1), (70, 90), (150, 3)])
def test_residual(field, discrete, generalized, n, p):
    rng = np.random.default_rng(n + p)
    e = unitary(rng, field, n) * rng.uniform(1, 3, n) if generalized else np.eye(n)
    a, b = e @ stable(rng, field, n, discrete), draw(rng, field, n, p)
    factor = ss.lyapunov_factor(a, b, e if generalized else None, discrete=discrete)
    assert_factor(factor)
    assert factor.dtype == field
    x = factor @ adjoint(factor)
    terms = (a @ x @ adjoint(a), -e @ x @ adjoint(e)) if discrete else (a @ x @ adjoint(e), e @ x @ adjoint(a))
    assert np.linalg.norm(sum(terms) + b @ adjoint(b)) <= 300 * EPS * sum(map(np.linalg.norm, terms))


@fields
@pytest.mark.parametrize(("r", "n", "p"), [(1, 4, 1), (2, 1, 3), (3, 6, 2), (200, 3, 1), (4, 80, 2)])
def test_periodic_residual(field, r, n, p):
    rng = np.random.default_rng(r)
    a, b = draw(rng, field, r, n, n), draw(rng, field, r, n, p)
    a /= np.linalg.norm(a, 2, axis=(1, 2), keepdims=True) * 1.05
    a[r // 2, :, 0] = 0
    factors = ss.periodic_lyapunov_factor(a, b)
    assert_factor(factors)
    x = factors @ adjoint(factors)
    assert abs(a @ x @ adjoint(a) + b @ adjoint(b) - np.roll(x, -1, axis=0)).max() < 100 * EPS * abs(x).max()


def test_inputs_may_vary_in_number():
    factors = ss.periodic_lyapunov_factor(np.zeros((2, 2, 2)), [np.eye(2), [[3.0], [0.0]]])
    assert np.allclose(factors, [np.diag([3, 0]), np.eye(2)], rtol=0, atol=4 * EPS)


@fields
def test_small_singular_values_are_meaningful(field):
    n, rng = 16, np.random.default_rng(0)
    poles, q = np.arange(1, n + 1), unitary(rng, field, n)
    found = np.linalg.svd(ss.lyapunov_factor(-q * poles @ adjoint(q), q @ np.ones(n)), compute_uv=False)
    with mpmath.workdps(60):
        cauchy = mpmath.matrix([[mpmath.mpf(1) / int(i + j) for j in poles] for i in poles])
        expected = sorted((float(mpmath.sqrt(value)) for value in mpmath.eigsy(cauchy)[0]), reverse=True)
    assert expected[-1] < 1e-11
    assert abs(found - expected).max() < 100 * EPS


@fields
@pytest.mark.parametrize("discrete", [False, True])
def test_uncontrollable_pair(field, discrete):
    rng = np.random.default_rng(0)
    a, b, q = np.zeros((9, 9), field), np.zeros((9, 2), field), unitary(rng, field, 9)
    a[:4, :4], a[4:, 4:] = stable(rng, field, 4, discrete), stable(rng, field, 5, discrete)
    a[:4, 4:], b[:4] = draw(rng, field, 4, 5), draw(rng, field, 4, 2)
    assert not ss.lyapunov_factor(a, b, discrete=discrete)[4:].any()
    values = np.linalg.svd(ss.lyapunov_factor(q @ a @ adjoint(q), q @ b, discrete=discrete), compute_uv=False)
    assert values[4] < 300 * EPS * values[0] < 1e-8 * values[3]


@pytest.mark.parametrize(
    ("a", "b"),
    [
        scipy.signal.tf2ss(*scipy.signal.butter(8, 2e3 * np.pi, analog=True))[:2],
        scipy.signal.tf2ss(*scipy.signal.butter(5, 0.01, analog=True))[:2],
        scipy.signal.tf2ss([1.0], np.poly([-1 / 60] * 5))[:2],
        (np.diag([-1e-8, -1e8]), np.ones((2, 1))),
        (modal(np.geomspace(1e2, 1e5, 4), 0.01), np.tile([[0.0], [1.0]], (4, 1))),
    ],
)
def test_badly_scaled_models(a, b):
    model, factor = gramian("", a, b), ss.lyapunov_factor(a, b)
    truth = exact.solve_periodic(model.coefficients, model.e)[0][0].astype(complex).real
    sizes = np.sqrt(np.diag(truth))
    assert abs((factor @ factor.T - truth) / sizes / sizes[:, None]).max() < 1e-10


def relative_residual(a, b):
    factor = ss.lyapunov_factor(a, b)
    assert_factor(factor)
    x = factor @ factor.T
    return np.linalg.norm(a @ x + x @ a.T + b @ b.T) / (np.linalg.norm(a) * np.linalg.norm(x))


@pytest.mark.parametrize("frequency", [1e-12, 1e-7, 1e-3, 1, 1e3])
@pytest.mark.parametrize("skew", [1, 1e2])
def test_real_pairs_that_are_nearly_real_or_far_from_normal(frequency, skew):
    rng = np.random.default_rng(0)
    for _ in range(20):
        a = np.triu(rng.standard_normal((6, 6)), 1) - np.eye(6)
        a[2:4, 2:4] = [[-1, skew * max(1, frequency)], [-(frequency**2) / skew / max(1, frequency), -1]]
        q = unitary(rng, float, 6)
        for b in (rng.standard_normal((6, 2)), *np.eye(6)[:, :, None]):
            assert relative_residual(a, b) < 20 * EPS
            assert relative_residual(q @ a @ q.T, q @ b) < 20 * EPS


@pytest.mark.parametrize("damping", [1e-2, 1e-8])
@pytest.mark.parametrize("weight", [0, 1e-300, 1e-30, 1])
def test_lightly_damped_modes_have_known_gramians(damping, weight):
    frequencies, weights = np.array([1.0, 1.0 + 1e-3, 7.0]), np.array([1, weight, 1])
    factor = ss.lyapunov_factor(modal(frequencies, damping), np.kron(np.diag(weights), [[0.0], [1.0]]))
    expected = np.kron(weights, [1, 1]) / np.ravel([frequencies**1.5, frequencies**0.5], "F") / (4 * damping) ** 0.5
    assert np.allclose(np.diag(factor), expected, rtol=1e-12, atol=1e-280)


@fields
def test_stable_only_by_rounding(field):
    q = unitary(np.random.default_rng(0), field, 40)
    with pytest.raises(np.linalg.LinAlgError, match="unstable"):
        ss.lyapunov_factor(q @ (3 * np.eye(40, k=1) - np.eye(40)) @ adjoint(q), q[:, :1])


def test_periodic_rotations_beside_multiples_of_the_identity():
    turn = [[0.6, 0.7, 1.0], [-0.7, 0.6, 1.0], [0, 0, 0.5]]
    b = np.random.default_rng(0).standard_normal((3, 3, 1))
    for last in (-0.9, 0):
        a = np.array([0.8 * np.eye(3), turn, last * np.eye(3)])
        x = (factors := ss.periodic_lyapunov_factor(a, b)) @ factors.mT
        assert abs(a @ x @ a.mT + b @ b.mT - np.roll(x, -1, axis=0)).max() < 100 * EPS * abs(x).max()


def test_beam_in_si_units():
    a, e = beam(10, 1e-6)
    b, x = np.eye(len(a))[:, -2:-1], ss.Unknown("X")
    factor, expected = ss.lyapunov_factor(a, b, e), ss.solve(a @ x @ e.T + e @ x @ a.T == -b @ b.T, refine=True)[x]
    assert abs(factor @ factor.T - expected).max() < 1e-7 * abs(expected).max()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ss.lyapunov_factor([[-1, 5], [0, 0.25]], np.eye(2)), "A has the eigenvalue 0.25"),
        (lambda: ss.lyapunov_factor([[0, 2], [-2, 0]], np.eye(2)), "eigenvalue .*2j"),
        (lambda: ss.lyapunov_factor([[3]], [[0]], [[2]]), r"\(A, E\) has the eigenvalue 1.5"),
        (lambda: ss.lyapunov_factor([[-1]], [[1]], [[0]]), "E is singular"),
        (lambda: ss.lyapunov_factor([[-3]], [[1]], [[2]], discrete=True), "eigenvalue -1.5.*unit circle"),
        (lambda: ss.periodic_lyapunov_factor([[[0.5]], [[6j]]], np.ones((2, 1, 1))), "eigenvalue .*3j"),
    ],
)
def test_unstable_system_names_its_eigenvalue(call, words):
    with pytest.raises(np.linalg.LinAlgError, match=words):
        call()


def test_bad_arguments():
    with pytest.raises(ValueError, match="must have 2 rows"):
        ss.lyapunov_factor(-np.eye(2), np.eye(3))
    with pytest.raises(ValueError, match="E has shape"):
        ss.lyapunov_factor(-np.eye(2), np.eye(2), np.eye(3))
    with pytest.raises(ValueError, match="B"):
        ss.periodic_lyapunov_factor(np.zeros((2, 1, 1)), [[[1]], [[np.nan]]])
