"""The eigenvalues without a Schur form."""

import itertools

import numpy as np
import pytest
import threadpoolctl
from oracles import EPS, assert_same_values, draw
from products import PATHS, physical_product, random_product, rotate

import starsylv as ss
from starsylv import _native

fields = pytest.mark.parametrize("field", [float, complex])


def eigenvalues(factors, signs, blocks=PATHS["blocked"]):
    return _native.product_eigenvalues(factors, np.asarray(signs, np.intc), factors.dtype, blocks=blocks)


def with_diagonals(rng, field, diagonals, signs, coupling=0.0):
    """Dense factors whose Schur form has these diagonals, and the eigenvalues."""
    n = len(diagonals[0])
    triangles = [np.diag(d) + coupling * np.triu(draw(rng, field, n, n), 1) for d in diagonals]
    with np.errstate(divide="ignore"):
        return rotate(rng, field, triangles, signs), np.prod(np.power(diagonals, np.reshape(signs, (-1, 1))), axis=0)


def backward_error(factors, signs, found):
    """How far the block cyclic pencil is from singular at the K-th root of each finite eigenvalue."""
    count, n, _ = factors.shape
    peaks = abs(factors).max(axis=(1, 2))
    peaks[peaks == 0] = 1
    finite, worst = ~(found.is_infinite | found.is_undefined), 0
    logs = found.log2_modulus[finite] - np.log2(peaks) @ signs
    for root in 2 ** (logs / count) * np.exp(1j * np.angle(found.alpha[finite]) / count):
        pencil = np.zeros((count, n, count, n), complex)
        for k, sign in enumerate(signs):
            ahead, own = (factors[k] / peaks[k], np.eye(n))[::sign]
            pencil[k, :, (k + 1) % count] += ahead
            pencil[k, :, k] -= root * own
        worst = max(worst, np.linalg.norm(pencil.reshape(count * n, -1), -2) / max(1, abs(root)))
    return worst / (n * EPS)


@fields
@pytest.mark.parametrize("signs", [[1], [1, -1], [-1, 1, 1], [-1, -1], [1, -1, -1, 1]])
@pytest.mark.parametrize("n", [0, 1, 5, 49, 140])
def test_eigenvalues_alone(field, signs, n):
    factors = draw(np.random.default_rng(n), field, len(signs), n, n)
    found = ss.periodic_eigvals(factors, signs)
    assert found.shape == (n,)
    if n:
        product = np.linalg.multi_dot([*map(np.linalg.matrix_power, factors, signs), np.eye(n)])
        assert_same_values(found, np.linalg.eigvals(product), 1e-7)


@pytest.mark.parametrize("signs", [[1], [1, -1], [1, 1, -1]])
def test_eigenvalues_alone_are_balanced(signs):
    rng = np.random.default_rng(0)
    factors, scales = draw(rng, float, len(signs), 6, 6), 2.0 ** rng.integers(-60, 60, (len(signs), 6))
    pairs = [(scales[k], scales[(k + 1) % len(signs)])[::sign] for k, sign in enumerate(signs)]
    graded = [rows[:, None] * f / columns for f, (rows, columns) in zip(factors, pairs, strict=True)]
    assert_same_values(ss.periodic_eigvals(graded, signs), ss.periodic_schur(factors, signs).eigenvalues, 1e-10)


def test_scaled_eigenvalues_cannot_overflow():
    factors = rotate(np.random.default_rng(0), float, np.tile(np.diag([4.0, 0.5]), (2000, 1, 1)), [1] * 2000)
    assert np.allclose(np.sort(ss.periodic_eigvals(factors, scaled=True).log2_modulus), [-2000, 4000])


@fields
@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 7])
def test_every_pattern_of_signs(field, count):
    rng = np.random.default_rng(count)
    for signs in itertools.product([1, -1], repeat=count):
        diagonals = np.geomspace(0.7, 1.4, 11) ** np.c_[list(signs)] * rng.uniform(0.98, 1.02, (count, 11))
        factors, exact = with_diagonals(rng, field, diagonals, signs, 0.05)
        assert_same_values(eigenvalues(factors, signs).values, exact, 1e-12)


@fields
@pytest.mark.parametrize("isa", [0, 1, 2])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("n", [24, 49, 101])
def test_long_products_on_each_instruction_set(field, isa, threads, n):
    signs = np.array([1, -1, 1, -1, -1, -1, 1, 1, -1, 1, -1, 1, -1, 1])
    factors = np.eye(n) + draw(np.random.default_rng(n), field, len(signs), n, n) / (4 * n**0.5)
    product = np.linalg.multi_dot([*map(np.linalg.matrix_power, factors, signs)])
    with threadpoolctl.threadpool_limits(threads):
        found = eigenvalues(factors, signs, _native.tuning(crossover=16, team=16, isa=isa))
    assert_same_values(found.values, np.linalg.eigvals(product), 1e-11)


@pytest.mark.parametrize("product", [random_product, physical_product])
@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 300), marks=pytest.mark.slow)])
def test_hard_products_are_backward_stable(product, seeds):
    small = {seed: found for seed in seeds if (found := product(seed))[0][:, 0].size <= 80}
    assert len(small) > len(seeds) / 4
    for seed, (factors, signs) in small.items():
        assert backward_error(factors, signs, eigenvalues(factors, signs, _native.tuning())) < 20, seed


@fields
@pytest.mark.parametrize("signs", [[1] * 6, [1, -1] * 3])
@pytest.mark.parametrize("singular", range(6))
def test_one_singular_factor(field, signs, singular):
    rng = np.random.default_rng(singular)
    diagonals = rng.uniform(0.5, 1.5, (6, 60))
    diagonals[singular, 0] = 0
    factors, exact = with_diagonals(rng, field, diagonals, signs)
    found = ss.periodic_eigvals(factors, signs, scaled=True)
    special = found.is_zero if signs[singular] > 0 else found.is_infinite
    assert_same_values(found.values[~special], exact[1:], 1e-12)


def test_steps_of_a_heat_equation_keep_their_slowest_modes():
    n, count = 100, 12
    rates = np.linspace(20, 85, count)
    second_differences = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    modes = 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    found = ss.periodic_eigvals([np.eye(n) + rate * second_differences for rate in rates], [-1] * count)
    assert_same_values(found, 1 / np.prod(1 + np.outer(rates, modes), axis=0), 2e-13)
