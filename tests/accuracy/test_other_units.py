"""Verdicts and answers do not depend on the units, nor on the form in which a system is written."""

import numpy as np
import other_units
import pytest
from oracles import EPS
from sweep import hidden_integrator, in_units, typed_verdicts

import starsylv as ss

X = ss.Unknown("X")


def moved(a, row_bits, column_bits):
    return np.ldexp(1.0, row_bits)[:, None] * np.array(a) * np.ldexp(1.0, column_bits)


def is_always_refused(equation):
    return all(typed_verdicts(equation).values())


@pytest.mark.parametrize("case", other_units.CASES)
def test_the_promises_hold_in_other_units(case):
    ran = {seed: faults for seed in range(40) if (faults := case(seed)) is not None}
    assert len(ran) >= 24
    assert {seed: faults for seed, faults in ran.items() if faults} == {}


HARD_SEEDS = {
    "sparse factors that balancing by norms leaves uneven": (other_units.periodic_faults, [1407, 2818]),
    "the same, too large for an LU in extra precision": (other_units.typed_faults, [898, 12256]),
    "factors that are dense but uneven": (other_units.periodic_faults, [6476, 10908]),
    "a radius that is only the solver's error": (other_units.periodic_faults, [3634]),
    "a large Kronecker matrix": (other_units.typed_faults, [116423, 116556, 119907]),
    "an unknown that only seems to vanish": (other_units.typed_faults, [103034, 106062]),
    "opinions that split a double eigenvalue alike": (other_units.singular_forms, [106126, 107848]),
    "refinement that stalls": (other_units.periodic_faults, [47766]),
}


@pytest.mark.parametrize("kind", HARD_SEEDS)
def test_rare_kinds_in_other_units(kind):
    case, seeds = HARD_SEEDS[kind]
    assert [case(seed) for seed in seeds] == [[]] * len(seeds)


@pytest.mark.parametrize(
    "a", [[[2, -(2.0**20)], [2.0**-20, 0]], [[-6, 128, 40960], [-9 / 32, -3, 1792], [-11 / 8192, 1 / 64, 9]]]
)
def test_two_opinions_do_not_round_a_vanishing_pivot_alike(a):
    """It has the eigenvalue 1."""
    a = np.array(a)
    assert is_always_refused(a @ X + X @ a.T - X - X.T == np.eye(len(a)))


def test_nor_in_a_single_coefficient():
    for seed in range(1500):
        rng = np.random.default_rng(seed)
        a = in_units(rng, hidden_integrator(rng, 2 + seed % 3))
        assert not ss.analyze(a @ X == np.ones((len(a), 1))), seed


def test_opinions_that_agree_loosely_by_chance_are_overruled():
    a = moved([[-8, 6, 6, -2], [4, -8, -5, 5], [-4, -1, 0, 6], [0, -6, -1, 1]], [21, 22, -10, -12], [6, -3, -8, -10])
    assert is_always_refused(a @ X == np.ones((4, 4)))


def test_two_opinions_do_not_drop_the_same_tiny_entry():
    singular = np.array([[46220, -35180, -15060], [-4242996, 3229524, 2062044], [3778485, -2875965, -1212]])
    c, bits = np.array([[-1624, 17, -148], [2413, -939, 0], [1988, -1315, 0]]), ([-10, 11, -12], [-33, -22, 31])
    assert is_always_refused(moved(singular + c, *bits) @ X - moved(c, *bits) @ X == np.ones((3, 3)))


def test_what_is_left_of_terms_that_cancel_is_not_balanced_into_a_system():
    """The equation is -c X (b - I) = E, and b has the eigenvalue 1."""
    rng = np.random.default_rng(0)
    for _ in range(300):
        a, c = rng.integers(-4, 5, (2, 2, 2)) + 1j * rng.integers(-4, 5, (2, 2, 2))
        b = np.eye(2) + np.outer(*rng.integers(-2, 3, (2, 2)))
        assert not ss.analyze((a + c) @ X - a @ X @ np.eye(2) - c @ X @ b == np.ones((2, 2)))


@pytest.mark.parametrize("bits", [0, 3, 60])
@pytest.mark.parametrize("imaginary", [0.0, 1j])
def test_residuals_have_extra_precision_beside_their_own_terms(bits, imaginary):
    """The norms of a row and a column bound their product closely, loosely, or not at all."""
    rng, n = np.random.default_rng(bits), 90
    a, b, x = rng.integers(1, 99, (3, n, n)) * rng.choice([-1, 1], (3, n, n)) + imaginary * rng.integers(
        9, size=(3, n, n)
    )
    rows, columns = 2.0 ** rng.integers(-bits, bits + 1, (2, n))
    found = ss.solve((a / rows) @ X @ (b / columns[:, None]) == a @ x @ b, refine=True)[X]
    assert abs(found / (rows[:, None] * x * columns) - 1).max() < 2 * EPS
