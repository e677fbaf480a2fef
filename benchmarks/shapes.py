"""Comparisons on the shapes of problem that users bring most, and on a shared machine."""

import importlib
import multiprocessing
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.linalg
import slycot
from comparisons import (
    Measurement,
    UnavailableError,
    dense_against_one_thread,
    race,
    race_with_one_thread,
    random_matrices,
)
from problems import paper_residual, timed_in_turns

import starsylv as ss


def sylvester_residual(a, b, e):
    """The check of a solution of A X + X B = E, or of a batch of them."""

    def norm(x):
        return np.linalg.norm(x, axis=(-2, -1))

    return lambda x: float(np.max(norm(a @ x + x @ b - e) / ((norm(a) + norm(b)) * norm(np.asarray(x)))))


def beside_a_busy_process(n, seconds, seed=0):
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            return dense_against_one_thread(n, 3, seconds / 2, seed)
        finally:
            busy.kill()


def processes_against_none(n, seconds):
    systems = random_matrices(4, 5, n, n)
    unknowns = [ss.Unknown(f"X{k}") for k in range(4)]
    equations = [a @ x @ b - c @ x.T @ d == e for x, (a, b, c, d, e) in zip(unknowns, systems, strict=True)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return race(
            lambda: ss.solve(equations, executor=pool), lambda: ss.solve(equations), ss.Solution.residual, seconds
        )


def symmetric_against_eigh(n, seconds, seed=0):
    a, b, e = random_matrices(3, n, n, seed=seed)
    a, b = a + a.T, b + b.T

    def theirs():
        (s, u), (t, v) = np.linalg.eigh(a), np.linalg.eigh(b)
        return u @ (u.T @ e @ v / (s[:, None] + t)) @ v.T

    return race(lambda: ss.solve_sylvester(a, b, e), theirs, sylvester_residual(a, b, e), seconds)


def tall_against_slycot(m, n, seconds, seed=0):
    a, b, e = (random_matrices(*shape, seed=seed) for shape in ((m, m), (n, n), (m, n)))
    return race(
        lambda: ss.solve_sylvester(a, b, e),
        lambda: slycot.sb04md(m, n, a, b, e.copy()),
        sylvester_residual(a, b, e),
        seconds,
    )


def batch_against_numpy(n, count, seconds, seed=0):
    a, b, e = random_matrices(3, count, n, n, seed=seed)
    eye = np.eye(n)

    def theirs():
        matrices = a[:, :, None, :, None] * eye[:, None, :] + eye[:, None, :, None] * b.mT[:, None, :, None, :]
        return np.linalg.solve(matrices.reshape(count, n * n, n * n), e.reshape(count, n * n, 1)).reshape(e.shape)

    return race(lambda: ss.solve_sylvester(a, b, e), theirs, sylvester_residual(a, b, e), seconds)


def batch_against_one_thread(n, count, seconds, seed=0):
    a, b, e = random_matrices(3, count, n, n, seed=seed)
    return race_with_one_thread(lambda: ss.solve_sylvester(a, b, e), sylvester_residual(a, b, e), seconds)


def broadcast_against_factor(n, count, seconds, seed=0):
    matrices = random_matrices(count + 2, n, n, seed=seed)
    a, b, e, x = matrices[0], matrices[1], matrices[2:], ss.Unknown("X")

    def theirs():
        factored = ss.factor(a @ x + x @ b == 0)
        return [factored.solve(one)[x] for one in e]

    return race(lambda: ss.solve_sylvester(a, b, e), theirs, sylvester_residual(a, b, e), seconds)


def typed_against_scipy(n, seconds, seed=0):
    (a, b, e), x = random_matrices(3, n, n, seed=seed), ss.Unknown("X")
    return race(
        lambda: ss.solve(a @ x + x @ b == e)[x],
        lambda: scipy.linalg.solve_sylvester(a, b, e),
        sylvester_residual(a, b, e),
        seconds,
    )


def typed_against_stacks(n, r, seconds, seed=0):
    a, b, c, d, e = problem = list(random_matrices(5, r, n, n, seed=seed))
    for stack in (a, b):
        stack[:] += 2 * n**0.5 * np.eye(n)

    def typed():
        x = [ss.Unknown(f"X{k}") for k in range(r)]
        solution = ss.solve([a[k] @ x[k] @ b[k] - c[k] @ x[(k + 1) % r] @ d[k] == e[k] for k in range(r)])
        return [solution[unknown] for unknown in x]

    return race(
        typed, lambda: ss.solve_periodic(*problem), lambda x: paper_residual(problem, np.array(x), None), seconds
    )


def modes_against_scipy(count, seconds):
    a = scipy.linalg.block_diag(*([[0, 1], [-w * w, -0.02 * w]] for w in np.geomspace(1e2, 1e5, count)))
    b = np.tile([[0.0], [1.0]], (count, 1))
    q = -b @ b.T
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Input "a" has an eigenvalue pair')  # SciPy's; its residual tells the rest
        return race(
            lambda: ss.solve_continuous_lyapunov(a, q),
            lambda: scipy.linalg.solve_continuous_lyapunov(a, q),
            sylvester_residual(a, a.T, q),
            seconds,
        )


def three_terms_against_two(n, seconds):
    (g, noise), eye, x = random_matrices(2, n, n) / n**0.5, np.eye(n), ss.Unknown("X")
    a = g - 2 * eye
    (ours, solution), (theirs, plain) = timed_in_turns(
        [
            lambda: ss.solve(a @ x + x @ a.T + noise @ x @ noise.T == -eye),
            lambda: ss.solve_continuous_lyapunov(a, -eye),
        ],
        seconds,
    )
    residual = sylvester_residual(a, a.T, -eye - noise @ solution[x] @ noise.T)(solution[x])
    return Measurement(ours, theirs, residual, sylvester_residual(a, a.T, -eye)(plain))


def framework(name):
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise UnavailableError(f"{name} is not installed") from None
    if name == "jax":
        module.config.update("jax_enable_x64", True)
    return module, importlib.import_module(f"starsylv.{name}")


def gradient_against_solve(name, n, seconds):
    """The gradient of the sum of X in all three arguments. That in E solves the adjoint equation, which is checked."""
    module, ours = framework(name)
    a, b, e = given = random_matrices(3, n, n)
    if name == "jax":
        arrays = tuple(map(module.numpy.asarray, given))
        function = module.jit(module.value_and_grad(lambda *x: ours.solve_sylvester(*x).sum(), (0, 1, 2)))

        def gradient():
            return module.block_until_ready(function(*arrays))[1][2]
    else:
        tensors = [module.tensor(x, requires_grad=True) for x in given]

        def gradient():
            return module.autograd.grad(ours.solve_sylvester(*tensors).sum(), tensors)[2]

    (time, y), (plain, x) = timed_in_turns([gradient, lambda: ss.solve_sylvester(a, b, e)], seconds)
    return Measurement(time, plain, sylvester_residual(a.T, b.T, 1)(np.asarray(y)), sylvester_residual(a, b, e)(x))


def jax_against_its_own(n, count, seconds):
    jax, ours = framework("jax")
    given = random_matrices(3, count, n, n)
    arrays = tuple(map(jax.numpy.asarray, given))
    first = jax.jit(jax.vmap(ours.solve_sylvester))
    # Under vmap, two batched decompositions of JAX's own solver can wait for each other's threads forever.
    second = jax.jit(lambda *batch: jax.lax.map(lambda one: jax.scipy.linalg.solve_sylvester(*one), batch))
    return race(
        lambda: np.asarray(first(*arrays)), lambda: np.asarray(second(*arrays)), sylvester_residual(*given), seconds
    )
