"""Finds out whether a system has a unique solution, by the same steps as a solve."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from numpy.linalg import LinAlgError

from .._equations import Equation, assemble
from .._errors import ILL_CONDITIONED
from .._native import FactoredCycle
from .._options import Options, as_options
from .._periodic.padding import Padding
from .._periodic.stacks import Coefficients, as_periodic_system, check_entries, engine_for
from .._periodic.words import FINE, Verdict, describe_cycle, nearest_pair
from .._scaled import ScaledEigenvalues
from .._stars import NAMES
from .._system.block import Part
from .._system.component import Component
from .._system.cycle import CycleBlock
from .._system.solvers import split
from .._terms import Vector
from .reports import ComponentReport, Report

_METHODS = ("direct", "sparse-dense", "stacked", "sparse Kronecker", "Kronecker", "GMRES")


def _report(unknowns: Iterable[str], equations: Iterable[int], verdict: Verdict, rcond: float) -> ComponentReport:
    status = verdict.status
    return ComponentReport(
        tuple(unknowns), tuple(equations), status <= ILL_CONDITIONED, status == ILL_CONDITIONED, verdict.reason, rcond
    )


def _with_cycle(
    report: ComponentReport, names: Sequence[str], star: int, factored: FactoredCycle | None, padding: Padding | None
) -> ComponentReport:
    report = replace(report, cycle=tuple(names), star=NAMES[star])
    if factored is None:
        return report
    spectra, finding = factored.spectra()
    i, j = finding.indices
    if padding:
        kept = [padding.own_eigenvalues(values, side, star).tolist() for side, values in enumerate(spectra)]
        spectra = tuple(
            ScaledEigenvalues(x.alpha[own], x.beta[own], x.exponent[own]) for x, own in zip(spectra, kept, strict=True)
        )
        if i not in kept[0] or j not in kept[-1]:
            return replace(report, spectra=spectra)
        i, j = kept[0].index(i), kept[-1].index(j)
    return replace(
        report,
        spectra=spectra,
        nearest=(i, j),
        gap=finding.gap,
        _remark=nearest_pair(finding, star, not report.nonsingular),
    )


def _analyze_part(part: Part, e: Vector, options: Options) -> ComponentReport:
    component = Component(part, options._replace(estimate=True))
    verdict = component.verdict
    with suppress(LinAlgError):  # a solution out of range is unique all the same
        verdict = component.solve(e, options)[1]
    blocks = tuple((block.method, tuple(block.part.names)) for block in component.blocks)
    method = max((block.method for block in component.blocks), key=_METHODS.index, default=None)
    report = replace(_report(part.names, part.equations, verdict, component.rcond), method=method, blocks=blocks)
    cycles = [block for block in component.blocks if isinstance(block, CycleBlock)]
    shown = max(cycles, key=lambda block: (block.verdict.status, -block.rcond), default=None)
    report = replace(
        report, eliminated=tuple(name for block in component.blocks if block is not shown for name in block.part.names)
    )
    if not shown:
        return report
    names = [shown.part.names[u] for u in shown.walk.unknowns]
    return _with_cycle(report, names, shown.cycle.star, shown.factored, shown.padding)


def analyze(equations: Equation | Iterable[Equation], *, schur: str = "auto") -> Report:
    """Say whether a system has a unique solution, why not, and how it is solved. A singular one raises nothing here.

    The verdict is the one that `solve` gives for the same equations.

    Parameters
    ----------
    equations : Equation or iterable of them
        As for `solve`.
    schur : str
        As for `solve`.

    Returns
    -------
    Report
        It is true if the solution is unique. Print it, or call its ``plot``.

    Raises
    ------
    ValueError
        If the shapes do not fit, or an entry is not finite.

    See Also
    --------
    analyze_periodic : For stacks.

    Notes
    -----
    The reason comes from the spectra of the formal products, by the theorems of De Terán, Iannazzo, Poloni and Robol.

    Examples
    --------
    >>> from starsylv import Unknown
    >>> X = Unknown("X")
    >>> analyze(X + X.T == [[1.0]]).nonsingular, analyze(X + X.H == [[1.0]]).nonsingular
    (True, False)
    """
    options, system = as_options(schur), assemble(equations)
    parts = [(part, [system.constants[k] for k in indices.equations]) for indices, part in split(system)]
    return Report(tuple(_analyze_part(part, e, options) for part, e in parts))


def analyze_periodic(
    A: Coefficients,
    B: Coefficients,
    C: Coefficients,
    D: Coefficients,
    star: str | None = None,
    *,
    triangular: bool = False,
    schur: str = "auto",
) -> Report:
    """Say whether ``A_k X_k B_k - C_k X_{k+1} D_k = E_k`` has a unique solution, and why not.

    Parameters
    ----------
    A, B, C, D, star
        As for `solve_periodic`. One of A and C, and one of B and D, must be given.
    triangular, schur
        As for `solve_periodic`.

    Returns
    -------
    Report
        For a random right-hand side. Its unknowns are X_1, X_2, ...

    Raises
    ------
    ValueError
        If the shapes do not fit, or an entry is not finite.

    See Also
    --------
    analyze : For typed equations.
    pencils : The same condition, in terms of block pencils.

    Notes
    -----
    The reason comes from the spectra of the formal products, by the theorems of De Terán, Iannazzo, Poloni and Robol.

    Examples
    --------
    >>> analyze_periodic([[[1.0]]], None, [[[1.0]]], None, star="T").nonsingular   # x - x^T
    False
    """
    options = as_options(schur)._replace(estimate=True)
    (cycle, padding, _), _ = as_periodic_system((A, B, C, D), star, triangular)
    check_entries(cycle)
    names = [f"X_{k + 1}" for k in range(cycle.shape[0])]
    factored = FactoredCycle(cycle, options, engine_for(cycle, options)) if all(cycle.shape) else None
    verdict = describe_cycle(factored.status, factored.finding, cycle.star) if factored else FINE
    report = _report(names, range(len(names)), verdict, factored.finding.rcond if factored else 1.0)
    report = replace(report, method="direct", blocks=(("direct", tuple(names)),))
    return Report((_with_cycle(report, names, cycle.star, factored, padding),))
