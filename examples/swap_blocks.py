"""Swaps the two diagonal blocks of a periodic Schur form T_k = [[A_k, C_k], [0, B_k]].

If A_k X_{k+1} - X_k B_k + C_k = 0, then T_k [X_{k+1}; I] = [X_k; I] B_k. So orthogonal bases Q_k that start with
the range of [X_k; I] bring the eigenvalues of B_1 ... B_r to the front.
"""

import numpy as np

import starsylv as ss

n, r = 6, 4
form = ss.periodic_schur(np.random.default_rng(0).standard_normal((r, n, n)), output="complex")
m = 4  # the order of the first block
A, C, B = form.T[:, :m, :m], form.T[:, :m, m:], form.T[:, m:, m:]
X = ss.solve_periodic(None, B, A, None, C)
Q = np.array([np.linalg.qr(np.vstack([x, np.eye(n - m)]), mode="complete").Q for x in X])
swapped = Q.conj().mT @ form.T @ np.roll(Q, -1, axis=0)
print(f"below the new blocks: residual {np.linalg.norm(swapped[:, n - m :, : n - m]) / np.linalg.norm(form.T):.1e}")

# `reorder` does the same, and keeps the blocks triangular.
by_hand = ss.periodic_schur(swapped[:, : n - m, : n - m]).eigenvalues
built_in = form.reorder(range(m, n)).eigenvalues[: n - m]
print("leading eigenvalues:", built_in.round(4))
print(f"against reorder: residual {abs(np.poly(by_hand) - np.poly(built_in)).max() / abs(np.poly(built_in)).max():.1e}")
