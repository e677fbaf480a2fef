"""Riccati equations, against Kleinman's iteration in hundreds of digits."""

import pickle

import exact
import numpy as np
import plants
import pytest
import scipy.linalg
from numpy.linalg import LinAlgError
from oracles import draw

import starsylv as ss

both = pytest.mark.parametrize("solve", [ss.solve_continuous_are, ss.solve_discrete_are])
I2 = np.eye(2)


def assert_accurate(p):
    x, found = plants.solve(p), plants.solve(p, full_output=True)
    truth, gain, poles = plants.exact_solution(p, found.gain)
    assert np.array_equal(x, x.conj().mT), p.name
    assert exact.relative_error(x, truth) < 1e-11, p.name
    assert exact.relative_error(found.X, truth) <= found.forward_error < 1e-4, p.name
    assert np.linalg.norm(found.gain - gain) <= 1e-9 * np.linalg.norm(gain), p.name
    return found, poles


@pytest.mark.parametrize("family", plants.FAMILIES)
def test_ten_digits_on_real_plants(family):
    assert len([assert_accurate(p) for p in plants.FAMILIES[family]()]) >= 8


@pytest.mark.parametrize("first", [0, 150, 1300])
def test_random_plants_in_random_units(first):
    for seed in range(first, first + 100):
        found, poles = assert_accurate(plants.random_plant(seed))
        assert np.isclose(abs(found.poles).max(), abs(poles).max(), rtol=1e-6, atol=1e-2), seed


@both
@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("n", [30, 70])
def test_larger_plants_as_in_scipy(solve, field, n):
    rng = np.random.default_rng(n)
    (a, e), (b, s) = draw(rng, field, 2, n, n) / n**0.5, draw(rng, field, 2, n, n // 2)
    for more in ((), (np.eye(n) + e / 4, s / 50, False), (None, None, False)):
        given = a, b, np.eye(n), np.eye(n // 2), *more
        assert np.allclose(solve(*given), getattr(scipy.linalg, solve.__name__)(*given), rtol=1e-8, atol=1e-9)


def test_small_cases_that_break_other_solvers():
    assert np.array_equal(ss.solve_discrete_are([[0, 2], [0, 0]], [[0], [1]], I2, 1), np.diag([1, 5]))
    assert ss.solve_discrete_are(2, 1, 0, 1) == 3
    assert ss.solve_continuous_are(2, 1, 0, 1) == 4
    assert not ss.solve_continuous_are(-I2, I2, 0 * I2, I2).any()
    assert ss.solve_discrete_are(0.5, np.ones((1, 0)), 3, np.ones((0, 0))) == 4
    assert ss.solve_discrete_are(np.ones((0, 0)), np.ones((0, 1)), np.ones((0, 0)), 1).shape == (0, 0)
    a, c = [[0, 1], [-1, -1]], np.array([[0.1, 0.7]])
    for p in (
        plants.plant("R = 0", a, [[0], [1]], I2, 0, discrete=True),
        plants.plant("H infinity", a, [[0, 0], [1, 1]], I2, np.diag([1, -9])),
        plants.plant("H infinity", a, [[0, 0], [1, 1]], I2, np.diag([1, -9]), discrete=True),
        plants.plant("rounded", a, [[0], [1]], c.T @ c + [[0, 3e-17], [0, -1e-17]], 1),
    ):
        assert_accurate(p)


def rotated(seed, a, b, q):
    u = np.linalg.qr(np.random.default_rng(seed).standard_normal(np.shape(a)))[0] if seed else np.eye(len(a))
    return u, (u @ a @ u.T, u @ b, u @ q @ u.T, 1)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("solve", "mode"),
    [
        (ss.solve_continuous_are, 1.5),
        (ss.solve_discrete_are, 1.5),
        (ss.solve_discrete_are, 1),
        (ss.solve_periodic_are, 4),
    ],
)
def test_a_mode_that_b_cannot_reach_is_named(solve, mode, seed):
    with pytest.raises(LinAlgError, match=rf"cannot reach the mode with the \w+ {mode},"):
        solve(*rotated(seed, np.diag([mode, 2]), [[0], [1]], I2)[1])


@both
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("mode", ["integrator", "oscillator"])
def test_an_unseen_mode_on_the_boundary_gives_the_maximal_solution(solve, mode, seed):
    unseen = [[0, 1], [-1, 0]] if mode == "oscillator" else [[int(solve is ss.solve_discrete_are)]]
    a = scipy.linalg.block_diag(unseen, 2)
    last = np.diag(np.eye(len(a))[-1])
    u, given = rotated(seed, a, np.ones((len(a), 1)), last)
    with pytest.warns(ss.LinAlgWarning, match="maximal solution.*on the boundary"):
        x = solve(*given)
    assert np.allclose(u.T @ x @ u, solve(2, 1, 1, 1) * last, atol=1e-6)
    assert np.array_equal(solve(*given, check=False), x)


def test_the_boundary_with_an_indefinite_cost():
    with pytest.warns(ss.LinAlgWarning, match="maximal"):
        assert np.allclose(
            ss.solve_continuous_are([[3, 1], [4, 2]], [[1], [1]], [[-11, -5], [-5, -2]], 1), [[2, 1], [1, 1]]
        )


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: ss.solve_continuous_are(0, 1, -1, 1), ss.StabilityError, r"eigenvalue 0.1j on the boundary"),
        (lambda: ss.solve_discrete_are(1, 1, -1, 1), ss.StabilityError, "0.866025j on the boundary"),
        (lambda: ss.solve_discrete_are(0.5, 0, 1, 0), ss.StabilityError, r"R \+ B\^H X B is singular"),
        (
            lambda: ss.solve_continuous_are(np.diag(np.arange(1, 41)), np.ones((40, 1)), np.eye(40), 1),
            ss.StabilityError,
            "beyond the methods",
        ),
        (
            lambda: ss.solve_discrete_are(2, [[[1]], [[0]]], 1, 1),
            ss.StabilityError,
            r"batch index \(1,\).*cannot reach",
        ),
        (lambda: ss.solve_continuous_are(I2, I2, [[1, 1e-9], [0, 1]], I2), ValueError, "q must be Hermitian"),
        (lambda: ss.solve_periodic_are(I2, I2, I2, [I2, np.tri(2)]), ValueError, r"R\[1\] must be Hermitian"),
        (lambda: ss.solve_continuous_are(I2, I2, I2, np.ones((2, 2))), ValueError, "r is singular"),
        (lambda: ss.solve_discrete_are(I2, I2, I2, I2, [[0.1, 0.3], [1, 3]]), ValueError, "e is singular"),
        (lambda: ss.solve_discrete_are(1, np.inf, 1, 1), ValueError, "b must be finite"),
        (lambda: ss.solve_discrete_are(I2, [1, 2], I2, 1), ValueError, "b must have 2 rows.*transpose it"),
        (lambda: ss.solve_discrete_are(I2, [[1], [2]], I2, 1, dual=True), ValueError, "2 columns.*transpose it"),
        (lambda: ss.solve_discrete_are(1, 1, 1, 1, errors="ignore"), ValueError, "errors must be"),
        (lambda: ss.solve_discrete_are(I2, I2, I2, 1), ValueError, r"r must have shape \(2, 2\)"),
        (lambda: ss.solve_periodic_are([I2] * 2, [I2] * 3, I2, I2), ValueError, "B has 3 matrices, but A has 2"),
        (lambda: ss.solve_periodic_are([I2] * 2, I2, [I2, [[1]]], I2), ValueError, r"Q\[1\] must have shape \(2, 2\)"),
    ],
)
def test_errors_name_their_cause(call, kind, words):
    with pytest.raises(kind, match=words) as caught:
        call()
    assert caught.type is kind


@both
def test_batches_broadcast_and_badly_scaled_e_and_r_are_not_singular(solve):
    a, tiny = np.random.default_rng(0).standard_normal((3, 1, 2, 2)), np.diag([1, 1e-40])
    found = pickle.loads(pickle.dumps(solve(a, I2, [I2, 2 * I2], I2, full_output=True)))
    assert [part.shape for part in found] == [(3, 2, 2, 2), (3, 2, 2, 2), (3, 2, 2), (3, 2)]
    assert np.array_equal(found.gain[2, 1], solve(a[2, 0], I2, 2 * I2, I2, full_output=True).gain)
    assert np.allclose(tiny @ solve(tiny @ a[0], tiny @ tiny**0.5, I2, tiny, tiny) @ tiny, found.X[0, 0], rtol=1e-13)


def test_sizes_that_vary_along_the_period():
    rng, states, inputs = np.random.default_rng(0), (2, 4, 3), (1, 2, 0)
    a = [rng.standard_normal((states[(k + 1) % 3], n)) for k, n in enumerate(states)]
    b = [rng.standard_normal((len(step), m)) for step, m in zip(a, inputs, strict=True)]
    x, gain, poles, _ = ss.solve_periodic_are(a, b, None, None, full_output=True)
    loops = [a[k] - b[k] @ gain[k] for k in range(3)]
    for k, following in enumerate([*x[1:], x[0]]):
        assert np.allclose(gain[k], b[k].T @ following @ loops[k])
        assert np.allclose(x[k], a[k].T @ following @ loops[k] + np.eye(states[k]))
    assert np.allclose(np.sort(poles), np.sort(np.linalg.eigvals(loops[2] @ loops[1] @ loops[0]) + 0j))
    assert abs(poles).max() < 1


def test_a_long_period_and_one_matrix_for_all_steps():
    a = np.array([[1.0, 0.1], [0.0, 1.0]])
    x = ss.solve_periodic_are(np.tile(a, (3000, 1, 1)), [[0], [0.1]], I2, 1)
    assert np.allclose(x, scipy.linalg.solve_discrete_are(a, [[0], [0.1]], I2, 1), rtol=1e-12)


def test_progress_is_heard_and_can_end_the_call():
    a, heard = np.random.default_rng(0).standard_normal((40, 40)), []
    ss.solve_continuous_are(a, *[np.eye(40)] * 3, progress=lambda *done: heard.append(done))
    assert heard[-1][1] == 1
    with pytest.raises(ZeroDivisionError):
        ss.solve_continuous_are(a, *[np.eye(40)] * 3, progress=lambda *_: 1 / 0)
