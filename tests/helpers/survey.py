"""Solves the ordinary models beside SciPy and SLICOT, and holds each outcome to the promises of docs/accuracy.md.

As a program, it prints the table of that page.
"""

import re
import sys
import warnings
from typing import NamedTuple

import ctrlsys
import degenerate
import exact
import numpy as np
import plants
import scipy.linalg
import slycot
from models import FAMILIES
from oracles import EPS

import starsylv as ss


class Outcome(NamedTuple):
    """Errors are infinite where there is no answer."""

    name: str
    sensitivity: float
    error: float
    scipy_error: float | None
    slicot_error: float | None
    verdict: str
    faults: list[str]


def listen(call):
    """The result, the verdict, and the digits that a warning calls certain."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except ss.SingularSystemError:
            return None, "singular", None
    digits = [int(re.search(r"about (\d+) digit", str(warning.message))[1]) for warning in caught]
    return result, "warning" if caught else "silent", max(digits, default=None)


def equations(model):
    r = len(model.e)
    x = [ss.Unknown(f"X{k}") for k in range(r)]
    x.append(x[0].T if model.star else x[0])

    def term(left, unknown, right, k):
        unknown = unknown if left is None else left[k] @ unknown
        return unknown if right is None else unknown @ right[k]

    a, b, c, d = model.coefficients
    return [term(a, x[k], b, k) - term(c, x[k + 1], d, k) == model.e[k] for k in range(r)], x[:r]


def solve(model):
    if model.a is None:
        return ss.solve_periodic(*model.coefficients, model.e, model.star)
    if model.discrete:
        return ss.solve_discrete_lyapunov(model.a, -model.e[0])[None]
    return ss.solve_continuous_lyapunov(model.a, model.e[0])[None]


def by_scipy(model):
    if model.a is None:
        return None
    if model.discrete:
        return scipy.linalg.solve_discrete_lyapunov(model.a, -model.e[0])
    return scipy.linalg.solve_continuous_lyapunov(model.a, model.e[0])


def by_slicot(model):
    """SB03MD, or SG03AD for a pencil."""
    if not model.tied or np.iscomplexobj(model.coefficients[0]):
        return None
    a, n, q = model.coefficients[0][0], model.e.shape[1], model.e[0].copy(order="F")
    if model.a is not None:
        x, *_, scale, _, _, _ = ctrlsys.sb03md("D" if model.discrete else "C", "X", "N", "N", n, a.T.copy(order="F"), q)
        return x / scale
    matrices = a.copy(), model.coefficients[2][0].copy(), np.zeros((n, n)), np.zeros((n, n)), q
    found = slycot.sg03ad(
        "D" if model.tied[1] == 0 else "C", "X", "N", "T", "U", n, *matrices, ldwork=2 * n * n + 8 * n + 16
    )
    return found[4] / found[5]


def peer_error(peer, model, truth):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            x = peer(model)
        except (np.linalg.LinAlgError, slycot.exceptions.SlycotError):
            return np.inf
    return None if x is None else exact.relative_error(x[None], truth)


def examine(model):
    truth, sensitivity = exact.solve_periodic(model.coefficients, model.e, model.star, model.tied)
    peers = [peer_error(peer, model, truth) for peer in (by_scipy, by_slicot)]
    best = min((error for error in peers if error is not None), default=None)
    x, verdict, digits = listen(lambda: solve(model))
    typed, unknowns = equations(model)
    refined, typed_verdict, _ = listen(lambda: ss.solve(typed, refine=True))
    report = ss.analyze(typed)
    reported = "singular" if not report else "warning" if report.ill_conditioned else "silent"
    error = np.inf if x is None else exact.relative_error(x, truth)
    promises = {
        "singular only if sensitive": "singular" not in (verdict, typed_verdict)
        or sensitivity > (1e-9 if best is None else 1e-4),
        "analyze agrees with solve": reported == listen(lambda: ss.solve(typed))[1],
    }
    if x is not None:
        promises |= {
            "no needless warning": verdict == "silent" or max(error, sensitivity) > 1e-9,
            "silence means four digits": verdict == "warning" or error < 1e-4,
            "a warning counts the digits": digits is None or (digits < 4 and (digits == 0 or error < 10.0**-digits)),
            "small error": error <= max(1e-11, 10 * sensitivity, 0 if best is None else 100 * min(best, 1)),
            "exactly Hermitian": not model.tied or np.array_equal(x, x.conj().swapaxes(1, 2)),
        }
    if x is not None and refined is not None:
        after = exact.relative_error(np.array([refined[unknown] for unknown in unknowns]), truth)
        promises |= {
            "refinement does no harm": after <= max(error, 4 * EPS),
            "refinement reaches rounding level": after < 10 * EPS or sensitivity > 1e-4,
            "the estimate is above the error": after <= refined.forward_error,
            "and not far above": refined.forward_error <= 1e4 * max(after, sensitivity, EPS),
        }
    return Outcome(
        model.name, sensitivity, error, *peers, verdict, [name for name, holds in promises.items() if not holds]
    )


def cell(errors):
    """The share of the models with ten digits right, and with four."""
    errors = [error for error in errors if error is not None]
    return (
        " / ".join(str(sum(error < limit for error in errors)) for limit in (1e-10, 1e-4)) + f" of {len(errors)}"
        if errors
        else ""
    )


def print_riccati_table():
    print("\n| Riccati equations | starsylv | SciPy | SLICOT |\n|---|---|---|---|")
    for family, members in plants.FAMILIES.items():
        errors = []
        for p in members():
            truth = plants.exact_solution(p, plants.solve(p, full_output=True).gain)[0]
            errors.append([exact.relative_error(plants.solve(p), truth), *plants.peer_errors(p, truth)])
        print("|", " | ".join([family, *map(cell, zip(*errors, strict=True))]), "|")
    for family, member in degenerate.FAMILIES.items():
        errors = [found for seed in range(100) if (found := degenerate.examine(member(seed))[2])]
        print("|", " | ".join([family, *map(cell, zip(*errors, strict=True))]), "|")


def main():
    print("| Models | starsylv | SciPy | SLICOT | starsylv warns | says singular |\n|---|---|---|---|---|---|")
    found = {family: [examine(model) for model in models()] for family, models in FAMILIES.items()}
    every = [outcome for outcomes in found.values() for outcome in outcomes]
    for family, outcomes in (found | {"all": every}).items():
        columns = [cell(errors) for errors in zip(*(outcome[2:5] for outcome in outcomes), strict=True)]
        counts = [str(sum(outcome.verdict == verdict for outcome in outcomes)) for verdict in ("warning", "singular")]
        print("|", " | ".join([family, *columns, *counts]), "|")
    shared = [outcome for outcome in every if outcome.scipy_error is not None]
    print(
        "\nOn the models that all three solve:",
        *(cell(errors) for errors in zip(*(o[2:5] for o in shared), strict=True)),
        sep="\n  ",
    )
    least = min((o.sensitivity for o in every if o.verdict == "singular"), default=np.inf)
    print(f"The least sensitivity of a model called singular: {least:.0e}")
    print(f"The largest error in silence: {max(o.error for o in every if o.verdict == 'silent'):.0e}")
    broken = [outcome for outcome in every if outcome.faults]
    print(*broken, f"{len(broken)} broken promises", sep="\n")
    print_riccati_table()
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main())
