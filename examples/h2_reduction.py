"""H2-optimal reduction of a heat equation, by the two-sided iteration of Xu and Zeng.

Each step solves two Sylvester equations with the large sparse matrix on one side, and the reduced one on the other.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import starsylv as ss

GRID, ORDER = 60, 6

# x' = A x + B u, y = C x: a plate that is heated along one edge, and whose mean temperature is measured.
line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(GRID, GRID)) * (GRID + 1) ** 2
A = sp.kronsum(line, line, "csc")
B = (GRID + 1) ** 2 * (np.arange(GRID**2) < GRID)[:, None]
C = np.full((1, GRID**2), 1 / GRID**2)

a, b, c = -np.diag(np.geomspace(10, 1e4, ORDER)), np.ones((ORDER, 1)), np.ones((1, ORDER))
for _ in range(40):
    V = np.linalg.qr(ss.solve_sylvester(A, a.T, -B @ b.T))[0]
    W = np.linalg.qr(ss.solve_sylvester(A.T, a, C.T @ c))[0]
    before, projection = np.sort(np.linalg.eigvals(a)), np.linalg.solve(W.T @ V, W.T)
    a, b, c = projection @ (A @ V), projection @ B, C @ V
    if np.allclose(np.sort(np.linalg.eigvals(a)), before, rtol=1e-6):
        break


def responses(points):
    full = [(C @ spsolve(s * sp.eye_array(GRID**2, format="csc") - A, B + 0j)).item() for s in points]
    return np.array(full), np.array([(c @ np.linalg.solve(s * np.eye(ORDER) - a, b)).item() for s in points])


# An optimal model interpolates the full one at the mirror images of its own poles.
full, reduced = responses(-np.linalg.eigvals(a))
print(f"order {GRID**2} reduced to {ORDER}; defect of interpolation {abs(reduced / full - 1).max():.1e}")

frequencies = np.geomspace(1, 1e6, 40)
full, reduced = responses(1j * frequencies)
plt.loglog(frequencies, abs(full), label=f"order {GRID**2}")
plt.loglog(frequencies, abs(full - reduced), label=f"error at order {ORDER}")
plt.gca().set(xlabel="frequency (rad/s)", ylabel="gain", title="H2-optimal reduction of a heat equation")
plt.legend()
plt.savefig("h2_reduction.png", dpi=150)
