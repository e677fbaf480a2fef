"""Unknowns that share their coefficients on one side."""

import numpy as np
import pytest
import scipy.sparse as sp

import starsylv as ss


def regulator(n, columns, seed, dtype=float):
    rng = np.random.default_rng(seed)
    shapes = (n, n), (n, 2), (2, n), (columns, columns), (2, columns)
    return [
        rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0) for shape in shapes
    ]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_regulator_equations_stack_on_either_side(is_transposed, dtype):
    a, b, c, s, f = regulator(300, 14, 0, dtype)
    p, g = ss.Unknown("P"), ss.Unknown("G")
    equations = [p @ s == a @ p + b @ g, c @ p == f]
    if is_transposed:
        equations = [2 * s.T @ p == 2 * p @ a.T + 2 * g @ b.T, p @ c.T == f.T]
    assert ss.analyze(equations).components[0].method == "stacked"
    found = ss.solve(equations)
    x, y = (found[u].T if is_transposed else found[u] for u in (p, g))
    assert abs(x @ s - a @ x - b @ y).max() < 1e-11 * abs(x).max()
    assert abs(c @ x - f).max() < 1e-11 * abs(x).max()


def test_sparse_regulator_equations_stay_sparse():
    n = 20_000
    _, _, _, s, f = regulator(2, 4, 1)
    a = sp.diags_array([1.0, -9.0, 2.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    b = sp.eye_array(n, 2).tocsr()
    p, g = ss.Unknown("P"), ss.Unknown("G")
    found = ss.solve([p @ s == a @ p + b @ g, b.T @ p == f])
    assert abs(found[p] @ s - a @ found[p] - b @ found[g]).max() < 1e-12
    assert abs(found[p][:2] - f).max() < 1e-13


def test_a_zero_of_the_plant_that_the_signal_shares_is_named():
    a, b, c = np.array([[0.0, 1], [-2, -3]]), np.array([[0.0], [1]]), np.array([[-5.0, 1]])  # (s - 5) / (s^2 + 3s + 2)
    p, g = ss.Unknown("P"), ss.Unknown("G")
    with pytest.raises(ss.SingularSystemError, match=r"eigenvalue.*\b(5|0\.2)\b"):
        ss.solve([p @ np.diag([5.0, 1]) == a @ p + b @ g, c @ p == np.ones((1, 2))])
