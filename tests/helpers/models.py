"""Ordinary models that are hard for a solver: badly scaled, sparse and far from normal. All are seeded."""

import itertools
import warnings
from typing import NamedTuple

import ctrlsys
import numpy as np
import scipy.linalg
import scipy.signal
from oracles import draw


class Model(NamedTuple):
    """A Gramian has `a` and `q`, for A X + X A^H = q or A X A^H - X = -q. Any other model is a periodic system."""

    name: str
    coefficients: tuple
    e: np.ndarray
    star: str | None = None
    tied: dict | None = None
    a: np.ndarray | None = None
    discrete: bool = False


def gramian(name, a, b, discrete=False):
    a, q = np.asarray(a) + 0.0, b @ b.conj().T
    q = (q + q.conj().T) / 2
    if discrete:
        return Model(name, (a[None], a.conj().T[None], None, None), -q[None], None, {1: 0}, a, True)
    return Model(name, (a[None], None, None, -a.conj().T[None]), -q[None], None, {3: 0}, a)


def generalized(name, a, e, q, discrete=False):
    if discrete:
        return Model(name, (a[None], a.T[None], e[None], e.T[None]), q[None], None, {1: 0, 3: 2})
    return Model(name, (a[None], e.T[None], e[None], -a.T[None]), q[None], None, {3: 0, 1: 2})


def unimodular(rng, n):
    """An integer matrix and its inverse."""
    forth, back = np.eye(n), np.eye(n)
    for _ in range(2 * n * (n > 1)):
        (i, j), factor = rng.choice(n, 2, replace=False), rng.integers(-2, 3)
        forth[i] += factor * forth[j]
        back[:, j] -= factor * back[:, i]
    return forth, back


def units(rng, n):
    """Powers of two, which change no digit."""
    bits = rng.choice([0, 5, 20, 40])
    return 2.0 ** rng.integers(-bits, bits + 1, n)


DESIGNS = {"butter": (), "cheby1": (1,), "cheby2": (40,), "ellip": (1, 40), "bessel": ()}


def filters(analog):
    cutoffs = (0.01, 1.0, 2e3 * np.pi) if analog else (0.02, 0.1, 0.4)
    bands = [(order, cutoff, "low") for order in (2, 4, 5, 8, 10) for cutoff in cutoffs]
    bands += [
        (6, cutoffs[0], "high"),
        (4, [cutoffs[1], 1.5 * cutoffs[1]], "bandpass"),
        (3, [cutoffs[2], 1.2 * cutoffs[2]], "bandstop"),
    ]
    for (name, ripples), (order, cutoff, kind) in itertools.product(DESIGNS.items(), bands):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.signal.BadCoefficients)
            a, b, c, _ = scipy.signal.tf2ss(*getattr(scipy.signal, name)(order, *ripples, cutoff, kind, analog=analog))
        yield gramian(f"{name}({order}, {cutoff}, {kind})", a, b, not analog)
        if order == 8:
            yield gramian(f"{name}({order}, {cutoff}, {kind}), observed", a.T, c.T, not analog)
    for name, quality in itertools.product(() if analog else ("iirnotch", "iirpeak"), (30, 1e5)):
        yield gramian(
            f"{name}(0.05, {quality})", *scipy.signal.tf2ss(*getattr(scipy.signal, name)(0.05, quality))[:2], True
        )
    if not analog:
        yield gramian("iircomb", *scipy.signal.tf2ss(*scipy.signal.iircomb(0.2, 300, fs=2))[:2], True)
        yield gramian("gammatone", *scipy.signal.tf2ss(*scipy.signal.gammatone(1000, "iir", fs=16000))[:2], True)


def companions():
    for order, root in itertools.product((3, 5, 8), (1 / 60, 1e-4, 3e3)):
        a = scipy.linalg.companion(np.poly([-root] * order))
        yield gramian(f"(s + {root:.3g})^{order}", a, np.eye(order, 1))
    for order, root in itertools.product((2, 3, 4, 6), (0.9, 0.99, 0.999)):
        a = scipy.linalg.companion(np.poly([root] * order))
        yield gramian(f"autoregression (z - {root})^{order}", a, np.eye(order, 1), True)
    rates = np.geomspace(1e-18, 1e3, 8)
    for chain in (rates, rates[::-1], np.random.default_rng(0).permutation(rates)):
        yield gramian("decay chain", np.diag(-chain) + np.diag(chain[:-1], -1), np.eye(8, 1))
    yield gramian("stiff diagonal", np.diag([-1e-8, -1e8]), np.ones((2, 1)))
    yield gramian("nilpotent", np.array([[0, 0], [1e6, 0]]), np.eye(2), True)


def slicot_examples():
    def call(routine, *arguments):
        return routine(
            *(
                np.array(x, np.int32 if isinstance(x[0], int) else float) if isinstance(x, list) else x
                for x in arguments
            )
        )

    for routine, discrete, counts in ((ctrlsys.bb01ad, False, (6, 9)), (ctrlsys.bb02ad, True, (13, 5))):
        for number in [(group, k + 1) for group in (1, 2) for k in range(counts[group - 1])]:
            flags = np.array([False, True, True, True, True, True, False][: 6 + discrete])
            try:
                _, n, m, _, a, b, *_, info = call(
                    routine, "D", list(number), [0.0] * (4 if discrete else 7), [0] * (4 - discrete), flags
                )
            except (ValueError, RuntimeError):
                continue
            if not info and 0 < n <= 12 and a[:n, :n].any() and b[:n, :m].any():
                values = np.linalg.eigvals(a := a[:n, :n])
                if discrete:  # many are unstable, or on the border
                    a = a / max(1.0, 1.001 * abs(values).max())
                else:
                    a = a - max(0.0, values.real.max() + 1e-3 * abs(values).max(), 1e-3 * (not values.any())) * np.eye(
                        n
                    )
                yield gramian(f"{'DAREX' if discrete else 'CAREX'} {number}", a, b[:n, :m], discrete)
    for routine, discrete in ((ctrlsys.bb03ad, False), (ctrlsys.bb04ad, True)):
        cases = [(1, [r, s], n) for r in (1.5, 3.0) for s in (1.5, 3.0) for n in (5, 10)]
        cases += [(2, [value, s], n) for value in (-0.2, -0.9) for s in (1.1, 1.5, 2.5) for n in (5, 10)]
        cases += [(3, [t, 0.0], 8) for t in (1.0, 10.0, 30.0)] + [(4, [t, 0.0], 3) for t in (1.5, 3.0, 10.0)]
        for example, parameters, size in cases:
            vec, n, _, e, a, y, *_ = call(routine, "N", [4, example], parameters, [size])
            name, a, y = (
                f"{'DTLEX' if discrete else 'CTLEX'} 4.{example} {parameters} {size}",
                a[:n, :n].T,
                (y + y.T)[:n, :n] / 2,
            )
            if vec[2]:
                yield generalized(name, a, e[:n, :n].T, y, discrete)
            else:
                yield gramian(name, a, np.eye(n), discrete)._replace(e=y[None])


def beam(elements, beta):
    """The pencil of a damped cantilever of Hermite elements, in SI units."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = 175 / h**3 * units * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = 0.785 * h / 420 * units * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    stiffness, mass = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        stiffness[i : i + 4, i : i + 4] += k
        mass[i : i + 4, i : i + 4] += m
    stiffness, mass, eye = stiffness[2:, 2:], mass[2:, 2:], np.eye(2 * elements)
    return np.block([[0 * eye, eye], [-stiffness, -mass - beta * stiffness]]), scipy.linalg.block_diag(eye, mass)


def ladder(sections, inductance, capacitance, resistance):
    """The pencil of an RLC ladder, in SI units."""
    a = np.eye(2 * sections, k=-1) - np.eye(2 * sections, k=1) - np.diag([resistance, 1e-6] * sections)
    return a, np.diag([inductance, capacitance] * sections)


def modal(frequencies, damping):
    return scipy.linalg.block_diag(*([[0, 1], [-w * w, -2 * damping * w]] for w in frequencies))


def mechanical():
    for w, damping in itertools.product((1e-3, 2e3 * np.pi, 1e7), (0.5, 1e-3, 1e-9)):
        yield gramian(f"oscillator {w:.3g}, {damping}", modal([w], damping), np.array([[0.0], [1.0]]))
    for damping in (0.01, 1e-5):
        yield gramian(f"modes {damping}", modal(np.geomspace(1e2, 1e5, 5), damping), np.tile([[0.0], [1.0]], (5, 1)))
    pencils = [(f"beam {count}, {beta}", beam(count, beta)) for count in (1, 2, 3) for beta in (2e-7, 5e-6)]
    pencils += [
        (f"ladder {count}, {values}", ladder(count, *values))
        for count in (2, 5)
        for values in ((1e-3, 1e-9, 10), (1e-9, 1e-12, 0.01), (10, 1e-12, 1e3))
    ]
    for name, (a, e) in pencils:
        b = np.eye(len(a))[:, -2:-1]
        yield generalized(f"{name}, as a pencil", a, e, -b @ b.T)
        yield gramian(name, np.linalg.solve(e, a), np.linalg.solve(e, b))
        yield gramian(
            f"{name}, sampled",
            scipy.linalg.expm(np.linalg.solve(e, a) / abs(scipy.linalg.eigvals(a, e)).max()),
            b,
            True,
        )


def graded():
    """T-systems whose equations and unknowns have their rows and columns in units far apart."""
    for seed, (r, n, decades) in enumerate(itertools.product((1, 2, 3), (2, 4, 6), (3, 8, 20, 40))):
        rng = np.random.default_rng(seed)
        a, b, c, d, e = draw(rng, (float, complex)[seed % 3 == 0], 5, r, n, n)
        rows, columns, left, right = 10 ** rng.uniform(-decades / 2, decades / 2, (4, r, n))
        if seed % 5 == 0:  # then only the coefficients are graded, each in its own way
            yield Model(
                f"graded coefficients, r={r}, n={n}, {decades} decades",
                (rows[:, :, None] * a, b * right[:, None], c * left[:, None], d),
                e,
                "T",
            )
            continue
        next_left, next_right = np.array([*left[1:], right[0]]), np.array([*right[1:], left[0]])
        coefficients = (
            rows[:, :, None] * a * left[:, None],
            right[:, :, None] * b * columns[:, None],
            rows[:, :, None] * c * next_left[:, None],
            next_right[:, :, None] * d * columns[:, None],
        )
        yield Model(
            f"graded, r={r}, n={n}, {decades} decades",
            coefficients,
            e * rows[:, :, None] * columns[:, None] if seed % 2 else e,
            "T",
        )


def long_periods():
    for seed, (r, n) in enumerate(
        [
            (2000, 1),
            (2000, 1),
            (500, 1),
            (30, 1),
            (400, 2),
            (200, 2),
            (40, 2),
            (400, 3),
            (400, 3),
            (100, 3),
            (25, 4),
            (60, 4),
        ]
    ):
        *coefficients, e = np.random.default_rng(seed).standard_normal((5, r, n, n))
        yield Model(f"dense, r={r}, n={n}, seed {seed}", tuple(coefficients), e, "T" if seed % 4 == 2 else None)
    for r in (20, 300):  # rotations keep the 2 x 2 blocks of a real Schur form, while the sizes wander
        rng = np.random.default_rng(r)
        angles, sizes = rng.uniform(0, 7, (4, r)), np.exp(2 * rng.standard_normal((4, r)))
        stacks = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]) * sizes
        yield Model(f"rotations, r={r}", tuple(stacks.transpose(2, 3, 0, 1)), rng.standard_normal((r, 2, 2)))


def random_dense():
    """These are mostly near the threshold from which a solution is refined."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n, r = rng.integers(2, 9), rng.integers(1, 4)
        a, b, c, d, e = draw(rng, (float, complex)[seed % 4 == 0], 5, r, n, n)
        u, s, vh = np.linalg.svd(a)
        a = (u * (s * np.geomspace(1, 10.0 ** -(seed % 8), n))[:, None]) @ vh
        yield Model(f"random, seed {seed}", (a, b, c * 10.0 ** -(seed % 7), d), e, (None, "T")[seed % 2])


FAMILIES = {
    "analog filters": lambda: filters(analog=True),
    "digital filters": lambda: filters(analog=False),
    "lags, autoregressions, decay chains": companions,
    "SLICOT's collections": slicot_examples,
    "beams, modes, circuits": mechanical,
    "graded T-systems": graded,
    "long dense periods": long_periods,
    "random, ill-conditioned": random_dense,
}
