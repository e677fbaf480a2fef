"""Equations with a Kronecker power."""

import numpy as np
import pytest
from economies import economy, exact_kronecker
from oracles import draw

import starsylv as ss


def distance(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("seed", range(90))
def test_against_hundreds_of_digits(seed):
    """Stable or not, with zero columns in a or b, a defective c, and in other units."""
    rng, field, order = np.random.default_rng(seed), complex if seed % 7 == 0 else float, 1 + seed % 4
    n, m = int(rng.integers(1, 6)), int(rng.integers(1, (7, 5, 4, 3)[order - 1]))
    (a, b), c, d = draw(rng, field, 2, n, n), draw(rng, field, m, m), draw(rng, field, n, m**order)
    if seed % 3 == 0:
        b[:, rng.random(n) < 0.5] = 0
    elif seed % 3 == 1:
        a[:, 0] = 0
    if seed % 5 == 0:
        c = np.eye(m) + np.eye(m, k=-1)
    if seed % 2:
        rows, units, states = (2.0 ** rng.integers(-12, 13, size) for size in (n, n, m))
        a, b, c = rows[:, None] * a * units, rows[:, None] * b * units, states[:, None] * c / states
    truth, found = exact_kronecker(a, b, c, d, order), ss.solve_kronecker_sylvester(a, b, c, d, order)
    assert found.dtype == field
    assert distance(found, truth) < 1e-11
    assert distance(ss.solve_kronecker_sylvester(a, b, c, d, order, refine=True), truth) < 1e-15


def far_from_normal(rng, field, n):
    """Stable, with eigenvalues up to 0.997."""
    t = np.triu(draw(rng, field, n, n), 1) * 10 ** rng.uniform(-1, 0.5) + np.diag(1 - 10 ** rng.uniform(-2.5, 0.25, n))
    q = np.linalg.qr(draw(rng, field, n, n))[0]
    return q @ t @ q.conj().T if rng.random() < 0.7 else t


def stable_equation(seed):
    rng, field = np.random.default_rng(seed), complex if seed % 7 == 0 else float
    order, m = [(1, 5), (2, 3), (3, 2), (4, 2)][seed % 4]
    n = int(rng.integers(1, 4))
    a = draw(rng, field, n, n) * 10 ** rng.uniform(-2, 0, n) @ draw(rng, field, n, n)
    b, c = a @ far_from_normal(rng, field, n), far_from_normal(rng, field, m)
    rows, units, states = (2.0 ** rng.integers(-12, 13, size) if seed % 3 else np.ones(size) for size in (n, n, m))
    d = draw(rng, field, n, m**order) if seed % 5 else np.eye(n, m**order)
    return rows[:, None] * a * units, rows[:, None] * b * units, states[:, None] * c / states, d, order


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_doubling_is_kept_only_where_it_is_accurate():
    """Doubling alone loses most digits on some of these."""
    unrefined = 0
    for seed in range(120):
        given, phases = stable_equation(seed), set()
        x = ss.solve_kronecker_sylvester(*given, progress=lambda phase, _, heard=phases: heard.add(phase))
        assert distance(x, exact_kronecker(*given)) < 1e-11, seed
        unrefined += "refinement" not in phases
    assert 30 < unrefined < 110


def test_nothing_looks_forward():
    x = ss.solve_kronecker_sylvester([[2, 1], [0, 4]], np.zeros((2, 2)), [[3]], [[4], [8]])
    assert x.tolist() == [[1], [2]]


@pytest.mark.parametrize("order", [2, 3])
def test_the_higher_orders_of_a_model(order):
    lead, current, lag = economy(1, 30)
    p, states = ss.solve_quadratic(lead, current, lag), np.flatnonzero(lag.any(0))
    a, c, heard = current + lead @ p, p[np.ix_(states, states)], []
    d = np.random.default_rng(0).standard_normal((30, len(c) ** order))
    x = ss.solve_kronecker_sylvester(a, lead, c, d, order, progress=lambda *report: heard.append(report))
    moved = x.reshape(30, *[len(c)] * order)
    for _ in range(order):
        moved = np.tensordot(moved, c, (1, 0))
    assert abs(a @ x + lead @ moved.reshape(d.shape) - d).max() < 1e-12 * abs(x).max()
    assert ("substitution", 1.0) in heard


def test_entries_that_are_only_rounding_errors_do_not_set_the_units():
    rng = np.random.default_rng(0)
    c = np.triu(rng.random((4, 4))) * [0, 0.9, 0, 0.5] + 1e-30 * rng.random((4, 4))
    given = np.eye(2), rng.random((2, 2)) / 3, c, rng.random((2, 64)), 3
    assert distance(ss.solve_kronecker_sylvester(*given, check=False), exact_kronecker(*given)) < 1e-13


def test_a_singular_equation_names_its_eigenvalues():
    a, c = np.array([[-6.0, 1], [0, 1]]), np.array([[2.0, 5], [0, 3]])
    with pytest.raises(ss.SingularSystemError, match=r"singular to working.*eigenvalue -6 .* (2, 3|3, 2)$"):
        ss.solve_kronecker_sylvester(a, np.eye(2), c, np.zeros((2, 4)))
    with pytest.raises(ss.SingularSystemError, match="zero pivot"):
        ss.solve_kronecker_sylvester(a, np.eye(2), c, np.ones((2, 4)), check=False)
    with pytest.raises(ss.SingularSystemError, match=r"pencil \(a, b\) is singular"):
        ss.solve_kronecker_sylvester(np.ones((2, 2)), np.zeros((2, 2)), c, np.ones((2, 4)))


def test_extreme_sizes_of_the_entries():
    x = ss.solve_kronecker_sylvester([[1e200]], [[1e-100]], [[1e100]], [[4e-10]], 3)
    assert x[0, 0] == pytest.approx(2e-210, rel=1e-14, abs=0)


def test_sizes_are_checked_at_once():
    with pytest.raises(ValueError, match=r"at most 2\*\*30"):
        ss.solve_kronecker_sylvester([[1]], [[1]], np.eye(100), [[1]], 9)
    with pytest.raises(ValueError, match="order must be from 1"):
        ss.solve_kronecker_sylvester([[1]], [[1]], [[1]], [[1]], 0)
    with pytest.raises(ValueError, match=r"d has shape \(1, 2\)"):
        ss.solve_kronecker_sylvester([[1]], [[1]], np.eye(2), [[1, 1]])


@pytest.mark.parametrize("seed", range(20))
def test_a_unit_root_of_the_whole_equation_is_singular_in_any_basis(seed):
    """All else is stable, and the data are exact."""
    rng, order = np.random.default_rng(seed), 1 + seed % 3

    def hidden(*eigenvalues):
        lower = np.tril(rng.integers(-9, 10, (3, 3)), -1) + np.eye(3)
        basis = lower @ (np.triu(rng.integers(-9, 10, (3, 3)), 1) + np.eye(3))
        return basis @ np.diag(eigenvalues) @ np.linalg.inv(basis).round(), basis

    (f, a), (c, _), units = hidden(1, 0.5, 0), hidden(1, 0.25, -0.5), 2.0 ** rng.integers(-12, 13, 3)
    with pytest.raises(ss.SingularSystemError):
        ss.solve_kronecker_sylvester(a, -a @ f, units[:, None] * c / units, np.ones((3, 3**order)), order)
