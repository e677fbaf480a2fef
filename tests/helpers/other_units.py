"""Seeded systems of every shape that are tame, or exactly singular, but for units of up to 2**40.

As a program, `other_units.py COUNT [FIRST]` runs so many seeds of each kind, and prints those that break a promise.
"""

import sys

import exact
import numpy as np
import scipy.linalg
import scipy.sparse
from models import units
from survey import listen
from sweep import refuses

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")


def band(n):
    return abs(np.subtract.outer(range(n), range(n))) < 2


def singular_forms(seed):
    """The forms in which a singular system of integers misses its verdict."""
    rng = np.random.default_rng(seed)
    n, top, density = int(rng.integers(2, 5)), int(rng.choice([2, 4, 10, 100, 3000])), rng.choice([1, 1, 0.7])
    imaginary = 1j if rng.random() < 0.25 else 0.0

    def integers(*shape):
        parts = rng.integers(-top, top + 1, (2, *shape))
        return (parts[0] + imaginary * parts[1]) * (rng.random(shape) < density)

    def moved(a):
        return rows[:, None] * a * columns

    def similar(a):
        return rows[:, None] * a / rows

    rows, columns, eye, q = units(rng, n), units(rng, n), np.eye(n), np.ones((n, n))
    (a, b, c, d), shift = integers(4, n, n), float(rng.integers(-top, top + 1))
    s, t = integers(2, n, n - 1) @ integers(2, n - 1, n)  # both are singular
    sparse = scipy.sparse.csr_array
    forms = {
        "leaf": moved(s) @ X == q,
        "right leaf": a @ X.T @ moved(s) == q,
        "sparse leaf": sparse(moved(s)) @ X == q,
        "difference": moved(s + a) @ X - moved(a) @ X == q,
        "collected": moved(s + a + c) @ X @ b - moved(a) @ X @ b - moved(c) @ X @ b == q,
        "shared out": (s + a + c) @ X - a @ X @ eye - c @ X @ (t + eye) == q,
        "Sylvester": similar(s + shift * eye) @ X + X @ (t - shift * eye) == q,
        "sparse Sylvester": sparse(similar(s + shift * eye)) @ X + X @ (t - shift * eye) == q,
        "pencils": moved(s + shift * c) @ X @ b - moved(c) @ X @ (t + shift * b) == q,
        "singular coefficients": moved(s) @ X @ b - moved(c) @ X @ t == q,
        "T": (s - b.T) @ X + X.T @ b == q,
        "H": (s - b.conj().T) @ X + X.H @ b == q,
        "three terms": moved(a @ s) @ X @ b + moved(c @ s) @ X @ d + moved(d @ s) @ X @ a == q,
        "pair": [moved(s + shift * c) @ X - Y @ (t + shift * b) == q, moved(c) @ X - Y @ b == q],
        "Schur complement": [a @ X + b @ Y == q, (c @ a) @ X + (c @ b + s) @ Y == q],
    }
    missed = [name for name, form in forms.items() if ss.analyze(form)]

    # A period with the null vector X_k = x_k y_k^T, where x_k and y_k start with 1.
    r, star = int(rng.choice([1, 2, 3, 50])), (None, "T")[rng.integers(2)]
    a, b, c, d = integers(4, r, n, n)
    x, y = np.concatenate([np.ones((2, r + 1, 1)), rng.integers(-2, 3, (2, r + 1, n - 1))], axis=2)
    x[r], y[r] = (y[0], x[0]) if star else (x[0], y[0])
    for k in range(r):
        a[k, :, 0] += c[k] @ x[k + 1] - a[k] @ x[k]
        b[k, 0] += y[k + 1] @ d[k] - y[k] @ b[k]
    is_refused = refuses(lambda: ss.solve_periodic(rows[:, None] * a, b, rows[:, None] * c, d, [q] * r, star))
    return missed + ["period"] * (not is_refused)


def periodic_in_units(seed):
    """The coefficients, the right-hand sides and the star. The factors are dense, sparse, diagonal or banded."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 4, 6, 12, 36]))
    m = int(rng.choice([1, 3, n, 36 if n > 10 else 2]))
    r = int(rng.choice([1, 1, 1, 2, 3, 50 if n < 10 else 1]))
    star = (None, "T")[rng.integers(2)] if m == n else None

    def stack(n):
        kind, a, eye = rng.integers(5), rng.standard_normal((r, n, n)), np.eye(n, dtype=bool)
        if kind in (1, 2):
            return a * ((rng.random(a.shape) < (0.6 if kind == 1 else 2 / n)) | eye[rng.permutation(n)])
        return a * {0: 1, 3: eye, 4: band(n)}[kind]

    def moved(rows, a, columns):
        return rows[:, :, None] * a * columns[:, None]

    a, b, c, d, e = stack(n), stack(m), stack(n), stack(m), rng.standard_normal((r, n, m))
    p, q, u, v = (np.array([units(rng, order) for _ in range(r)]) for order in (n, m, n, m))
    next_u, next_v = np.vstack([u[1:], (v if star else u)[:1]]), np.vstack([v[1:], (u if star else v)[:1]])
    return (moved(p, a, u), moved(v, b, q), moved(p, c, next_u), moved(next_v, d, q)), moved(p, e, q), star


def periodic_faults(seed):
    """None if it is too large for the oracle."""
    coefficients, e, star = periodic_in_units(seed)
    if e[0].size > 108:
        return None
    truth, sensitivity = exact.solve_periodic(coefficients, e, star)
    x, verdict, _ = listen(lambda: ss.solve_periodic(*coefficients, e, star))
    if verdict != "silent":
        return [verdict] * bool(sensitivity < 1e-9)
    return ["small error"] * bool(exact.relative_error(x, truth) > max(1e-11, 10 * sensitivity))


def typed_in_units(seed):
    """Equations of up to four terms, their solution, and their Kronecker matrix in the tame units. All is exact."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 5, 8, 24, 36], p=[0.25, 0.25, 0.2, 0.2, 0.07, 0.03]))
    count, eye = int(rng.integers(1, 4)) if n < 20 else 1, np.eye(n)
    is_complex, is_sparse, has_identities = rng.random(3) < [0.25, 0.2, 0.4]

    def coefficient():
        kind = rng.integers(5)
        a = rng.integers(-9, 10, (n, n)) + (1j * rng.integers(-9, 10, (n, n)) if is_complex else 0.0)
        if kind == 1:
            return a * (rng.random((n, n)) < 2 / n) + 5 * eye[rng.permutation(n)]
        return {2: (a + 20) * eye, 3: a * band(n) + 12 * eye, 4: eye if has_identities else a}.get(kind, a)

    scales = [(units(rng, n), units(rng, n)) for _ in range(2 * count)]  # of the unknowns, then of the equations
    if has_identities:
        scales = [(scales[0][0],) * 2] * (2 * count)
    unknowns = [ss.Unknown(f"X{k}") for k in range(count)]
    x = [rng.integers(1, 10, (n, n)) * rng.choice([-1.0, 1], (n, n)) for _ in range(count)]
    equations, kronecker = [], np.zeros((count, n * n, count, n * n), complex if is_complex else float)
    for k, (p, q) in enumerate(scales[count:]):
        terms, e = [], 0
        for place in range(rng.choice([1, 2, 2, 3, 4])):
            u, transposed = rng.integers(count) if place else k, rng.random() < 0.25
            a, b, (rows, columns) = coefficient(), coefficient(), scales[u][::-1] if transposed else scales[u]
            e = e + a @ (x[u].T if transposed else x[u]) @ b
            kronecker[k, :, u] += np.einsum("is,tj->ijts" if transposed else "is,tj->ijst", a, b).reshape(n * n, -1)
            term, left = unknowns[u].T if transposed else unknowns[u], p[:, None] * a / rows
            term = term if a is eye else (scipy.sparse.csr_array(left) if is_sparse else left) @ term
            terms.append(term if b is eye else term @ (b / columns[:, None] * q))
        equations.append(sum(terms[1:], terms[0]) == p[:, None] * e * q)
    solution = {unknowns[k]: rows[:, None] * x[k] * columns for k, (rows, columns) in enumerate(scales[:count])}
    return equations, solution, kronecker.reshape(count * n * n, -1)


def typed_faults(seed):
    """None unless it is well-conditioned in the tame units."""
    equations, truth, kronecker = typed_in_units(seed)
    getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (kronecker,))
    lu, _, has_zero_pivot = getrf(kronecker)
    if has_zero_pivot or gecon(lu, abs(kronecker).sum(axis=0).max())[0] < 1e-5:
        return None
    solution, verdict, _ = listen(lambda: ss.solve(equations))
    if verdict != "silent":
        return [verdict]
    return ["ten digits"] * any(exact.relative_error(solution[u][None], x[None]) > 1e-10 for u, x in truth.items())


CASES = singular_forms, periodic_faults, typed_faults


def main(count, first=0):
    broken = ran = 0
    for seed in range(first, first + count):
        for case in CASES:
            faults = case(seed)
            ran += faults is not None
            if faults:
                broken += 1
                print(case.__name__, seed, faults, flush=True)
    print(f"{ran} cases ran, and {len(CASES) * count - ran} had no oracle; {broken} break a promise")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
