"""The numbers and the causes in messages are true, at every entry point."""

import re

import numpy as np
import pytest
from oracles import unitary

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")
I3 = np.eye(3)


def hidden(*values):
    q = unitary(np.random.default_rng(len(values)), float, len(values))
    return q * values @ q.T


def reason(call):
    with pytest.raises(ss.SingularSystemError) as caught:
        call()
    return str(caught.value)


def numbers(text):
    return [complex(word) for word in re.findall(r"-?\d[\d.e+\-j]*", text.rpartition("): ")[2])]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: ss.solve_discrete_lyapunov(np.diag([1, 0.5]), np.eye(2)), [1]),
        (lambda: ss.solve_discrete_lyapunov(hidden(-1, 0.5, 0.1), I3), [-1]),
        (lambda: ss.solve_discrete_lyapunov([hidden(4, 0.25, 0.1)], I3), [4, 0.25]),
        (lambda: ss.solve_discrete_lyapunov([[0.6 + 0.8j]], [[1]]), [0.6 + 0.8j]),
        (lambda: ss.solve_continuous_lyapunov([[2j]], [[1]]), [2j]),
        (lambda: ss.solve_continuous_lyapunov(hidden(3, -3, -1), I3), [3, -3]),
        (lambda: ss.solve_sylvester(hidden(3, 5, 1), hidden(-3, 7), np.ones((3, 2))), [3]),
        (lambda: ss.solve_periodic([hidden(6, 5, 1)], None, [2 * I3], [hidden(3, 7, 9)], [I3]), [3]),
        (lambda: ss.factor_periodic([hidden(6, 5, 1)], [2 * I3], None, [hidden(12, 7, 9)]), [6]),
        (lambda: ss.solve(hidden(3, 5, 1) @ X == X @ hidden(3, 7, 9) + I3), [3]),
        (lambda: ss.solve(I3 - hidden(3, 5, 1) @ X + X @ hidden(3, 7, 9) == 0), [3]),
        (lambda: ss.solve(X == hidden(4, 5, 1.5) @ X @ hidden(0.25, 7, 9) + I3), [0.25]),
    ],
)
def test_the_eigenvalue_is_one_of_the_named_matrix(call, expected):
    text = reason(call)
    assert "share the eigenvalue" in text
    (found,) = numbers(text)
    assert min(abs(found - value) for value in expected) < 1e-5


def test_a_report_names_the_products_whose_eigenvalues_it_gives():
    a = np.diag([0.9, 0.1])
    text = str(ss.analyze(X == a @ X @ a + np.eye(2)))
    assert "(of inv(C) A) and the right one (of D inv(B)) are 1.11111 and 0.9" in text
    assert "coefficients" not in text


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ss.solve_continuous_lyapunov(hidden(0, 1, 2), I3), "as a is singular"),
        (lambda: ss.solve_sylvester(hidden(0, 1, 2), np.zeros((3, 3)), I3), "as a and b are singular"),
        (
            lambda: ss.solve_periodic([I3, hidden(0, 1, 2)], None, None, [hidden(3, 0, 5), I3], [I3, I3]),
            "as A[1] and D[0] are",
        ),
        (lambda: ss.solve_periodic(None, [hidden(0, 1, 2)], [hidden(3, 0, 5)], None, [I3]), "as B[0] and C[0] are"),
        (
            lambda: ss.solve([X @ hidden(0, 1, 2) == Y.T, hidden(5, 1, 2) @ Y == X.T @ hidden(3, 0, 5) + I3]),
            "as the right coefficient of X in equation 1 and the right coefficient of X in equation 2 are",
        ),
    ],
)
def test_singular_coefficients_are_named(call, cause):
    assert cause in reason(call)


def test_nothing_is_blamed_that_is_not_there():
    text = reason(lambda: ss.solve_sylvester(hidden(0, 1, 2), hidden(-1, 4, 5), I3))
    assert ", as" not in text
    assert "Jordan" not in text
