"""Floquet multipliers of graded factors, against their values in thousands of digits."""

from functools import reduce

import floquet
import numpy as np
import pytest
from oracles import EPS, schur_ratios
from products import physical_product

import starsylv as ss


def sorted_multipliers(factors):
    return np.array(sorted(map(complex, floquet.multipliers(np.array(factors), [1] * len(factors))), key=abs))


def stiff_steps(seed):
    rng, decay = np.random.default_rng(seed), np.exp(-0.04 * np.arange(1, 7) ** 4)
    decay = rng.permutation(decay) if seed % 2 else decay
    return [decay[:, None] * (np.eye(6) + 0.05 * rng.standard_normal((6, 6))) for _ in range(1 + seed % 5)]


@pytest.mark.parametrize("factors", [[np.array([[1, 1], [1e-20, 2e-20]])] * 2, *map(stiff_steps, range(10))])
def test_tiny_floquet_multipliers_get_ten_digits(factors):
    form = ss.periodic_schur(factors)
    for found in (ss.periodic_eigvals(factors, scaled=True), form.scaled_eigenvalues):
        assert not found.is_zero.any()
        assert np.allclose(sorted(found.values, key=abs), sorted_multipliers(factors), rtol=1e-10, atol=0)
    assert abs(form.Z.swapaxes(1, 2) @ form.Z - np.eye(len(factors[0]))).max() < 100 * EPS


@pytest.mark.parametrize("seed", range(40))
def test_multipliers_do_not_depend_on_the_units_of_any_step(seed):
    rng, n, count = np.random.default_rng(seed), 5, 1 + seed % 4
    plain, signs = rng.standard_normal((count, n, n)), rng.choice([1, -1], count)
    plain = np.triu(np.tril(plain, 1), -1) if seed % 3 == 0 else plain
    plain = plain * np.exp(1j * rng.random(plain.shape)) if seed % 5 == 0 else plain
    units = 2.0 ** rng.integers(-40, 41, (count, n))
    sides = [(k, (k + 1) % count)[::sign] for k, sign in enumerate(signs)]
    factors = np.array([f * units[i][:, None] / units[j] for f, (i, j) in zip(plain, sides, strict=True)])
    truth = np.linalg.eigvals(reduce(np.matmul, map(np.linalg.matrix_power, plain, signs)))
    form = ss.periodic_schur(factors, signs)
    for found in (ss.periodic_eigvals(factors, signs), form.eigenvalues):
        assert abs(found / truth[:, None] - 1).min(axis=1).max() < 1e-8
    for f, t, (i, j) in zip(factors, form.T, sides, strict=True):
        assert np.linalg.norm(f @ form.Z[j] - form.Z[i] @ t) <= 20 * n * EPS * np.linalg.norm(f)
        assert abs(form.Z[i].conj().T @ form.Z[i] - np.eye(n)).max() < 20 * n * EPS


def test_a_grading_that_no_row_or_column_shows():
    arrow = np.array([[1, 1, 1], [1, 3e-20, 1e-20], [1, -1e-20, 2e-20]])
    for found in (ss.periodic_eigvals([arrow]), ss.periodic_schur([arrow]).eigenvalues):
        assert min(found, key=abs) == pytest.approx(sorted_multipliers([arrow])[0], rel=1e-10, abs=0)


def test_a_zero_row_still_gives_a_zero_multiplier():
    factors = stiff_steps(3)
    factors[1][2] = 0
    assert ss.periodic_eigvals(factors, scaled=True).is_zero.sum() == 1
    assert ss.periodic_schur(factors).scaled_eigenvalues.is_zero.sum() == 1


# Cycles on which ordinary shifts stall, a product that is mild once it is balanced, multipliers that hang on an entry
# which deflation drops, and errors that the same sweeps would repeat.
@pytest.mark.parametrize("seeds", [range(60), range(60, 120), (38, 196), [423], (3958, 4388, 4505), (4649, 16993)])
def test_banded_and_sparse_factors_graded_in_any_order(seeds):
    found = {seed: floquet.faults(*floquet.graded_product(seed)[1:]) for seed in seeds}
    assert {seed: faults for seed, faults in found.items() if faults} == {}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(10))
def test_a_zero_row_among_banded_factors_costs_no_other_multiplier(seed, sign):
    rng, steps = np.random.default_rng(seed), np.logspace(0, -20, 5)
    factors = np.array([rng.permutation(steps)[:, None] * floquet.band(rng, float, 5, 1, 1) for _ in range(4)])
    factors[seed % 4, seed % 5] = 0
    truth, signs = sorted_multipliers(factors[::sign])[1:] ** sign, [sign] * 4
    form = ss.periodic_schur(factors, signs)
    for found in (ss.periodic_eigvals(factors, signs, scaled=True), form.scaled_eigenvalues):
        assert (found.is_zero.sum(), found.is_infinite.sum()) == (1, 0)[::sign]
        assert floquet.errors(floquet.lifted(found), truth).max() < 1e-10
    assert max(schur_ratios(factors, signs, form.T, form.Z)) < 20


@pytest.mark.parametrize("seed", range(18))
def test_beams_circuits_and_companion_forms(seed):
    assert floquet.faults(*physical_product(seed)) == []


def leslie_steps(n):
    steps = np.array([np.eye(n, k=-1)] * 4)
    steps[:, 0] = np.outer(1 + 0.3 * np.sin(np.pi * np.arange(4) / 2), np.exp(-((np.arange(1, n + 1) - 5) ** 2) / 4.5))
    return steps


def test_doubt_that_is_too_costly_to_resolve_is_a_warning():
    steps = leslie_steps(48)
    for solver in (ss.periodic_schur, ss.periodic_eigvals):
        with pytest.warns(ss.LinAlgWarning, match=r"\d+ of the 48 multipliers, with moduli from .* refine=True"):
            solver(steps)
    plain = ss.periodic_schur(steps, check=False)
    assert max(schur_ratios(steps, [1] * 4, plain.T, plain.Z)) < 20


@pytest.mark.slow
def test_refine_repairs_whatever_it_costs():
    steps, heard = leslie_steps(48), []
    found = ss.periodic_eigvals(steps, scaled=True, refine=True, progress=lambda *report: heard.append(report))
    assert floquet.errors(floquet.lifted(found), floquet.multipliers(steps, [1] * 4)).max() < 1e-10
    assert len(heard) > 10


def test_infinities_that_the_zeros_force_raise_no_doubt():
    n = 120  # too large for a repair, so that doubt would be a warning; and near to normal, so that none is due
    m = np.diag(np.linspace(0.2, 3, n)) + np.eye(n, k=1) + 0.9 * np.eye(n, k=-1)
    m[0] *= 1e-5
    assert ss.periodic_schur([m, np.diag(np.arange(n) % 2)], [1, -1]).scaled_eigenvalues.is_infinite.sum() == n // 2
