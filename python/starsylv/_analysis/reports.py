"""Reports on whether a system has a unique solution, by the paper's theorems."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._periodic.words import listing, name_equations
from .._scaled import ScaledEigenvalues, list_values
from .plotting import plot_components

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTS = 6


@dataclass(frozen=True, eq=False, repr=False)
class ComponentReport:
    """What is known about one connected component of a system.

    Attributes
    ----------
    unknowns, cycle, eliminated : tuple of str
        The names of all its unknowns, of those on its cycle in order, and of the others in solving order.
        Of several cycles, the worst is shown.
    equations : tuple of int
        The indices of its equations. The printout counts from 1.
    star : {None, "T", "H", "conj"}
        The star that closes the cycle.
    spectra : tuple of ScaledEigenvalues
        Those of the left and the right formal product; for T and H, of the one product. Empty without a cycle.
        That of a large sparse side is left out.
    nearest : pair of int, or None
        The eigenvalues nearest to a forbidden case, as indices into ``spectra[0]`` and ``spectra[-1]``.
    gap : float or None
        The relative change in the coefficients' diagonals that would take that pair there.
    rcond : float
        The smallest reciprocal condition estimate of its blocks, after equilibration.
    nonsingular, ill_conditioned : bool
    reason : str
        Why it is singular or ill-conditioned; empty otherwise.
    method : {"direct", "sparse-dense", "stacked", "sparse Kronecker", "Kronecker", "GMRES", None}
        The most general solver that it needs.
    blocks : tuple of (str, tuple of str)
        The method and the unknowns of each block, in solving order.
    """

    __module__ = "starsylv"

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
    method: str | None = None
    blocks: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def __bool__(self) -> bool:
        return self.nonsingular

    def __repr__(self) -> str:
        rows = []
        for method in dict.fromkeys(method for method, _ in self.blocks):
            names = [name for own, block in self.blocks if own == method for name in block]
            rows.append(("method", f"{method}, for {listing(names)}"))
        if self.cycle:
            closing = {None: "", "conj": ".conj()"}.get(self.star, f".{self.star}")
            path = listing(self.cycle).replace(", ", " -> ")
            rows.append(("cycle", f"{path} -> {self.cycle[0]}{closing} (period {len(self.cycle)}, star {self.star})"))
        if self.eliminated and (self.cycle or self.method in (None, "direct")):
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
    """The result of `analyze`. Print it. It is true if the system is nonsingular.

    Its properties sum up its ``components``, with a `ComponentReport` for each connected part of the system.
    """

    __module__ = "starsylv"

    components: tuple[ComponentReport, ...]

    def __bool__(self) -> bool:
        return self.nonsingular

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
        """Draw the spectra of up to six components, the worst first, and mark the nearest pair. Needs matplotlib."""
        shown = [component for component in self._worst_first() if component.spectra][:_MOST_PLOTS]
        return plot_components(shown, len(self.components))

    def __repr__(self) -> str:
        state = "nonsingular" if self.nonsingular else "singular"
        lines = [f"The system is {state}{' but ill-conditioned' * self.ill_conditioned}."]
        lines += map(repr, self._worst_first()[:10])
        if len(self.components) > 10:
            lines.append(f"... and {len(self.components) - 10} more components")
        return "\n".join(lines)
