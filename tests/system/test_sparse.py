"""Sparse coefficients, against residuals and dense solves."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import draw

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")


def second_difference(n, ends=2.0):
    return sp.diags_array(
        [-np.ones(n - 1), [ends, *[2.0] * (n - 2), ends], -np.ones(n - 1)], offsets=[-1, 0, 1]
    ).tocsr()


def laplacian(n, ends=2.0):
    return sp.kronsum(second_difference(n, ends), second_difference(n, ends), "csr")


def close(a, b, tolerance=1e-12):
    return np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b)


def grid_equations(n, convert):
    h, eye = 1 / (n + 1), np.ones((n, n))
    x = h * np.arange(1, n + 1)
    b = sp.diags_array([-0.5 / h, 0.5 / h], offsets=[-1, 1], shape=(n, n))
    g = sp.diags_array([-1 / h, 1 / h], offsets=[-1, 0], shape=(n + 1, n))
    stiff = g.T @ sp.diags_array((h * np.arange(0.5, n + 1)) ** 2) @ g
    diagonals = (sp.diags_array(values) for values in (x, 1 - (2 * x - 1) ** 2, 4 * x - 2))
    t, b, stiff, d, u, v = map(convert, (second_difference(n) / h**2, b, stiff, *diagonals))
    return eye, [
        lambda X: t @ X + X @ t - 2500 * (X + d @ X @ d),
        lambda X: 0.001 * (t @ X + X @ t) + u @ b @ X @ v - v @ X @ b.T @ u,
        lambda X: t @ X + X @ t + 10 * (stiff @ X @ d @ d + d @ d @ X @ stiff),
        lambda X: t @ X + X @ t + 100 * d @ X.T,
        lambda X: t @ X + X @ t + 100 * d @ X.conj(),
        lambda X: t @ X + X @ t + 100j * b @ X.T.conj(),
    ]


@pytest.mark.parametrize(
    "convert", [sp.csr_array, sp.coo_matrix, lambda a: a.toarray()], ids=["array", "matrix", "dense"]
)
@pytest.mark.parametrize("which", range(6))
def test_equations_on_a_grid(convert, which):
    e, operators = grid_equations(70, convert)
    e, left = e * (1 + 1j * (which > 3)), operators[which]
    x = ss.solve(left(X) == e)[X]
    assert close(left(x), e, 1e-10)
    assert which not in (0, 2) or np.array_equal(x, x.T)
    assert ss.analyze(left(X) == e).components[0].method == "sparse Kronecker"
    (y,) = ss.factor(left(X) == e).solve_adjoint([x], refine=True)
    assert np.vdot(y, e).real == pytest.approx(np.vdot(x, x).real, rel=1e-10)


@pytest.mark.parametrize(
    "fields", [(float,) * 3, (float, float, complex), (float, complex, float), (complex, float, float)]
)
@pytest.mark.parametrize("absent", [(), (0,), (1,), (2, 3), (0, 3)])
@pytest.mark.parametrize("on_right", [False, True])
def test_one_sparse_side(fields, absent, on_right):
    rng, n = np.random.default_rng(0), 18**2
    a = laplacian(18) + sp.diags_array(draw(rng, fields[0], n - 1), offsets=1)
    m = sp.diags_array(rng.random(n) * (rng.random(n) < 0.8))
    b, h = draw(rng, fields[1], 2, 7, 7)
    given = [None if k in absent else c for k, c in enumerate((a, b, m, h))]

    def left(x, coefficients=given):
        terms = [x.T if on_right else x] * 2
        terms = [term if c is None else c @ term for term, c in zip(terms, coefficients[::2], strict=True)]
        terms = [term if c is None else term @ c for term, c in zip(terms, coefficients[1::2], strict=True)]
        return (terms[0] + 0.3 * terms[1]).T if on_right else terms[0] + 0.3 * terms[1]

    e = draw(rng, fields[2], *(n, 7)[:: 1 - 2 * on_right])
    truth = ss.solve(left(X, [c.toarray() if sp.issparse(c) else c for c in given]) == e, refine=True)[X]
    solution, factored = ss.solve(left(X) == e), ss.factor(left(X) == 0)
    assert solution[X].dtype == truth.dtype
    assert close(solution[X], truth, 1e-11)
    assert pickle.loads(pickle.dumps(solution)).residual() < 1e-15
    assert close(ss.solve(pickle.loads(pickle.dumps(left(X) == e)), check=False)[X], truth, 1e-9)
    refined = factored.solve(e, refine=True)
    assert close(refined[X], truth, 1e-15)
    assert refined.forward_error < 1e-9
    assert np.vdot(factored.solve_adjoint([truth], refine=True)[0], e) == pytest.approx(
        np.vdot(truth, truth), rel=1e-10
    )
    assert 0 < factored.rcond() < 1
    (report,) = ss.analyze(left(X) == e).components
    assert (report.method, report.spectra) == ("sparse-dense", ())


@pytest.mark.parametrize("star", [lambda x: x.T, lambda x: x.conj(), lambda x: x.T.conj()], ids=["T", "conj", "H"])
@pytest.mark.parametrize("on_right", [False, True])
def test_one_sparse_side_of_an_unknown_with_a_star(star, on_right):
    rng, a = np.random.default_rng(0), laplacian(40)
    h, e = draw(rng, complex, 3, 3) + 3 * np.eye(3), draw(rng, complex, *(1600, 3)[:: 1 - 2 * on_right])

    def left(x):
        return star(x) @ a + h @ star(x) if on_right else a @ star(x) + star(x) @ h

    x = ss.solve(left(X) == e)[X]
    assert close(left(x), e)
    assert ss.analyze(left(X) == e).components[0].method == "sparse-dense"
    (y,) = ss.factor(left(X) == e).solve_adjoint([x])
    assert np.vdot(y, e).real == pytest.approx(np.vdot(x, x).real, rel=1e-10)


def test_one_factorization_for_each_real_eigenvalue_or_pair(monkeypatch):
    genuine, kinds = sp.linalg.splu, []
    monkeypatch.setattr(sp.linalg, "splu", lambda a, **more: kinds.append(a.dtype.kind) or genuine(a, **more))
    h = np.random.default_rng(0).standard_normal((10, 10)) + 5 * np.eye(10)
    ss.solve_sylvester(laplacian(20), h, np.ones((3, 400, 10)))
    values = np.linalg.eigvals(h)
    assert sorted(kinds) == ["c"] * (values.imag > 0).sum() + ["f"] * (values.imag == 0).sum()
    kinds.clear()
    ss.solve(laplacian(20) @ X == np.ones((400, 10)))
    assert kinds == ["f"]


def test_nothing_of_the_large_order_squared_is_allocated():
    a, h, e = laplacian(224), np.array([[1.0, 2.0], [-2.0, 1.0]]), np.ones((224**2, 2))
    tracemalloc.start()
    x = ss.solve_sylvester(a, h, e)
    solutions = [
        ss.solve([a @ X + X @ h + 2 * X - a @ X / 2 == e, Y == a @ X], refine=True),
        ss.lstsq(a @ X + X @ h == e),
    ]
    assert all(solution.residual() < 1e-16 for solution in solutions)
    assert tracemalloc.get_traced_memory()[1] < 200e6
    tracemalloc.stop()
    assert close(a @ x + x @ h, e)
    assert close(a @ ss.solve(a @ X == e[:, 0])[X], e[:, 0], 1e-10)


@pytest.mark.parametrize("bits", [0, 20])
@pytest.mark.parametrize("rhs", [0, 1])
def test_a_singular_system_raises_whatever_the_right_hand_side(bits, rhs):
    d = sp.diags_array(2.0 ** np.random.default_rng(0).integers(-bits, bits + 1, 400))
    a, t = d @ laplacian(20, ends=1.0) @ d.power(-1), second_difference(40, ends=1.0)
    missing = sp.diags_array(np.arange(400.0)) @ a
    for equation in (
        a @ X + X @ np.array([[0, 1], [0, 2]]) == rhs * np.ones((400, 2)),
        missing @ X == rhs * np.ones(400),
        (a + 3 * sp.eye_array(400)) @ X + X @ np.array([[-1, 2], [2, -1]]) == rhs * np.ones((400, 2)),
        t @ X + X @ t + t @ X @ t @ t == rhs * np.ones((40, 40)),
        t @ X + X.T @ t + t @ X @ t == rhs * np.ones((40, 40)),
    ):
        with pytest.raises(ss.SingularSystemError):
            ss.solve(equation)
        assert not ss.analyze(equation)


@pytest.mark.parametrize("seed", range(6))
def test_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    a, h, e = laplacian(20), rng.standard_normal((5, 5)) + 3 * np.eye(5), rng.standard_normal((400, 5))
    d, c = 2.0 ** rng.integers(-25, 26, (400, 1)), 2.0 ** rng.integers(-25, 26, 5)
    x = ss.solve_sylvester(a.multiply(d).multiply(1 / d.T), h / c[:, None] * c, d * e * c)
    assert close(x, d * ss.solve_sylvester(a.toarray(), h, e) * c, 1e-11)


def test_least_squares_of_a_singular_sparse_system():
    a, e = laplacian(17, ends=1.0), np.random.default_rng(0).standard_normal((289, 2))
    assert close(ss.lstsq(a @ X == e)[X], np.linalg.pinv(a.toarray()) @ e, 1e-8)


def test_coupled_unknowns_threads_and_progress():
    a, (b, c), e, heard = laplacian(30), np.random.default_rng(0).standard_normal((2, 3, 3)), np.ones((900, 3)), []
    factored = ss.factor([a @ X - Y @ b == e, X - a @ Y @ c == e], progress=lambda *done: heard.append(done))
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda k: factored.solve([k * e, e]), range(16)))
    assert all(close(a @ s[X] - s[Y] @ b + e, (k + 1) * e, 1e-9) for k, s in enumerate(solutions))
    assert ("factorization", 1.0) in heard


def test_small_input_takes_the_dense_path_and_what_fits_nothing_is_refused():
    a, h = laplacian(10), np.eye(2) + 1
    assert np.array_equal(*(ss.solve_sylvester(given, h, np.ones((100, 2))) for given in (a, a.toarray())))
    large = laplacian(224)
    for call in (
        lambda: ss.solve(large @ X + X @ large.T == 0),
        lambda: ss.solve_continuous_lyapunov(large, large),
        lambda: ss.solve_sylvester(large, large, large),
    ):
        with pytest.raises(ValueError, match="pyMOR"):
            call()
    broken = laplacian(20).tolil()
    broken[5, 7] = np.nan
    with pytest.raises(ValueError, match=r"a must be finite.*\(5, 7\)"):
        ss.solve_sylvester(broken, h, np.ones((400, 2)))


def test_empty_rows_and_columns_get_the_singular_verdict(capfd):
    a = sp.block_diag([laplacian(40), sp.csr_array((7, 7))]).tocsr()
    with pytest.raises(ss.SingularSystemError):
        ss.solve_sylvester(a, [[0.0]], np.ones((1607, 1)))
    assert capfd.readouterr() == ("", "")


def test_a_side_past_the_sizes_of_superlu_is_refused():
    n = 13_000_000
    with pytest.raises(ValueError, match="SuperLU"):
        ss.solve_sylvester(sp.eye_array(n, format="dia"), [[1.0]], np.broadcast_to(1.0, (n, 1)))


def test_a_small_side_that_is_steeply_graded_is_solved_in_silence():
    a, h, e = laplacian(40), np.array([[1, 1e30], [1e-31, 2]]), np.ones((1600, 2)) * [1, 1e30]
    x = ss.solve_sylvester(a, h, e)
    assert abs((a @ x + x @ h) / e - 1).max() < 1e-12
