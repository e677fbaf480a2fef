"""Riccati equations with modes that the cost does not see, singular weights and cheap inputs."""

import degenerate
import numpy as np
import plants
import pytest
import scipy.linalg
import scipy.signal
from test_riccati import assert_accurate

import starsylv as ss

care, dare = ss.solve_continuous_are, ss.solve_discrete_are
I2 = np.eye(2)


def on_the_boundary():
    return pytest.warns(ss.LinAlgWarning, match=r"maximal solution.*on the boundary.*at about \S+$")


@pytest.mark.parametrize("family", degenerate.FAMILIES)
@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 150), marks=pytest.mark.slow)])
def test_the_promises_hold_on_degenerate_families(family, seeds):
    found = {seed: degenerate.examine(degenerate.FAMILIES[family](seed)) for seed in seeds}
    assert sum(kind == "solvable" for kind, *_ in found.values()) >= len(seeds) / 2
    assert {seed: faults for seed, (_, faults, _) in found.items() if faults} == {}


@pytest.mark.parametrize("chain", [1, 2, 5])
@pytest.mark.parametrize("discrete", [False, True])
def test_unweighted_integrators_beside_a_slow_mode(chain, discrete):
    n, slow = chain + 1, 2.0**-23
    a, b, q = np.eye(n, k=1) + discrete * np.eye(n), np.eye(n)[:, -2:-1], np.diag(np.eye(n)[-1])
    a[-1, -1] -= slow
    with on_the_boundary():
        found = (dare if discrete else care)(a, b, q, 1, full_output=True)
    assert np.allclose(found.X, q / (2 * slow - discrete * slow**2), rtol=1e-14, atol=0)
    assert found.forward_error < 1e-7
    assert np.array_equal(np.sort(found.poles), [discrete - slow] + [discrete] * chain)


def test_a_platoon_whose_cost_sees_only_distances():
    n = 30
    laplacian = np.diag([1] + [2] * (n - 2) + [1]) - np.eye(n, k=1) - np.eye(n, k=-1)
    a, b = np.kron([[0, 1], [0, -1]], np.eye(n)), np.kron([[0], [1]], np.eye(n))
    with on_the_boundary():
        found = care(a, b, scipy.linalg.block_diag(laplacian, np.eye(n)), np.eye(n), full_output=True)
    weights, modes = np.linalg.eigh(laplacian)
    root = np.sqrt(weights * (weights > 1e-12))
    speed = np.sqrt(2 + 2 * root) - 1
    truth = np.block([[modes * part @ modes.T for part in row] for row in ((root * (1 + speed), root), (root, speed))])
    assert np.linalg.norm(found.X - truth) / np.linalg.norm(truth) < min(1e-13, found.forward_error + 1e-14)
    assert found.forward_error < 1e-11


@pytest.mark.parametrize("seed", [112, 410, 434, 454, 466])
def test_an_unseen_mode_on_the_boundary_must_still_be_in_reach(seed):
    with pytest.raises(ss.StabilityError, match="cannot reach") as caught:
        plants.solve(degenerate.unseen_modes(seed))
    assert caught.value.eigenvalue == pytest.approx(0, abs=1e-4)


def test_singular_weights():
    g = np.array([3.0, 3, 1])
    assert np.allclose(dare([[0, 1], [0, 0]], I2, np.ones((2, 2)), 1e-20 * I2), 1, rtol=1e-14)
    x = dare(np.diag([-0.4, -0.8, -0.3]), [[2, 1], [2, 1], [-2, 1]], np.outer(g, g), 1e-14 * I2)
    assert np.allclose(x, np.outer(g, g), rtol=1e-13)
    a = np.array([[0, -0.8, 0.6, 0], [0.3, 0.5, 0, 0.2], [-0.1, 0, 0.2, -0.3], [0, 0.2, 0, 0]])
    shocks = np.array([[0, 0.6, 0], [0, 0, -0.2], [-0.1, 0, 0], [0, 0.5, 0.7]])
    found = dare(a, np.eye(3, 4), shocks @ shocks.T, np.zeros((3, 3)), dual=True, full_output=True)
    assert abs(found.X - shocks @ shocks.T).max() < found.forward_error < 1e-13
    with pytest.raises(ss.StabilityError, match=r"R \+ B\^H X B is singular") as caught:
        dare([[1, 0], [1, 1]], I2, np.diag([0, 1]), 0 * I2)
    assert (caught.value.cause, caught.value.eigenvalue) == ("singular weight", None)


@pytest.mark.parametrize("price", [1e-8, 1e-14, 1e-24, 1e-100])
@pytest.mark.parametrize("b", [[1, 1], [0.3, 0.7], [3, 1]])
def test_cheap_inputs_share_the_work_by_their_prices(price, b):
    found = dare(0.5, [b], 1, price * np.diag([1, 3]), full_output=True)
    effect = b[0] ** 2 + b[1] ** 2 / 3
    assert found.X == pytest.approx(1, rel=max(1e-15, price))
    assert found.gain[:, 0] == pytest.approx(np.array([b[0], b[1] / 3]) / 2 / effect, rel=max(1e-14, 10 * price))


def test_cheap_control():
    assert care([[0, 1], [-2, 1]], [[-1], [2]], [[9, 3], [3, 1]], 1e-16)[0, 0] == pytest.approx(1.375, rel=1e-7)
    for p in (
        plants.plant("zero", [[-4, 1], [-5, 2]], [[3], [2]], [[1936, -88], [-88, 4]], 1e-13),
        degenerate.cheap_control(10),
        degenerate.cheap_control(14),
    ):
        assert degenerate.distance(plants.solve(p), degenerate.maximal_solution(p)) < 1e-11


def test_a_dead_time_is_not_taken_for_a_mode_out_of_reach():
    for n in (28, 80):
        a = np.eye(n, k=1)
        a[0, 0] = 2
        found, _ = degenerate.listen(lambda a=a, n=n: dare(a, np.eye(n)[:, -1:], np.diag(np.eye(n)[0]), 1))
        assert found.cause == "undecided" if isinstance(found, Exception) else found[0, 0] > 4.0 ** (n - 1)


@pytest.mark.parametrize("n", [30, 40])
def test_a_long_chain_of_integrators_gets_butterworth_poles_in_silence(n):
    found = care(np.eye(n, k=1), np.eye(n)[:, -1:], np.diag(np.eye(n)[0]), 1, full_output=True)
    angles = np.pi / (2 * n) * np.arange(n)
    assert found.gain[0] == pytest.approx(np.cumprod([1, *(np.cos(angles[:-1]) / np.sin(angles[1:]))]), rel=1e-12)
    assert found.forward_error < 1e-11


def test_an_unseen_mode_just_inside_the_boundary_is_no_reason_to_warn():
    x = dare([[1.2, 0], [1, 1 - 1e-14]], [[1], [0]], np.diag([1, 0]), 1)
    assert np.array_equal(x, np.diag([dare(1.2, 1, 1, 1).item(), 0]))


def test_a_graded_mass_matrix():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        a, b = rng.standard_normal((4, 4)), rng.standard_normal((4, 2))
        assert_accurate(plants.plant(f"{seed}", a, b, np.eye(4), I2, np.diag([1, 1, 1, 1e-6]), discrete=True))


@pytest.mark.parametrize(("order", "frequency"), [(14, 1e9), (30, 1e3)])
def test_analog_filters_in_companion_form(order, frequency):
    """With Q = C^T C the closed loop is the filter for a cutoff that is 2**(1 / 2n) times as high."""
    a, b, c, _ = scipy.signal.tf2ss(*scipy.signal.butter(order, 2 * np.pi * frequency, analog=True))
    gain = care(a, b, c.T @ c, 1, full_output=True).gain
    faster = scipy.signal.butter(order, 2 * np.pi * frequency * 2 ** (0.5 / order), analog=True)[1]
    assert gain[0] - a[0] == pytest.approx(faster[1:], rel=1e-6)


def test_a_bisection_for_h_infinity_meets_only_witnessed_refusals():
    """The norm of this system is 1 / (2 z sqrt(1 - z^2)), with the damping z = 0.1."""
    a, b, low, high = [[0, 1], [-1, -0.2]], [[0], [1]], 1.0, 10.0
    for _ in range(20):
        level = (low + high) / 2
        found, _ = degenerate.listen(lambda level=level: care(a, b, np.diag([1, 0]), -(level**2)))
        if isinstance(found, Exception):
            assert (found.cause, found.eigenvalue.real) == ("boundary", 0)
        low, high = (level, high) if isinstance(found, Exception) else (low, level)
    assert low < 1 / (0.2 * np.sqrt(0.99)) < high


def test_a_pole_is_not_on_the_axis_because_a_cheap_input_skews_the_units():
    assert degenerate.examine(degenerate.cheap_control(560))[:2] == ("solvable", [])


def test_the_bound_after_a_split_includes_what_e_magnifies():
    assert degenerate.examine(degenerate.zeros_on_the_circle(783))[:2] == ("solvable", [])
