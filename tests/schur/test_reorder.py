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


def test_a_swap_is_stable_or_refused():
    refused = 0
    for seed in range(1500):
        factors, signs = random_product(seed)
        select = np.random.default_rng(seed).random(factors.shape[1]) < 0.5
        form = ss.periodic_schur(factors, signs)
        try:
            moved = form.reorder(select)
        except np.linalg.LinAlgError as error:
            refused += "refused" in str(error)
            continue
        assert_schur_form(factors, signs, moved.T, moved.Z)
    assert 0 < refused < 500
