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
