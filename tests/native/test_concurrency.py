"""Threads, forks and executors."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from graphs import random_system
from oracles import EPS, draw, periodic_residual

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")


def solve_one(seed, n=140):
    *coefficients, e = draw(np.random.default_rng(seed), float, 5, 2, n, n)
    star = (None, "T")[seed % 2]
    return periodic_residual(coefficients, e, ss.solve_periodic(*coefficients, e, star), star)


def test_concurrent_solves_are_right_and_leave_the_blas_as_it_was():
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(solve_one, range(8))) < 30 * EPS
    assert threadpoolctl.threadpool_info() == before


def test_one_factorization_serves_many_threads():
    a, b, *constants = draw(np.random.default_rng(0), float, 66, 40, 40)
    factored = ss.factor([a @ X + X.T @ b == 0, a @ Y @ b + X == 0])
    expected = [factored.solve([e, e])[Y] for e in constants]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(lambda e: factored.solve([e, e])[Y], constants)), expected)


def test_the_gil_is_released(monkeypatch):
    """With thread switching off, the main thread runs during the call only if the call lets go of the lock."""
    routines = ss._native.calls.FIELDS[np.dtype(float)]
    genuine, inside, seen = routines.solve, [], []

    def watched(*arguments):
        inside.append(True)
        result = genuine(*arguments)
        inside.clear()
        return result

    monkeypatch.setattr(routines, "solve", watched)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)
    try:
        worker = threading.Thread(target=solve_one, args=(0, 200))
        worker.start()
        while worker.is_alive():
            seen += inside
            worker.join(0.001)
    finally:
        sys.setswitchinterval(interval)
    assert seen


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solve_in_a_forked_worker():
    solve_one(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(solve_one, (1,)).get(timeout=120) < 30 * EPS


THREAD_PROBE = """
import os, sys, numpy as np, starsylv as ss, threadpoolctl
a = np.random.default_rng(0).standard_normal((2, 400, 400))
before = len(os.listdir("/proc/self/task"))
with threadpoolctl.threadpool_limits(eval(sys.argv[1])):
    ss.periodic_schur(a)
print(len(os.listdir("/proc/self/task")) - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("variable", "limits"), [("1", "None"), ("2", "1"), ("2", "{'openmp': 1}"), ("2", "{'blas': 1}")]
)
def test_the_usual_controls_limit_our_threads(monkeypatch, variable, limits):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    done = subprocess.run([sys.executable, "-c", THREAD_PROBE, limits], capture_output=True, check=True)
    assert int(done.stdout) == 0


def check_executor(executor):
    systems = [random_system(seed) for seed in range(4)]
    equations = [equation for system in systems for equation in system.equations()]
    expected, found = ss.solve(equations), ss.solve(equations, executor=executor, refine=True)
    assert all(np.allclose(found[unknown], x) for unknown, x in expected.items())
    with pytest.raises(ss.SingularSystemError, match="equation 2 in X"):
        ss.solve([Y == [[1.0]], X - X.T == [[1.0]]], executor=executor)
    with pytest.warns(ss.LinAlgWarning, match="equation 2 in X"):
        ss.solve([Y == [[1.0]], (1 + 1e-13) * X - X.T == [[1.0]]], executor=executor)


def test_thread_executor():
    with ThreadPoolExecutor(2) as executor:
        check_executor(executor)


def test_process_executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        check_executor(executor)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_dask_cluster_on_loopback():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        check_executor(client.get_executor())
