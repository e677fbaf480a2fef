"""Comparisons on sparse models. As a program, it measures time and memory at a large order.

python sparse_models.py [SIDE] takes a grid of SIDE x SIDE points, and runs each solver in a process of its own.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.spatial
from comparisons import race, random_matrices
from problems import peak_memory
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import starsylv as ss


def second_difference(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def heat_equation(side, seed=0, columns=10):
    """A, M, H and E of A X + M X H = E: a Laplacian and a mass matrix on a square grid, and a small stable model."""
    t = second_difference(side)
    a = -sp.kronsum(t, t, "csc")
    h = random_matrices(columns, columns, seed=seed) / columns**0.5 - 2 * np.eye(columns)
    return a, (sp.eye_array(side**2) + a / 12).tocsc(), h, random_matrices(side**2, columns, seed=seed + 1)


def solve_typed(a, m, h, e):
    x = ss.Unknown("X")
    return ss.solve(a @ x + m @ x @ h == e)[x]


def solve_by_columns(a, m, h, e):
    t, z = scipy.linalg.schur(h, output="complex")
    y = e @ z
    for j in range(len(h)):
        y[:, j] = splu((a + t[j, j] * m).tocsc()).solve(y[:, j] - m @ (y[:, :j] @ t[:j, j]))
    return (y @ z.conj().T).real


def heat_against_columns(side, seconds, seed=0):
    a, m, h, e = model = heat_equation(side, seed)

    def residual(x):
        return float(np.linalg.norm(a @ x + m @ x @ h - e) / np.linalg.norm(abs(a) @ abs(x) + abs(m) @ abs(x) @ abs(h)))

    return race(lambda: solve_typed(*model), lambda: solve_by_columns(*model), residual, seconds)


def mesh_against_splu(points, seconds, seed=0):
    """The graph Laplacian of a random triangulation, whose nodes are in no useful order."""
    corners = scipy.spatial.Delaunay(np.random.default_rng(seed).random((points, 2))).simplices
    edges = sp.coo_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, axis=1).ravel())))
    a, e = sp.csgraph.laplacian((edges + edges.T).tocsc()).tocsc(), random_matrices(points, 1, seed=seed)
    shifted = (a + sp.eye_array(points)).tocsc()

    def residual(x):
        return float(np.linalg.norm(shifted @ x - e) / np.linalg.norm(abs(shifted) @ abs(x)))

    return race(lambda: ss.solve_sylvester(a, [[1]], e), lambda: splu(shifted).solve(e), residual, seconds)


def grid_terms(kind, n):
    """The pairs (L, R) of a sum of terms L X R."""
    h, eye = 1 / (n + 1), sp.eye_array(n)
    x, t = h * np.arange(1, n + 1), second_difference(n) / h**2
    d = sp.diags_array(x)
    if kind == "Helmholtz":
        return [(t - 2500 * eye, eye), (eye, t), (-2500 * d, d)]
    if kind == "convection":
        central = sp.diags_array([-0.5 / h, 0.5 / h], offsets=[-1, 1], shape=(n, n))
        u, v = sp.diags_array(1 - (2 * x - 1) ** 2), sp.diags_array(4 * x - 2)
        return [(t / 1000, eye), (eye, t / 1000), (u @ central, v), (-v, central.T @ u)]
    gradient = sp.diags_array([-1 / h, 1 / h], offsets=[-1, 0], shape=(n + 1, n))
    stiff = 10 * gradient.T @ sp.diags_array((h * np.arange(0.5, n + 1)) ** 2) @ gradient
    return [(t, eye), (eye, t), (stiff, d @ d), (d @ d, stiff)]


def grid_against_kronecker(kind, n, seconds):
    terms, e, x = grid_terms(kind, n), np.ones((n, n)), ss.Unknown("X")

    def theirs():
        matrix = sum(sp.kron(left, right.T, "csc") for left, right in terms)
        return splu(matrix).solve(e.ravel()).reshape(n, n)

    def residual(y):
        size = sum(abs(left) @ abs(y) @ abs(right) for left, right in terms)
        return float(np.linalg.norm(sum(left @ y @ right for left, right in terms) - e) / np.linalg.norm(size))

    return race(lambda: ss.solve(sum(left @ x @ right for left, right in terms) == e)[x], theirs, residual, seconds)


def time_and_memory(solve, side):
    model = heat_equation(side)
    with threadpool_limits(1):
        start = time.perf_counter()
        solve(*model)
    return time.perf_counter() - start, peak_memory()


if __name__ == "__main__":
    points = int(sys.argv[1]) if len(sys.argv) > 1 else 632
    for name, solver in (("starsylv", solve_typed), ("one splu a column", solve_by_columns)):
        with ProcessPoolExecutor(1) as process:
            seconds, peak = process.submit(time_and_memory, solver, points).result()
        print(f"order {points**2}, {name}: {seconds:.3g} s, peak {peak / 1e6:.0f} MB")
