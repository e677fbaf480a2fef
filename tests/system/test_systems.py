"""Writing equations, reducing their graph, and solving them."""

import sys

import numpy as np
import pytest
from graphs import random_system
from oracles import ENGINES, EPS, draw, flatten, rcond, unitary

import starsylv as ss
from starsylv._system.ordering import find_components, order_blocks
from starsylv._terms import LinearSystem, Summand

X, Y, Z = map(ss.Unknown, "XYZ")
A, B, C, D, E, F = draw(np.random.default_rng(0), complex, 6, 3, 3)


@pytest.mark.parametrize("schur", ENGINES)
@pytest.mark.parametrize("seed", range(150))
def test_random_graphs_agree_with_kronecker(schur, seed):
    system = random_system(seed)
    solution = ss.solve(system.equations(), schur=schur)
    matrix = system.matrix()
    expected = np.linalg.solve(matrix, flatten(system.constants))
    found = [solution[unknown] for unknown in system.unknowns]
    assert [x.shape for x in found] == system.shapes
    assert {x.dtype for x in found} == {np.dtype(complex if seed % 4 else float)}
    assert np.linalg.norm(flatten(found) - expected) < 100 * EPS / rcond(matrix) * np.linalg.norm(expected)
    assert solution.residual() < 20 * EPS


@pytest.mark.parametrize(
    "write",
    [
        lambda x: (A @ x @ B - C @ x.T @ D, E),
        lambda x: (E, A @ x + x.conj() @ B),
        lambda x: (A @ x + F, x.T.conj() @ B - E),
        lambda x: (F - 2 * A @ x + x * (1 + 2j) / 4 - E, 0),
        lambda x: ((A @ x @ B + C).T - (2j * x @ D).conj(), E),
        lambda x: (A @ (B @ x + x @ C - F) @ D, -E),
        lambda x: (+(A @ (B @ x) @ C @ D).conj().T.T, E),
        lambda x: (-x, E),
        lambda x: (np.float64(3) * x, x.T + E),
    ],
)
def test_equations_read_as_numpy_evaluates_them(write):
    left, right = write(X)
    left, right = write(ss.solve(left == right)[X])
    assert np.allclose(left, right)


def test_hermitian_transpose_and_generators():
    solution = ss.solve(equation for equation in [(A @ X).H + Y == E, X == Y @ B])
    assert np.allclose((A @ solution[X]).conj().T + solution[Y], E)
    assert list(solution) == [X, Y]
    assert len(ss.solve([])) == 0


def test_an_equation_keeps_the_values_it_was_written_with():
    a = np.eye(2)
    equation = a @ X == a
    a *= 0
    assert np.array_equal(ss.solve(equation)[X], np.eye(2))


def test_printing():
    equation = A @ X @ B - 2 * Y.T == E
    assert repr(equation) == "[3x3] @ X @ [3x3] - 2 * Y.T == [3x3]"
    assert repr(ss.solve(2 * X == [[1.0]])) == "Solution in X\n  X = [[0.5]]"
    assert repr(ss.factor(2 * X == [[1.0]])) == "<Factorization: 1 component(s) in X>"


def count_lines_run(function, *arguments):
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        function(*arguments)
    finally:
        sys.settrace(previous)
    return count


SHAPES = {
    "cycle": lambda r: [[(k, 1), ((k + 1) % r, 2)] for k in range(r)],
    "chain": lambda r: [[(k, 0), (max(k - 1, 0), 1)] for k in range(r)],
    "hub": lambda r: [[(k, 0), (0, 3)] for k in range(r)],
    "apart": lambda r: [[(k, 0), (k, 1)] for k in range(r)],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_reduction_takes_linear_work(shape):
    def reduce_graph(r):
        terms = [tuple(Summand(1.0, None, u, star, None) for u, star in ends) for ends in SHAPES[shape](r)]
        system = LinearSystem(terms, [(1, 1)] * r, [(1, 1)] * r)
        assert (
            sum(len(block.unknowns) for c in find_components(system) for block in order_blocks(system.select(*c))) == r
        )

    small, large = (count_lines_run(reduce_graph, r) for r in (300, 30_000))
    assert large < 101 * small


def test_long_cycle_with_a_long_tail():
    r = 10_000
    xs = [ss.Unknown(f"x{k}") for k in range(r + 2000)]
    one = np.ones((1, 1))
    cycle = [3 * xs[k] - xs[(k + 1) % r].T == 2 * one for k in range(r)]
    tail = [2 * xs[k] - xs[k - 1] == one for k in range(r, len(xs))]
    assert np.allclose(list(ss.solve(tail + cycle).values()), 1)


def test_errors_that_grow_along_a_chain_of_leaves_give_a_warning():
    q = unitary(np.random.default_rng(0), float, 2)
    xs = [ss.Unknown(f"x{k}") for k in range(40)]

    def chain(start):
        return [xs[0] == start] + [xs[k] == (q * [2, 0.5] @ q.T) @ xs[k - 1] for k in range(1, 40)]

    assert np.allclose(ss.solve(chain(q[:, :1]))[xs[-1]], 2.0**39 * q[:, :1])
    with pytest.warns(ss.LinAlgWarning, match="amplify rounding errors"):
        ss.solve(chain(q[:, 1:]))


@pytest.mark.parametrize(
    ("equations", "reason"),
    [
        ([A @ X + Y == E], r"2 unknown\(s\) X, Y appear in 1 equation"),
        ([Z == E, A @ X == E, X == F, Y + Z.T == E], r"1 unknown\(s\) X appear in 2 equation\(s\) \(equations 2, 3\)"),
        ([A @ X + X == E, X + Y @ np.ones((3, 3)) == E], "Y is determined by equation 2 alone.*right coefficient is"),
        ([A[:, :2] @ B[:2] @ X == E], "left coefficient is singular"),
        ([0 * X == E], "scalar coefficient is zero"),
        ([A @ X - Y == E, Y - A @ X == F], "the cycle of equations 1, 2 in X, Y is singular"),
    ],
)
def test_singular_systems_say_why(equations, reason):
    for function in (ss.solve, ss.factor):
        with pytest.raises(ss.SingularSystemError, match=reason):
            function(equations)
    assert not ss.analyze(equations).nonsingular
    assert issubclass(ss.SingularSystemError, np.linalg.LinAlgError)


def test_ill_conditioned_leaf_warns_at_the_caller():
    q = unitary(np.random.default_rng(0), float, 3)
    a = q * [1, 1, 1e-13] @ q.T
    with pytest.warns(ss.LinAlgWarning, match="X is determined by equation 1") as caught:
        ss.solve(a @ X == E)
    assert caught[0].filename == __file__
