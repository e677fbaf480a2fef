"""Shapes that have a path of their own: tall unknowns, Hermitian coefficients, stable Stein equations and batches."""

import exact
import numpy as np
import pytest
from oracles import EPS, adjoint, draw, periodic_residual, unitary

import starsylv as ss
from starsylv import _native
from starsylv._options import Options

fields = pytest.mark.parametrize("field", [float, complex])


@fields
@pytest.mark.parametrize("shape", [(300, 1), (300, 5), (4, 300)])
@pytest.mark.parametrize("absent", [(1, 2), (0, 3), (2, 3), (0, 1), (2,), ()])
def test_tall_and_wide_unknowns(field, shape, absent):
    rng = np.random.default_rng(0)
    coefficients = [None if k in absent else draw(rng, field, 1, n, n) for k, n in enumerate(2 * shape)]
    e = draw(rng, field, 1, *shape)
    for options in ({}, {"refine": True}, {"check": False}):
        assert periodic_residual(coefficients, e, ss.solve_periodic(*coefficients, e, **options), None) < 10 * EPS


@fields
def test_a_tall_singular_system_speaks_up(field):
    rng = np.random.default_rng(0)
    q = unitary(rng, field, 300)
    a = q @ (np.diag(np.arange(1.0, 301)) + np.eye(300, k=1)) @ adjoint(q)
    with pytest.raises(ss.SingularSystemError, match="7"):
        ss.solve_sylvester(a, [[-7.0, 1], [0, 0.5]], np.zeros((300, 2)))


@fields
@pytest.mark.parametrize("n", [3, 40, 130])
def test_hermitian_coefficients(field, n):
    a, b, e = draw(np.random.default_rng(n), field, 3, n, n)
    a, b = a + adjoint(a), b + adjoint(b)
    x = ss.solve_sylvester(a, b, e)
    assert periodic_residual([a[None], None, None, -b[None]], e[None], x[None], None) < 10 * EPS
    with pytest.raises(ss.SingularSystemError):
        ss.solve_sylvester(a, -a, e)


@fields
@pytest.mark.parametrize("radius", [0.0001, 0.5, 0.95, 1 - 1e-5, 1.01, 3])
@pytest.mark.parametrize("departure", [0, 3])
def test_stein_equations_where_doubling_converges_and_where_it_gives_way(field, radius, departure):
    rng = np.random.default_rng(0)
    n = 8
    q, e = unitary(rng, field, n), draw(rng, field, n, n)
    t = np.diag(radius * np.linspace(-0.7, 1, n)) + departure / n * np.triu(draw(rng, field, n, n), 1)
    a = q @ t @ adjoint(q)
    for given in (e, e @ adjoint(e)):
        truth, _ = exact.solve_periodic([None, None, a[None], adjoint(a)[None]], given[None], samples=0)
        assert exact.relative_error(ss.solve_discrete_lyapunov(a, given)[None], truth) < 1e-10


def test_doubling_does_not_hide_a_singular_stein_equation():
    """The powers of this matrix stay bounded, and they annihilate the right-hand side."""
    a = np.full((8, 8), 1 / 16) + np.roll(np.eye(8), 1, axis=0) / 2
    v = np.array([1.0, -1] * 4)
    with pytest.raises(ss.SingularSystemError):
        ss.solve_discrete_lyapunov(a, np.outer(v, v))


@fields
@pytest.mark.parametrize("n", [1, 2, 4, 9])
@pytest.mark.parametrize("shared", [(), (0,), (0, 1), (2,)])
def test_batches_agree_with_kronecker(field, n, shared):
    data = draw(np.random.default_rng(n), field, 3, 50, n, n)
    data[0] += 4 * n * np.eye(n)
    given = [stack[0] if k in shared else stack for k, stack in enumerate(data)]
    for x, a, b, q in zip(ss.solve_sylvester(*given), *np.broadcast_arrays(*given), strict=True):
        expected = np.linalg.solve(np.kron(a, np.eye(n)) + np.kron(np.eye(n), b.T), q.ravel())
        assert abs(x.ravel() - expected).max() < 1e-13 * abs(expected).max()


def test_a_singular_member_of_a_batch_is_named():
    a = np.tile(np.eye(2), (100, 1, 1))
    a[37, 1, 1] = -1
    with pytest.raises(ss.SingularSystemError, match="37"):
        ss.solve_sylvester(a, np.eye(2), np.eye(2))


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("tile", [0, 8])
@pytest.mark.parametrize("kind", ["Lyapunov", "with E", "periodic"])
def test_hermitian_unknowns_are_found_from_one_triangle(kind, tile, field):
    """Far from normal, so that a skew error in one leaf would spoil the others. Small tiles also bring threads."""
    n, r = 75, 3 if kind == "periodic" else 1
    a, e, q = draw(np.random.default_rng(tile), field, 3, r, n, n)
    a, q = a + 6 * np.triu(a, 1), q + q.conj().mT
    stacks = {
        "Lyapunov": (a, None, None, -a.conj().mT),
        "with E": (a, e.conj().mT, -e, a.conj().mT),
        "periodic": (a, a.conj().mT, e, e.conj().mT),
    }[kind]
    cycle, unchecked = _native.Cycle(*stacks, None, 0, q.shape), Options(check=False)
    factored = _native.FactoredCycle(cycle, unchecked, blocks=_native.tuning(tile=tile))
    x, y = (factored.solve(q, unchecked, adjoint).x for adjoint in (False, True))
    assert np.array_equal(x, x.conj().mT)
    assert periodic_residual(stacks, q, x, None) < 10 * EPS
    assert np.vdot(q, x) == pytest.approx(np.vdot(y, q), rel=1e-6)
