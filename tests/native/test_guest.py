"""Progress, interruption, and modest needs for stack and memory."""

import os
import signal
import sys
import sysconfig
import threading

import numpy as np
import pytest
import threadpoolctl
from oracles import draw
from programs import ROOT, run

import starsylv as ss

X = ss.Unknown("X")
A, B, C, D, E = draw(np.random.default_rng(0), float, 5, 2, 160, 160)
STABLE = A / 40
CALLS = {
    "solve": lambda **options: ss.solve(A[0] @ X + X.T @ B[0] == E[0], **options),
    "factor": lambda **options: ss.factor(A[0] @ X + X.T @ B[0] == E[0], **options),
    "solve_periodic": lambda **options: ss.solve_periodic(A, B, C, D, E, "T", **options),
    "factor_periodic": lambda **options: ss.factor_periodic(A, B, C, D, **options),
    "solve_sylvester": lambda **options: ss.solve_sylvester(A, B, E, **options),
    "solve_discrete_lyapunov": lambda **options: ss.solve_discrete_lyapunov(A[0], E[0], **options),
    "periodic_schur": lambda **options: ss.periodic_schur(A, **options),
    "periodic_eigvals": lambda **options: ss.periodic_eigvals(A, **options),
    "periodic_lyapunov_factor": lambda **options: ss.periodic_lyapunov_factor(STABLE, B, **options),
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@calls
def test_progress_is_told(call):
    seen = []
    call(progress=lambda phase, fraction: seen.append((phase, fraction)))
    assert all(isinstance(phase, str) and 0 <= fraction <= 1 for phase, fraction in seen)
    assert seen[-1][1] == 1


@calls
def test_an_exception_in_the_callback_ends_the_call(call):
    def refuse(phase, fraction):
        raise ZeroDivisionError(phase)

    with pytest.raises(ZeroDivisionError):
        call(progress=refuse)
    assert call() is not None


def test_progress_bar(capsys):
    ss.periodic_schur(A, progress=True)
    assert "schur" in capsys.readouterr().err


def test_the_blas_keeps_its_threads_during_a_solve():
    before, seen = threadpoolctl.threadpool_info(), []
    factors = draw(np.random.default_rng(0), float, 2, 400, 400)
    ss.periodic_schur(factors, progress=lambda *_: seen.append(threadpoolctl.threadpool_info()))
    assert seen
    assert all(info == before for info in seen)


def test_ctrl_c_ends_a_decomposition_before_it_is_done(monkeypatch, request):
    """The signal is sent once the native call has begun, which must then leave the form unfinished."""
    routines, forms = ss._native.calls.FIELDS[np.dtype(float)], []
    genuine = routines.decompose

    def watched(n, count, t, *arguments):
        forms.append(t.reshape(count, n, n).mT)
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        return genuine(n, count, t, *arguments)

    # A background job of a shell starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(routines, "decompose", watched)
    with pytest.raises(KeyboardInterrupt):
        ss.periodic_schur(draw(np.random.default_rng(0), float, 6, 900, 900))
    assert np.tril(forms[0], -2).any()


SMALL_STACK = """
import threading, numpy as np, starsylv as ss
from starsylv import _native

def work():
    for field in (1, 1j):
        a = field * np.random.default_rng(0).standard_normal((5, 2, 200, 200))
        for isa in range(3):
            _native.decompose(a[0], np.array([1, -1], np.intc), blocks=_native.tuning(isa=isa))
        ss.solve_periodic(*a, "T", refine=True)
        ss.solve_periodic(*a.reshape(5, -1, 20, 20), "H", check=False)
        ss.periodic_schur(np.kron(a[0], [[1, 2], [3, 4]])).reorder("lhp").eigenvectors()
        ss.lyapunov_factor(a[0, 0] - 30 * np.eye(200), a[1, 0])
        ss.solve_sylvester(a[0, 0], a[1, 0, :3, :3], a[2, 0, :, :3])
    print("done")

threading.stack_size(128 * 1024)
threading.Thread(target=work).start()
"""


def test_a_stack_of_128_kb_is_enough():
    assert run(sys.executable, "-c", SMALL_STACK, cwd=ROOT, OMP_STACKSIZE="128K") == "done\n"


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free-threaded Python")
def test_the_import_leaves_the_gil_off():
    assert run(sys.executable, "-c", "import sys, starsylv; print(sys._is_gil_enabled())", cwd=ROOT) == "False\n"
