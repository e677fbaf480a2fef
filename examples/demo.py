"""Solves two real problems, and prints their relative residuals and times."""

from time import perf_counter

import numpy as np
from periodic_gramian import INTERVALS, gramians, relative_residual, sampled_engine

import starsylv as ss

F, G = sampled_engine(INTERVALS)
print(f"The periodic Gramian of the J-100 jet engine: {F.shape[1]} states, {len(F)} uneven sampling intervals")
start = perf_counter()
P = gramians(F, G)
seconds = perf_counter() - start
print(f"  residual {relative_residual(F, G, P):.1e}, time {1000 * seconds:.1f} ms")

n = 400
print(f"A X B - C Y^T D = E,  Y G + H X = F: dense, n = {n}, so {2 * n * n} scalar unknowns")
A, B, C, D, E, F, G, H = np.random.default_rng(0).standard_normal((8, n, n))
X, Y = ss.Unknown("X"), ss.Unknown("Y")
start = perf_counter()
solution = ss.solve([A @ X @ B - C @ Y.T @ D == E, Y @ G + H @ X == F])
seconds = perf_counter() - start
print(f"  residual {solution.residual():.1e}, time {seconds:.2f} s")
