"""Kinds of input that break other solvers."""

import numpy as np
import pytest
import scipy.linalg
from oracles import ENGINES, EPS, STARS, apply_periodic, draw, paper_problem, periodic_residual, rotated
from programs import carex_file

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")
fields = pytest.mark.parametrize("field", [float, complex])
stars = pytest.mark.parametrize("star", STARS)
engines = pytest.mark.parametrize("schur", ENGINES)


def easy_problem(field, n=4, r=3, seed=0):
    (a, b, c, d), e = paper_problem(np.random.default_rng(seed), field, n, n, r)
    return [a + 3 * np.eye(n), b + 3 * np.eye(n), c, d], e


@pytest.mark.parametrize("kinds", list(np.ndindex(2, 2, 2)))
def test_any_mix_of_dtypes(kinds):
    rng = np.random.default_rng(0)
    a, b, q = (np.array([[1, -3], [2, 1]]) + 0.1 * draw(rng, (float, complex)[kind], 2, 2) for kind in kinds)
    for x in (ss.solve_sylvester(a, b, q), ss.solve(a @ X + X @ b == q)[X]):
        assert x.dtype == np.result_type(a, b, q)
        assert abs(a @ x + x @ b - q).max() < 1e-14


SCALAR_SOLVERS = [
    lambda a, q: ss.solve_sylvester([[a]], [[a]], [[q]]),
    lambda a, q: ss.solve([[a]] @ X + X.T @ [[a]] == [[q]])[X],
    lambda a, q: ss.solve([[a]] @ X @ [[2]] == [[q]])[X],
    lambda a, q: ss.solve_periodic([[[a]]], None, None, [[[-a]]], [[[q]]], triangular=True),
]


@pytest.mark.parametrize("solver", SCALAR_SOLVERS)
def test_solutions_near_and_past_the_range(solver):
    assert solver(1e-10, 1e290).item() == pytest.approx(5e299, rel=1e-15)
    assert solver(1e308, 1e308).item() == pytest.approx(0.5, rel=1e-15)
    assert solver(1e-320, 2e-320).item() == pytest.approx(1, rel=1e-15)
    for a, q in ((1e-10, 1e300), (1e300, 1e-300)):
        with pytest.raises(ss.SolutionRangeError, match="floating-point range"):
            solver(a, q)


@pytest.mark.parametrize("q", [np.zeros((3, 3)), np.ones((3, 3))])
def test_shared_eigenvalue_is_named(q):
    a = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0]])
    with pytest.raises(ss.SingularSystemError, match=r"a and -b share the eigenvalue 0$"):
        ss.solve_sylvester(a, a.T, q)
    with pytest.raises(ss.SingularSystemError, match=r"share the eigenvalue 3$"):
        ss.solve(a @ X - X @ np.diag([7, 3, 5]) == q)


@fields
@stars
@pytest.mark.parametrize("options", [{"triangular": True}, {"schur": "native"}, {"schur": "slicot"}])
@pytest.mark.parametrize(
    "factors",
    [
        (1e130, 1, 1e130, 1, 1e130),
        (1, 1e-130, 1e-130, 1, 1e-130),
        (1e150, 1e-150, 1, 1, 1),
        (1e-200, 1e-100, 1e-290, 1e-10, 1e-300),
        (1e12, 1e12, 1e24, 1, 1e24),
    ],
)
def test_scaling_an_equation_changes_nothing(field, star, options, factors):
    coefficients, e = easy_problem(field)
    expected = ss.solve_periodic(*coefficients, e, star, triangular=True)
    for stack, factor in zip([*coefficients, e], factors, strict=True):
        stack[1] *= factor
    assert abs(ss.solve_periodic(*coefficients, e, star, **options) - expected).max() < 1e-13 * abs(expected).max()


@fields
@stars
@pytest.mark.parametrize("triangular", [False, True])
@pytest.mark.parametrize("unit", [1e20, 1e-100])
def test_scaling_an_unknown_gives_no_false_alarm(field, star, triangular, unit):
    (a, b, c, d), e = easy_problem(field)
    expected = ss.solve_periodic(a, b, c, d, e, star)
    a[1] *= unit
    c[0] *= unit
    x = ss.solve_periodic(a, b, c, d, e, star, triangular=triangular)
    x[1] *= unit
    assert abs(x - expected).max() < 1e-12 * abs(expected).max()


@fields
def test_scaled_rows_and_scaled_leaves(field):
    a, b, c, d, e = draw(np.random.default_rng(0), field, 5, 4, 4)
    rows = np.diag([1e-30, 1, 1e20, 1e-5])
    expected = ss.solve([a @ X @ b - c @ X.T @ d == e, b @ Y @ a + X == e])
    found = ss.solve(
        [
            rows @ (a @ X @ b - c @ X.T @ d - e) @ rows == 0,
            (1e200 * rows @ b) @ Y @ (1e-300 * a) + 1e-100 * rows @ X == 1e-100 * rows @ e,
        ]
    )
    for unknown in (X, Y):
        assert np.allclose(found[unknown], expected[unknown], rtol=1e-10)
    assert found.residual() < 20 * EPS


@engines
def test_coupled_equations_with_rectangular_unknowns(schur):
    rng = np.random.default_rng(0)
    (a, d), (b, e), (c, f) = draw(rng, float, 2, 5, 5), draw(rng, float, 2, 3, 3), draw(rng, float, 2, 5, 3)
    s = ss.solve([a @ X - Y @ b == c, d @ X - Y @ e == f], schur=schur)
    assert np.allclose([a @ s[X] - s[Y] @ b, d @ s[X] - s[Y] @ e], [c, f])


@fields
@pytest.mark.parametrize("shape", [(0, 0), (0, 2), (2, 0)])
def test_empty_unknowns(field, shape):
    a, b, e = np.eye(shape[0], dtype=field), np.eye(shape[1]), np.zeros(shape)
    equations = [a @ X + X @ b == e, Y.T + X == e]
    solution, factored = ss.solve(equations, refine=True), ss.factor(equations)
    periodic = ss.factor_periodic([a], [b], None, None)
    for x in (
        solution[X],
        solution[Y].T,
        factored.solve_adjoint(solution)[1],
        ss.solve_periodic([a], [b], None, None, [e])[0],
        periodic.solve([e], refine=True)[0],
    ):
        assert (x.shape, x.dtype) == (shape, field)
    assert (solution.residual(), factored.rcond(), periodic.rcond()) == (0, 1, 1)
    assert ss.analyze(equations).nonsingular


def read_only(a):
    a = a.astype(float)
    a.flags.writeable = False
    return a


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(float),
        lambda a: a.astype(float, order="F"),
        lambda a: np.repeat(a.astype(float), 2, axis=-1)[..., ::2],
        lambda a: a.astype(float)[::-1].copy()[::-1],
        lambda a: np.frombuffer(b"." + a.astype(float).tobytes(), offset=1).reshape(a.shape),
        read_only,
        lambda a: a.astype(np.int8),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.longdouble),
        lambda a: a.astype(object),
        lambda a: np.matrix(a) if a.ndim == 2 else list(map(np.matrix, a)),
        lambda a: a.tolist(),
    ],
)
def test_layouts_and_types(convert):
    data = np.random.default_rng(0).integers(-9, 10, (5, 2, 3, 3))

    def results(prepare):
        stacks, (a, b, c, d, e) = [prepare(s) for s in data], [prepare(s[0]) for s in data]
        found = [
            ss.solve_periodic(*stacks, "T"),
            ss.solve([a @ X @ b - c @ X.T @ d == e, e == a @ Y + X])[Y],
            ss.solve_sylvester(a, b, e),
            ss.periodic_schur(stacks[0]).T,
        ]
        assert np.array_equal(stacks, data)
        assert np.array_equal([a, b, c, d, e], data[:, 0])
        return found

    for found, expected in zip(results(convert), results(lambda a: a), strict=True):
        assert type(found) is np.ndarray
        assert np.array_equal(found, expected)


def test_one_eigenvalue_minus_one_is_allowed_for_transposition_only():
    assert ss.solve(X + X.T == [[3.0]])[X] == 1.5
    assert ss.solve(X + X.T == 3j)[X] == 1.5j
    for e in (3.0, 3j):
        with pytest.raises(ss.SingularSystemError):
            ss.solve(X + X.H == [[e]])
        with pytest.raises(ss.SingularSystemError):
            ss.solve_periodic(None, None, [[[-1]]], None, [[[e]]], "H", triangular=True)


@fields
@stars
@engines
@pytest.mark.parametrize("which", range(4))
@pytest.mark.parametrize("rank", [0, 2, 3])
def test_singular_coefficient_in_a_nonsingular_cycle(field, star, schur, which, rank):
    rng = np.random.default_rng(which)
    *coefficients, e = draw(rng, field, 5, 3, 4, 4)
    coefficients[which][1] = draw(rng, field, 4, rank) @ draw(rng, field, rank, 4)
    x = ss.solve_periodic(*coefficients, e, star, schur=schur)
    assert periodic_residual(coefficients, e, x, star) < 20 * EPS


@stars
def test_very_long_period(star):
    rng = np.random.default_rng(0)
    triangular, e = easy_problem(float, n=3, r=16384)
    dense = rotated(rng, float, triangular, star)
    for coefficients, flag in ((triangular, True), (dense, False)):
        x = ss.solve_periodic(*coefficients, e, star, triangular=flag)
        assert periodic_residual(coefficients, e, x, star) < 20 * EPS
    report = ss.analyze_periodic(*dense, star)
    assert report.nonsingular
    assert report.components[0].spectra[0].log2_modulus.min() > 10_000


@pytest.mark.parametrize("triangular", [False, True])
def test_very_long_singular_period(triangular):
    a, d = (np.broadcast_to(np.diag(values), (16384, 2, 2)) for values in ([2.0, 5], [7.0, 2]))
    with pytest.raises(ss.SingularSystemError, match=r"share the eigenvalue 1\.18973e\+4932"):
        ss.solve_periodic(a, None, None, d, np.ones((16384, 2, 2)), triangular=triangular)


@pytest.mark.parametrize("intervals", [[0.01, 0.025, 0.015], [0.1, 0.3], [0.7], [0.5, 1.0, 0.2], [2.0, 3.0]])
def test_jet_engine_in_mixed_units_gives_no_alarm(intervals):
    """Unbalanced, its reciprocal condition number is down to 1e-16. The oracle sums the Gramian's series."""
    with np.load(carex_file(6)) as data:
        f = np.array([scipy.linalg.expm(data["A"] * h) for h in intervals])
        q = f @ data["B"] @ data["B"].T @ f.mT
    p = ss.solve_periodic(f, f.mT, None, None, -q)
    series = np.zeros((30, 30))
    for k in np.tile(range(len(f)), int(120 / sum(intervals))):
        series = f[k] @ series @ f[k].T + q[k]
    assert np.linalg.norm(p[0] - series) < 1e-10 * np.linalg.norm(series)
    assert periodic_residual((f, f.mT, None, None), -q, p, None) < EPS


def in_mixed_units(rng, field, star, absent):
    """A good system and its solution, with the rows and columns of each unknown in units up to 2**30 apart."""
    n, r = 5, 2
    a, b, c, d = draw(rng, field, 4, r, n, n)
    c, d = np.broadcast_to(np.eye(n), (2, r, n, n)) if absent else (c, d)
    left, right = 2.0 ** rng.permuted(np.broadcast_to([0, 5, 12, 20, 30], (2, r, n)), axis=2)
    ends = (right[0], left[0]) if star in ("T", "H") else (left[0], right[0])
    next_left, next_right = np.array([left[1], ends[0]]), np.array([right[1], ends[1]])
    coefficients = (
        next_left[:, :, None] * a / left[:, None],
        b / right[:, :, None] * next_right[:, None],
        next_left[:, :, None] * c / next_left[:, None],
        d / next_right[:, :, None] * next_right[:, None],
    )
    return coefficients, left[:, :, None] * right[:, None]


@fields
@stars
@pytest.mark.parametrize("absent", [False, True])
def test_rows_and_columns_of_the_unknowns_in_any_units(field, star, absent):
    rng = np.random.default_rng(4)
    coefficients, units = in_mixed_units(rng, field, star, absent)
    x = units * draw(rng, field, *units.shape)
    e = apply_periodic(coefficients, x, star)
    factored = ss.factor_periodic(*coefficients, star)
    for found in (ss.solve_periodic(*coefficients, e, star), factored.solve(e)):
        assert abs((found - x) / units).max() < 1e-10
    f = draw(rng, field, *units.shape) / units
    assert np.isclose(np.vdot(factored.solve_adjoint(f), e).real, np.vdot(f, x).real, rtol=1e-9)


def test_balancing_does_not_hide_an_inaccurate_solution():
    """Errors are small in the balanced units, so they swamp a solution that lies in the smallest of them."""
    coefficients, units = in_mixed_units(np.random.default_rng(4), float, None, True)
    e = apply_periodic(coefficients, 1.0 * (units == 1), None)
    x = ss.Unknown("X1"), ss.Unknown("X2")
    a, b = coefficients[:2]
    for solve in (
        lambda: ss.solve_periodic(*coefficients, e),
        lambda: ss.factor_periodic(*coefficients).solve(e),
        lambda: ss.solve([a[k] @ x[k] @ b[k] - x[1 - k] == e[k] for k in range(2)]),
    ):
        with pytest.warns(ss.LinAlgWarning, match="ill-conditioned"):
            solve()
