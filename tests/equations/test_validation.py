"""Bad input gets an error that names the argument, the equation and the cause."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import starsylv as ss

X, Y, Z = map(ss.Unknown, "XYZ")
I2, I3 = np.eye(2), np.eye(3)
NAN = np.array([[1, 0], [0, np.nan]])
STACK = np.array([I2 * 2, I2 * 3])
HUGE = np.broadcast_to(0.0, (50_000, 50_000))


def second(equation):
    return ss.solve([Y == I2, equation])


def periodic(**changes):
    return ss.solve_periodic(**{"A": STACK, "B": None, "C": None, "D": None, "E": STACK} | changes)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: X @ Y, TypeError, "not linear"),
        (lambda: I2 * X, TypeError, "use @"),
        (lambda: bool(X == I2), TypeError, "truth value"),
        (lambda: ss.Unknown(3), TypeError, "string"),
        (lambda: ss.solve(X + Y), TypeError, "must be an Equation"),
        (lambda: second(True), TypeError, "equation 2 .*is bool"),
        (lambda: second(NAN @ X == I2), ValueError, r"equation 2 .*left coefficient of X.*NaN.*\(1, 1\)"),
        (lambda: second(X == [[np.inf]]), ValueError, "equation 2 .*right-hand side must be finite"),
        (lambda: second(np.nan * X == I2), ValueError, "equation 2 .*scalar factor"),
        (lambda: second(X @ [["a"]] == I2), TypeError, "equation 2 .*right coefficient of X must be numeric"),
        (lambda: second(X == None), TypeError, "equation 2 .*right-hand side must be numeric"),  # noqa: E711
        (lambda: second([[1], [2, 3]] @ X == I2), ValueError, "equation 2 .*ragged"),
        (lambda: second(X == scipy.sparse.eye_array(20_000)), ValueError, "sparse"),
        (lambda: second(X == np.ma.masked_equal(I2, 0)), ValueError, "masked"),
        (lambda: second(np.ones((3, 2)) @ X == I2), ValueError, "equation 2"),
        (lambda: second(np.ones(2) @ X == I2), ValueError, "equation 2 .*must be a matrix"),
        (lambda: second(I2 @ (I3 @ X) == I2), ValueError, "equation 2 .*multiplies the shapes"),
        (lambda: second(I3 @ X + Y == 0), ValueError, "equation 2 .*left coefficient of X.*3, but.*equation 1.*2"),
        (lambda: second(X + X.T == np.ones((2, 3))), ValueError, "equation 2 .*right-hand side"),
        (lambda: second(I2 @ X == 0), ValueError, "columns of X"),
        (lambda: second(HUGE @ X == I2), ValueError, "equation 2 .*46340"),
        (lambda: ss.solve(X == I2, schur="fast"), ValueError, "schur must be"),
        (lambda: ss.solve(X == I2, executor=2), TypeError, "executor"),
        (lambda: periodic(star="t"), ValueError, "star must be"),
        (lambda: periodic(A=np.ones(2)), ValueError, r"A must be an \(r, m, n\) array"),
        (lambda: periodic(B=[I2]), ValueError, "B has 1 matrices, but E has 2"),
        (lambda: periodic(C=[I2, I3]), ValueError, r"C\[1\] \(equation 2\) has shape"),
        (lambda: periodic(D=[I3, I3]), ValueError, r"D\[0\] \(equation 1\) has shape.*2 columns"),
        (lambda: periodic(D=[I2, NAN]), ValueError, r"D\[1\] \(equation 2\) must be finite"),
        (lambda: periodic(A=[I2, NAN], triangular=True), ValueError, r"A\[1\] \(equation 2\) must be finite"),
        (lambda: periodic(C=[I2, np.diag([np.inf] * 2)]), ValueError, r"C\[1\] \(equation 2\) must be finite"),
        (lambda: periodic(E=[NAN * 1j, I2], schur="slicot"), ValueError, r"E\[0\] \(equation 1\) must be finite"),
        (lambda: periodic(E=[NAN, I2], triangular=True), ValueError, r"E\[0\] \(equation 1\) must be finite"),
        (lambda: periodic(A=None, E=[NAN, I2]), ValueError, r"E\[0\] \(equation 1\) must be finite"),
        (lambda: periodic(E=[]), ValueError, "at least one"),
        (lambda: periodic(E=np.ones((2, 2, 3)), star="H"), ValueError, "square unknowns"),
        (lambda: periodic(E=HUGE[None]), ValueError, "46340"),
        (lambda: periodic(E=np.broadcast_to(0.0, (2**31, 1, 1))), ValueError, "limit a period"),
        (lambda: ss.factor_periodic(STACK, None, None, None), ValueError, "shape of the unknowns is open"),
        (lambda: ss.factor_periodic(STACK, STACK, None, None).solve([I2]), ValueError, "E has shape"),
        (lambda: ss.factor([X == I2, Y == I2]).solve([I2]), ValueError, "2 matrices, one per equation"),
        (lambda: ss.factor([X == I2, Y == I2]).solve([I2, I3]), ValueError, "equation 2 .*shape"),
        (lambda: ss.factor(X == I2).solve_adjoint({Y: I2}), ValueError, "keys X"),
        (lambda: ss.periodic_schur([I2, NAN]), ValueError, r"factors\[1\] must be finite"),
        (lambda: ss.periodic_schur(np.array([I2, NAN])), ValueError, r"factors\[1\] must be finite"),
        (lambda: ss.periodic_schur(np.ones((2, 2, 3))), ValueError, r"factors\[0\] must be square"),
        (lambda: ss.periodic_schur(np.ones((0, 2, 2))), ValueError, "at least one matrix"),
        (lambda: ss.periodic_schur(STACK, [1, 0]), ValueError, "signs must all be"),
        (lambda: ss.periodic_schur(STACK, [1]), ValueError, "one entry for each of the 2 factors"),
        (lambda: ss.periodic_schur(STACK * 1j, output="real"), ValueError, "output='real'"),
        (lambda: ss.periodic_schur(np.full((2, 3, 3), 1e308)), OverflowError, "floating-point range"),
        (lambda: ss.periodic_schur(STACK).reorder([True]), ValueError, "select must have one entry"),
        (lambda: ss.periodic_schur(STACK).reorder([2]), ValueError, "outside"),
        (lambda: ss.periodic_schur([I3]).reorder([0, 0, 1]), ValueError, "dtype bool"),
        (lambda: ss.solve_sylvester(I2, NAN, I2), ValueError, "b must be finite"),
        (lambda: ss.solve_sylvester(I2, I3, I2), ValueError, "q has shape"),
        (lambda: ss.solve_sylvester(HUGE, I2, I2), ValueError, "46340"),
        (lambda: ss.solve_discrete_lyapunov(np.ones((2, 3)), I2), ValueError, "a must be square"),
    ],
)
def test_message(call, error, message):
    with pytest.raises(error, match=message):
        call()


SHORT_OF_MEMORY = """
import re, resource, numpy as np, starsylv as ss
a, e = np.random.default_rng(0).standard_normal((2, 4000, 40, 40))
ss.solve_periodic(a[:1], a[1:2], None, None, e[:1])
mapped = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2 * a.nbytes, -1))
try:
    ss.solve_periodic(a, a, a, a, e)
except MemoryError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_failed_allocation_is_a_memory_error():
    done = subprocess.run([sys.executable, "-c", SHORT_OF_MEMORY], capture_output=True, text=True, check=True)
    assert "starsylv could not allocate" in done.stdout
