"""Times a MEPACK solver. It runs in an environment of its own, because pymepack needs NumPy 1.

python mepack.py ROUTINE THREADS SECONDS FILE replaces the matrices in FILE by the time and the solution.
"""

import sys

import numpy as np
import pymepack
from problems import timed
from threadpoolctl import threadpool_limits

routine, threads, seconds, path = sys.argv[1:]
with np.load(path) as file:
    matrices = list(file.values())


def solve():
    *coefficients, x = (np.array(matrix, order="F") for matrix in matrices)
    options = {"gesylv": {"sgn": 1.0}, "ggsylv": {"sgn": -1.0}, "gelyap": {}}[routine]
    getattr(pymepack, routine)(*coefficients, x, inplace=True, **options)
    return x


with threadpool_limits(int(threads)):
    time, x = timed(solve, float(seconds))
np.savez(path, time=time, x=x)
