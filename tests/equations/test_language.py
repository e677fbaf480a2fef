"""Equations as people type them."""

import copy
import pickle
import pydoc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import draw

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")
A, B, C, D, E, K = draw(np.random.default_rng(0), complex, 6, 3, 3)


def assert_reads_as_numpy(write):
    assert np.allclose(write(ss.solve(write(X) == E)[X]), E)


@pytest.mark.parametrize(
    "write",
    [
        np.transpose,
        lambda x: np.transpose(x, (0, 1)) + np.transpose(x, axes=[-1, 0]),
        lambda x: x.transpose() + B @ x.transpose(1, 0) + x.transpose((0, 1)),
        lambda x: np.swapaxes(x, 0, 1) + B @ x.swapaxes(1, -1) + x.mT + np.matrix_transpose(x),
        lambda x: np.conj(x) + np.conjugate(B @ x) + x.conjugate(),
        lambda x: np.dot(B, x) + np.dot(x, C) + x.dot(D) + np.dot(2, x),
        lambda x: np.matmul(B, x) + np.linalg.matmul(x, C) + np.linalg.multi_dot([B, C, x, D, K]),
        lambda x: np.real(x) + 3 * np.imag(B @ x) + (x @ C).real - x.imag,
        lambda x: np.negative(x) + np.subtract(B, x.T) + np.add(x, C) + np.multiply(2, x) + np.divide(x, 4),
    ],
)
def test_numpy_functions_do_what_they_do_to_a_matrix(write):
    assert_reads_as_numpy(lambda x: A @ x + 2 * write(x))


# These take something other than a matrix, or only look at what they are given.
NOT_OF_MATRICES = {
    "typename",
    "info",
    "test",
    "isscalar",
    "iterable",
    "isfortran",
    "printoptions",
    "get_printoptions",
    "show_config",
}
NOT_OF_MATRICES |= {
    "set_printoptions",
    "seterrcall",
    "setbufsize",
    "seterr",
    "frompyfunc",
    "isdtype",
    "issubdtype",
    "bmat",
}
FUNCTIONS = [
    (f"{module.__name__}.{name}", function)
    for module in (np, np.linalg, np.fft)
    for name in module.__all__
    if callable(function := getattr(module, name)) and not isinstance(function, type) and name not in NOT_OF_MATRICES
]


def is_told(function, place):
    """Whether NumPy hands the call to the expression. Otherwise the error names the step that converts it."""
    return place(X)[0] is X and (hasattr(function, "_implementation") or isinstance(function, np.ufunc))


def test_every_numpy_function_is_right_or_refuses_by_name():
    understood, named = set(), 0
    for name, function in FUNCTIONS:
        for place in (lambda x: (x,), lambda x: (B, x), lambda x: (x, B), lambda x: ([x, B],), lambda x: (x, 0, 1)):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    result = function(*place(X))
            except TypeError as error:
                if "expression" in str(error):
                    named += 1
                    assert function.__name__ in str(error) or not is_told(function, place), name  # noqa: PT017
                continue
            except (ValueError, AttributeError):
                assert not hasattr(function, "_implementation") or "[" in repr(place(0)) or len(place(0)) > 1, name
                continue
            assert not (isinstance(result, np.ndarray) and result.dtype == object), name
            if isinstance(result, ss.Expression):
                understood.add(function.__name__)
                assert_reads_as_numpy(lambda x, function=function, place=place: A @ x + function(*place(x)))
    assert understood >= {
        "transpose",
        "swapaxes",
        "conjugate",
        "dot",
        "matmul",
        "multi_dot",
        "real",
        "imag",
        "negative",
    }
    assert named > 500


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: A.dot(X), "dot"),
        (lambda: np.block([[X, Y]]), "block"),
        (lambda: np.array([X]), "array"),
        (lambda: A.copy().__iadd__(X), "add"),
    ],
)
def test_refusals(call, name):
    with pytest.raises(TypeError, match=name):
        call()


@pytest.mark.parametrize(
    "kind", [pd.DataFrame, scipy.sparse.csr_array, scipy.sparse.coo_matrix, scipy.sparse.dia_array]
)
def test_frames_and_sparse_matrices_on_either_side(kind):
    x = ss.Unknown("X")
    a, b, c, e = map(kind, (A, B, C, E))
    expected = ss.solve_sylvester(A, B, E - C)
    for equation in (a @ x + x @ b + c == e, e == c + a @ x + x @ b, c - x @ -b == e - a @ x):
        assert np.allclose(ss.solve(equation)[x], expected)
    assert np.allclose(ss.solve_sylvester(a, b, kind(E - C)), expected)
    assert np.allclose(pd.DataFrame(A) @ pd.DataFrame(B), A @ B)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: A @ x + x @ A.T + 0.5 * x,
        lambda x: A @ x - B @ K @ x + x @ K,
        lambda x: A @ x @ B + A @ x @ C + D @ x.T + 2 * K @ x.T,
        lambda x: A @ x + x @ B + A @ x @ B + x,
        lambda x: (0.3 * A) @ x @ B + C @ x @ D + A @ x @ K,
        lambda x: A @ x @ B + C @ x @ D + (A - 2 * C) @ x @ K,
        lambda x: B @ x.conj().T @ A + D @ x.conj().T @ C + K @ x.conj().T @ (A + C),
    ],
)
def test_like_terms_are_collected_for_the_direct_solver(write):
    assert_reads_as_numpy(write)
    assert ss.analyze(write(X) == E).components[0].method == "direct"


def test_terms_that_cancel_are_singular_and_those_that_nearly_depend_are_kept():
    for left in (0.1 * X + 0.2 * X - 0.3 * X, np.diag([0.1, 1, 1]) @ X + 0.2 * X - 0.3 * X, A @ X + X - X - A @ X):
        with pytest.raises(ss.SingularSystemError):
            ss.solve(left == 0 * E)
    assert ss.analyze(A @ X @ B + C @ X @ D + (A + C + 1e-12) @ X @ K == E).components[0].method == "Kronecker"


def test_a_solution_is_found_by_name_and_by_copies():
    equations = [X == A, Y == B]
    solution = ss.solve(equations)
    for found in (
        solution,
        copy.deepcopy(solution),
        pickle.loads(pickle.dumps(solution)),
        ss.solve(pickle.loads(pickle.dumps(equations))),
    ):
        assert np.array_equal([found[X], found["Y"], found[copy.copy(X)]], [A, B, A])
        assert found.residual() == 0
        assert ss.Unknown("X") not in found
    with pytest.raises(KeyError, match="ambiguous"):
        ss.solve([X == A, ss.Unknown("X") == B])["X"]


def test_hints_truth_and_help():
    with pytest.raises(ValueError, match=r"np\.eye"):
        ss.solve(A @ X + X @ B == 1)
    assert ss.analyze(X == A)
    assert not ss.analyze(X - X.T == A)
    pages = [pydoc.plain(pydoc.render_doc(getattr(ss, name))) for name in ss.__all__ if name[0].islower()]
    assert max(len(page.splitlines()[2]) for page in pages) < 350  # the signature: expanded aliases take thousands
    assert "_SupportsArray" not in pydoc.render_doc(ss)
