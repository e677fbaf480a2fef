"""The comparisons of the benchmark. Each times starsylv beside a peer, and checks both answers."""

import ctypes
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import ctrlsys
import numpy as np
import scipy.linalg
import slycot
from problems import normal, paper_problem, paper_residual, schur_residual, timed, timed_in_turns
from threadpoolctl import ThreadpoolController, threadpool_info

import starsylv as ss
from starsylv import _native  # for what users do not get: Algorithm 2, and the Hessenberg form that MB03BZ needs
from starsylv._stars import T

ACCURATE = 1e-12  # a relative residual above this is a wrong answer
GAVE_UP = -1.0  # stands for the residual of a peer that reports a failure


class Measurement(NamedTuple):
    """Seconds, and the relative residuals. A peer that is only a flop rate has no residual."""

    ours: float
    theirs: float
    our_residual: float
    their_residual: float | None = None


class UnavailableError(Exception):
    pass


def random_matrices(*shape, is_complex=False, seed=0):
    return normal(np.random.default_rng(seed), shape, is_complex)


def race(ours, theirs, residual, seconds):
    (our_time, our_answer), (their_time, their_answer) = timed_in_turns([ours, theirs], seconds)
    return Measurement(our_time, their_time, residual(our_answer), residual(their_answer))


def equation_residual(a, b, c, d, e, star=None):
    """The check of a solution of A X B - C star(X) D = E."""
    return lambda x: paper_residual([matrix[None] for matrix in (a, b, c, d, e)], x[None], star)


def lapack_routine(name):
    """One that SciPy ships but does not wrap. It takes its letters and then its arrays, or None for a null pointer."""
    library = ctypes.CDLL(scipy.linalg.cython_lapack.__file__)
    if not (routine := getattr(library, f"scipy_{name}_", None) or getattr(library, f"{name}_", None)):
        raise UnavailableError(f"SciPy's LAPACK has no {name}")

    def call(letters, *arrays):
        pointers = [None if array is None else ctypes.c_void_p(array.ctypes.data) for array in arrays]
        routine(*(letter.encode() for letter in letters), *pointers, *[ctypes.c_size_t(1)] * len(letters))

    return call


def integers(*values):
    return [np.array([value], np.intc) for value in values]


def blocked_triangular_solver():
    """LAPACK's dtrsyl3 for A X + X B = E, where A and B are upper triangular with 2 x 2 blocks, in Fortran's order."""
    dtrsyl3 = lapack_routine("dtrsyl3")

    def solve(a, b, e):
        n, x, scale = len(e), e.copy(order="F"), np.ones(1)
        sign, order, length, rows, info = integers(1, n, n + 16, n // 4 + 16, 0)
        work, scales = np.empty(length, np.intc), np.empty(3 * rows**2)
        dtrsyl3("NN", sign, order, order, a, order, b, order, x, order, scale, work, length, scales, rows, info)
        return x / scale

    return solve


def triangular_against_lapack(n, seconds, seed=0):
    """Each side gets its own layout: our B is lower triangular, so LAPACK gets the columns in reverse."""
    a, b, _, _, e = (stack[0] for stack in paper_problem(n, 1, seed))
    theirs, given = blocked_triangular_solver(), [np.asfortranarray(m) for m in (a, b[::-1, ::-1], e[:, ::-1])]
    stacks = a[None], None, None, -b[None], e[None]
    return race(
        lambda: ss.solve_periodic(*stacks, triangular=True)[0],
        lambda: theirs(*given)[:, ::-1],
        equation_residual(a, np.eye(n), np.eye(n), -b, e),
        seconds,
    )


def triangular_against_gemm(n, r, star, seconds, seed=0):
    """The peer's time is what GEMM, at order 2048, needs for the 4 n^3 r operations of the solve."""
    is_complex = star == "H"
    problem = paper_problem(n, r, seed, is_complex=is_complex)
    a = random_matrices(2048, 2048, is_complex=is_complex).T
    gemm, out = scipy.linalg.get_blas_funcs("gemm", [a]), a.copy(order="F")
    (ours, x), (theirs, _) = timed_in_turns(
        [lambda: ss.solve_periodic(*problem, star, triangular=True), lambda: gemm(1, a, a, c=out, overwrite_c=True)],
        seconds,
    )
    return Measurement(ours, theirs * 4 * n**3 * r / (2 * len(a) ** 3), paper_residual(problem, x, star))


def triangular_against_algorithm_2(n, r, seconds):
    problem = paper_problem(n, r)
    return race(
        lambda: ss.solve_periodic(*problem, "T", triangular=True),
        lambda: _native.solve_by_entries(*problem, T),
        lambda x: paper_residual(problem, x),
        seconds,
    )


def schur_against_slicot(n, count, is_complex, seconds, seed=0):
    """SLICOT is spared some work: merging its two sets of bases, or for complex data the whole reduction.

    MB03BD counts with the faster of its two deflation criteria. The careful one gives up on large products.
    """
    factors = random_matrices(count, n, n, is_complex=is_complex, seed=seed)
    signs = np.resize(np.array([1, -1], np.intc), count)
    given = np.asfortranarray(factors.transpose(1, 2, 0))

    def real(deflation):
        h, q, _, _ = ctrlsys.mb03vw("I", None, "A", n, count, 1, 1, n, signs, given.copy(order="F"))
        t, z, *_, info = ctrlsys.mb03bd("S", deflation, "I", count, n, 1, 1, n, signs, h)
        return t, q, z, info

    def reduced(h, q):
        t, z, *_, info = ctrlsys.mb03bz("S", "I", count, n, 1, n, signs, h.transpose(1, 2, 0).copy(order="F"))
        return t, q.transpose(1, 2, 0), z, info

    if is_complex:
        peers = [partial(reduced, *_native.decompose(factors, signs, hessenberg_only=True))]
    else:
        peers = [partial(real, deflation) for deflation in ("AC" if count * n**3 < 1e8 else "A")]
    (ours, form), *runs = timed_in_turns([lambda: ss.periodic_schur(factors, signs), *peers], seconds)
    theirs, (*stacks, info) = min(runs, key=lambda run: (run[1][-1] != 0, run[0]))
    t, first, second = (np.ascontiguousarray(stack.transpose(2, 0, 1)) for stack in stacks)
    their_residual = GAVE_UP if info else schur_residual(factors, signs, t, first @ second)
    return Measurement(ours, theirs, schur_residual(factors, signs, form.T, form.Z), their_residual)


def race_with_one_thread(solve, residual, seconds):
    """Other work on either core delays a team, so this takes more turns than other comparisons."""
    pools = ThreadpoolController()

    def solve_alone():
        with pools.limit(limits=1):
            return solve()

    return race(solve, solve_alone, residual, 4 * seconds)


def dense_against_one_thread(n, r, seconds, seed=0, check=True):
    problem = list(random_matrices(5, r, n, n, seed=seed))
    return race_with_one_thread(
        lambda: ss.solve_periodic(*problem, "T", check=check), lambda x: paper_residual(problem, x), seconds
    )


def checked_against_unchecked(n, r, star, shift, seconds, seed=0):
    """A shift of 3 makes the system well-conditioned. The difference is then near the noise, so this takes longer than
    other comparisons."""
    problem = list(random_matrices(5, r, n, n, seed=seed))
    for stack in problem[:2]:
        stack[:] += shift * n**0.5 * np.eye(n)
    return race(
        lambda: ss.solve_periodic(*problem, star),
        lambda: ss.solve_periodic(*problem, star, check=False),
        lambda x: paper_residual(problem, x, star),
        4 * seconds,
    )


def sylvester_against(peer, n, seconds, seed=0):
    a, b, e = random_matrices(3, n, n, seed=seed)
    residual = equation_residual(a, np.eye(n), np.eye(n), -b, e)
    if peer == "gesylv":
        return against_mepack(lambda: ss.solve_sylvester(a, b, e), peer, [a, b, e], residual, seconds)

    def by_dtrsyl3(triangular):
        (s, u), (t, v) = scipy.linalg.schur(a), scipy.linalg.schur(b)
        return u @ triangular(s, t, u.T @ e @ v) @ v.T

    if peer == "dtrsyl3":
        theirs = partial(by_dtrsyl3, blocked_triangular_solver())
    elif peer == "sb04md":
        theirs = partial(lambda given: slycot.sb04md(n, n, a, b, given.copy()), e)
    else:
        theirs = partial(scipy.linalg.solve_sylvester, a, b, e)
    return race(lambda: ss.solve_sylvester(a, b, e), theirs, residual, seconds)


def lyapunov_against_mepack(n, seconds, seed=0):
    a, e = random_matrices(2, n, n, seed=seed)
    e = e + e.T
    residual = equation_residual(a, np.eye(n), np.eye(n), -a.T, e)
    return against_mepack(lambda: ss.solve_continuous_lyapunov(a, e), "gelyap", [a, e], residual, seconds)


def generalized_against_mepack(n, seconds, seed=0):
    a, b, c, d, e = matrices = random_matrices(5, n, n, seed=seed)
    x = ss.Unknown("X")
    residual = equation_residual(*matrices)
    return against_mepack(lambda: ss.solve(a @ x @ b - c @ x @ d == e)[x], "ggsylv", matrices, residual, seconds)


def against_mepack(ours, routine, matrices, residual, seconds):
    python = os.environ.get("MEPACK_PYTHON")
    if not python:
        raise UnavailableError("MEPACK_PYTHON does not name a Python that has pymepack")
    threads = min(pool["num_threads"] for pool in threadpool_info())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(path, *matrices)
        script = Path(__file__).with_name("mepack.py")
        subprocess.run([python, script, routine, str(threads), str(seconds / 2), path], check=True)
        with np.load(path) as file:
            their_time, their_answer = float(file["time"]), file["x"]
    our_time, our_answer = timed(ours, seconds / 2)
    return Measurement(our_time, their_time, residual(our_answer), residual(their_answer))


def stein_against_slycot(n, seconds):
    a, b, e = random_matrices(3, n, n)
    return race(
        lambda: ss.solve_periodic([a], [b], [-np.eye(n)], None, [e])[0],
        lambda: slycot.sb04qd(n, n, a, b, e.copy()),
        equation_residual(a, b, -np.eye(n), np.eye(n), e),
        seconds,
    )


def generalized_lyapunov_against_slycot(n, seconds):
    a, c, e = random_matrices(3, n, n)
    e = e + e.T
    unset = np.zeros((n, n))

    def theirs():
        matrices = (matrix.copy() for matrix in (a, c, unset, unset, e))
        result = slycot.sg03ad("C", "X", "N", "T", "U", n, *matrices, ldwork=2 * n * n + 8 * n + 16)
        return result[4] / result[5]

    return race(
        lambda: ss.solve_periodic([a], [c.T], [-c], [a.T], [e])[0],
        theirs,
        equation_residual(a, c.T, -c, a.T, e),
        seconds,
    )


def transposed_against_kronecker(n, seconds):
    a, b, e = random_matrices(3, n, n)
    x, eye = ss.Unknown("X"), np.eye(n)

    def kronecker():
        transposition = np.arange(n * n).reshape(n, n).T.ravel()
        matrix = np.kron(a, eye) + np.kron(eye, b.T)[:, transposition]
        return np.linalg.solve(matrix, e.ravel()).reshape(n, n)

    return race(
        lambda: ss.solve(a @ x + x.T @ b == e)[x], kronecker, equation_residual(a, eye, eye, -b, e, "T"), seconds
    )
