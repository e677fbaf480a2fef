"""Matrix products that are hard for a periodic QZ algorithm, and a seeded sweep over them.

python tests/helpers/products.py COUNT
"""

import sys

import numpy as np
import scipy.linalg
from models import beam, ladder
from oracles import draw, schur_ratios, unitary

from starsylv import _native

# The default path, and block sizes so small that tiny products reach every blocked routine.
PATHS = {
    "default": _native.tuning(),
    "unblocked": _native.tuning(crossover=127),
    "blocked": _native.tuning(crossover=3, panel=3, bulges=2, window=5, team=16, wide_work=1),
}


def with_zeros(rng, a):
    a[np.diag_indices(len(a))] *= rng.random(len(a)) < 0.7
    return a


KINDS = {
    "normal": lambda rng, field, n: draw(rng, field, n, n),
    "zero": lambda rng, field, n: np.zeros((n, n)),
    "identity": lambda rng, field, n: np.eye(n),
    "jordan": lambda rng, field, n: np.eye(n) + np.eye(n, k=-1),
    "nilpotent": lambda rng, field, n: np.eye(n, k=rng.choice([-1, 1])),
    "cyclic": lambda rng, field, n: np.roll(np.eye(n), 1, axis=0),
    "signed permutation": lambda rng, field, n: np.eye(n)[rng.permutation(n)] * rng.choice([-1, 1], n),
    "unitary": unitary,
    "clustered": lambda rng, field, n: np.diag(1 + 1e-15 * rng.integers(0, 5, n)) + np.triu(draw(rng, field, n, n), 1),
    "one large": lambda rng, field, n: np.diag([1.0] + [2.0**-52] * (n - 1)),
    "graded": lambda rng, field, n: np.diag(rng.permutation(np.logspace(0, -rng.integers(1, 20), n))),
    "graded rows": lambda rng, field, n: np.logspace(0, -12, n)[:: rng.choice([-1, 1]), None] * draw(rng, field, n, n),
    "singular triangle": lambda rng, field, n: with_zeros(rng, np.triu(draw(rng, field, n, n))),
    "hessenberg": lambda rng, field, n: np.triu(draw(rng, field, n, n), -1),
    "low rank": lambda rng, field, n: draw(rng, field, n, n // 2) @ draw(rng, field, n // 2, n),
    "small integers": lambda rng, field, n: rng.integers(-1, 2, (n, n)) * 1.0,
    "sparse": lambda rng, field, n: draw(rng, field, n, n) * (rng.random((n, n)) < 0.25),
}


def rotate(rng, field, factors, signs):
    z = [unitary(rng, field, len(factors[0])) for _ in factors]
    pairs = [(z[k], z[(k + 1) % len(z)])[::sign] for k, sign in enumerate(signs)]
    return np.array([left @ f @ right.conj().T for f, (left, right) in zip(factors, pairs, strict=True)])


def random_product(seed):
    rng = np.random.default_rng(seed)
    field = (float, complex)[seed % 2]
    n, count = rng.integers(1, 13), rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 13, 40])
    signs = rng.choice([-1, 1], count, p=[(p := rng.choice([0, 0.5, 0.5, 1])), 1 - p])
    kinds = rng.choice(list(KINDS), rng.integers(1, 4))
    factors = np.array([KINDS[rng.choice(kinds)](rng, field, n) for _ in signs], dtype=field)
    if rng.random() < 0.2:
        factors[1:] = factors[-1]
    if rng.random() < 0.4:
        factors = rotate(rng, field, factors, signs)
    if rng.random() < 0.2:
        factors *= 10.0 ** rng.choice([-280, 0, 280], (count, 1, 1))
    return factors, signs


def physical_product(seed):
    """A beam, a circuit or a companion form in SI units: as a pencil, or as a product of a few of them."""
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 13), rng.choice([1, 1, 2, 3])

    def pencil():
        if seed % 3 == 0:
            return beam(size, 10 ** rng.uniform(-8, -3))
        if seed % 3 == 1:
            return ladder(size, *10 ** rng.uniform([-9, -12, -2], [-3, -6, 2]))
        poles = -(10 ** rng.uniform(-2, 4)) * rng.uniform(0.1, 1, size + 1)
        return scipy.linalg.companion(np.poly(poles)), np.eye(size + 1)

    factors = np.array([factor for _ in range(count) for factor in pencil()], (float, float, complex)[seed // 3 % 3])
    return (factors.mT if rng.random() < 0.5 else factors), rng.choice([-1, 1]) * np.tile([1, -1], count)


def decompose(factors, signs, blocks):
    return _native.decompose(factors, np.asarray(signs, np.intc), blocks=blocks)


def sweep(seeds):
    """The failures, and the largest residual and orthogonality ratios."""
    failures, worst = [], np.zeros(2)
    for seed in seeds:
        factors, signs = random_product(seed)
        for path in ("default", "blocked"):
            try:
                ratios = schur_ratios(factors, signs, *decompose(factors, signs, PATHS[path]))
            except (np.linalg.LinAlgError, AssertionError) as error:
                failures.append((seed, path, repr(error)))
                continue
            worst = np.maximum(worst, ratios)
            if not all(ratio < 20 for ratio in ratios):
                failures.append((seed, path, ratios))
    return failures, worst


if __name__ == "__main__":
    failures, worst = sweep(range(int(sys.argv[1])))
    print(*failures[:20], sep="\n")
    print(f"{len(failures)} failures; largest residual {worst[0]:.1f} n ulp, orthogonality {worst[1]:.1f} n ulp")
    sys.exit(bool(failures))
