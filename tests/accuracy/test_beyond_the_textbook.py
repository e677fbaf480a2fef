"""Inputs on which factors cannot vouch for themselves."""

import exact
import numpy as np
import pytest
import scipy.linalg
from models import gramian
from oracles import EPS, apply_periodic
from sweep import grcar, regular_case, second_difference, singular_case, typed_verdicts

import starsylv as ss

X = ss.Unknown("X")


def graded(*scales):
    d = np.array(scales)
    return -d[:, None] * second_difference(len(d)) * d


def gramian_of(a, b):
    model = gramian("", a, b)
    return exact.solve_periodic(model.coefficients, model.e)[0]


@pytest.mark.parametrize("first", range(0, 160, 40))
def test_exactly_singular_systems_are_always_called_so(first):
    assert [(seed, found) for seed in range(first, first + 40) if (found := singular_case(seed))[1]] == []


@pytest.mark.parametrize("first", range(0, 300, 75))
def test_the_promises_hold_on_the_sweep(first):
    assert [(seed, found) for seed in range(first, first + 75) if (found := regular_case(seed))[1]] == []


def test_every_undamped_oscillator_is_singular():
    for stiffness in range(1, 200):
        a = np.array([[0, 1], [-stiffness, 0]])
        with pytest.raises(ss.SingularSystemError):
            ss.solve_continuous_lyapunov(a, -np.eye(2))
        assert all(typed_verdicts(a @ X + X @ a.T == -np.eye(2)).values())


def test_a_graded_symmetric_matrix_gets_rounding_level():
    a = graded(1e-10, 1e-20, 1, 1e-15)
    assert exact.relative_error(ss.solve_continuous_lyapunov(a, -np.eye(4))[None], gramian_of(a, np.eye(4))) < 50 * EPS


@pytest.mark.parametrize("seed", range(24))
def test_and_so_does_a_larger_one(seed):
    """Its Gramian is -inv(a) / 2."""
    d = np.random.default_rng(seed).permutation(np.logspace(0, -24, 30))
    truth = np.linalg.inv(second_difference(30)) / np.outer(d, d) / 2
    assert exact.relative_error(ss.solve_continuous_lyapunov(graded(*d), -np.eye(30))[None], truth[None]) < 1e-12


@pytest.mark.parametrize("n", [60, 80, 100])
def test_a_grcar_matrix_is_solved_in_silence(n):
    truth = scipy.linalg.solve_continuous_lyapunov(-grcar(n), -np.eye(n))
    assert exact.relative_error(ss.solve_continuous_lyapunov(-grcar(n), -np.eye(n))[None], truth[None]) < 1e-10
    assert ss.analyze(grcar(n) @ X + X @ grcar(n).T == np.eye(n))


@pytest.mark.parametrize(("seed", "r", "n"), [(0, 1000, 3), (8, 300, 2), (1, 500, 2)])
def test_long_dense_periods_with_a_transpose(seed, r, n):
    *coefficients, e = np.random.default_rng(seed).standard_normal((5, r, n, n))
    truth, _ = exact.solve_periodic(coefficients, e, "T", samples=0)
    assert exact.relative_error(ss.solve_periodic(*coefficients, e, star="T"), truth) < 1e-10


def test_no_long_dense_period_is_refused():
    for seed in range(40):
        assert ss.analyze_periodic(*np.random.default_rng(seed).standard_normal((4, 1000, 3, 3)), star="T")


@pytest.mark.parametrize("seed", range(12))
def test_gramian_factors_of_graded_matrices(seed):
    scales = 10 ** np.random.default_rng(seed).uniform(-12, 0, 4) if seed else (1, 1e-9, 1, 1e-3)
    a, b = graded(*scales), np.ones((4, 1))
    factor = ss.lyapunov_factor(a, b)
    assert exact.relative_error((factor @ factor.T)[None], gramian_of(a, b)) < 1e-10


def test_a_singular_mass_matrix_is_named():
    with pytest.raises(np.linalg.LinAlgError, match="E is singular"):
        ss.lyapunov_factor(-np.eye(2), np.ones((2, 1)), np.diag([1, 0]))


def test_a_double_root_is_named_as_the_cause():
    near, polynomial = 1 - 1e-9, [1]
    for lag, root in ((1, near), (1, 0.5), (12, near), (12, 0.2)):
        polynomial = np.convolve(polynomial, [1, *[0] * (lag - 1), -root])
    with pytest.raises(ss.SingularSystemError, match=r"are (1|0\.9999).*nearly multiple"):
        ss.solve_discrete_lyapunov(scipy.linalg.companion(polynomial), np.eye(26))


def test_dense_systems_whose_solutions_do_not_grow_are_refined_in_time():
    """Their errors are some ten times those for a random right-hand side. Integers make the solution exact."""
    unlucky = 0  # the choice to refine rests on one sample, which can miss the mode that matters
    for seed in range(60):
        rng = np.random.default_rng(seed)
        *coefficients, x = rng.integers(-99, 100, (5, 3, 64, 64)).astype(float)
        given = np.array([*coefficients, apply_periodic(coefficients, x, "T")])
        error = exact.relative_error(ss.solve_periodic(*given, "T"), x)
        if not error < 1e-11:
            unlucky += 1
            rounded = given * (1 + np.finfo(float).eps * rng.choice([-1, 1], (3, *given.shape)))
            sensitivity = max(exact.relative_error(ss.solve_periodic(*r, "T", refine=True), x) for r in rounded)
            assert error < 10 * sensitivity, seed
    assert unlucky <= 1


HARD_SEEDS = {
    "a sparse long period whose opinions are close": [70362, 100707, 1010802, 2009817, 4002297],
    "a late correction that dwarfs the earlier ones": [100800, 101040, 101910, 202950],
    "a first correction that is too small": [185340],
    "a stable mode on the wrong side by rounding": [152119],
    "two opinions that round a pivot alike": [602951],
    "a sensitivity that is only the solver's error": [102135, 155889, 601284, 608694],
    "a tiny matrix with an eigenvalue near 1": [608156, 609371, 612491, 616136, 7001306, 7100171, 7400411, 7403171],
}


@pytest.mark.parametrize("kind", HARD_SEEDS)
def test_rare_kinds_in_the_sweep(kind):
    assert [(seed, faults) for seed in HARD_SEEDS[kind] if (faults := regular_case(seed)[1])] == []


@pytest.mark.parametrize("seed", range(2))
def test_units_change_nothing_for_gmres(seed):
    rng, n = np.random.default_rng(seed), 70
    a, noise = rng.standard_normal((2, n, n)) / n**0.5
    a, noise, q = a - 2 * np.eye(n), noise / 2, -np.eye(n)
    x = ss.solve(a @ X + X @ a.T + noise @ X @ noise.T == q)[X]
    d = 2.0 ** rng.integers(-15, 16, n)
    a, noise, q = d[:, None] * a / d, d[:, None] * noise / d, d[:, None] * q * d
    assert abs(ss.solve(a @ X + X @ a.T + noise @ X @ noise.T == q)[X] / np.outer(d, d) - x).max() < 1e-12


def test_a_zero_pivot_that_meets_a_right_hand_side_is_an_error_without_the_check():
    for call in (
        lambda: ss.solve_discrete_lyapunov([[1]], [[1]], check=False),
        lambda: ss.solve_sylvester(np.diag([1, 2]), np.diag([-2, 5]), np.ones((2, 2)), check=False),
        lambda: ss.solve(np.diag([1, 0]) @ X == np.ones((2, 2)), check=False),
    ):
        with pytest.raises(ss.SingularSystemError, match="zero pivot"):
            call()
