"""Ordinary models, against solutions in hundreds of digits."""

import exact
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from models import FAMILIES, beam, gramian, modal
from oracles import EPS, STARS, draw, periodic_residual
from survey import examine, listen, solve

import starsylv as ss
from starsylv._schur import slicot

X, Y = ss.Unknown("X"), ss.Unknown("Y")


@pytest.mark.parametrize("family", FAMILIES)
def test_every_promise_holds(family):
    outcomes = [examine(model) for model in FAMILIES[family]()]
    assert len(outcomes) >= 14
    assert [outcome for outcome in outcomes if outcome.faults] == []


@pytest.mark.parametrize(
    "model",
    [
        gramian("fast", *scipy.signal.tf2ss(*scipy.signal.butter(8, 2e3 * np.pi, analog=True))[:2]),
        gramian("slow", *scipy.signal.tf2ss(*scipy.signal.butter(5, 0.01, analog=True))[:2]),
        gramian("lags", scipy.linalg.companion(np.poly([-1 / 60] * 5)), np.eye(5, 1)),
        gramian("stiff", np.diag([-1e-8, -1e8]), np.ones((2, 1))),
        gramian("oscillator", modal([2000 * np.pi], 0.5), np.array([[0.0], [1.0]])),
    ],
    ids=lambda model: model.name,
)
def test_rounding_level_in_silence(model):
    assert exact.relative_error(solve(model), exact.solve_periodic(model.coefficients, model.e)[0]) < 1e-14


def test_an_exact_solution_gets_an_estimate_near_eps():
    a = np.array([[0, 0], [1e6, 0]])
    solution = ss.solve(a @ X @ a.T - X == -np.eye(2), refine=True)
    assert np.array_equal(solution[X], np.diag([1, 1e12 + 1]))
    assert solution.forward_error < 100 * EPS


@pytest.mark.parametrize("star", STARS)
@pytest.mark.parametrize("shape", [(400, 3, 3), (2000, 1, 1), (40, 2, 2)])
@pytest.mark.parametrize("field", [float, complex])
def test_each_equation_of_a_long_period_holds_beside_its_own_terms(star, shape, field):
    *coefficients, e = draw(np.random.default_rng(1), field, 5, *shape)
    x = ss.solve_periodic(*coefficients, e, star)
    assert exact.relative_error(x, ss.solve_periodic(*coefficients, e, star, refine=True)) < 1e-10
    assert periodic_residual(coefficients, e, x, star) < 20 * EPS


@pytest.mark.parametrize("schur", ["native", "slicot"])
def test_an_unknown_that_vanishes_by_cancellation_gives_no_warning(schur):
    a, b, c, d, x = draw(np.random.default_rng(0), float, 5, 5, 3, 3)
    a += 4 * np.eye(3)
    x[1:4] = 0
    found = ss.solve_periodic(a, b, c, d, a @ x @ b - c @ np.roll(x, -1, axis=0) @ d, schur=schur)
    assert abs(found - x).max() < 1e-12
    solution = ss.solve([a[0] @ X + X.T == a[0] @ b[0] + b[0].T, Y == X - b[0]], refine=True, schur=schur)
    assert abs(solution[Y]).max() < 1e-15
    assert solution.forward_error < 1e-12


def test_a_badly_scaled_system_takes_one_schur_form(monkeypatch):
    genuine, calls = slicot.decompose, []
    monkeypatch.setattr(slicot, "decompose", lambda *given: calls.append(1) or genuine(*given))
    a = scipy.linalg.companion(np.poly([-1e3, -2e3, -3e3, -5e3]))
    ss.solve(a @ X + X @ a.T == -np.eye(4), schur="slicot")
    assert calls == [1]


@pytest.mark.parametrize(("field", "rhs_field"), [(float, float), (complex, complex), (float, complex)])
@pytest.mark.parametrize("n", [3, 20])
def test_lyapunov_equations_have_hermitian_solutions_however_they_are_typed(field, rhs_field, n):
    rng = np.random.default_rng(n)
    (a, b, e), q = draw(rng, field, 3, n, n) / n, draw(rng, rhs_field, n, n)
    q, ah, bh, eh = q + q.conj().T, a.conj().T, b.conj().T, e.conj().T
    systems = [
        a @ X + X @ ah == q,
        q - X @ a == ah @ X,
        X == a @ X @ ah + q,
        (0.3 * a) @ X @ ah - X == q,
        X == a @ (b @ X @ bh) @ ah + q,
        a @ X @ eh + e @ X @ ah == q,
        a @ X + X @ ah + 0.5 * X == q,
        a @ X - b @ X + X @ (a - b).conj().T == q,
        a @ X + X @ ah - 2 * X + b @ X @ bh == q,
        [Y == b @ X @ bh + q, X - q == a @ Y @ ah],
        [a @ X + X @ ah == q, a @ Y + Y @ ah + b @ X + X @ bh == 0],
    ]
    found = [
        x for system in systems for options in ({}, {"refine": True}) for x in ss.solve(system, **options).values()
    ]
    found += [
        ss.solve(systems[0], schur="slicot")[X],
        ss.solve(systems[2], check=False)[X],
        ss.factor(systems[5]).solve()[X],
    ]
    found += [*ss.solve_continuous_lyapunov([a, b], q), *ss.solve_discrete_lyapunov(a, [q, 2 * q])]
    found += [*ss.solve_periodic([a, b], [ah, bh], None, None, [q, q])]
    assert [k for k, x in enumerate(found) if not np.array_equal(x, x.conj().T)] == []


def test_without_the_check_a_singular_system_gives_what_finite_solution_it_has():
    a, q = np.diag([1.0, 0]), np.diag([2.0, 0])
    solvers = [
        lambda **check: ss.solve_sylvester(a, a, q, **check),
        lambda **check: ss.solve_continuous_lyapunov([a, a], q, **check)[1],
        lambda **check: ss.solve_discrete_lyapunov(np.diag([0.0, 1]), q / 2, **check),
        lambda **check: ss.solve_periodic([a], None, None, [-a], [q], triangular=True, **check)[0],
        lambda **check: ss.factor_periodic([a], None, None, [-a], **check).solve([q])[0],
        lambda **check: ss.solve(a @ X + X @ a == q, **check)[X],
        lambda **check: ss.solve(2 * a @ X == q, **check)[X],
        lambda **check: ss.factor(a @ X + X.T @ a + a @ X.conj() == 1.5 * q, **check).solve()[X],
    ]
    for solver in solvers:
        assert np.array_equal(solver(check=False), np.diag([1, 0]))
        with pytest.raises(ss.SingularSystemError, match="check=False"):
            solver()


@pytest.mark.parametrize("gap", [1e-12, 3e-13, 1e-13])
def test_a_warning_counts_the_digits(gap):
    _, verdict, digits = listen(lambda: ss.solve_sylvester([[1.0]], [[gap - 1]], [[1.0]]))
    assert verdict == "warning"
    assert -np.log10(EPS / gap) - 3 < digits < -np.log10(EPS / gap)


def test_gramians_of_large_models_in_si_units():
    a, e = beam(40, 1e-6)
    b = np.eye(len(a))[:, -2:-1]
    solution = ss.solve(a @ X @ e.T + e @ X @ a.T == -b @ b.T)
    assert (
        exact.relative_error(
            solution[X][None], ss.factor(a @ X @ e.T + e @ X @ a.T == 0).solve(-b @ b.T, refine=True)[X][None]
        )
        < 1e-11
    )
    w = np.geomspace(1e2, 1e5, 100)
    x = ss.solve_continuous_lyapunov(modal(w, 0.01), -np.diag([0.0, 1] * 100))
    assert np.allclose(np.diag(x), np.ravel([1 / (0.04 * w**3), 1 / (0.04 * w)], order="F"), rtol=1e-13, atol=0)
