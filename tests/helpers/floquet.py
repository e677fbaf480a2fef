"""Seeded products of graded factors, held against their multipliers in thousands of digits.

python tests/helpers/floquet.py COUNT [FIRST]
"""

import sys
from collections import Counter

import numpy as np
import scipy.linalg
from flint import acb, acb_mat, arb, ctx
from oracles import EPS, draw, schur_ratios

import starsylv as ss


def near_identity(rng, field, n):
    return np.eye(n) + 0.05 * draw(rng, field, n, n)


def band(rng, field, n, below, above):
    return np.triu(np.tril(draw(rng, field, n, n), above), -below)


def arrow(rng, field, n):
    a = draw(rng, field, n, n)
    a[1:, 1:] *= np.eye(n - 1)
    return a


def sparse(rng, field, n):
    return draw(rng, field, n, n) * ((rng.random((n, n)) < 0.25) | np.eye(n, dtype=bool)[rng.permutation(n)])


def oscillators(rng, field, n):
    blocks = [[[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in rng.random(n)]
    return scipy.linalg.block_diag(*blocks)[:n, :n] + 1e-3 * band(rng, field, n, 1, 1)


SHAPES = {
    "dense": lambda rng, field, n: draw(rng, field, n, n),
    "near the identity": near_identity,
    "tridiagonal": lambda rng, field, n: band(rng, field, n, 1, 1),
    "diffusion step": lambda rng, field, n: np.eye(n) + 0.05 * band(rng, field, n, 1, 1),
    "Hessenberg": lambda rng, field, n: band(rng, field, n, 1, n),
    "bidiagonal": lambda rng, field, n: band(rng, field, n, *rng.permutation([0, 1])),
    "ring": lambda rng, field, n: np.diag(draw(rng, field, n)) + np.roll(np.eye(n), 1, axis=0),
    "arrow": arrow,
    "sparse": sparse,
    "oscillators": oscillators,
}


def graded_product(seed):
    """The name of its shape, its factors and their signs. No factor is singular."""
    rng, name = np.random.default_rng(seed), list(SHAPES)[seed % len(SHAPES)]
    field, n, count = rng.choice([float, float, complex]), rng.integers(2, 9), rng.choice([1, 2, 3, 4, 6, 12])
    signs = rng.choice([-1, 1], count, p=[(p := rng.choice([0, 0, 0.5, 1])), 1 - p])
    decades, sides, is_shuffled = rng.choice([6, 12, 20, 40]), rng.integers(3), rng.random() < 0.7
    steps = np.logspace(0, -decades, n)

    def scales(is_graded):
        return (rng.permutation(steps) if is_shuffled else steps) if is_graded else np.ones(n)

    factors = [scales(sides != 0)[:, None] * SHAPES[name](rng, field, n) * scales(sides != 1) for _ in signs]
    return name, np.array(factors), signs


def multipliers(factors, signs):
    """As numbers of flint, which cannot underflow."""
    ctx.prec = 400 + 600 * len(factors)
    product = acb_mat(np.eye(len(factors[0])).tolist())
    for factor, sign in zip(factors, signs, strict=True):
        product *= acb_mat(factor.tolist()) if sign > 0 else acb_mat(factor.tolist()).inv()
    return [value.mid() for value in product.mid().eig(algorithm="approx")]


def lifted(found):
    """The ScaledEigenvalues that are finite and not zero."""
    fields = zip(found.alpha, found.beta, found.exponent, strict=True)
    return [acb(complex(alpha)) * arb(2) ** int(power) for alpha, beta, power in fields if alpha and beta]


def errors(found, truth):
    """For each true multiplier, the relative distance of the nearest that was found."""
    return np.array([min((float(abs(value / true - 1).mid()) for value in found), default=1.0) for true in truth])


def sensitivities(factors, signs, truth):
    rng, step = np.random.default_rng(0), 2.0**-44
    moved = [multipliers(factors * (1 + step * rng.choice([-1, 1], factors.shape)), signs) for _ in range(3)]
    return np.max([errors(values, truth) for values in moved], axis=0) * EPS / step


def allowed_errors(sensitivity):
    return np.where(sensitivity < 5e-12, 1e-10, 1e4 * sensitivity)


def faults(factors, signs):
    truth, form, broken = multipliers(factors, signs), ss.periodic_schur(factors, signs), []
    for name, found in (
        ("eigvals", ss.periodic_eigvals(factors, signs, scaled=True)),
        ("schur", form.scaled_eigenvalues),
    ):
        wrong = errors(lifted(found), truth)
        if len(lifted(found)) < len(truth):
            broken.append(f"{name} has a zero or an infinity")
        elif wrong.max() > 1e-10 and (wrong > allowed_errors(sensitivities(factors, signs, truth))).any():
            broken.append(f"{name} lacks digits")
    if max(schur_ratios(factors, signs, form.T, form.Z)) >= 20:
        broken.append("the form is not backward stable")
    return broken


def main(count, first=0):
    broken = Counter()
    for seed in range(first, first + count):
        name, factors, signs = graded_product(seed)
        if found := faults(factors, signs):
            broken.update(found)
            print(seed, name, factors.shape, found, flush=True)
    print(f"{count} products; broken promises: {dict(broken)}")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
