"""Eigenvectors of a periodic Schur form, and the words that select them."""

import numpy as np
import pytest
import scipy.linalg
from oracles import EPS, assert_same_values, draw
from products import random_product

import starsylv as ss

fields = pytest.mark.parametrize("field", [float, complex])


def assert_eigenvectors(factors, signs, v):
    assert np.allclose(np.linalg.norm(v, axis=1), 1, rtol=1e-13)
    for k, (factor, sign) in enumerate(zip(factors, signs, strict=True)):
        target, source = (v[k], v[(k + 1) % len(v)])[::sign]
        image = factor / (abs(factor).max() or 1) @ source
        assert abs(image - target * (target.conj() * image).sum(axis=0)).max() < 200 * len(factor) * EPS


@fields
@pytest.mark.parametrize("signs", [[1], [-1], [1, -1], [-1, 1, 1], [-1, -1, -1]])
@pytest.mark.parametrize("n", [1, 2, 9, 70])
def test_vectors_belong_to_their_eigenvalues(field, signs, n):
    factors = draw(np.random.default_rng(n), field, len(signs), n, n)
    form = ss.periodic_schur(factors, signs)
    v = form.eigenvectors()
    assert v.shape == (len(signs), n, n)
    assert_eigenvectors(factors, signs, v)
    product = np.linalg.multi_dot([*map(np.linalg.matrix_power, factors, signs), np.eye(n)])
    assert abs(product @ v[0] - v[0] * form.eigenvalues).max() < 1e-9 * abs(product).max()
    assert np.allclose(form.eigenvectors([n - 1]), v[:, :, -1:])
    assert np.allclose(form.eigenvectors("iuc"), v[:, :, abs(form.eigenvalues) < 1])


def test_singular_and_defective_products():
    for seed in [*range(400), 1020, 1098, 1138, 1718, 2028]:
        factors, signs = random_product(seed)
        assert_eigenvectors(factors, signs, ss.periodic_schur(factors, signs).eigenvectors())


@fields
def test_thousands_of_factors_keep_the_vectors_of_small_multipliers(field):
    rng, count = np.random.default_rng(0), 4000
    bases = np.eye(4) + 0.1 * draw(rng, field, count, 4, 4)
    factors = bases * [30, 1, 0.2, 1e-3] @ np.linalg.inv(np.roll(bases, -1, axis=0))
    form = ss.periodic_schur(factors)
    v = form.eigenvectors()[:, :, np.argsort(-form.scaled_eigenvalues.log2_modulus)]
    cosines = abs((v.conj() * bases).sum(axis=1)) / np.linalg.norm(bases, axis=1)
    assert abs(cosines - 1).max() < 1e-12


@fields
@pytest.mark.parametrize("word", ["lhp", "rhp", "iuc", "ouc"])
def test_reorder_takes_the_words_of_scipy(field, word):
    a = draw(np.random.default_rng(0), field, 12, 12) / 2
    t, _, count = scipy.linalg.schur(a, output="complex", sort=word)
    assert 0 < count < 12
    assert_same_values(ss.periodic_schur([a]).reorder(word).eigenvalues[:count], np.diag(t)[:count], 1e-10)
    with pytest.raises(ValueError, match="lhp"):
        ss.periodic_schur([a]).reorder("stable")
