"""Decouples a saddle-point product N = N_1 N_2 N_3 by a congruence U^H N U, which leads to a star-system."""

import numpy as np

import starsylv as ss

n = 4
rng = np.random.default_rng(0)
A1, A2, A3, B1, B2, B3, C1, C2, C3 = rng.standard_normal((9, n, n)) + 1j * rng.standard_normal((9, n, n))
X1, X2, X3 = ss.Unknown("X1"), ss.Unknown("X2"), ss.Unknown("X3")
solution = ss.solve(
    [
        X1.H @ A1 - B1 @ X2 + C1 == 0,
        X2 @ A2 + B2 @ X3 + C2 == 0,
        -X3 @ A3 + B3 @ X1 + C3 == 0,
    ]
)

# Multiply out: the congruence leaves only the products of the A_k and of the B_k.
eye, zero = np.eye(n), np.zeros((n, n))
N = np.block([[A1, zero], [C1, B1]]) @ np.block([[zero, A2], [B2, C2]]) @ np.block([[B3, C3], [zero, A3]])
U = np.block([[eye, solution[X1]], [zero, eye]])
decoupled = np.block([[zero, A1 @ A2 @ A3], [B1 @ B2 @ B3, zero]])
print(f"U^H N U: residual {np.linalg.norm(U.conj().T @ N @ U - decoupled) / np.linalg.norm(N):.1e}")
