"""The peak memory of a process that types and solves a cycle of 100,000 equations, and the cost of its residual."""

import time

import numpy as np
from problems import peak_memory

import starsylv as ss

r = 100_000
a, b, e = np.random.default_rng(0).standard_normal((3, r, 4, 4)) / 4
x = [ss.Unknown(f"X{k}") for k in range(r)]
equations = [a[k] @ x[k] @ b[k] - x[(k + 1) % r] == e[k] for k in range(r)]
start = time.perf_counter()
solution = ss.solve(equations)
solved = time.perf_counter()
residual = solution.residual()
print(f"solve {solved - start:.2f} s, residual {residual:.0e} in {time.perf_counter() - solved:.2f} s")
print(f"peak {peak_memory() / 1e6:.0f} MB for {3 * a.nbytes / 1e6:.0f} MB of data")
