"""Redraws the paper's figures from its random triangular T-systems, on one thread."""

import argparse
import csv
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from problems import paper_problem, paper_residual, timed
from threadpoolctl import threadpool_limits

import starsylv as ss
from starsylv import _native  # the paper's Algorithm 2 is not public
from starsylv._stars import T

SOLVERS = {
    "blocked": lambda problem: ss.solve_periodic(*problem, "T", triangular=True),
    "Algorithm 2": lambda problem: _native.solve_by_entries(*problem, T),
}


class Panel(NamedTuple):
    """One of n and r runs through `sizes`, and the other is `fixed`. The paper's guide is constant * size**power."""

    variable: str
    fixed: int
    sizes: list[int]
    constant: float
    power: float
    guide: str

    def dimensions(self, size):
        return (size, self.fixed) if self.variable == "n" else (self.fixed, size)


class Point(NamedTuple):
    solver: str
    n: int
    r: int
    runs: int
    value: float


def doubling(first, last):
    return [first << k for k in range((last // first).bit_length())]


def time_once(solve, problem):
    """The first run touches fresh memory. It is left out, since only a short solve would have time for another."""
    solve(problem)
    seconds, x = timed(lambda: solve(problem), 0.3)
    if not paper_residual(problem, x) < 1e-13:
        raise ArithmeticError(f"wrong solution for shape {x.shape}")
    return seconds


def residual_once(solve, problem):
    return paper_residual(problem, solve(problem))


def measure(panel, once, runs, budget):
    """Means over `runs` problems. Algorithm 2 stops where its next point would take more than `budget` seconds."""
    solvers, points = dict(SOLVERS), []
    for size in panel.sizes:
        n, r = panel.dimensions(size)
        values, spent = {name: [] for name in solvers}, dict.fromkeys(solvers, 0.0)
        for seed in range(runs):
            print(f"\rn={n}, r={r}: problem {seed + 1} of {runs}", end="", flush=True)
            problem = paper_problem(n, r, seed)
            for name, solve in solvers.items():
                start = time.perf_counter()
                values[name].append(once(solve, problem))
                spent[name] += time.perf_counter() - start
            del problem
        points += [Point(name, n, r, runs, float(np.mean(found))) for name, found in values.items()]
        print("".join(f"; {name} {np.mean(found):.3g}" for name, found in values.items()))
        if spent.get("Algorithm 2", 0) * (8 if panel.variable == "n" else 2) > budget:
            del solvers["Algorithm 2"]
    return points


def draw(ax, panel, points, quantity):
    for name, marker in zip(SOLVERS, "os", strict=True):
        x, y = np.array([(getattr(p, panel.variable), p.value) for p in points if p.solver == name]).T
        fitted = f", slope {np.polyfit(np.log(x[-4:]), np.log(y[-4:]), 1)[0]:.2f}" if len(x) > 1 else ""
        ax.loglog(x, y, marker + "-", fillstyle="none", label=name + fitted)
    sizes = np.array(panel.sizes, float)
    ax.loglog(sizes, panel.constant * sizes**panel.power, "k--", label=f"the paper's guide, {panel.guide}")
    other = "r" if panel.variable == "n" else "n"
    ax.set(xlabel=f"${panel.variable}$", ylabel=quantity, title=f"${other} = {panel.fixed}$")
    ax.set_xticks(panel.sizes[:: 1 + (len(sizes) > 7)], map(str, panel.sizes[:: 1 + (len(sizes) > 7)]))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", fontsize="small")


def make_figure(path, quantity, panels, once, runs, budget):
    print(f"{quantity}:")
    figure = Figure(figsize=(10, 4), layout="constrained")
    with path.with_suffix(".csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["against", *Point._fields[:-1], path.name])
        for ax, panel in zip(figure.subplots(1, 2), panels, strict=True):
            points = measure(panel, once, runs, budget)
            writer.writerows([panel.variable, *point[:-1], f"{point.value:.4g}"] for point in points)
            draw(ax, panel, points, quantity)
            if once is residual_once:
                ax.set_ylim(5e-17, 6e-15)
    figure.suptitle("Random T-systems whose coefficients are triangular already, so without the Schur forms")
    figure.savefig(path.with_suffix(".png"), dpi=100)
    print(f"Wrote {path}.png and {path}.csv")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's ranges: about half an hour, and 12 GB")
    parser.add_argument("--largest", type=int, default=16384, help="leave out the values of n and r above this")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the folder for images and CSV")
    options = parser.parse_args()
    if options.largest < 100:
        parser.error("--largest must be at least 100")
    options.output.mkdir(parents=True, exist_ok=True)

    def sizes(first, quick, full):
        return doubling(first, min(options.largest, full if options.full else quick))

    times = [
        Panel("n", 3, sizes(32, 2048, 8192), 1e-6, 3, "$10^{-6} n^3$"),
        Panel("r", 16, sizes(32, 16384, 16384), 5e-4, 1, r"$5 \cdot 10^{-4} r$"),
    ]
    residuals = [
        Panel("n", 3, sizes(50, 800, 1600), 5e-17, 0.5, r"$5 \cdot 10^{-17} \sqrt{n}$"),
        Panel("r", 8, sizes(50, 1600, 1600), 2.22e-16, 0, "$u$"),
    ]
    runs, budget = (100, 240) if options.full else (10, 40)
    with threadpool_limits(1):
        make_figure(options.output / "time", "Time (s)", times, time_once, 1, budget)
        make_figure(options.output / "residual", "Mean relative residual", residuals, residual_once, runs, budget)


if __name__ == "__main__":
    main()
