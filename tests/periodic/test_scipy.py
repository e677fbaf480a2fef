"""The drop-in functions follow SciPy's conventions."""

import numpy as np
import pytest
import scipy.linalg
from oracles import draw

import starsylv as ss

NAMES = ["solve_sylvester", "solve_continuous_lyapunov", "solve_discrete_lyapunov"]
names = pytest.mark.parametrize("name", NAMES)


def arguments(name, n, dtype, batch=()):
    rng = np.random.default_rng(n)
    field = complex if np.dtype(dtype).kind == "c" else float
    a, b, q = (2 * draw(rng, field, 3, *batch, n, n) + 20 * np.eye(n)).astype(dtype)
    return (a, b, q) if name == "solve_sylvester" else (a, q)


@names
@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("n", [0, 1, 4, 12])
def test_values_and_dtypes(name, dtype, n):
    given = arguments(name, n, dtype)
    found = getattr(ss, name)(*given)
    if n == 0 and np.lib.NumpyVersion(scipy.__version__) < "1.15.0":  # it refuses empty arrays
        assert found.shape == (0, 0)
        return
    expected = getattr(scipy.linalg, name)(*given)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    tolerance = 1e-4 if dtype in (np.float32, np.complex64) else 1e-11
    assert np.allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max(initial=0))


@names
def test_batches_broadcast(name):
    a, *rest = arguments(name, 3, float, (2, 4))
    solver = getattr(ss, name)
    found = solver(a[:, :1], *(x[0] for x in rest))
    assert found.shape == (2, 4, 3, 3)
    assert np.allclose(found[1, 2], getattr(scipy.linalg, name)(a[1, 0], *(x[0, 2] for x in rest)))
    assert solver(a[:0], *(x[0] for x in rest)).shape == (0, 4, 3, 3)


def test_keywords_scalars_and_methods():
    assert ss.solve_sylvester(a=[[1]], b=[[2]], q=[[6]]) == 2
    assert ss.solve_continuous_lyapunov(a=-1, q=4) == -2
    for method in (None, "direct", "Bilinear"):
        assert ss.solve_discrete_lyapunov(a=[[0.5]], q=[[3]], method=method) == 4
    with pytest.raises(ValueError, match="method"):
        ss.solve_discrete_lyapunov([[0.5]], [[3]], "other")


def test_failures_are_loud():
    with pytest.raises(ss.SingularSystemError, match=r"batch index \(1,\).*share the eigenvalue 0"):
        ss.solve_continuous_lyapunov([[[1.0]], [[0.0]]], [[1.0]])
    with pytest.raises(ss.SingularSystemError, match="the inverse of a"):
        ss.solve_discrete_lyapunov([[0, -1], [1, 0]], np.eye(2) * 1j)
    with pytest.warns(ss.LinAlgWarning, match="ill-conditioned"):
        ss.solve_sylvester([[1.0]], [[-1 + 1e-13]], [[1.0]])
    with pytest.raises(ss.SolutionRangeError, match="float32"):
        ss.solve_continuous_lyapunov(np.float32([[1e-30]]), np.float32([[1e30]]))
