"""The problems that the benchmark and the figures share, and the checks of their answers."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Result = TypeVar("Result")


def normal(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool = False) -> Array:
    if is_complex:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    return rng.standard_normal(shape)


def paper_problem(n: int, r: int, seed: int = 0, is_complex: bool = False) -> list[Array]:
    """The paper's random triangular A, B, C, D, E: normal entries, with A and B shifted by sqrt(n) I."""
    rng = np.random.default_rng(seed)
    a, b, c, d, _ = stacks = [normal(rng, (r, n, n), is_complex) for _ in range(5)]
    for i in range(n):
        a[:, i, :i] = c[:, i, :i] = b[:, i, i + 1 :] = d[:, i, i + 1 :] = 0
        for shifted in (a, b):
            shifted[:, i, i] += np.sqrt(2 * n if is_complex else n)
    return stacks


def residual_norm(problem: list[Array], x: Array, star: str | None) -> float:
    """The Frobenius norm of all residuals, without large temporaries."""
    a, b, c, d, e = problem
    closing = x[0] if star is None else x[0].T if star == "T" else x[0].conj().T
    r, step = len(x), max(1, 2**22 // x[0].size)
    parts = [(slice(k, min(k + step, r - 1)), x[k + 1 : k + 1 + step]) for k in range(0, r - 1, step)]
    squares = 0.0
    for k, following in [*parts, (slice(r - 1, r), closing)]:
        residual = a[k] @ x[k] @ b[k]
        residual -= c[k] @ following @ d[k]
        residual -= e[k]
        squares += float(np.linalg.norm(residual)) ** 2
    return float(np.sqrt(squares))


def paper_residual(problem: list[Array], x: Array, star: str | None = "T") -> float:
    """|R| / (|M| |X|), with the paper's lower bound |M|_F / (n sqrt(r)) for the 2-norm of M."""
    a, b, c, d = (np.array([np.vdot(matrix, matrix).real for matrix in stack]) for stack in problem[:4])
    norm = np.sqrt((a * b + c * d).sum() / x.size)
    return float(residual_norm(problem, x, star) / (norm * np.linalg.norm(x)))


def schur_residual(factors: Array, signs: Array, t: Array, z: Array) -> float:
    """The largest relative residual of a factor, or departure of a basis from orthogonality."""
    count, n, _ = t.shape
    k = np.arange(count)
    rows, columns = z[(k + (signs < 0)) % count], z[(k + (signs > 0)) % count]
    defects = np.linalg.norm(factors @ columns - rows @ np.triu(t, -1), axis=(1, 2))
    orthogonality = np.linalg.norm(z.conj().swapaxes(1, 2) @ z - np.eye(n), axis=(1, 2)) / np.sqrt(n)
    return float(max((defects / np.linalg.norm(factors, axis=(1, 2))).max(), orthogonality.max()))


def timed(function: Callable[[], Result], seconds: float) -> tuple[float, Result]:
    """The best time of as many runs as start within `seconds`, and the last result."""
    best, deadline = np.inf, time.perf_counter() + seconds
    while True:
        start = time.perf_counter()
        result = function()
        end = time.perf_counter()
        best = min(best, end - start)
        if end >= deadline:
            return best, result
        del result


def timed_in_turns(functions: list[Callable[[], Any]], seconds: float) -> list[tuple[float, Any]]:
    """`timed` for each function. They take two turns or more, so that a noisy moment cannot favour one."""
    best: list[tuple[float, Any]] = [(np.inf, None)] * len(functions)
    deadline, turns = time.perf_counter() + seconds, 0
    while turns < 2 or time.perf_counter() < deadline:
        turns += 1
        for i, function in enumerate(functions):
            elapsed, result = timed(function, seconds / 200)
            best[i] = min(elapsed, best[i][0]), result
    return best


def peak_memory() -> int:
    """Of this process, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
