"""Reused factorizations, adjoints, condition estimates and refinement."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
from graphs import random_system
from oracles import ENGINES, EPS, STARS, draw, flatten, paper_problem, periodic_kronecker, rcond

import starsylv as ss

X = ss.Unknown("X")


def assert_solves(matrix, x, e):
    assert np.linalg.norm(matrix @ flatten(x) - flatten(e)) < 100 * EPS * np.linalg.norm(matrix) * np.linalg.norm(
        flatten(x)
    )


@pytest.mark.parametrize("seed", range(80))
def test_factored_graphs(seed):
    system, rng = random_system(seed), np.random.default_rng(seed)
    matrix = system.matrix()
    factored = ss.factor(system.equations(), schur=ENGINES[seed % 3 == 0])
    for field in (float, complex):
        e = [draw(rng, field, *constant.shape) for constant in system.constants]
        solution = factored.solve(e)
        assert_solves(matrix, [solution[u] for u in system.unknowns], e)
        f = [draw(rng, field, *shape) for shape in system.shapes]
        assert_solves(matrix.T, factored.solve_adjoint(dict(zip(system.unknowns, f, strict=True))), f)
    assert 0.99 < factored.rcond() / rcond(matrix) < 10
    refined = factored.solve(refine=True)
    exact = np.linalg.solve(matrix, flatten(system.constants))
    error = np.linalg.norm(flatten([refined[u] for u in system.unknowns]) - exact) / np.linalg.norm(exact)
    assert error / 3 < refined.forward_error < 1000 * EPS / rcond(matrix)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("star", STARS)
@pytest.mark.parametrize("r", [1, 2, 4])
@pytest.mark.parametrize("options", [{"triangular": True}, {"schur": "native"}, {"schur": "slicot"}])
def test_factored_stacks(field, star, r, options):
    rng = np.random.default_rng(r)
    m, n = (5, 5) if star in ("T", "H") else (5, 3)
    coefficients = [draw(rng, field, r, k, k) for k in (m, n, m, n)]
    if "triangular" in options:
        coefficients = paper_problem(rng, field, m, n, r)[0]
    matrix = periodic_kronecker(coefficients, (r, m, n), star)
    factored = ss.factor_periodic(*coefficients, star, **options)
    coefficients[0][:] = 0  # the factorization has its own copy
    e = draw(rng, complex, r, m, n)
    assert_solves(matrix, [factored.solve(e)], [e])
    assert_solves(matrix.T, [factored.solve_adjoint(e)], [e])
    assert 0.99 < factored.rcond() / rcond(matrix) < 10
    x = factored.solve(e, refine=True)
    assert factored.residual(x, e) < EPS < 1e-6 < factored.residual(x + 1e-2 * abs(x).max(), e)
    assert factored.forward_error(x, e) < 1000 * EPS / rcond(matrix)
    assert factored.forward_error(x * (1 + 1e-6), e) > 1e-6


def test_adjoint_with_scaled_rows_and_unknowns():
    a, b, c, d, e = draw(np.random.default_rng(0), complex, 5, 2, 3, 3)
    a[0, 1] *= 1e-5
    c[0, 1] *= 1e-5
    a[1] *= 1e9
    c[0] *= 1e9
    factored = ss.factor_periodic(a, b, c, d, "H")
    f = e[::-1]
    assert np.vdot(factored.solve(e), f).real == pytest.approx(np.vdot(e, factored.solve_adjoint(f)).real, rel=1e-9)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_estimates_do_not_depend_on_a_common_scale(scale):
    a, b = np.diag([1.0, 4]), np.diag([1.0, 2])
    equation = (scale * a) @ X @ (scale * b) == np.full((2, 2), scale)
    assert ss.factor(equation).rcond() == pytest.approx(1 / 8, rel=0.3)
    assert 0 < ss.solve(equation, refine=True).forward_error < 100 * EPS


def test_forward_error_covers_the_exact_error():
    a = np.array([[1.0, 1 + 1e-9], [1.0, 1.0]])
    solution = ss.solve((a - np.eye(2)) @ X + X == [[1.0], [3.0]], refine=True)
    second = -2 / (Fraction(a[0, 1]) - 1)
    exact = np.array([[float(3 - second)], [float(second)]])
    assert np.linalg.norm(solution[X] - exact) / np.linalg.norm(exact) <= solution.forward_error < 1e-4
    assert ss.solve(X == a).forward_error is None


def test_residual_has_its_documented_value():
    solution = ss.solve(np.diag([3.0, 4]) @ X + X.T == np.diag([12.0, 20]))
    solution[X][:] *= 2
    assert solution.residual() == pytest.approx(544**0.5 / ((5 + 1) * 10 + 544**0.5))


def test_one_equation_takes_a_bare_matrix_and_a_factorization_is_not_copied():
    factored = ss.factor(3 * X + X.T == np.eye(2))
    for e in (4 * np.eye(2), [[4, 0], [0, 4]], [4 * np.eye(2)], np.array([4 * np.eye(2)])):
        assert np.allclose(factored.solve(e)[X], np.eye(2))
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(TypeError, match="cannot be copied"):
            duplicate(factored)
