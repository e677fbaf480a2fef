"""Seeded Riccati equations that are exactly degenerate, against their maximal solutions in hundreds of digits.

As a program, `degenerate.py COUNT [FIRST]` runs so many seeds of each family, and prints those that break a promise.
"""

import re
import sys
import warnings
from collections import Counter

import exact
import numpy as np
import scipy.linalg
from flint import arb, ctx
from models import unimodular
from oracles import EPS
from plants import Plant, peer_errors, solve

import starsylv as ss


def maximal_solution(p):
    """The limit of the stabilizing solutions for the costs with t I added, by doubling. None if it is not finite."""
    period, n, m = p.b.shape
    field = exact.Arithmetic(any(np.iscomplexobj(a) for a in p[1:7]))
    ctx.prec = 2200
    eye, t = field.lift(np.eye(n)), arb(2) ** -500

    def h(a):
        return a.transpose().conjugate() if field.plain is complex else a.transpose()

    def inverse(a):
        return a.mid().solve(field.lift(np.eye(a.nrows())), algorithm="approx").mid()

    def compose(outer, inner):
        (a, g, q), (later_a, later_g, later_q) = outer, inner
        w = inverse(eye + g * later_q)
        both = later_a * w * a, later_g + later_a * w * g * h(later_a), q + h(a) * later_q * w * a
        return [part.mid() for part in both]

    of_e, steps = eye if p.e is None else inverse(field.lift(p.e[0])), []
    for k in range(period):
        a, b, s = (
            of_e * field.lift(p.a[k]),
            of_e * field.lift(p.b[k]),
            field.lift(0 * p.b[k] if p.s is None else p.s[k]),
        )
        of_r = inverse(field.lift(p.r[k]) + field.lift(np.eye(m)) * t)
        steps.append((a - b * of_r * h(s), b * of_r * h(b), field.lift(p.q[k]) + eye * t - s * of_r * h(s)))
    whole = steps[-1]
    for step in steps[-2::-1]:
        whole = compose(step, whole)
    if not p.discrete:
        (a, g, q), shift = whole, arb(3) / 7
        shifted = inverse(a - eye * shift)
        w = inverse(h(a - eye * shift) + q * shifted * g) * (2 * shift)
        whole = eye + h(w), shifted * g * w, w * q * shifted
    for _ in range(60):
        for _ in range(10):
            whole = compose(whole, whole)
        if not np.isfinite(power := abs(field.lower(whole[0])).max()) or power < 1e-200:
            break
    maps = [whole]
    for step in steps[:0:-1]:
        maps.insert(1, compose(step, maps[min(1, len(maps) - 1)]))
    x = np.array([field.lower(h(of_e) * q * of_e) for _, _, q in maps])
    if not (power < 1e-200 and abs(x).max() < 1e60):
        return None
    return x * (abs(x).max() > (1e-22 if p.q.any() else 1e-16))  # t leaves a trace of a solution that vanishes


def integers(rng, *shape, top=3):
    return rng.integers(-top, top + 1, shape).astype(float)


def special_block(rng, discrete):
    """Modes on the boundary, or barely inside or outside it, or well away."""
    one = float(discrete) * rng.choice([1, 1, -1])
    inward = -one or -1
    turn = np.array([[0.0, 1], [-1, discrete * rng.integers(2)]]) * (1 if discrete else rng.integers(1, 4))
    blocks = (
        [[one]],
        one * np.eye(2) + np.eye(2, k=1),
        one * np.eye(3) + np.eye(3, k=1),
        turn,
        np.kron(np.eye(2), turn) + np.eye(4, k=2),
        [[one + inward * 2.0 ** -rng.integers(10, 30)]],
        [[one + inward / 2]],
        [[one - inward]],
    )
    return np.array(blocks[rng.choice(len(blocks), p=np.array([4, 2, 1, 3, 1, 2, 1, 2]) / 16)])


def disguised(rng, name, a, b, c, d, discrete):
    """The plant with the cost |C x + D u|^2, in any of another basis, other units, a feedback, an E and a period. All
    of that is exact."""
    n, m = b.shape
    period = int(rng.choice([1, 1, 1, 2, 3])) if discrete else 1
    is_hidden, has_feedback, has_e, has_units, is_complex = rng.random(5) < [0.5, 0.2, 0.2, 0.4, 0.15]
    if has_feedback:
        feedback = integers(rng, m, n, top=1)
        a, c = a + b @ feedback, c + d @ feedback
    bases = []
    for _ in range(period):
        forth, back = unimodular(rng, n) if is_hidden else (np.eye(n),) * 2
        while abs(forth).max() > 12:
            forth, back = unimodular(rng, n)
        order = rng.permutation(n)
        scales = 2.0 ** rng.integers(-12, 13, n) if has_units else np.ones(n)
        scales = scales * 1j ** rng.integers(4, size=n) if is_complex else scales
        bases.append((scales[:, None] * forth[order], back[:, order] / scales))
    steps = []
    for (_, back), (forth, _) in zip(bases, bases[1:] + bases[:1], strict=True):
        seen = c @ back
        steps.append((forth @ a @ back, forth @ b, seen.conj().T @ seen, d.T @ d, seen.conj().T @ d))
    a, b, q, r, s = (np.array(stack) for stack in zip(*steps, strict=True))
    e = (np.eye(n) + np.triu(integers(rng, n, n, top=1), 1))[None] / scales if has_e and period == 1 else None
    return Plant(name, *((a, b) if e is None else (e @ a, e @ b)), q, r, e, s if s.any() else None, discrete)


def unseen_modes(seed):
    rng = np.random.default_rng(seed)
    discrete, n, m = bool(seed % 2), int(rng.integers(1, 4)), int(rng.integers(1, 3))
    unseen = scipy.linalg.block_diag(*(special_block(rng, discrete) for _ in range(rng.integers(1, 3))))
    a = scipy.linalg.block_diag(unseen, integers(rng, n, n) / 2)
    a[:-n, -n:] = integers(rng, len(unseen), n, top=1)
    c = np.vstack([np.pad(integers(rng, n, n), ((0, 0), (len(unseen), 0))), np.zeros((m, len(a)))])
    d = np.eye(n + m)[:, n:] * 2.0 ** rng.integers(-6, 5)
    return disguised(rng, f"unseen_modes {seed}", a, integers(rng, len(a), m), c, d, discrete)


def exact_measurements(seed):
    """The dual of a filter with few shocks, whose sensors have no noise or next to none."""
    rng = np.random.default_rng(seed)
    n, m, shocks = (int(size) for size in rng.integers(1, (7, 5, 5)))
    a = integers(rng, n, n, top=6) / 8 * (rng.random((n, n)) < 0.7)
    b = np.eye(n)[:, rng.integers(n, size=m)] if rng.integers(2) else integers(rng, n, m)
    noise = 2.0 ** -rng.integers(15, 60) * rng.integers(1, 3, m) * (seed % 3 > 0)
    c, d = np.pad(integers(rng, shocks, n), ((0, m), (0, 0))), np.pad(np.diag(noise), ((shocks, 0), (0, 0)))
    p = disguised(rng, f"exact_measurements {seed}", a, b, c, 0 * d, True)
    return p._replace(r=p.r + d.T @ d)


def zeros_on_the_circle(seed):
    """A moving average with a unit root, measured exactly."""
    rng = np.random.default_rng(seed)
    zeros = np.convolve(([1, -1], [1, 1], [1, 0, 1], [1, -1, 1])[seed % 4], [1, rng.choice([0, 0.5, -0.25, 2])])
    n = len(zeros)
    a = np.eye(n, k=-1)
    a[0] = integers(rng, n) / 4
    return disguised(rng, f"zeros_on_the_circle {seed}", a, np.eye(n, 1), zeros[None], np.zeros((1, 1)), True)


def cheap_control(seed):
    rng = np.random.default_rng(seed)
    n, m, outputs = (int(size) for size in rng.integers((2, 1, 1), (6, 3, 3)))
    c, price = integers(rng, outputs, n, top=9), 4.0 ** -rng.integers(10, 28)
    p = disguised(
        rng, f"cheap_control {seed}", integers(rng, n, n, top=5), integers(rng, n, m), c, np.zeros((outputs, m)), False
    )
    return p._replace(r=price * np.eye(m)[None])


FAMILIES = {
    "modes that the cost does not see": unseen_modes,
    "filters with exact measurements": exact_measurements,
    "zeros on the unit circle": zeros_on_the_circle,
    "cheap control": cheap_control,
}


def has_singular_weight(p, x):
    if not p.discrete or all(np.linalg.matrix_rank(r) == len(r) for r in p.r):
        return False
    for b, r, following in zip(p.b, p.r, np.roll(x, -1, axis=0), strict=True):
        terms = (abs(b).T @ abs(following) @ abs(b) + abs(r)).max()
        if np.linalg.matrix_rank(r + b.conj().T @ following @ b, 1e-14 * terms) < len(r):
            return True
    return False


def listen(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call(), " ".join(str(warning.message) for warning in caught)
        except ss.StabilityError as error:
            return error, str(error)


def distance(x, truth):
    return exact.relative_error(x, truth) if truth.any() else abs(x).max()


def sensitivity(p, truth):
    """To one random rounding of A and Q."""
    a, q = 1 + EPS * np.random.default_rng(0).choice([-1, 1], (2, *p.a.shape))
    moved = maximal_solution(p._replace(a=p.a * a, q=(p.q * q + (p.q * q).conj().mT) / 2))
    return np.inf if moved is None else distance(moved, truth)


def examine(p):
    """What is the case, the faults, and the errors of the three solvers if there is a solution."""
    truth = maximal_solution(p)
    (found, said), (plain, also_said) = listen(lambda: solve(p, full_output=True)), listen(lambda: solve(p))
    is_refused, is_singular = isinstance(found, Exception), truth is not None and has_singular_weight(p, truth)
    if is_refused != isinstance(plain, Exception):
        return "unclear", ["the options change the verdict"], None
    if truth is None:
        return "no solution", [] if is_refused else ["a solution where there is none"], None
    if is_singular:
        is_named = is_refused and found.cause in ("singular weight", "unreachable")
        return "singular weight", ["the singular weight is not named"] * (not is_named), None
    if is_refused and found.cause == "unreachable" and is_out_of_reach(p, found.eigenvalue):
        return "out of reach", [], None
    if is_refused:
        peers = peer_errors(p, truth)
        if found.cause == "undecided" and not peers[0] < 1e-4:  # a stated limit, where SciPy fails too
            return "beyond both", [], [np.inf, *peers]
        return "solvable", [f"refused: {found.cause}"], [np.inf, *peers]
    error, plain_error = distance(found.X, truth), distance(plain, truth)
    poles = abs(found.poles) - 1 if p.discrete else found.poles.real
    digits = int(re.search(r"about (\d+) digit", also_said + " about 4 digits")[1])
    promises = {
        "the bound is above the error": error <= max(found.forward_error, 1e-20),
        "four digits, or a true count": plain_error < 10.0**-digits or digits == 0,
        "no pole is outside": poles.max() <= 1e-15 * (p.discrete or abs(found.poles).max()),
        "a pole is on the boundary if that is said": "boundary" not in said or poles.max() > -1e-4,
        "no needless warning": "ill-conditioned" not in said + also_said or max(error, sensitivity(p, truth)) > 1e-9,
    }
    faults = [name for name, holds in promises.items() if not holds]
    return "solvable", faults, [plain_error, *peer_errors(p, truth)]


def is_out_of_reach(p, value):
    """Hautus's test on the lifted plant, for a mode on the boundary."""
    n = p.a.shape[1]
    a, b = np.eye(n), np.zeros((n, 0))
    of_e = np.eye(n) if p.e is None else np.linalg.inv(p.e[0])
    for step, inputs in zip(of_e @ p.a, of_e @ p.b, strict=True):
        a, b = step @ a, np.hstack([step @ b, inputs])
    a, (scales, _) = scipy.linalg.matrix_balance(a, permute=False, separate=True)
    pencil = np.hstack([a - value * np.eye(n), b / scales[:, None] / max(abs(b / scales[:, None]).max(), 1e-300)])
    return np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-7 * max(abs(pencil).max(), 1)


def main(count, first=0):
    broken, kinds = Counter(), Counter()
    for seed in range(first, first + count):
        for family in FAMILIES.values():
            kind, faults, errors = examine(p := family(seed))
            kinds[kind] += 1
            broken.update(faults)
            if faults:
                print(p.name, faults, errors, flush=True)
    print(f"{dict(kinds)}; broken promises: {dict(broken)}")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
