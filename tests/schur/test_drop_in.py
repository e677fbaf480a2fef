"""`schur`, `qz` and `ordqz` follow SciPy's conventions."""

import importlib

import numpy as np
import pytest
import scipy.linalg
from oracles import EPS, draw

import starsylv as ss


def hard_pencil(seed):
    """Dense, sparse and singular, nearly defective, or graded."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 40 if seed % 10 else 130))
    a, b = draw(rng, complex if seed % 7 == 0 else float, 2, n, n)
    if seed % 4 == 1:
        a, b = a * (rng.random((n, n)) < 0.2) + np.eye(n), b * (rng.random(n) < 0.6)
    if seed % 4 == 2:
        q = np.linalg.qr(a)[0]
        a, b = q @ (np.eye(n) + np.diag(np.arange(1, n) % 2, 1)) @ q.conj().T, np.eye(n)
    return (a, b) if seed % 4 != 3 else (a * 1e100, b * np.logspace(0, -12, n))


def assert_transformed(a, q, t, z):
    n = len(a)
    assert np.linalg.norm(a @ z - q @ t) <= 20 * n * EPS * np.linalg.norm(a)
    assert np.linalg.norm(q.conj().T @ q - np.eye(n)) <= 20 * n * EPS


@pytest.mark.parametrize("seed", range(60))
def test_blocks_of_a_matrix_are_standard(seed):
    a, _ = hard_pencil(seed)
    for t, z, *count in (ss.schur(a), ss.schur(a, sort="lhp")):
        assert_transformed(a, z, t, z)
        assert not np.tril(t, -2).any()
        for j in np.flatnonzero(t.diagonal(-1)):
            assert t[j, j] == t[j + 1, j + 1]
            assert np.sign(t[j, j + 1]) == -np.sign(t[j + 1, j])
        if count:
            assert list(t.diagonal().real < 0) == [j < count[0] for j in range(len(a))]


@pytest.mark.parametrize("seed", range(60))
def test_blocks_of_a_pencil_are_standard(seed):
    a, b = hard_pencil(seed)
    sorted_a, sorted_b, alpha, beta, *bases = ss.ordqz(a, b, "lhp")
    for aa, bb, q, z in (ss.qz(a, b), (sorted_a, sorted_b, *bases)):
        assert_transformed(a, q, aa, z)
        assert_transformed(b, q, bb, z)
        assert not np.tril(bb, -1).any()
        assert (bb.diagonal() == abs(bb.diagonal())).all()
        assert not bb.diagonal(1)[aa.diagonal(-1) != 0].any()
    for j in np.flatnonzero(sorted_a.diagonal(-1)) if seed % 4 == 0 else ():
        pair = slice(j, j + 2)
        complex_a, complex_b, *_ = scipy.linalg.qz(sorted_a[pair, pair], sorted_b[pair, pair], "complex")
        assert alpha[j].imag > 0
        assert np.allclose(beta[pair], complex_b.diagonal())
        assert np.allclose(abs(alpha[pair].imag), abs(complex_a.diagonal().imag))


@pytest.mark.parametrize("output", ["real", "complex"])
@pytest.mark.parametrize("dtype", [int, np.int16, np.float32, float, np.complex64, complex])
def test_dtypes_and_batches(dtype, output):
    a, b = np.random.default_rng(0).integers(-9, 9, (2, 2, 3, 4, 4)).astype(dtype)
    for name, arguments in (("schur", [a]), ("qz", [a, b[0]]), ("ordqz", [a, b[0]])):
        expected = getattr(scipy.linalg, name)(*(x[(0,) * (x.ndim - 2)] for x in arguments), output=output)
        found = getattr(ss, name)(*arguments, output=output)
        assert [(x.dtype, x.shape) for x in found] == [(x.dtype, (2, 3, *x.shape)) for x in expected]
    assert ss.schur(a, sort="lhp")[2].shape == (2, 3)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"at batch index \(1,\): B must be finite"):
        ss.qz(np.eye(2), [np.eye(2), np.full((2, 2), np.nan)])
    with pytest.raises(ValueError, match="sort must return one value for each"):
        ss.ordqz(np.eye(2), np.eye(2), lambda alpha, beta: True)


@pytest.mark.parametrize("name", ["TestSchur", "TestQZ", "TestOrdQZ", "TestOrdQZWorkspaceSize"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")
def test_the_tests_that_scipy_installs_pass(name, monkeypatch):
    module = importlib.import_module("scipy.linalg.tests.test_decomp")
    for function in ("schur", "qz", "ordqz"):
        monkeypatch.setattr(module, function, getattr(ss, function))
    suite = getattr(module, name)()
    getattr(suite, "setup_class", lambda: None)()
    tests = [getattr(suite, test) for test in dir(suite) if test.startswith("test")]
    assert tests
    for test in tests:
        cases = [{}]
        for mark in getattr(test, "pytestmark", []):
            if mark.name == "parametrize":
                keys = mark.args[0].replace(" ", "").split(",")
                rows = [dict(zip(keys, row if len(keys) > 1 else [row], strict=True)) for row in mark.args[1]]
                cases = [case | row for case in cases for row in rows]
        for case in cases:
            test(**case)
