import itertools

import numpy as np
import pytest
from oracles import assert_schur_form, draw
from products import random_product

import starsylv as ss


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("signs", [[1], [-1, -1], [1, 1, 1], [-1, 1, -1, 1, 1]])
@pytest.mark.parametrize("seed", range(5))
def test_selected_eigenvalues_come_first_in_order(field, signs, seed):
    factors = draw(np.random.default_rng(seed), field, len(signs), 14, 14)
    form = ss.periodic_schur(factors, signs)
    before, t = form.eigenvalues, form.T.copy()
    chosen = before.real < 0
    moved = form.reorder(lambda value: value.real < 0)
    assert_schur_form(factors, signs, moved.T, moved.Z)
    assert np.allclose(moved.eigenvalues, [*before[chosen], *before[~chosen]], rtol=1e-9, atol=0)
    assert np.array_equal(form.T, t)
    assert np.array_equal(form.reorder(chosen).T, moved.T)
    assert np.array_equal(form.reorder(np.flatnonzero(chosen)).T, moved.T)


def test_one_of_a_pair_selects_both():
    form = ss.periodic_schur([[[5.0, 1, 1], [0, 0, -1], [0, 1, 0]], np.eye(3)])
    assert np.allclose(form.reorder([False, False, True]).eigenvalues, [1j, -1j, 5])


def test_long_graded_product():
    factors = draw(np.random.default_rng(0), float, 1000, 6, 6)
    form = ss.periodic_schur(factors)
    logs = form.scaled_eigenvalues.log2_modulus
    moved = form.reorder([5])
    assert_schur_form(factors, [1] * 1000, moved.T, moved.Z)
    assert np.allclose(moved.scaled_eigenvalues.log2_modulus, np.roll(logs, 1), atol=1e-8)


def test_zero_infinite_and_equal_eigenvalues_move():
    factors = np.triu(np.ones((2, 4, 4)))
    factors[0, 2, 2] = factors[1, 3, 3] = 0
    moved = ss.periodic_schur(factors, [1, -1]).reorder([2, 3])
    assert_schur_form(factors, [1, -1], moved.T, moved.Z)
    assert np.allclose(moved.eigenvalues, [0, np.inf, 1, 1])
    assert np.allclose(ss.periodic_schur([np.eye(3)] * 2).reorder([2]).eigenvalues, 1)


def least_separation(form, select):
    """Over the pairs of blocks that must pass each other, the least singular value of their periodic Sylvester system,
    with each factor of norm 1. It is small if their eigenvalues are close or ill-conditioned."""
    count, n, _ = form.T.shape
    t = form.T / abs(form.T).max(axis=(1, 2), keepdims=True).clip(1e-300)
    starts = [0, *(1 + np.flatnonzero(~np.diagonal(t, -1, 1, 2).any(axis=0))), n]
    blocks = [slice(*ends) for ends in itertools.pairwise(starts)]
    least = np.inf
    for upper, lower in itertools.combinations(blocks, 2):
        if select[lower].any() and not select[upper].any():
            p, q = upper.stop - upper.start, lower.stop - lower.start
            system = np.zeros((count, p * q, count, p * q), t.dtype)
            for k, sign in enumerate(form.signs):
                rows, columns = (k, (k + 1) % count)[::sign]
                system[k, :, columns] += np.kron(t[k, upper, upper], np.eye(q))
                system[k, :, rows] -= np.kron(np.eye(p), t[k, lower, lower].T)
            least = min(least, np.linalg.norm(system.reshape(count * p * q, -1), -2))
    return least


def test_only_close_or_ill_conditioned_eigenvalues_are_refused():
    separations = {}
    for seed in range(1500):
        factors, signs = random_product(seed)
        select = np.random.default_rng(seed).random(factors.shape[1]) < 0.5
        form = ss.periodic_schur(factors, signs)
        try:
            moved = form.reorder(select)
        except np.linalg.LinAlgError as error:
            if "refused" not in str(error):
                raise
            separations[seed] = least_separation(form, select)
        else:
            assert_schur_form(factors, signs, moved.T, moved.Z)
    assert separations
    assert {seed: value for seed, value in separations.items() if value > 1e-12} == {}
