"""Runs starsylv beside its peers, and prints a table of speed ratios. It fails on a wrong answer of ours."""

import argparse
import platform
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import comparisons as c
import forms
import shapes
from threadpoolctl import threadpool_info, threadpool_limits

import starsylv as ss


class Row(NamedTuple):
    """Of several cases, the row shows the one with the worst ratio."""

    work: str
    threads: int
    peer: str
    target: float | None
    cases: dict[str, Callable[[float], c.Measurement]]


def median_over_seeds(function, *arguments, seeds=3):
    """The measurement with the median ratio, for work whose path can depend on the data."""

    def measure(seconds):
        found = sorted((function(*arguments, seconds / seeds, seed=seed) for seed in range(seeds)), key=ratio)
        return found[seeds // 2]._replace(our_residual=max(measurement.our_residual for measurement in found))

    return measure


def ratio(found):
    return found.theirs / found.ours


def row(work, threads, peer, target, function, *arguments, seeds=1):
    measure = median_over_seeds(function, *arguments, seeds=seeds) if seeds > 1 else partial(function, *arguments)
    return Row(work, threads, peer, target, {"": measure})


SMALL_PRODUCTS = {
    f"n={n}, K={count}": partial(c.schur_against_slicot, n, count, False)
    for n in (4, 8, 16, 32, 48, 64, 80, 112, 128)
    for count in (2, 4, 16, 128, 1024)
} | {
    # The smallest products are the closest races, and their number of sweeps varies.
    f"n=4, K={count}, seed {seed}": partial(c.schur_against_slicot, 4, count, False, seed=seed)
    for count in (2, 3)
    for seed in range(1, 11)
}
SMALL_EQUATIONS = {
    f"n={n}": median_over_seeds(c.sylvester_against, "scipy", n) for n in (4, 8, 16, 24, 32, 48, 64, 80, 100)
}
CHECKED = {
    f"n={n}, r={r}, star {star}": partial(c.checked_against_unchecked, n, r, star)
    for n in (16, 64, 256)
    for r, star in ((1, None), (3, "T"))
}
MEDIUM_SYSTEMS = {f"n={n}": median_over_seeds(c.dense_against_one_thread, n, 3) for n in (128, 160, 200, 256, 300)}
BATCHES = {f"n={n}": median_over_seeds(shapes.batch_against_numpy, n, 10000) for n in (2, 4)}
SLICOT = "MB03VW + MB03BD"

ROWS = [
    row("triangular, T, n=1024, r=3", 1, "DGEMM's rate", 0.35, c.triangular_against_gemm, 1024, 3, "T", seeds=3),
    row("triangular, T, n=2048, r=3", 1, "DGEMM's rate", 0.6, c.triangular_against_gemm, 2048, 3, "T", seeds=3),
    row("triangular, complex H, n=1024, r=3", 1, "ZGEMM's rate", 0.6, c.triangular_against_gemm, 1024, 3, "H", seeds=3),
    row("triangular, T, n=16, r=16384", 1, "DGEMM's rate", 0.025, c.triangular_against_gemm, 16, 16384, "T", seeds=7),
    row("triangular, T, n=512, r=3", 1, "the paper's Algorithm 2", None, c.triangular_against_algorithm_2, 512, 3),
    row("periodic Schur, K=12, n=500", 1, SLICOT, 3, c.schur_against_slicot, 500, 12, False, seeds=3),
    row("periodic Schur, K=12, n=1000", 1, SLICOT, 6, c.schur_against_slicot, 1000, 12, False, seeds=3),
    row("periodic Schur, complex, K=12, n=500", 1, "MB03BZ alone", 3, c.schur_against_slicot, 500, 12, True, seeds=3),
    Row("periodic Schur, n=4..128, K=2..1024", 1, SLICOT, 1, SMALL_PRODUCTS),
    row("dense, T, n=1000, r=3", 2, "starsylv on one thread", 1.5, c.dense_against_one_thread, 1000, 3, seeds=3),
    row("AX + XB = E, n=1000", 2, "SciPy", 2.5, c.sylvester_against, "scipy", 1000, seeds=3),
    row("AX + XB = E, n=1000", 2, "MEPACK gesylv", 1.3, c.sylvester_against, "gesylv", 1000, seeds=3),
    row("AXB - CXD = E, n=1000", 2, "MEPACK ggsylv", 4, c.generalized_against_mepack, 1000),
    Row("AX + XB = E, n=4..100", 1, "SciPy", 1, SMALL_EQUATIONS),
    Row("dense, n=16..256, r=1 and 3", 1, "starsylv without its check", 1 / 1.1, CHECKED),
    Row("dense, T, r=3, n=128..300", 2, "starsylv on one thread", 0.95, MEDIUM_SYSTEMS),
    row(
        "dense, T, r=3, n=300, beside a busy process",
        2,
        "starsylv on one thread",
        0.7,
        shapes.beside_a_busy_process,
        300,
    ),
    row(
        "four components, n=300, two processes",
        2,
        "starsylv without an executor",
        1,
        shapes.processes_against_none,
        300,
    ),
    row(
        "AX + XB = E, A and B symmetric, n=1000",
        1,
        "two eigh, four products",
        0.95,
        shapes.symmetric_against_eigh,
        1000,
        seeds=3,
    ),
    row("AX + XB = E, X is 1500 x 5", 1, "slycot sb04md", 1, shapes.tall_against_slycot, 1500, 5, seeds=3),
    Row("AX + XB = E, a batch of 10,000", 1, "NumPy's batched Kronecker solve", 1, BATCHES),
    row(
        "50 right-hand sides, broadcast, n=200",
        1,
        "starsylv's factor",
        0.9,
        shapes.broadcast_against_factor,
        200,
        50,
        seeds=3,
    ),
    row("typed AX + XB == E, n=4", 1, "SciPy", 0.7, shapes.typed_against_scipy, 4, seeds=5),
    row(
        "typed cycle of 10,000, n=4",
        1,
        "starsylv's solve_periodic",
        0.15,
        shapes.typed_against_stacks,
        4,
        10000,
        seeds=3,
    ),
    row("Gramian of 100 modes in SI units", 1, "SciPy", 1, shapes.modes_against_scipy, 100),
    row("AX + XA' + NXN' = -I, n=500", 1, "starsylv's Lyapunov solve", 1 / 20, shapes.three_terms_against_two, 500),
    row("Lyapunov, symmetric, n=1000", 2, "MEPACK gelyap", 1.5, c.lyapunov_against_mepack, 1000, seeds=3),
    row("Gramian factor, n=1000", 1, "slycot sb03od", 1.5, forms.factor_against_slycot, 1000, seeds=3),
    row(
        "reordering half, K=12, n=400",
        1,
        "starsylv's decomposition",
        2.5,
        forms.reorder_against_schur,
        400,
        12,
        seeds=3,
    ),
    row(
        "eigenvalues alone, K=12, n=500",
        1,
        "starsylv's decomposition",
        1.7,
        forms.values_against_schur,
        500,
        forms.alternating(12),
        seeds=5,
    ),
    row(
        "eigenvalues alone, K=12, n=500, no inverses",
        1,
        "starsylv's decomposition",
        1.7,
        forms.values_against_schur,
        500,
        abs(forms.alternating(12)),
        seeds=5,
    ),
    row("Schur, one factor, n=2000", 1, "scipy.linalg.schur", 1.3, forms.matrix_against_scipy, 2000, seeds=3),
    row("Schur, a pencil, n=1000", 1, "LAPACK dgges3", 2.5, forms.pencil_against_lapack, 1000, seeds=3),
    row("JAX value and gradient, n=500", 1, "starsylv's solve", 1 / 1.7, shapes.gradient_against_solve, "jax", 500),
    row(
        "PyTorch value and gradient, n=500", 1, "starsylv's solve", 1 / 1.7, shapes.gradient_against_solve, "torch", 500
    ),
    row("JAX, a batch of 1000, n=8", 1, "JAX's solve_sylvester", None, shapes.jax_against_its_own, 8, 1000),
    row("JAX, n=200", 1, "JAX's solve_sylvester", None, shapes.jax_against_its_own, 200, 1),
    row("AX + XB = E, n=1000", 2, "slycot sb04md", None, c.sylvester_against, "sb04md", 1000),
    row("AXB + X = E, n=1000", 2, "slycot sb04qd", None, c.stein_against_slycot, 1000),
    row("AXC' + CXA' = E, n=500", 2, "slycot sg03ad", None, c.generalized_lyapunov_against_slycot, 500),
    row("AX + X'B = E, n=64", 2, "Kronecker solve", None, c.transposed_against_kronecker, 64),
]
COLUMNS = ["Work", "Threads", "Against", "Ours (s)", "Theirs (s)", "Ratio", "Target", "Residuals"]


def cells(entry, case, found):
    def show(value):
        return f"{100 * value:.3g}%" if "rate" in entry.peer else f"{value:.3g}x"

    def judge(residual):
        if residual == c.GAVE_UP:
            return "gave up"
        return f"{residual:.0e}" + ("" if residual < c.ACCURATE else " WRONG")

    target = "" if entry.target is None else show(entry.target) + ("" if ratio(found) >= entry.target else " missed")
    residuals = ", ".join(judge(value) for value in found[2:] if value is not None)
    work = f"{entry.work}: {case}" if case else entry.work
    times = [f"{time:.3g}" for time in found[:2]]
    return [work, str(entry.threads), entry.peer, *times, show(ratio(found)), target, residuals]


def print_line(entries):
    print("|", " | ".join(entries), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose work or peer contains one of these texts")
    parser.add_argument("--seconds", type=float, default=12, help="time for the repetitions of a row")
    parser.add_argument("--all-cases", action="store_true", help="show every case of a range, not just the worst")
    options = parser.parse_args()
    pools = {
        f"{p['internal_api']} {p['version']} ({p['architecture']})" for p in threadpool_info() if "architecture" in p
    }
    print(f"starsylv {ss.__version__} on {platform.machine()} with {', '.join(sorted(pools))}\n")
    print_line(COLUMNS)
    print_line(["---"] * len(COLUMNS))
    wrong = False
    for entry in ROWS:
        if options.only and not any(text in entry.work or text in entry.peer for text in options.only):
            continue
        try:
            with threadpool_limits(entry.threads):
                found = {case: measure(options.seconds / len(entry.cases)) for case, measure in entry.cases.items()}
        except c.UnavailableError as error:
            print_line([entry.work, str(entry.threads), entry.peer, "", "", "", "", f"skipped: {error}"])
            continue
        worst = min(found, key=lambda case: ratio(found[case]))
        for case, measurement in found.items():
            is_wrong = not measurement.our_residual < c.ACCURATE
            wrong |= is_wrong
            if case == worst or is_wrong or options.all_cases:
                print_line(cells(entry, f"worst, {case}" if case and case == worst else case, measurement))
    return wrong


if __name__ == "__main__":
    sys.exit(main())
