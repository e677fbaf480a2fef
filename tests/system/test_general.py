"""Systems of any number of terms, shapes and stars, against the dense Kronecker matrix."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from graphs import RandomSystem, general_system
from oracles import EPS, STARS, draw, flatten, rcond, star_of

import starsylv as ss
from starsylv._system import choice, least_squares

X, Y, Z = map(ss.Unknown, "XYZ")
fields = pytest.mark.parametrize("field", [float, complex])
stars = pytest.mark.parametrize("star", STARS)


def methods(equations):
    return [method for component in ss.analyze(equations).components for method, _ in component.blocks]


def check_against_kronecker(system, **options):
    matrix, equations = system.matrix(), system.equations()
    expected = np.linalg.solve(matrix, flatten(system.constants))
    bound = 200 * EPS / rcond(matrix) * np.linalg.norm(expected)
    factored = ss.factor(equations)
    for solution in (ss.solve(equations, **options), ss.solve(equations, check=False), factored.solve(refine=True)):
        assert np.linalg.norm(flatten([solution[u] for u in system.unknowns]) - expected) < bound
        assert solution.residual() < 20 * EPS
    assert EPS < solution.forward_error < 1e5 * EPS / rcond(matrix)
    f = [draw(np.random.default_rng(0), complex, *shape) for shape in system.shapes]
    y = flatten(factored.solve_adjoint(dict(zip(system.unknowns, f, strict=True))))
    assert np.linalg.norm(matrix.T @ y - flatten(f)) < 200 * EPS * np.linalg.norm(matrix) * np.linalg.norm(y)
    assert 0.99 < factored.rcond() / rcond(matrix) < 10


@pytest.mark.parametrize("seed", range(300))
def test_random_systems_agree_in_solution_and_verdict(seed):
    system = general_system(seed)
    matrix, equations = system.matrix(), system.equations()
    is_regular = matrix.shape[0] == matrix.shape[1] and rcond(matrix) > 1e-14
    assert bool(ss.analyze(equations)) == is_regular
    if is_regular:
        check_against_kronecker(system)
    else:
        with pytest.raises(ss.SingularSystemError, match="lstsq"):
            ss.solve(equations)
    expected = np.linalg.lstsq(matrix, flatten(system.constants), 1e-12)[0]
    found = ss.lstsq(equations, rcond=1e-12)
    assert np.allclose(flatten([found[u] for u in system.unknowns]), expected, rtol=0, atol=1e-7 * abs(expected).max())


def test_the_random_systems_are_of_every_kind():
    reports = [ss.analyze(general_system(seed).equations()) for seed in range(300)]
    assert 80 < sum(map(bool, reports)) < 250
    assert (
        sum(len(c.blocks) > 1 and c.method == "Kronecker" for report in reports if report for c in report.components)
        > 10
    )


def dominated(rng, field, star, count, shape=(4, 4)):
    """Each equation has two large terms in its own unknown, and small ones in all."""
    m, n = shape

    def term(scalar, u, own_star, shift=0):
        rows, columns = star_of(np.empty(shape), own_star).shape
        left, right = draw(rng, field, m, rows) / m, draw(rng, field, columns, n) / n
        return scalar, left + shift * np.eye(m, rows), u, own_star, right + shift * np.eye(columns, n)

    terms = [
        [term(3, u, None, 2), term(1, u, None, 2), *(term(0.3, v, star) for v in range(count))] for u in range(count)
    ]
    return RandomSystem(
        [ss.Unknown(f"X{u}") for u in range(count)], [shape] * count, terms, list(draw(rng, complex, count, m, n))
    )


@fields
@stars
@pytest.mark.parametrize(("count", "shape"), [(1, (4, 4)), (1, (5, 3)), (3, (3, 3))])
def test_the_iteration_agrees_with_kronecker(field, star, count, shape, monkeypatch):
    monkeypatch.setattr(choice, "KRONECKER_LIMIT", 0)
    system = dominated(np.random.default_rng(count), field, star, count, shape)
    assert methods(system.equations()) == ["GMRES"]
    with ThreadPoolExecutor(1) as executor:
        check_against_kronecker(system, executor=executor)


@pytest.mark.parametrize("star", [None, "T"])
def test_a_large_system_of_three_terms_takes_bounded_memory(star):
    n = 100
    (g, noise), eye = draw(np.random.default_rng(0), float, 2, n, n) / n**0.5, np.eye(n)
    a = g - 2 * eye
    equation = (
        a @ X + (X.T if star else X) @ a.T / (4 if star else 1) + noise @ X @ noise.T / (2 if star else 1) == -eye
    )
    tracemalloc.start()
    solution = ss.solve(equation)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.residual() < EPS
    assert peak < 150 * eye.nbytes
    assert star or np.array_equal(solution[X], solution[X].T)
    assert "GMRES" in str(ss.analyze(equation))


def test_where_the_iteration_fails_the_kronecker_matrix_is_factored():
    a, b, c, d, e, f = draw(np.random.default_rng(0), float, 6, 65, 65)
    x = ss.solve(a @ X @ b + c @ X @ d + e @ X @ f == a)[X]
    assert abs(a @ x @ b + c @ x @ d + e @ x @ f - a).max() < 1e-10 * abs(x).max()


def test_an_iteration_that_fails_says_how_far_it_got(monkeypatch):
    monkeypatch.setattr("starsylv._system.iterative._KRONECKER_BYTES", 0)
    a, b, c, d, e, f = draw(np.random.default_rng(0), float, 6, 70, 70)
    equation = a @ X @ b + c @ X @ d + e @ X @ f == a
    for check in (True, False):
        with pytest.raises(
            np.linalg.LinAlgError, match=r"GMRES did not converge.*\d+ iterations.*residual is \d.*do not dominate"
        ):
            ss.solve(equation, check=check)
    assert not ss.analyze(equation)


def test_a_singular_iterative_system_speaks_up_beside_a_consistent_right_hand_side():
    a, noise = np.diag(np.linspace(-1, -3, 70)), np.zeros((70, 70))
    noise[0, 0] = 2**0.5
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ss.solve(a @ X + X @ a + noise @ X @ noise == np.zeros((70, 70)))


def test_a_known_unknown_is_a_constant_in_later_equations():
    a, b, q = draw(np.random.default_rng(0), float, 3, 80, 80)
    equations = [a @ Y + Y @ a.T + b @ X + X @ b.T == 0, Z == X + b @ Y + Y.T, a @ X + X @ a.T == q]
    assert ss.analyze(equations).components[0].blocks == (("direct", ("X",)), ("direct", ("Y",)), ("direct", ("Z",)))
    assert ss.solve(equations).residual() < 10 * EPS


def test_equations_of_different_sizes_can_share_an_unknown():
    a, e = draw(np.random.default_rng(0), float, 2, 3, 3)
    assert np.allclose(ss.solve([a[:2] @ X == e[:2], a[2:] @ X == e[2:]])[X], np.linalg.solve(a, e))
    with pytest.raises(ss.SingularSystemError, match=r"1 unknown\(s\) X appear in 2 equation"):
        ss.solve([X == a, a @ X == e, X + Y + Z == a])


@fields
@stars
@pytest.mark.parametrize("square_term", [0, 1])
@pytest.mark.parametrize("identities", [False, True])
def test_dimensions_that_vary_along_the_period(field, star, square_term, identities):
    rng, shapes = np.random.default_rng(1), [(3, 2), (2, 4), (4, 4)]
    following = [*shapes[1:], star_of(np.empty(shapes[0]), star).shape]
    sizes = (shapes, following)[square_term]
    lists = [
        [
            None if identities and term == square_term else draw(rng, field, *(size[side], own[side])[:: 1 - 2 * side])
            for size, own in zip(sizes, owners, strict=True)
        ]
        for term, owners in enumerate((shapes, following))
        for side in (0, 1)
    ]
    e = [draw(rng, field, *size) for size in sizes]
    a, b, c, d = (
        [np.eye(size[side % 2]) if x is None else x for x, size in zip(found, sizes, strict=True)]
        for side, found in enumerate(lists)
    )
    terms = [[(1, a[k], k, None, b[k]), (-1, c[k], (k + 1) % 3, star if k == 2 else None, d[k])] for k in range(3)]
    system = RandomSystem([X, Y, Z], shapes, terms, e)
    check_against_kronecker(system)
    x, factored = ss.solve_periodic(*lists, e, star), ss.factor_periodic(*lists, star)
    assert isinstance(x, list)
    assert np.allclose(flatten(system.apply(x)), flatten(e))
    assert np.allclose(flatten(factored.solve(e, refine=True)), flatten(x))
    assert np.allclose(system.matrix().T @ flatten(factored.solve_adjoint(x)), flatten(x))
    assert factored.residual(x, e) < 10 * EPS < factored.forward_error(x, e) < 1e-8
    for report in (ss.analyze(system.equations()), ss.analyze_periodic(*lists, star)):
        assert report.components[0].method == "direct"
        assert [len(values) for values in report.components[0].spectra] in ([2], [2, 2])
        assert all((abs(values.log2_modulus) < 30).all() for values in report.components[0].spectra)


@fields
@pytest.mark.parametrize("shape", [(90, 70), (3, 100)])
def test_a_transposed_stein_equation_with_a_rectangular_unknown(field, shape):
    c, d, e = draw(np.random.default_rng(0), field, 3, *shape)
    equation = X + c @ X.T @ d == e
    assert methods(equation) == ["direct"]
    assert ss.solve(equation).residual() < 10 * EPS


def test_a_rectangular_cycle_with_a_singular_square_coefficient():
    """Its padding is singular, though it is not."""
    terms = [
        [(1, np.eye(2), 0, None, np.eye(1)), (-1, np.ones((2, 1)), 1, None, np.eye(1))],
        [(1, np.eye(1), 1, None, np.zeros((1, 1))), (-1, np.array([[1.0, 2]]), 0, None, np.eye(1))],
    ]
    check_against_kronecker(RandomSystem([X, Y], [(2, 1), (1, 1)], terms, [np.ones((2, 1)), np.ones((1, 1))]))


@fields
@stars
def test_least_squares_for_one_term_is_the_pseudoinverse(field, star):
    rng = np.random.default_rng(0)
    a, b, e = (
        draw(rng, field, 300, 5) @ draw(rng, field, 5, 200),
        draw(rng, field, 150, 120),
        draw(rng, complex, 300, 120),
    )
    unknown = {None: X, "T": X.T, "H": X.H, "conj": X.conj()}[star]
    assert np.allclose(
        star_of(ss.lstsq(2j * a @ unknown @ b == e)[X], star), np.linalg.pinv(a, 1e-12) @ e @ np.linalg.pinv(b) / 2j
    )


@pytest.mark.parametrize("seed", range(0, 300, 7))
def test_lsmr_finds_the_solution_of_least_norm(seed, monkeypatch):
    monkeypatch.setattr(least_squares, "DENSE_LIMIT", 0)
    system = general_system(seed)
    expected = np.linalg.lstsq(system.matrix(), flatten(system.constants), 1e-12)[0]
    found = ss.lstsq(system.equations())
    assert np.allclose(flatten([found[u] for u in system.unknowns]), expected, rtol=0, atol=1e-7 * abs(expected).max())


def test_least_squares_of_a_large_singular_system():
    e = draw(np.random.default_rng(0), float, 100, 100)
    assert np.allclose(ss.lstsq(X + X.T == e)[X], (e + e.T) / 4)
    with pytest.raises(ValueError, match="rcond"):
        ss.lstsq(X == e, rcond=-1)
