"""Dense periodic systems."""

import itertools

import numpy as np
import pytest
import slycot
from oracles import (
    ENGINES,
    EPS,
    STARS,
    adjoint,
    assert_same_values,
    draw,
    flatten,
    paper_problem,
    periodic_kronecker,
    periodic_residual,
    rotated,
)

import starsylv as ss
from starsylv._schur import slicot

fields = pytest.mark.parametrize("field", [float, complex])
stars = pytest.mark.parametrize("star", STARS)
engines = pytest.mark.parametrize("schur", ENGINES)


@fields
@stars
@engines
@pytest.mark.parametrize("rhs_field", [float, complex])
@pytest.mark.parametrize(("m", "n", "r"), [(1, 1, 1), (2, 2, 1), (5, 3, 2), (4, 5, 3)])
def test_agrees_with_kronecker(field, star, schur, rhs_field, m, n, r):
    n = m if star in ("T", "H") else n
    rng = np.random.default_rng(m)
    coefficients = [draw(rng, field, r, k, k) for k in (m, n, m, n)]
    e = draw(rng, rhs_field, r, m, n)
    x = ss.solve_periodic(*coefficients, e, star, schur=schur)
    assert (x.shape, x.dtype) == (e.shape, np.result_type(field, rhs_field))
    expected = np.linalg.solve(periodic_kronecker(coefficients, e.shape, star), flatten([e]))
    assert np.allclose(flatten([x]), expected, rtol=0, atol=1e-9 * abs(expected).max())


@fields
@stars
@engines
def test_every_pattern_of_identities(field, star, schur):
    rng = np.random.default_rng(0)
    e = draw(rng, field, 2, 3, 3)
    for pattern in itertools.product([False, True], repeat=8):
        a, b, c, d = ([draw(rng, field, 3, 3) if pattern[2 * i + k] else None for k in (0, 1)] for i in range(4))
        c[0] = draw(rng, field, 1) * np.eye(3) if c[0] is None else c[0]
        assert periodic_residual((a, b, c, d), e, ss.solve_periodic(a, b, c, d, e, star, schur=schur), star) < 20 * EPS


@fields
@stars
@engines
@pytest.mark.parametrize(("n", "r"), [(130, 2), (4, 1500)])
def test_residual_at_rounding_level(field, star, schur, n, r):
    rng = np.random.default_rng(n)
    (a, b, c, d), e = paper_problem(rng, field, n, n, r)
    coefficients = rotated(rng, field, (a + 3 * np.eye(n), b + 3 * np.eye(n), c, d), star)
    try:
        x = ss.solve_periodic(*coefficients, e, star, schur=schur)
    except np.linalg.LinAlgError as error:
        if "MB03BZ did not converge" not in str(error) or r < 1000:
            raise
        pytest.skip("MB03BZ does not converge on this long product, and says so")
    assert periodic_residual(coefficients, e, x, star) < 30 * EPS


@pytest.mark.parametrize("star", [None, "T"])
def test_large_random_system(star):
    *coefficients, e = draw(np.random.default_rng(0), float, 5, 2, 300, 300)
    assert periodic_residual(coefficients, e, ss.solve_periodic(*coefficients, e, star), star) < 30 * EPS


@fields
@pytest.mark.parametrize("r", [1, 3])
def test_lyapunov_type_systems(field, r):
    f, g, e = draw(np.random.default_rng(r), field, 3, r, 6, 6)
    for coefficients in (
        (f, adjoint(f), None, None),
        (None, None, f, adjoint(f)),
        (f, adjoint(f), g, adjoint(g)),
        (f, None, None, -adjoint(f)),
        (f, adjoint(g), -g, adjoint(f)),
        (f, adjoint(g)[::-1], -g, adjoint(f)[::-1]),
        (f, None, None, np.roll(adjoint(f)[::-1], 1, axis=0) * -2),
    ):
        assert periodic_residual(coefficients, e, ss.solve_periodic(*coefficients, e), None) < 20 * EPS


def test_identities_drop_out_of_the_products(monkeypatch):
    seen = []
    genuine = slicot.decompose
    monkeypatch.setattr(slicot, "decompose", lambda t, signs: seen.append(len(t)) or genuine(t, signs))
    a, e = draw(np.random.default_rng(0), float, 2, 3, 4, 4)
    ss.solve_periodic([a[0], None, a[2]], None, [2 * np.eye(4)] * 3, None, e, schur="slicot")
    assert seen == [2]


def test_agrees_with_slycot_solvers():
    rng = np.random.default_rng(0)
    a, g, b, e = draw(rng, float, 7, 7), draw(rng, float, 7, 7), draw(rng, float, 4, 4), draw(rng, float, 7, 4)
    assert np.allclose(ss.solve_sylvester(a, b, e), slycot.sb04md(7, 4, a.copy(), b.copy(), e.copy()))
    assert np.allclose(
        ss.solve_periodic(None, None, [-a], [b], [e])[0], slycot.sb04qd(7, 4, a.copy(), b.copy(), e.copy())
    )
    y, X = e @ e.T, ss.Unknown("X")
    out = slycot.sg03ad("C", "X", "N", "N", "U", 7, a.copy(), g.copy(), np.eye(7), np.eye(7), y.copy(), ldwork=200)
    assert np.allclose(ss.solve(a.T @ X @ g + g.T @ X @ a == y)[X], out[4] / out[5])


def test_agrees_with_slycot_periodic_eigenvalues():
    factors = draw(np.random.default_rng(0), float, 3, 8, 8)
    hessenberg, tau = slycot.mb03vd(8, 1, 8, factors.transpose(1, 2, 0).copy())
    q = slycot.mb03vy(8, 1, 8, hessenberg, tau)
    h = np.dstack([np.triu(hessenberg[:, :, k], -(k == 0)) for k in range(3)])
    expected = slycot.mb03wd("S", "V", 8, 1, 8, 1, 8, h, q)[2]
    for schur in ENGINES:
        assert_same_values(ss.periodic_schur(factors, schur=schur).eigenvalues, expected, 1e-10)


def test_one_matrix_stands_for_all_steps():
    a, e = np.random.default_rng(0).standard_normal((2, 3, 4, 4)) / 4
    assert np.array_equal(ss.solve_periodic(a, e[0], None, None, e), ss.solve_periodic(a, [e[0]] * 3, None, None, e))
    assert np.array_equal(ss.solve_periodic(a, a, None, None, e[0]), ss.solve_periodic(a, a, None, None, [e[0]] * 3))
    assert np.array_equal(ss.periodic_lyapunov_factor(a, e[0]), ss.periodic_lyapunov_factor(a, [e[0]] * 3))
    assert np.array_equal(ss.periodic_lyapunov_factor(a[0], e), ss.periodic_lyapunov_factor([a[0]] * 3, e))
