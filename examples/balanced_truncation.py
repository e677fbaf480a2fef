"""Balanced truncation of a heated rod, from the factors of its Gramians. It draws balanced_truncation.png."""

import matplotlib.pyplot as plt
import numpy as np

import starsylv as ss

n, order = 200, 6
A = (n + 1) ** 2 * (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1))
B = (n + 1) ** 2 * np.eye(n, 1)  # the temperature is set at one end
C = np.eye(1, n, n // 3)  # and measured a third of the way along

reach, observe = ss.lyapunov_factor(A, B), ss.lyapunov_factor(A.T, C.T)
u, hankel, vt = np.linalg.svd(observe.T @ reach)
left = observe @ u[:, :order] / np.sqrt(hankel[:order])
right = reach @ vt[:order].T / np.sqrt(hankel[:order])

frequencies = np.geomspace(0.1, 1e5, 100)


def response(a, b, c):
    return np.array([(c @ np.linalg.solve(1j * w * np.eye(len(a)) - a, b)).item() for w in frequencies])


full = response(A, B, C)
error = abs(full - response(left.T @ A @ right, left.T @ B, C @ right))
bound = 2 * hankel[order:].sum()
print(f"from order {n} to {order}: error {error.max():.3e}, bound {bound:.3e}")

figure, (values, gains) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
values.semilogy(np.arange(1, 41), hankel[:40], ".")
values.set(xlabel="index", ylabel="Hankel singular value")
gains.loglog(frequencies, abs(full), label="full model")
gains.loglog(frequencies, error, label=f"error at order {order}")
gains.axhline(bound, color="gray", linestyle=":", label="its bound")
gains.set(xlabel="frequency (rad/s)", ylabel="gain", ylim=(1e-9, 2))
gains.legend()
figure.savefig("balanced_truncation.png")
