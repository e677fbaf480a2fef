"""Reports on whether a system has a unique solution, by the paper's theorems."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ._assembly import assemble
from ._component import ComponentSolver, Part, judge_counts, split
from ._diagnosis import Verdict, listing, name_equations, nearest_pair
from ._equations import Equation
from ._errors import ILL_CONDITIONED, SINGULAR
from ._native import FactoredCycle
from ._periodic import Coefficients, as_cycle, check_entries, factor_cycle, judge
from ._plotting import plot_components
from ._scaled import ScaledEigenvalues, list_values
from ._stars import NAMES
from ._validation import check_engine

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ComponentReport:
    """What is known about one connected component of a system.

    Attributes
    ----------
    unknowns, cycle, eliminated : tuple of str
        The names of all its unknowns, of those on its cycle in order, and of the others in solving order.
    equations : tuple of int
        The indices of its equations. The printout counts from 1.
    star : {None, "T", "H", "conj"}
        The star that closes the cycle.
    spectra : tuple of ScaledEigenvalues
        Those of the left and the right formal product; for T and H, of the one product. Empty without a cycle.
    nearest : pair of int, or None
        The eigenvalues nearest to a forbidden case, as indices into ``spectra[0]`` and ``spectra[-1]``.
    gap : float or None
        The relative change in the coefficients' diagonals that would take that pair there.
    rcond : float
        The smallest reciprocal condition estimate of the cycle and the leaves, after equilibration.
    nonsingular, ill_conditioned : bool
    reason : str
        Why it is singular or ill-conditioned; empty otherwise.
    """

    unknowns: tuple[str, ...]
    equations: tuple[int, ...]
    nonsingular: bool
    ill_conditioned: bool
    reason: str
    rcond: float
    cycle: tuple[str, ...] = ()
    star: str | None = None
    eliminated: tuple[str, ...] = ()
    spectra: tuple[ScaledEigenvalues, ...] = ()
    nearest: tuple[int, int] | None = None
    gap: float | None = None
    _remark: str = field(default="")

    def __repr__(self) -> str:
        rows = []
        if self.cycle:
            closing = {None: "", "conj": ".conj()"}.get(self.star, f".{self.star}")
            path = listing(self.cycle).replace(", ", " -> ")
            rows.append(("cycle", f"{path} -> {self.cycle[0]}{closing} (period {len(self.cycle)}, star {self.star})"))
        if self.eliminated:
            rows.append(("eliminated", listing(self.eliminated)))
        labels = ("left spectrum", "right spectrum") if len(self.spectra) == 2 else ("spectrum",)
        rows += [(label, list_values(values)) for label, values in zip(labels, self.spectra, strict=False)]
        if self.gap is not None:
            rows.append(("gap", f"{self.gap:.1e}" + ("" if self._remark in self.reason else f": {self._remark}")))
        rows += [("rcond", f"{self.rcond:.1e}"), ("verdict", self.reason or "nonsingular")]
        title = f"{listing(self.unknowns)} in {name_equations(self.equations)}"
        return "\n".join([title, *(f"  {label + ':':16}{text}" for label, text in rows)])


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `analyze`. Print it."""

    components: tuple[ComponentReport, ...]

    @property
    def nonsingular(self) -> bool:
        """Whether the solution is unique for every right-hand side, to working precision."""
        return all(component.nonsingular for component in self.components)

    @property
    def ill_conditioned(self) -> bool:
        return self.nonsingular and any(component.ill_conditioned for component in self.components)

    @property
    def reason(self) -> str:
        """Why the system is singular or ill-conditioned; empty otherwise."""
        return self._worst_first()[0].reason if self.components else ""

    def _worst_first(self) -> list[ComponentReport]:
        return sorted(self.components, key=lambda component: (component.nonsingular, not component.ill_conditioned))

    def plot(self) -> Figure:
        """Draw the spectra of up to six cycles, the worst first, and mark the nearest pair. Needs matplotlib."""
        return plot_components([component for component in self._worst_first() if component.spectra][:6])

    def __repr__(self) -> str:
        state = "nonsingular" if self.nonsingular else "singular"
        lines = [f"The system is {state}{' but ill-conditioned' * self.ill_conditioned}."]
        lines += map(repr, self._worst_first()[:10])
        if len(self.components) > 10:
            lines.append(f"... and {len(self.components) - 10} more components")
        return "\n".join(lines)


def _report(unknowns: Iterable[str], equations: Iterable[int], verdict: Verdict, rcond: float) -> ComponentReport:
    status = verdict.status
    return ComponentReport(
        tuple(unknowns), tuple(sorted(equations)), status != SINGULAR, status == ILL_CONDITIONED, verdict.reason, rcond
    )


def _with_cycle(
    report: ComponentReport, names: Iterable[str], star: int, factored: FactoredCycle | None
) -> ComponentReport:
    report = replace(report, cycle=tuple(names), star=NAMES[star])
    if factored is None:
        return report
    spectra, finding = factored.spectra()
    return replace(
        report, spectra=spectra, nearest=finding.indices, gap=finding.gap, _remark=nearest_pair(finding, star)
    )


def _analyze_part(part: Part, schur: str) -> ComponentReport:
    graph, names = part.graph, part.names
    if not graph.is_square:
        return _report(names.values(), graph.equations, judge_counts(part), 0.0)
    solver = ComponentSolver(part, schur, precise=True)
    report = _report(names.values(), graph.equations, solver.verdict, solver.rcond)
    eliminated = tuple(names[part.products[equation][term].unknown] for equation, term in graph.leaves)
    report = replace(report, eliminated=eliminated)
    return _with_cycle(report, (names[u] for u in solver.cycle_unknowns), graph.closing_star, solver.cycle)


def analyze(equations: Equation | Iterable[Equation], *, schur: str = "auto") -> Report:
    """Say whether a system has a unique solution, and why not. A singular system raises nothing here.

    Examples
    --------
    >>> from starsylv import Unknown
    >>> X = Unknown("X")
    >>> analyze(X + X.T == [[1.0]]).nonsingular, analyze(X + X.H == [[1.0]]).nonsingular
    (True, False)
    """
    check_engine(schur)
    return Report(tuple(_analyze_part(part, schur) for part in split(assemble(equations))))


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
    """`analyze` for the system of `solve_periodic`, whose unknowns are named X_1, X_2, ..."""
    check_engine(schur)
    cycle = as_cycle((A, B, C, D), star, triangular)
    check_entries(cycle)
    names = [f"X_{k + 1}" for k in range(cycle.shape[0])]
    factored = factor_cycle(cycle, schur, precise=True) if all(cycle.shape) else None
    verdict = judge(factored.status, factored.report, cycle.star) if factored else Verdict()
    report = _report(names, range(len(names)), verdict, float(factored.report[0]) if factored else 1.0)
    return Report((_with_cycle(report, names, cycle.star, factored),))
