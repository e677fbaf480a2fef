"""Plants in SI units, and their Riccati equations in hundreds of digits. It shares no code with the solver."""

import itertools
import warnings
from typing import NamedTuple

import ctrlsys
import exact
import models
import numpy as np
import scipy.linalg
import scipy.signal
import slycot
from flint import acb_mat, ctx
from oracles import draw

import starsylv as ss


class Plant(NamedTuple):
    """All are stacks. A plant that is not periodic has one matrix in each."""

    name: str
    a: np.ndarray
    b: np.ndarray
    q: np.ndarray
    r: np.ndarray
    e: np.ndarray | None = None
    s: np.ndarray | None = None
    discrete: bool = False


def plant(name, *matrices, discrete=False):
    return Plant(name, *(None if a is None else np.atleast_2d(a)[None] + 0.0 for a in matrices), discrete=discrete)


def solve(p, **options):
    if len(p.a) > 1:
        return ss.solve_periodic_are(p.a, p.b, p.q, p.r, p.s, **options)
    return (ss.solve_discrete_are if p.discrete else ss.solve_continuous_are)(*p[1:7], **options)


def exact_solution(p, gain):
    """By Kleinman's iteration from a gain, whose last closed loop must be stable. Returns X, the gain and the poles."""
    period, n, _ = p.b.shape
    field = exact.Arithmetic(any(np.iscomplexobj(a) for a in p[1:7]))
    ctx.prec = 500 + 8 * period
    given = (p.a, p.b, p.q, p.r, np.eye(n)[None] if p.e is None else p.e, 0 * p.b if p.s is None else p.s, gain)
    a, b, q, r, (e,), s, k = ([field.lift(matrix) for matrix in stack] for stack in given)
    eye, steps, before = field.lift(np.eye(n)), range(period), np.inf
    inverse, kron = e.solve(eye, algorithm="approx"), field.kron

    def h(m):
        return m.transpose().conjugate() if field.plain is complex else m.transpose()

    for _ in range(60):  # on Y = E^H X E
        loops = [(inverse * (a[j] - b[j] * k[j])).mid() for j in steps]
        costs = [(q[j] + h(q[j]) + h(k[j]) * (r[j] + h(r[j])) * k[j]) / 2 - s[j] * k[j] - h(s[j] * k[j]) for j in steps]
        whole, total = eye, 0 * eye
        for j in steps:
            whole, total = (loops[j] * whole).mid(), (total + h(whole) * costs[j] * whole).mid()
        operator = kron(eye, eye) - kron(h(whole), whole) if p.discrete else -kron(h(whole), eye) - kron(eye, whole)
        y = [field.matrix(n, n, operator.mid().solve(field.column(total), algorithm="approx").entries())]
        for j in reversed(steps[1:]):
            y.insert(1, (h(loops[j]) * y[min(1, len(y) - 1)] * loops[j] + costs[j]).mid())
        x = [(h(inverse) * m * inverse).mid() for m in y]
        for j in steps:
            half = h(b[j]) * x[(j + 1) % period]
            weight = (r[j] + h(r[j])) / 2 + (half * b[j] if p.discrete else 0 * r[j])
            k[j] = weight.mid().solve((half * (a[j] if p.discrete else e) + h(s[j])).mid(), algorithm="approx")
        found = np.array([field.lower(m) for m in x])
        if np.array_equal(found, before):
            break
        before = found
    poles = np.array([complex(value.mid()) for value in acb_mat(whole).eig(algorithm="approx")])
    assert (abs(poles) < 1 if p.discrete else poles.real < 0).all(), "the gain does not stabilize"
    return found, np.array([field.lower(m) for m in k]), poles


def physical():
    """The name, A, B, Q and a period of sampling."""
    for n, gain in ((2, 1.0), (4, 1e3), (6, 1e-2), (9, 1.0)):
        yield f"{n} integrators", gain * np.eye(n, k=1), np.eye(n)[:, -1:], np.diag(np.eye(n)[0]), 0.1 / gain
    for name, order, cutoff in (("butter", 4, 2e3 * np.pi), ("bessel", 6, 1e4), ("butter", 8, 0.01)):
        numerator, denominator = getattr(scipy.signal, name)(order, cutoff, analog=True)
        a, b, c = scipy.linalg.companion(denominator), np.eye(order, 1), numerator * np.eye(order)[-1:]
        yield f"{name}({order}, {cutoff:.3g})", a, b, c.T @ c, 0.3 / cutoff
    for damping in (1e-3, 1e-7):
        a = models.modal([1e2, 3e3, 1e5], damping)
        yield f"modes, damping {damping}", a, np.tile([[0.0], [1.0]], (3, 1)), np.diag([1.0, 0] * 3), 1e-5
    w = 1.13e-3
    a = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * w * w, 0, 0, 2 * w], [0, 0, -2 * w, 0]])
    yield "rendezvous", a, np.eye(4)[:, 2:] / 500, np.diag([1e-6, 1e-6, 1, 1]), 10.0
    yield "rendezvous, one thruster", a, np.eye(4)[:, 3:] / 4e5, np.eye(4), 60.0
    a = np.array([[0, 1, 0], [4e5, 0, 60], [0, -3e3, -250]])
    yield "magnetic bearing", a, np.array([[0], [0], [50]]), np.diag([1e12, 0, 1]), 1e-4
    yield "weak input", np.array([[1, 1], [0, -2]]), np.array([[0], [1e-7]]), np.eye(2), 0.1
    a, e = models.beam(2, 1e-6)
    yield "beam", np.linalg.solve(e, a), np.linalg.solve(e, np.eye(8)[:, -2:-1]), np.diag([1.0] * 4 + [0] * 4), 1e-4


def in_si_units(discrete):
    for (name, a, b, q, step), weight in itertools.product(physical(), (1e-9, 1.0, 1e7)):
        pair = scipy.signal.cont2discrete((a, b, q, 0), step)[:2] if discrete else (a, b)
        yield plant(f"{name}, R = {weight}", *pair, q, weight * np.eye(b.shape[1]), discrete=discrete)


def descriptors():
    pencils = [("beam", models.beam(2, 1e-6)), ("ladder", models.ladder(3, 1e-3, 1e-9, 10))]
    for (name, (a, e)), weight, discrete in itertools.product(pencils, (1e-6, 1e3), (False, True)):
        b, step = np.eye(len(a))[:, -2:-1], 1 / abs(scipy.linalg.eigvals(a, e)).max()
        data = (e + step * a / 2, step * b, e, weight, e - step * a / 2) if discrete else (a, b, e, weight, e)
        yield plant(f"{name} with E, R = {weight}", *data, discrete=discrete)


def collections():
    """CAREX and DAREX up to order 12, but for CAREX 2.5, which leaves a pole on the boundary."""
    for discrete, counts in ((False, (6, 9, 2, 3)), (True, (13, 5, 0, 1))):
        for number in [(group + 1, k + 1) for group, count in enumerate(counts) for k in range(count)]:
            given = "D", np.array(number, np.int32), np.zeros(7 - 3 * discrete), np.zeros(4 - discrete, np.int32)
            try:
                if discrete:
                    _, n, m, _, a, b, _, q, r, s, _, info = ctrlsys.bb02ad(
                        *given, np.array([1, 1, 1, 0, 1, 1, 1], bool)
                    )
                else:
                    _, n, m, _, a, b, _, r, q, _, info = ctrlsys.bb01ad(*given, np.array([0, 1, 1, 1, 1, 1], bool))
            except (ValueError, RuntimeError):
                continue
            if info or not 0 < n <= 12 or not b[:n, :m].any() or (number, discrete) == ((2, 5), False):
                continue
            data = a[:n, :n], b[:n, :m], _square(q, n), _square(r, m), None, s[:n, :m] if discrete and s.any() else None
            yield plant(f"{'DAREX' if discrete else 'CAREX'} {number}", *data, discrete=discrete)


def _square(a, n):
    return a[:n, :n] if a.ndim == 2 else a[: n * n].reshape(n, n)


def satellite(steps=30, is_late=False):
    """Attitude control by magnetic torquers over one polar orbit. With inputs that act a step late, A_k is singular."""
    w, inertia = 1.13e-3, np.array([25.0, 17, 27])
    sigma = (np.roll(inertia, -1) - np.roll(inertia, -2)) / inertia
    a = np.zeros((6, 6))
    a[:3, 3:] = np.eye(3)
    a[3:, :3] = np.diag([-4 * sigma[0], 3 * sigma[1], sigma[2]]) * w * w
    a[3, 5], a[5, 3] = w * (1 - sigma[0]), -w * (1 + sigma[2])
    sampled = []
    for angle in 2 * np.pi * np.arange(steps) / steps:
        field = 2.4e-5 * np.array([np.cos(angle), -0.1, 2 * np.sin(angle)])
        b = np.vstack([np.zeros((3, 3)), np.cross(np.eye(3), field).T / inertia[:, None]])
        sampled.append(scipy.signal.cont2discrete((a, b, np.eye(6), 0), 2 * np.pi / w / steps)[:2])
    a, b = (np.array(stack) for stack in zip(*sampled, strict=True))
    q = np.diag([1.0, 1, 1, 1e4, 1e4, 1e4, 0, 0, 0][: 6 + 3 * is_late])
    if is_late:
        a, b = np.pad(np.concatenate([a, b], 2), ((0, 0), (0, 3), (0, 0))), np.tile(np.eye(9)[:, 6:], (steps, 1, 1))
    return Plant(
        f"satellite, {steps} steps", a, b, np.tile(q, (steps, 1, 1)), np.tile(np.eye(3), (steps, 1, 1)), discrete=True
    )


def satellites():
    for steps, is_late, weight in itertools.product((12, 40), (False, True), (1e-9, 1.0, 1e7)):
        p = satellite(steps, is_late)
        yield p._replace(name=f"{p.name}, R = {weight}{', late' * is_late}", r=weight * p.r)


def random_plant(seed):
    """Sparse, in random units, and with any of a cross term, an E, a singular R, a period and complex data."""
    rng = np.random.default_rng(seed)
    n, m, field = int(rng.integers(1, 7)), int(rng.integers(1, 4)), complex if rng.random() < 0.2 else float
    discrete, m = seed % 3 > 0, min(m, n)
    period = int(rng.choice([2, 3, 9])) if seed % 3 == 2 else 1
    a = draw(rng, field, period, n, n) * (rng.random((period, n, n)) < 0.7) * 10 ** rng.uniform(-1, 0.5)
    b = draw(rng, field, period, n, m) * 10 ** rng.uniform(-4, 2)
    c = draw(rng, field, period, n + m, n + m) * np.repeat([1, 10 ** rng.uniform(-5, 4)], [n, m])
    if discrete and period == 1 and rng.random() < 0.2:
        c[:, :, -1] = 0
    e = np.eye(n) + draw(rng, field, 1, n, n) / 3 if period == 1 and rng.random() < 0.3 else None
    d, u = (np.array([models.units(rng, size) for _ in range(period)]) for size in (n, m))
    rows = (np.roll(d, -1, axis=0) if e is None else models.units(rng, n)[None])[:, :, None]
    c = c * np.concatenate([d, u], 1)[:, None]
    cost = c.conj().mT @ c
    s = cost[:, :n, n:] if rng.random() < 0.4 else None
    e = e if e is None else e * d[:, None] / rows
    return Plant(
        f"seed {seed}", a * d[:, None] / rows, b * u[:, None] / rows, cost[:, :n, :n], cost[:, n:, n:], e, s, discrete
    )


def by_scipy(p):
    one = [None if a is None else a[0] for a in p[1:7]]
    return (scipy.linalg.solve_discrete_are if p.discrete else scipy.linalg.solve_continuous_are)(*one)


def by_slicot(p):
    """SB02OD"""
    cross = {} if p.s is None else {"L": p.s[0].copy()}
    return slycot.sb02od(*p.b.shape[1:], *(a[0].copy() for a in p[1:5]), "D" if p.discrete else "C", **cross)[0]


def peer_errors(p, truth):
    """Infinite where a peer fails, and None where it cannot express the plant."""
    errors = []
    for peer, applies in ((by_scipy, True), (by_slicot, p.e is None and not np.iscomplexobj(p.a))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                errors.append(exact.relative_error(peer(p)[None], truth) if applies and len(p.a) == 1 else None)
            except (ValueError, slycot.exceptions.SlycotError):
                errors.append(np.inf)
    return errors


FAMILIES = {
    "plants in SI units, continuous": lambda: in_si_units(False),
    "the same, sampled": lambda: in_si_units(True),
    "beams and circuits with E": descriptors,
    "CAREX and DAREX": collections,
    "satellites, periodic": satellites,
}
