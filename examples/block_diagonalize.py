"""Block-diagonalizes a product M_1 ... M_r of factors [[A_k, C_k], [0, B_k]], without forming it.

With V_k = [[I, X_k], [0, I]], each V_k^-1 M_k V_{k+1} is block diagonal if A_k X_{k+1} - X_k B_k + C_k = 0.
"""

import numpy as np

import starsylv as ss

m, n, r = 4, 3, 5
rng = np.random.default_rng(0)
A, B, C = rng.standard_normal((r, m, m)), rng.standard_normal((r, n, n)), rng.standard_normal((r, m, n))
X = [ss.Unknown(f"X{k}") for k in range(r)]
solution = ss.solve([A[k] @ X[(k + 1) % r] - X[k] @ B[k] + C[k] == 0 for k in range(r)])

zero = np.zeros((n, m))
M = np.block([[A, C], [np.broadcast_to(zero, (r, n, m)), B]])
V = np.array([np.block([[np.eye(m), solution[x]], [zero, np.eye(n)]]) for x in X])
decoupled = np.linalg.solve(V, M @ np.roll(V, -1, axis=0))
print(f"off-diagonal blocks: residual {np.linalg.norm(decoupled[:, :m, m:]) / np.linalg.norm(M):.1e}")
