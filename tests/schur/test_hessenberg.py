"""The Hessenberg-triangular reduction, whose factors move between scaled and plain rotations."""

import numpy as np
import pytest
from oracles import EPS, adjoint, draw, unitary
from products import KINDS, rotate

from starsylv import _native

fields = pytest.mark.parametrize("field", [float, complex])


def assert_reduced(factors, signs, **blocks):
    factors, signs = np.array(factors), np.array(signs, np.intc)
    t, z = _native.decompose(
        factors, signs, hessenberg_only=True, blocks=_native.tuning(crossover=3, team=16, **blocks)
    )
    count, n, _ = t.shape
    assert not np.tril(t[0], -2).any()
    assert not np.tril(t[1:], -1).any()
    for k, sign in enumerate(signs):
        rows, columns = (z[k], z[(k + 1) % count])[::sign]
        defect = adjoint(rows) @ factors[k] @ columns - t[k]
        assert np.linalg.norm(defect) <= 10 * n**0.5 * EPS * np.linalg.norm(factors[k])
    assert abs(adjoint(z) @ z - np.eye(n)).max() < 10 * n**0.5 * EPS


@fields
@pytest.mark.parametrize("isa", [0, 1, 2])
@pytest.mark.parametrize("panel", [1, 5, 32])
def test_every_order_around_the_tiles(field, isa, panel):
    for n in range(4, 36):
        assert_reduced(draw(np.random.default_rng(n), field, 4, n, n), [1, -1, -1, 1], isa=isa, panel=panel)


@fields
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("decades", [3, 9, 12, 15, 30, 100])
def test_ill_conditioned_factors(field, sign, decades):
    rng, n = np.random.default_rng(decades), 50
    graded = np.logspace(0, -decades, n)
    kahan = (np.eye(n) - np.triu(np.ones((n, n)), 1) * decades / 30) * graded[:, None] ** 0.1
    for factor in (unitary(rng, field, n) * graded, graded[::-1, None] * np.triu(draw(rng, field, n, n)), kahan):
        assert_reduced([draw(rng, field, n, n), *[factor] * 6], [1, sign, sign, -sign, sign, sign, sign], panel=7)


@fields
@pytest.mark.parametrize("sign", [1, -1])
def test_tails_that_leave_the_range_along_the_product(field, sign):
    rng, n = np.random.default_rng(0), 30
    factors = np.triu(draw(rng, field, 150, n, n)) / n + np.diag(np.logspace(0, -3 * sign, n))
    factors[0] = draw(rng, field, n, n)
    assert_reduced(factors, [1] + [sign] * 149, panel=8)


@fields
@pytest.mark.parametrize("size", [0, 1e-12, 1e-17, 1e-50, 1e-65, 1e-200])
@pytest.mark.parametrize("column", [0, 3, 8, 20])
def test_a_column_that_nearly_ends_the_reduction(field, size, column):
    rng, n = np.random.default_rng(column), 40
    factors = np.triu(draw(rng, field, 3, n, n)) / n + np.eye(n)
    factors[0] = draw(rng, field, n, n)
    factors[0, column + 2 :, : column + 2] *= size
    assert_reduced(factors, [1, -1, 1], panel=8)
    factors[0, -1, :-1] *= size
    assert_reduced(factors, [1, -1, 1], panel=8)


@pytest.mark.parametrize("seed", range(60))
def test_mixtures_of_structured_factors(seed):
    rng = np.random.default_rng(seed)
    field, n, count = (float, complex)[seed % 2], rng.integers(10, 60), rng.integers(2, 9)
    signs = [1, *rng.choice([-1, 1], count - 1)]
    kinds = rng.choice(["normal", *rng.choice(list(KINDS), 2)], count)
    factors = np.array([KINDS[kind](rng, field, n) for kind in kinds], field)
    assert_reduced(rotate(rng, field, factors, signs) if seed % 3 else factors, signs, panel=rng.integers(1, 33))
