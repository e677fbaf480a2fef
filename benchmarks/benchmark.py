"""Runs starsylv beside its peers, and prints a table of speed ratios. It fails on a wrong answer of ours."""

import argparse
import platform
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import comparisons as c
import control
import economics
import forms
import gradients
import shapes
import sparse_models
from threadpoolctl import threadpool_info, threadpool_limits

import starsylv as ss


class Row(NamedTuple):
    """Of several cases, the row shows the one with the worst ratio."""

    work: str
    threads: int
    peer: str
    cases: dict[str, Callable[[float], c.Measurement]]


def median_over_seeds(function, *arguments, seeds=3):
    """The measurement with the median ratio, for work whose path can depend on the data."""

    def measure(seconds):
        found = sorted((function(*arguments, seconds / seeds, seed=seed) for seed in range(seeds)), key=ratio)
        return found[seeds // 2]._replace(our_residual=max(measurement.our_residual for measurement in found))

    return measure


def ratio(found):
    return found.theirs / found.ours


def row(work, threads, peer, function, *arguments, seeds=3):
    measure = median_over_seeds(function, *arguments, seeds=seeds) if seeds > 1 else partial(function, *arguments)
    return Row(work, threads, peer, {"": measure})


def over_orders(orders, function, *arguments):
    return {f"n={n}": median_over_seeds(function, n, *arguments) for n in orders}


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
SMALL_EQUATIONS = over_orders((4, 8, 16, 24, 32, 48, 64, 80, 100), partial(c.sylvester_against, "scipy"))
MEDIUM_EQUATIONS = over_orders((100, 200, 300, 500), partial(c.sylvester_against, "dtrsyl3"))
CLEAR_SYSTEMS = {
    f"n={n}, r={r}, star {star}": partial(c.checked_against_unchecked, n, r, star, 3)
    for n in (16, 64, 256)
    for r, star in ((1, None), (3, "T"))
}
LONG_PERIODS = {
    f"n={n}, r={r}": median_over_seeds(c.checked_against_unchecked, n, r, "T", 0)
    for n, r in ((64, 100), (16, 1000), (3, 1000))
}
MEDIUM_SYSTEMS = over_orders((16, 32, 64, 100, 128, 160, 256), c.dense_against_one_thread, 3)
GRIDS = {
    f"{kind}, n={n}": partial(sparse_models.grid_against_kronecker, kind, n)
    for kind in ("Helmholtz", "convection", "diffusion")
    for n in (90, 110)
}
SLICOT, BLOCKED, COLUMNWISE = "MB03VW + MB03BD", "SciPy's schur + dtrsyl3", "schur + one splu a column"
DOUBLING, JAX_DOUBLING = "doubling in NumPy", "doubling in JAX"
ALONE, UNCHECKED, WHOLE_FORM = "starsylv on one thread", "starsylv without its check", "starsylv's decomposition"

ROWS = [
    # One equation
    Row("AX + XB = E, n=4..100", 1, "SciPy", SMALL_EQUATIONS),
    Row("AX + XB = E, n=100..500", 1, BLOCKED, MEDIUM_EQUATIONS),
    row("AX + XB = E, n=1000", 2, "SciPy", c.sylvester_against, "scipy", 1000),
    row("AX + XB = E, n=1000", 2, BLOCKED, c.sylvester_against, "dtrsyl3", 1000),
    row("AX + XB = E, n=1000", 2, "MEPACK gesylv", c.sylvester_against, "gesylv", 1000),
    row("AX + XB = E, n=1000", 2, "slycot sb04md", c.sylvester_against, "sb04md", 1000, seeds=1),
    Row("AX + XB = E, triangular, n=32..1024", 1, "dtrsyl3", over_orders((32, 128, 1024), c.triangular_against_lapack)),
    row("AX + XB = E, symmetric, n=1000", 1, "two eigh, four products", shapes.symmetric_against_eigh, 1000),
    row("AX + XB = E, X is 1500 x 5", 1, "slycot sb04md", shapes.tall_against_slycot, 1500, 5),
    row("AXB + X = E, n=1000", 2, "slycot sb04qd", c.stein_against_slycot, 1000, seeds=1),
    row("AXB - CXD = E, n=1000", 2, "MEPACK ggsylv", c.generalized_against_mepack, 1000, seeds=1),
    row("AX + X'B = E, n=64", 2, "Kronecker solve", c.transposed_against_kronecker, 64, seeds=1),
    row("typed AX + XB == E, n=4", 1, "SciPy", shapes.typed_against_scipy, 4, seeds=5),
    # Control theory
    row("Lyapunov, n=1000", 2, "MEPACK gelyap", c.lyapunov_against_mepack, 1000),
    row("Lyapunov, 100 modes in SI units", 1, "SciPy", shapes.modes_against_scipy, 100, seeds=1),
    row("generalized Lyapunov, n=500", 2, "slycot sg03ad", c.generalized_lyapunov_against_slycot, 500, seeds=1),
    row("generalized Lyapunov, n=500", 1, "inverse + SciPy", control.generalized_lyapunov_against_reduction, 500),
    Row("stable Stein, n=40..200", 1, "Smith in NumPy", over_orders((40, 100, 200), control.stein_against_smith)),
    row("Gramian factor, n=1000", 1, "slycot sb03od", forms.factor_against_slycot, 1000),
    row("continuous Riccati, n=200", 1, "slycot sb02md", control.continuous_riccati_against_slycot, 200),
    row("discrete Riccati, n=200", 1, DOUBLING, control.discrete_riccati_against_doubling, 200),
    row("discrete Riccati, n=4", 1, "SciPy", control.discrete_riccati_against_scipy, 4, (), seeds=5),
    row("discrete Riccati, 2,000 of n=4", 1, "SciPy", control.discrete_riccati_against_scipy, 4, (2000,)),
    # Economic models
    Row("quadratic, n=10..150", 1, "ordqz script", over_orders((10, 40, 150), economics.quadratic_against_ordqz)),
    Row("Kronecker, order 2", 1, DOUBLING, over_orders((10, 40, 100), economics.kronecker_against_doubling, 2)),
    Row("Kronecker, order 3", 1, DOUBLING, over_orders((10, 40), economics.kronecker_against_doubling, 3)),
    # Sparse models
    row("sparse AX + MXH = E, 2,025 x 10", 1, COLUMNWISE, sparse_models.heat_against_columns, 45),
    row("sparse AX + MXH = E, 46,656 x 10", 1, COLUMNWISE, sparse_models.heat_against_columns, 216),
    row("sparse, a random mesh of 30,000 nodes", 1, "splu", sparse_models.mesh_against_splu, 30000),
    Row("sparse, three or four terms", 1, "splu of the Kronecker matrix", GRIDS),
    # Schur forms
    Row("schur, n=8..500", 1, "SciPy", over_orders((8, 64, 500), forms.drop_in_against_scipy, 1)),
    row("schur, n=2000", 1, "SciPy", forms.drop_in_against_scipy, 2000, 1),
    Row("qz, n=8..500", 1, "SciPy", over_orders((8, 64, 500), forms.drop_in_against_scipy, 2)),
    row("Schur, a pencil, n=1000", 1, "LAPACK dgges3", forms.pencil_against_lapack, 1000),
    Row("periodic Schur, n=4..128, K=2..1024", 1, SLICOT, SMALL_PRODUCTS),
    row("periodic Schur, K=12, n=500", 1, SLICOT, c.schur_against_slicot, 500, 12, False),
    row("periodic Schur, complex, K=12, n=500", 1, "MB03BZ alone", c.schur_against_slicot, 500, 12, True),
    row("reordering half, K=12, n=400", 1, WHOLE_FORM, forms.reorder_against_schur, 400, 12),
    row("eigenvalues alone, K=12, n=500", 1, WHOLE_FORM, forms.values_against_schur, 500, forms.alternating(12)),
    # Systems
    row("triangular, T, n=512, r=3", 1, "the paper's Algorithm 2", c.triangular_against_algorithm_2, 512, 3, seeds=1),
    row("triangular, T, n=128, r=3", 1, "DGEMM's rate", c.triangular_against_gemm, 128, 3, "T"),
    row("triangular, T, n=1024, r=3", 1, "DGEMM's rate", c.triangular_against_gemm, 1024, 3, "T"),
    row("triangular, complex H, n=1024, r=3", 1, "ZGEMM's rate", c.triangular_against_gemm, 1024, 3, "H"),
    row("triangular, T, n=16, r=16384", 1, "DGEMM's rate", c.triangular_against_gemm, 16, 16384, "T"),
    row("typed cycle of 10,000, n=4", 1, "starsylv's solve_periodic", shapes.typed_against_stacks, 4, 10000),
    row("AX + XA' + NXN' = -I, n=500", 1, "starsylv's Lyapunov solve", shapes.three_terms_against_two, 500, seeds=1),
    # The verdict
    Row("well-conditioned, n=16..256", 1, UNCHECKED, CLEAR_SYSTEMS),
    Row("dense, T, r=3", 1, UNCHECKED, over_orders((200, 500, 1000), c.checked_against_unchecked, 3, "T", 0)),
    Row("dense, T, long periods", 1, UNCHECKED, LONG_PERIODS),
    # Batches and gradients
    Row(
        "a batch of 10,000, n=2 and 4",
        1,
        "NumPy's Kronecker solve",
        over_orders((2, 4), shapes.batch_against_numpy, 10000),
    ),
    row("50 right-hand sides, n=200", 1, "starsylv's factor", shapes.broadcast_against_factor, 200, 50),
    row("JAX value and gradient, n=500", 1, "starsylv's solve", shapes.gradient_against_solve, "jax", 500, seeds=1),
    row(
        "PyTorch value and gradient, n=500", 1, "starsylv's solve", shapes.gradient_against_solve, "torch", 500, seeds=1
    ),
    Row("JAX loop, Stein", 1, JAX_DOUBLING, over_orders((4, 10, 40), gradients.gradient_against_doubling, False)),
    Row("JAX loop, Riccati", 1, JAX_DOUBLING, over_orders((10, 40), gradients.gradient_against_doubling, True)),
    row("JAX, a batch of 1000, n=8", 1, "JAX's solve_sylvester", shapes.jax_against_its_own, 8, 1000, seeds=1),
    row("JAX, n=200", 1, "JAX's solve_sylvester", shapes.jax_against_its_own, 200, 1, seeds=1),
    # Threads
    row("a batch of 10,000, n=8", 2, ALONE, shapes.batch_against_one_thread, 8, 10000),
    row("dense, T, n=16, r=1000, unchecked", 2, ALONE, partial(c.dense_against_one_thread, check=False), 16, 1000),
    Row("dense, T, n=16..256, r=3", 2, ALONE, MEDIUM_SYSTEMS),
    row("dense, T, n=200, r=3", 2, ALONE, c.dense_against_one_thread, 200, 3),
    row("dense, T, n=1000, r=3", 2, ALONE, c.dense_against_one_thread, 1000, 3),
    Row("dense, T, r=3, beside a busy process", 2, ALONE, over_orders((64, 200, 300), shapes.beside_a_busy_process)),
    row("four components, n=300, two processes", 2, "no executor", shapes.processes_against_none, 300, seeds=1),
]
COLUMNS = ["Work", "Threads", "Against", "Ours (s)", "Theirs (s)", "Ratio", "Residuals"]


def cells(entry, case, found):
    def show(value):
        return f"{100 * value:.3g}%" if "rate" in entry.peer else f"{value:.3g}x"

    def judge(residual):
        if residual == c.GAVE_UP:
            return "gave up"
        return f"{residual:.0e}" + ("" if residual < c.ACCURATE else " WRONG")

    residuals = ", ".join(judge(value) for value in found[2:] if value is not None)
    work = f"{entry.work}: {case}" if case else entry.work
    times = [f"{time:.3g}" for time in found[:2]]
    return [work, str(entry.threads), entry.peer, *times, show(ratio(found)), residuals]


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
            print_line([entry.work, str(entry.threads), entry.peer, "", "", "", f"skipped: {error}"])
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
