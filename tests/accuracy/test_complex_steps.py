"""A tiny imaginary part is data, and no rounding error."""

import numpy as np
import pytest

import starsylv as ss

STEP = 1e-20


def test_a_transpose_does_not_pass_for_an_adjoint():
    z = [[0.5 + STEP * 1j]]
    assert ss.solve_sylvester(z, z, [[1]])[0, 0].imag == pytest.approx(-2 * STEP, rel=1e-14, abs=0)


@pytest.mark.parametrize("n", [2, 7, 40])
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_a_step_through_a_stein_equation_gives_its_derivative(n, is_symmetric):
    a, da, q = np.random.default_rng(n).standard_normal((3, n, n))
    a, q = (a + is_symmetric * a.T) / (4 * n**0.5), q + q.T
    operator, stepped, x = np.eye(n * n) - np.kron(a, a), a + STEP * 1j * da, ss.Unknown("X")
    value = np.linalg.solve(operator, q.ravel()).reshape(n, n)
    slope = np.linalg.solve(operator, (da @ value @ a.T + a @ value @ da.T).ravel()).reshape(n, n)
    found = ss.solve(x - stepped @ x @ stepped.T == q, refine=True)[x]
    assert abs(found.imag / STEP - slope).max() < 1e-9 * abs(slope).max()


def test_like_terms_are_not_collected_across_a_step():
    a, da, b, c, q = np.random.default_rng(0).standard_normal((5, 3, 3))
    operator, x = np.kron(a, b.T + c.T) + 9 * np.eye(9), ss.Unknown("X")
    value = np.linalg.solve(operator, q.ravel()).reshape(3, 3)
    slope = -np.linalg.solve(operator, (da @ value @ c).ravel()).reshape(3, 3)
    found = ss.solve(a @ x @ b + (a + STEP * 1j * da) @ x @ c + 9 * x == q, refine=True)[x]
    assert abs(found.imag / STEP - slope).max() < 1e-9 * abs(slope).max()
