"""Wherever memory runs out, the call ends with a MemoryError."""

import sys

import pytest
from programs import ROOT, run

# The cap on the address space rises by less than a matrix at a time, until the call succeeds. Large blocks go straight
# back to the system, and the heap keeps room for the small ones.
UNDER_RISING_CAPS = """
import resource, sys, warnings
import numpy as np
import starsylv as ss

warnings.simplefilter("ignore")
n = 136
rng = np.random.default_rng(0)
a, b, c, d, e = rng.standard_normal((5, n, n)) / n**0.5
eye, graded = np.eye(n), np.logspace(0, -12, n)[:, None] * a
stable, stiff, mass, complex_e = a / 2, -graded @ graded.T - 1e-11 * eye, eye + c / 4, e + 1j
u = np.linalg.qr(d)[0]
drifting, blind = (u * np.arange(n)) @ u.T, u[:, 1:] @ u[:, 1:].T
call = eval("lambda: " + sys.argv[1])
call()
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize()
for refusals in range(2000):
    resource.setrlimit(resource.RLIMIT_AS, (cap + refusals * 7 * n * n, resource.RLIM_INFINITY))
    try:
        call()
        break
    except MemoryError:
        pass
print(refusals)
"""
CALLS = [
    "ss.periodic_schur([graded, b])",
    "ss.periodic_eigvals([graded, b], [1, -1])",
    "ss.solve_discrete_lyapunov(stable, eye)",
    "ss.solve_periodic([graded], [b], [c], [d], [complex_e], 'H', refine=True)",
    "ss.lyapunov_factor(stiff, b)",
    "ss.solve_continuous_are(a, b, eye, eye, full_output=True)",
    "ss.solve_discrete_are(a, b[:, :50], eye, np.zeros((50, 50)), mass)",
    "ss.solve_continuous_are(drifting, b, blind, eye)",
    "ss.solve_quadratic(-stable, eye + stable @ b / 2, -b / 2, full_output=True)",
    "ss.solve_kronecker_sylvester(a, b, c[:12, :12], np.hstack([d, e[:, :8]]), refine=True)",
]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc, and tunes the allocator of glibc")
@pytest.mark.parametrize("call", CALLS)
def test_no_cap_stops_the_process(call):
    allocator = {"MALLOC_MMAP_THRESHOLD_": 65536, "MALLOC_TOP_PAD_": 0, "MALLOC_TRIM_THRESHOLD_": 2**30}
    threads = {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1}
    refusals = int(run(sys.executable, "-c", UNDER_RISING_CAPS, call, cwd=ROOT, **allocator, **threads))
    assert 5 < refusals < 1999
