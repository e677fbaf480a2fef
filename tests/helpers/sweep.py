"""Seeded cases from many families outside the textbook, held to the promises of docs/accuracy.md.

As a program, `sweep.py COUNT [FIRST]` runs so many seeds of each kind, and prints those that break a promise.
"""

import sys
from collections import Counter

import exact
import numpy as np
import scipy.linalg
from models import Model, generalized, gramian, unimodular, units
from survey import examine, listen

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")


def second_difference(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def grcar(n):
    return sum(np.eye(n, k=k) for k in range(4)) - np.eye(n, k=-1)


def in_units(rng, a):
    d = units(rng, len(a))
    return d[:, None] * a / d


def laplacian(rng, n):
    weights = np.triu(rng.integers(1, 9, (n, n)) * (rng.random((n, n)) < 0.4), 1) + np.eye(n, k=1)
    weights += weights.T
    return np.diag(weights.sum(axis=1)) - weights


# Matrices of small integers, or of their quotients by powers of two, with two eigenvalues whose sum is 0.


def undamped(rng, n):
    m = max(1, n // 2)
    stiffness = laplacian(rng, m) + np.diag(rng.integers(1, 100, m))
    return np.block([[np.zeros((m, m)), np.eye(m)], [-stiffness, np.zeros((m, m))]])


def conservative(rng, n):
    skew = np.triu(rng.integers(-9, 10, (n, n)), 1)
    return (skew - skew.T) * rng.integers(1, 9, n).astype(float)


def diffusive(rng, n):
    d = units(rng, n)
    return -d[:, None] * laplacian(rng, n) * d


def nilpotent(rng, n):
    forth, back = unimodular(rng, n)
    return forth @ np.triu(rng.integers(-3, 4, (n, n)), 1) @ back


def hidden_integrator(rng, n):
    forth, back = unimodular(rng, n)
    return forth @ (np.triu(rng.integers(-3, 4, (n, n)), 1) - np.diag(rng.permutation(n))) @ back


# The same with the eigenvalue 1.


def stochastic(rng, n):
    return rng.multinomial(64, rng.dirichlet(np.ones(n) / 2), n) / 64


def unipotent(rng, n):
    return np.eye(n) + nilpotent(rng, n)


def cyclic(rng, n):
    forth, back = unimodular(rng, n)
    return forth @ np.eye(n)[rng.permutation(n)] @ back


def refuses(call):
    return listen(call)[1] == "singular"


def refuses_gramian(call):
    try:
        return refuses(call)
    except np.linalg.LinAlgError:  # it is called unstable
        return True


def typed_verdicts(equations):
    return {
        "solve": refuses(lambda: ss.solve(equations)),
        "refined": refuses(lambda: ss.solve(equations, refine=True)),
        "factor": refuses(lambda: ss.factor(equations)),
        "analyze": not ss.analyze(equations),
    }


def periodic_verdicts(coefficients, e, star=None):
    return {
        f"solve_periodic {star}": refuses(lambda: ss.solve_periodic(*coefficients, e, star)),
        f"factor_periodic {star}": refuses(lambda: ss.factor_periodic(*coefficients, star)),
        f"analyze_periodic {star}": not ss.analyze_periodic(*coefficients, star),
    }


def singular_case(seed):
    """The entry points that miss the verdict on an exactly singular system."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 10))
    families = undamped, conservative, diffusive, nilpotent, hidden_integrator, stochastic, unipotent, cyclic
    family = families[seed % len(families)]
    a = in_units(rng, family(rng, n))
    n = len(a)
    eye, b = np.eye(n), np.ones((n, 1))
    q = (eye, 0 * eye, b @ b.T)[rng.integers(3)]
    if family in families[:5]:
        found = {
            "lyapunov": refuses(lambda: ss.solve_continuous_lyapunov(a, q)),
            "batch": refuses(lambda: ss.solve_continuous_lyapunov([-eye, a], q)),
            "sylvester": refuses(lambda: ss.solve_sylvester(a, in_units(rng, a), q)),
            "gramian": refuses_gramian(lambda: ss.lyapunov_factor(a, b)),
        }
        forms = [
            a @ X + X @ a.T == q,
            a @ X + X.T @ a.T == q,
            a @ X + X.conj() @ a.T == q,
            a @ X + X.H @ a.T == q,
            [a @ X + Y @ a.T == q, Y - X == q],
            [a @ X + X @ a.T + Y == q, 2 * Y + Y.T == q],
            a @ X + X @ a.T + a @ X.T + X.T @ a.T == q,
        ]
    else:
        r = int(rng.choice([1, 2, 3, 7, 60]))
        scales = np.array([units(rng, n) for _ in range(r)])
        steps = np.roll(scales, -1, axis=0)[:, :, None] * a / scales[:, None]
        found = {
            "stein": refuses(lambda: ss.solve_discrete_lyapunov(a, q)),
            "batch": refuses(lambda: ss.solve_discrete_lyapunov([0 * eye, a], q)),
            "gramian": refuses_gramian(lambda: ss.lyapunov_factor(a, b, discrete=True)),
            "periodic gramian": refuses_gramian(lambda: ss.periodic_lyapunov_factor(steps, [b] * r)),
        }
        for star in (None, "T", "H", "conj"):
            found |= periodic_verdicts((steps, steps.swapaxes(1, 2), None, None), [q] * r, star)
        forms = [a @ X @ a.T - X == q, a @ X @ a.T - X.H == q, a @ X + X @ a.T - X - X.T == q]
    k = rng.integers(len(forms))
    found |= {f"{name} {k}": holds for name, holds in typed_verdicts(forms[k]).items()}
    return family.__name__, [name for name, holds in found.items() if not holds]


# Models that are nonsingular, if often barely.


def graded_symmetric(rng, n):
    d = rng.permutation(np.logspace(0, -rng.uniform(2, 26), n))
    return -d[:, None] * (second_difference(n) if rng.integers(2) else laplacian(rng, n) + np.eye(n)) * d


def compartments(rng, n):
    flows = 10 ** rng.uniform(-9, 3, (n, n)) * (rng.random((n, n)) < 0.3) * (1 - np.eye(n))
    return flows - np.diag(flows.sum(axis=0) + 10 ** rng.uniform(-9, 0, n))


def convection(rng, n):
    return -second_difference(n) - 10 ** rng.uniform(-1, 3) * (np.eye(n, k=1) - np.eye(n, k=-1) * rng.integers(2))


def cascade(rng, n):
    return np.diag(10 ** rng.uniform(-2, 4, n - 1), 1) - np.diag(rng.choice(10 ** rng.uniform(-3, 1, 2), n))


def barely_damped(rng, n):
    a = undamped(rng, n)
    a[-1, -1] = -(10 ** rng.uniform(-11, 0))
    return a


def power_grid(rng, n):
    m = max(2, n // 2)
    inertia, links = 10 ** rng.uniform(-4, 3, (m, 1)), laplacian(rng, m) + 10 ** rng.uniform(-7, 0) * np.eye(m)
    return np.block([[np.zeros((m, m)), 314 * np.eye(m)], [-links / inertia, -np.diag(rng.random(m)) / inertia]])


def frank(rng, n):
    ranks = np.arange(n, 0, -1.0)
    return -np.triu(np.minimum.outer(ranks, ranks), -1) * 10 ** rng.uniform(-3, 3)


def cauchy(rng, n):
    nodes = np.sort(10 ** rng.uniform(-3, 3, n))
    return -1 / np.add.outer(nodes, nodes)


def spin_chain(rng, n):
    hopping = np.diag(10 ** rng.uniform(-3, 6, n - 1), 1)
    return 1j * (hopping + hopping.T + np.diag(1e6 * rng.random(n))) - np.diag(10 ** rng.uniform(-6, 0, n))


def leslie(rng, n):
    a = np.diag(10 ** rng.uniform(-5, 0, n - 1), -1)
    a[0] = 10 ** rng.uniform(-1, 6, n)
    return a / abs(np.linalg.eigvals(a)).max() * (1 - 10 ** rng.uniform(-9, -1))


def seasonal(rng, n):
    near = 1 - 10 ** rng.uniform(-7, -1)
    return scipy.linalg.companion(np.convolve([1, -near], [1, *[0] * (n - 2), -rng.choice([near, 0.5])]))


def leaky_chain(rng, n):
    return stochastic(rng, n) * (1 - 10 ** rng.uniform(-12, -1, n))


CONTINUOUS = graded_symmetric, compartments, convection, cascade, barely_damped, power_grid, frank, cauchy, spin_chain
DISCRETE = leslie, seasonal, leaky_chain


def sparse_period(rng, n):
    r, n = int(rng.choice([1, 2, 5, 60])), min(n, 4)
    stacks = rng.standard_normal((5, r, n, n)) * 10 ** rng.uniform(-1, 1, (5, r, n, n))
    stacks[:4] *= (rng.random((4, r, n, n)) < 0.5) | np.eye(n, dtype=bool)
    return Model("sparse_period", tuple(stacks[:4]), stacks[4], rng.choice([None, "T"]))


def descriptor(rng, n):
    mass = np.diag(10 ** rng.uniform(-12, 0, n))
    return generalized("descriptor", compartments(rng, n), mass, -np.ones((n, n)))


def unequal_sides(rng, n):
    a, b = (CONTINUOUS[k](rng, size) for k, size in zip(rng.integers(8, size=2), (n, 3), strict=True))
    return Model("unequal_sides", (a[None], None, None, -b[None]), rng.standard_normal((1, len(a), len(b))))


def regular_model(seed):
    rng = np.random.default_rng(seed)
    families = (*CONTINUOUS, *DISCRETE, sparse_period, descriptor, unequal_sides)
    family = families[seed % len(families)]
    a = family(rng, int(rng.integers(3, 9)))
    if isinstance(a, Model):
        return a
    a = in_units(rng, a) if rng.integers(2) else a
    b = (np.eye(len(a)), np.ones((len(a), 1)), np.eye(len(a), 1))[rng.integers(3)]
    return gramian(family.__name__, a, b, family in DISCRETE)


def gramian_factor_faults(model, sensitivity):
    """For a stable model with the right-hand side -I."""
    truth, _ = exact.solve_periodic(model.coefficients, model.e, None, model.tied)
    try:
        factor, verdict, _ = listen(lambda: ss.lyapunov_factor(model.a, np.eye(len(model.a)), discrete=model.discrete))
    except np.linalg.LinAlgError:
        verdict = "singular"
    if verdict == "singular":
        is_stable = (truth[0].diagonal().real > 0).all()
        return ["a stable model is refused"] * bool(is_stable and sensitivity < 1e-5)
    error = exact.relative_error((factor @ factor.conj().T)[None], truth)
    return ["the factor is silently wrong"] * bool(verdict == "silent" and error > 1e-4)


def regular_case(seed):
    model = regular_model(seed)
    outcome = examine(model)
    faults = outcome.faults
    if model.a is not None and np.array_equal(model.e[0], -np.eye(len(model.a))):
        faults += gramian_factor_faults(model, outcome.sensitivity)
    return outcome[:6], faults


def main(count, first=0):
    broken = Counter()
    for seed in range(first, first + count):
        for case in (singular_case, regular_case):
            name, faults = case(seed)
            broken.update(faults)
            if faults:
                print(case.__name__, seed, name, faults, flush=True)
    print(f"{2 * count} cases; broken promises: {dict(broken)}")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
