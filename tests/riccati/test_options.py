"""Filters, NaN in place of errors, and the error for what is not stable."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from oracles import draw

import starsylv as ss

fields = pytest.mark.parametrize("field", [float, complex])
both = pytest.mark.parametrize("solve", [ss.solve_continuous_are, ss.solve_discrete_are])
lyapunov = pytest.mark.parametrize(
    ("solve", "discrete"), [(ss.solve_continuous_lyapunov, False), (ss.solve_discrete_lyapunov, True)]
)


def h(a):
    return a.conj().T


@both
@fields
def test_a_filter_solves_its_own_equation(solve, field):
    rng = np.random.default_rng(0)
    (a, e), c, s = draw(rng, field, 2, 4, 4), draw(rng, field, 2, 4), draw(rng, field, 4, 2) / 9
    e, w, v = np.eye(4) + e / 5, np.eye(4), np.diag([1.0, 2])
    p, gain, poles, _ = solve(a, c, w, v, e, s, dual=True, full_output=True)
    if solve is ss.solve_discrete_are:
        innovation, cross, terms = v + c @ p @ h(c), a @ p @ h(c) + s, a @ p @ h(a) - e @ p @ h(e)
    else:
        innovation, cross, terms = v, e @ p @ h(c) + s, a @ p @ h(e) + e @ p @ h(a)
    assert np.allclose(gain @ innovation, cross)
    assert np.allclose(terms + w, gain @ h(cross))
    assert abs(poles[:, None] - np.linalg.eigvals(np.linalg.solve(e, a - gain @ c))).min(axis=0).max() < 1e-9


@fields
@pytest.mark.parametrize(("states", "outputs"), [((3, 3, 3), (2, 2, 2)), ((2, 4, 3), (1, 2, 0))])
def test_a_periodic_filter_runs_forward_in_time(field, states, outputs):
    rng, following = np.random.default_rng(1), states[1:] + states[:1]
    a = [draw(rng, field, rows, n) for rows, n in zip(following, states, strict=True)]
    c = [draw(rng, field, p, n) for p, n in zip(outputs, states, strict=True)]
    s = [draw(rng, field, n, p) / 9 for p, n in zip(outputs, following, strict=True)]
    w = [(k + 1) * np.eye(n) for k, n in enumerate(following)]
    found = ss.solve_periodic_are(a, c, w, None, s, dual=True, full_output=True)
    p = np.eye(states[0])
    for step in range(600):
        k = step % 3
        gain = (a[k] @ p @ h(c[k]) + s[k]) @ np.linalg.inv(c[k] @ p @ h(c[k]) + np.eye(outputs[k]))
        if step >= 597:
            assert np.allclose(found.X[k], p)
            assert found.gain[k].shape == gain.shape
            assert np.allclose(found.gain[k], gain)
        loop = a[k] - gain @ c[k]
        p = loop @ p @ h(loop) + w[k] + gain @ h(gain) - gain @ h(s[k]) - s[k] @ h(gain)


def test_a_mode_out_of_reach_names_its_states_and_pickles():
    a = np.array([[0.5, 1, 1], [0, 1, 2j], [0, 0, 3]])
    for call, words in (
        (lambda: ss.solve_discrete_are(a, [[1], [1], [0]], np.eye(3), 1), r"B cannot reach.*state at index 2,"),
        (lambda: ss.solve_discrete_are(a, [[0, 1, -1j]], np.eye(3), 1, dual=True), r"C cannot see.*index 0, 1, 2,"),
    ):
        with pytest.raises(np.linalg.LinAlgError, match=words) as caught:
            call()
        error = pickle.loads(pickle.dumps(caught.value))
        assert (type(error), str(error), error.cause) == (ss.StabilityError, str(caught.value), "unreachable")
        assert error.eigenvalue == pytest.approx(3)


@both
def test_one_bad_member_gives_nan_alone(solve):
    b, r, e = np.ones((3, 6, 1, 1))
    b[1], b[2], r[3], b[3], e[4] = 0, np.nan, 0, 0, 0
    found = solve(2, b, 1, r, e, errors="nan", full_output=True)
    for part, alone in zip(found, solve(2, 1, 1, 1, full_output=True), strict=True):
        assert np.isnan(part[1:5]).all()
        assert np.array_equal(part[[0, 5]], [alone] * 2)
    assert np.isnan(solve(2, 0, 1, 1, errors="nan"))
    assert np.isnan(ss.solve_periodic_are([[[2]]] * 2, 0, 1, 1, errors="nan")).all()
    with pytest.raises(ValueError, match="shape"):
        solve(np.eye(2), np.eye(2), 1, 1, errors="nan")


@pytest.mark.parametrize("n", [1, 9])
def test_so_it_does_in_the_linear_solvers(n):
    eye = np.eye(n)
    for call, singular in (
        (lambda a, q, **options: ss.solve_sylvester(a, eye, q, **options), -1),
        (ss.solve_continuous_lyapunov, 0),
        (ss.solve_discrete_lyapunov, 1),
    ):
        a, q = np.multiply.outer([[-0.75, singular, np.inf, -0.75], [1, 1, 1, 1.7e308]], np.ones((n, n)))
        a = np.where(eye, a, 0)
        found = call(a, q, errors="nan")
        assert np.allclose(found[0], call(a[0], q[0]))
        assert np.isnan(found[1:3]).all()
        assert np.isnan(found[3]).all() == (singular != 0)
        assert np.isnan(call(a[1], q[1], errors="nan")).all()
    assert np.isnan(ss.solve_sylvester(*np.float32([1e-9, 1e-9, 1e38]), errors="nan"))


def test_and_with_a_sparse_side():
    found = ss.solve_sylvester(
        scipy.sparse.eye_array(999), [[[1]], [[-1]], [[np.nan]]], np.ones((999, 1)), errors="nan"
    )
    assert np.array_equal(found[:, 0, 0], [0.5, np.nan, np.nan], equal_nan=True)


@lyapunov
@fields
@pytest.mark.parametrize("n", [2, 20])
def test_a_lyapunov_equation_that_must_be_stable(solve, discrete, field, n):
    a, q = draw(np.random.default_rng(n), field, 2, n, n)
    values = np.linalg.eigvals(a)
    edge = a / abs(values).max() if discrete else a - values.real.max() * np.eye(n)
    stable, unstable = (edge * (1 + step) if discrete else edge + step * np.eye(n) for step in (-0.1, 0.1))
    assert np.allclose(solve(stable, q, stable=True), solve(stable, q))
    with pytest.raises(ss.StabilityError, match=r"index \(1,\).*a has the eigenvalue") as caught:
        solve([stable, unstable], q, stable=True)
    assert caught.value.cause == "unstable"
    assert abs(np.linalg.eigvals(unstable) - caught.value.eigenvalue).min() < 1e-10
    found = solve([stable, unstable, discrete * np.eye(n)], q, stable=True, errors="nan")
    assert np.isnan(found).all(axis=(1, 2)).tolist() == [False, True, True]


def test_an_unstable_gramian_is_a_stability_error():
    with pytest.raises(ss.StabilityError) as caught:
        ss.lyapunov_factor([[1 + 2j]], [[1]])
    assert (caught.value.cause, caught.value.eigenvalue) == ("unstable", 1 + 2j)
