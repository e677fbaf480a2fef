"""The quadratic equation of a linear model."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from economies import economy, exact_policy

import starsylv as ss


def distance(x, truth):
    return np.linalg.norm(x - truth) / max(np.linalg.norm(truth), 1e-300)


def factored(inverse_roots, p):
    """(I - z inverse_roots) (z - P)"""
    return -inverse_roots, np.eye(len(p)) + inverse_roots @ p, -p


def new_keynesian(response):
    """Inflation, output, the interest rate and a shock. It is determinate if the rate responds by more than 1."""
    lead = [[-0.99, 0, 0, 0], [-1, -1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    current = [[1, -0.1, 0, 0], [0, 1, 1, -1], [-response, 0, 1, 0], [0, 0, 0, 1]]
    return np.array(lead), np.array(current), np.diag([0, 0, 0, -0.5])


@pytest.mark.parametrize("seed", range(80))
def test_fourteen_digits_in_any_order_and_units(seed):
    model, rng = economy(seed, field=complex if seed % 5 == 0 else float), np.random.default_rng(seed)
    truth, n = exact_policy(*model), len(model[0])
    found = ss.solve_quadratic(*model, full_output=True)
    assert found.X.dtype == truth.dtype
    assert distance(found.X, truth) <= min(1e-14, found.forward_error)
    assert (np.diff(np.minimum(abs(found.eigenvalues), 1e300)) >= -1e-12).all()
    assert found.eigenvalues[:n].sum() == pytest.approx(np.trace(truth), abs=1e-8)
    order, (rows, units) = rng.permutation(n), 2.0 ** rng.integers(-12, 13, (2, n))
    moved = ss.solve_quadratic(*(rows[:, None] * a[:, order] * units for a in model), check=seed % 3 > 0)
    assert distance(units[:, None] * moved / units, truth[np.ix_(order, order)]) < 1e-13


@pytest.mark.parametrize("multiplicity", [2, 3, 4])
@pytest.mark.parametrize("seed", range(5))
def test_a_multiple_unit_root_counts_as_stable(seed, multiplicity):
    rng = np.random.default_rng(seed)
    q = np.linalg.qr(rng.standard_normal((multiplicity + 1,) * 2))[0]
    p = q @ scipy.linalg.block_diag(np.eye(multiplicity) + np.eye(multiplicity, k=1), 0.3) @ q.T
    assert distance(ss.solve_quadratic(*factored(rng.random(p.shape) / (2 * len(p)), p)), p) < 1e-11


def test_the_threshold_parts_roots_that_are_near_it():
    model = factored(np.diag([1 / (1 + 2e-6), 0]), np.diag([0.5, 1 + 5e-7]))
    assert np.allclose(ss.solve_quadratic(*model), np.diag([0.5, 1 + 5e-7]), rtol=1e-14)
    for threshold, cause in ((1.0, "unstable"), (1.1, "indeterminate")):
        with pytest.raises(ss.StabilityError) as caught:
            ss.solve_quadratic(*model, threshold=threshold)
        assert caught.value.cause == cause


def test_no_lead_no_lag_and_no_variable():
    a, zero, eye = np.array([[0.5, 1], [0, -0.25]]), np.zeros((2, 2)), np.eye(2)
    assert np.allclose(ss.solve_quadratic(zero, eye, -a), a, rtol=1e-15)
    assert not ss.solve_quadratic(a, eye, zero).any()
    assert list(ss.solve_quadratic(zero, eye, zero, full_output=True).eigenvalues) == [0, 0, np.inf, np.inf]
    assert ss.solve_quadratic(*np.zeros((3, 0, 0))).shape == (0, 0)


@pytest.mark.parametrize(
    ("model", "cause", "words"),
    [
        (new_keynesian(0.8), "indeterminate", "1 unstable root for 2 forward-looking variables"),
        (([[0]], [[1]], [[-2]]), "unstable", "1 unstable root for 0 forward-looking variables.* 2$"),
        (([[2]], [[1]], [[0]]), "indeterminate", "0 unstable roots for 1 forward-looking variable"),
        ((np.eye(2), np.diag([-0.75, -5]), np.diag([0.125, 6])), "rank", "eigenvectors"),
        ((np.zeros((2, 2)),) * 3, "singular", "dependent"),
    ],
)
def test_a_refusal_names_its_cause(model, cause, words):
    q = np.linalg.qr(np.random.default_rng(0).standard_normal((len(model[0]),) * 2))[0]
    for given in (model, [q @ a for a in model], *[[q @ a @ q.T for a in model]] * (cause == "rank")):
        with pytest.raises(ss.StabilityError, match=words) as caught:
            ss.solve_quadratic(*given)
        assert caught.value.cause == cause


@pytest.mark.parametrize("seed", range(30))
def test_a_repeated_equation_is_singular(seed):
    model = np.array(economy(seed))
    model[:, 0] = 3 * model[:, 1] + seed % 2 * model[:, -1]
    with pytest.raises(ss.StabilityError) as caught:
        ss.solve_quadratic(*model, check=seed % 3 > 0)
    assert caught.value.cause == "singular"


def test_draws_across_the_border_of_determinacy():
    responses = 1 + np.array([-0.5, -1e-3, -1e-9, 1e-3, 0.5])
    lead, _, lag = new_keynesian(1)
    currents = [new_keynesian(response)[1] for response in responses]
    found = ss.solve_quadratic(lead, currents, lag, errors="nan", full_output=True)
    assert list(np.isnan(found.X).all(axis=(1, 2))) == list(np.isnan(found.forward_error)) == list(responses < 1)
    assert distance(found.X[4], exact_policy(lead, currents[4], lag)) < 1e-15
    assert np.array_equal(pickle.loads(pickle.dumps(found)).X, found.X, equal_nan=True)
    with pytest.raises(ss.StabilityError, match=r"at batch index \(0,\)"):
        ss.solve_quadratic(lead, currents, lag)


def test_bad_arguments_are_named():
    for arguments, options, words in (
        ((1, np.nan, 1), {}, "current must be finite"),
        ((1, 1, np.eye(2)), {}, "lag has shape"),
        ((1, 1, 1), {"threshold": 0}, "threshold must be positive"),
    ):
        with pytest.raises(ValueError, match=words):
            ss.solve_quadratic(*arguments, **options)
