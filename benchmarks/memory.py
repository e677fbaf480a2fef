"""The peak memory of a process that types and solves a cycle of 100,000 equations, and the cost of its residual."""

import resource
import sys
import time

import numpy as np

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
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(f"peak {peak / 1e6:.0f} MB for {3 * a.nbytes / 1e6:.0f} MB of data")
