"""Masks, labels, vectors, and numbers of other libraries: the right answer, or a clear error."""

import pickle
from collections import deque
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pandas as pd
import pytest
import sympy
import xarray as xr

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")
A, I2 = np.array([[-3.0, 1.0], [0.5, -2.0]]), np.eye(2)
MASKED = np.ma.array(A, mask=[[0, 1], [0, 0]])


@pytest.mark.parametrize(
    "value",
    [[MASKED, MASKED], list(MASKED), [[list(MASKED)]], deque(MASKED), [[-3.0, np.ma.masked], [0.5, -2.0]]],
    ids=range(5),
)
def test_a_mask_is_never_dropped(value):
    for call in (
        lambda: ss.solve_sylvester(value, I2, I2),
        lambda: ss.solve_discrete_lyapunov(I2 / 2, value),
        lambda: ss.solve(value @ X == I2),
        lambda: ss.solve_periodic([value], None, None, None, [I2]),
        lambda: ss.periodic_lyapunov_factor([I2 / 2], [value]),
        lambda: ss.periodic_schur([value]),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()


def test_masked_scalars_and_signs():
    for call in (lambda: X * np.ma.masked, lambda: ss.periodic_schur([A, A], np.ma.array([1, 1], mask=[0, 1]))):
        with pytest.raises(ValueError, match="masked"):
            call()


def frame(a, rows="uv", columns="uv"):
    return pd.DataFrame(a, list(rows), list(columns))


def data_array(a, rows="uv", columns="uv"):
    return xr.DataArray(a, {"i": list(rows), "j": list(columns)}, ("i", "j"))


@pytest.mark.parametrize("label", [frame, data_array])
def test_labels_in_another_order_warn_and_stay_positional(label):
    q, turned = label(A), label(A, "vu")
    with pytest.warns(UserWarning, match=r"rows of the constant \(term 2 .*rows of the constant \(term 3 "):
        assert np.allclose(ss.solve(X - q - turned == 0)[X], 2 * A)
    with pytest.warns(UserWarning, match="rows of a and the rows of q"):
        assert np.array_equal(ss.solve_sylvester(q, A, turned), ss.solve_sylvester(A, A, A))
    for call in (
        lambda: ss.solve(q @ (turned @ X) == I2),
        lambda: ss.solve([X == turned, Y == q @ X]),
        lambda: ss.solve([X == turned, Y == X.T @ q]),
        lambda: ss.solve_continuous_lyapunov(label(A, "uv", "vu"), I2),
        lambda: ss.solve_periodic([q, q], None, None, None, [q, turned]),
        lambda: ss.lyapunov_factor(q, turned),
        lambda: ss.periodic_lyapunov_factor([q / 9], [turned]),
        lambda: ss.periodic_eigvals([q, turned]),
    ):
        with pytest.warns(UserWarning, match="same labels in another order"):
            call()


@pytest.mark.parametrize("label", [frame, data_array])
def test_axes_that_do_not_meet_or_have_other_labels_are_silent(label):
    equation = label(A, "uv", "vu") @ X + label(A, "ab") == label(I2)
    assert np.allclose(A @ ss.solve(pickle.loads(pickle.dumps(equation)))[X], I2 - A)
    assert ss.solve_sylvester(label(A), label(A, "vu", "vu"), label(I2, "uv", "vu")).shape == (2, 2)


def test_a_vector_is_a_column_and_its_unknown_a_vector():
    b = np.array([1.0, 2.0])
    x = np.linalg.solve(A, b)
    for equation in (A @ X == b, A @ X == [1, 2], A @ X == pd.Series(b), (A @ X - b).T == 0, A @ X.T == b):
        for solution in (ss.solve(equation), ss.lstsq(equation), pickle.loads(pickle.dumps(ss.solve(equation)))):
            assert solution[X].shape == (2,)
            assert np.allclose(solution[X], x)
            assert solution.residual() < 1e-15
    assert ss.solve([A @ X + Y == b, X - Y == 0])[Y].shape == (2,)
    assert ss.solve([A @ X == b, A @ Y == b[:, None]])[Y].shape == (2, 1)
    factored = ss.factor(A @ X == b)
    assert [factored.solve(given)[X].shape for given in (None, b, [b], [1, 2], b[:, None])] == [(2,)] * 4 + [(2, 1)]
    assert np.allclose(A.T @ factored.solve_adjoint({X: b})[0], b)


@pytest.mark.parametrize(
    "number", [sympy.sqrt(2), mpmath.sqrt(2), Decimal(2).sqrt(), Fraction(2**0.5), mpmath.mpc(1, 1)]
)
def test_what_complex_converts_is_rounded(number):
    assert np.allclose(ss.solve_sylvester([[number]], [[0]], [[1]]), 1 / complex(number), rtol=1e-15)
    for left in (number * X, X * number, [[number]] @ X):
        assert np.allclose(ss.solve(left == [[1]])[X], 1 / complex(number), rtol=1e-15)


@pytest.mark.parametrize("kind", [mpmath.matrix, sympy.Matrix])
def test_matrices_of_other_libraries(kind):
    assert np.array_equal(ss.solve_sylvester(kind(A.tolist()), A, I2), ss.solve_sylvester(A, A, I2))
    assert np.allclose(ss.solve(X @ kind(A.tolist()) == I2)[X], np.linalg.inv(A))


@pytest.mark.parametrize("signs", [np.ones(2, np.uint8), [Fraction(1), Decimal(1)], np.ones(2, complex)])
def test_signs_of_any_numeric_type(signs):
    assert np.array_equal(ss.periodic_eigvals([A, A], signs), ss.periodic_eigvals([A, A]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ss.solve_sylvester([[1, pd.NA], [0, 1]], I2, I2), r"NAType at \(0, 1\).*fillna"),
        (lambda: ss.solve_sylvester([[sympy.Symbol("s")]], 1, 1), "Symbol.*complex()"),
        (lambda: ss.solve_sylvester(np.array([["1"]], object), 1, 1), "str.*float()"),
        (lambda: X * "2", "not str"),
        (lambda: A @ ss.solve(X == I2), r"solution\[X\]"),
        (lambda: ss.solve_sylvester(A, A, ss.solve(X == I2)), "Solution; index it"),
    ],
)
def test_what_is_refused_is_named_with_a_remedy(call, words):
    with pytest.raises(TypeError, match=words):
        call()


def test_periodic_gramians_of_an_order_that_varies():
    rng, orders = np.random.default_rng(0), (3, 2, 2, 4)
    a = [rng.standard_normal((orders[(k + 1) % 4], n)) / 3 for k, n in enumerate(orders)]
    b = [rng.standard_normal((len(step), 1 + k)) for k, step in enumerate(a)]
    factors = ss.periodic_lyapunov_factor([a[0], None, *a[2:]], [*b[:3], None])
    a[1], b[3] = I2, np.eye(3)
    x = [factor @ factor.T for factor in factors]
    assert all(np.allclose(x[(k + 1) % 4], a[k] @ x[k] @ a[k].T + b[k] @ b[k].T) for k in range(4))


def test_the_directions_of_time_are_as_documented():
    a, c = np.random.default_rng(0).standard_normal((2, 3, 4, 4)) / 3
    monodromy = np.linalg.eigvals(a[2] @ a[1] @ a[0])
    assert np.allclose(np.sort(abs(ss.periodic_schur(a[::-1]).eigenvalues)), np.sort(abs(monodromy)))
    factors = np.roll(ss.periodic_lyapunov_factor(a[::-1].mT, c[::-1].mT)[::-1], 1, axis=0)
    y = factors @ factors.mT
    assert np.allclose(y, a.mT @ np.roll(y, -1, axis=0) @ a + c.mT @ c)
