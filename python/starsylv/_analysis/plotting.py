"""Pictures of spectra. The axes are the argument and log10 of the modulus, since long products leave any range."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._periodic.words import listing
from .._scaled import ScaledEigenvalues
from .._stars import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plotted(Protocol):
    """What is drawn of a component's report."""

    @property
    def spectra(self) -> tuple[ScaledEigenvalues, ...]: ...
    @property
    def nearest(self) -> tuple[int, int] | None: ...
    @property
    def cycle(self) -> tuple[str, ...]: ...
    @property
    def star(self) -> str | None: ...
    @property
    def nonsingular(self) -> bool: ...


def plot_components(components: Sequence[Plotted], total: int) -> Figure:
    try:
        import matplotlib.pyplot as plt  # noqa: PLC0415 (optional)
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from error

    count = max(1, len(components))
    figure, axes = plt.subplots(count, squeeze=False, figsize=(7, 4 * count), layout="constrained")
    for ax, component in zip(axes[:, 0], components, strict=False):
        _draw(ax, component)
    if not components:
        axes[0, 0].set_axis_off()
        axes[0, 0].text(0.5, 0.5, "The system has no cycle, and so no spectrum.", ha="center")
    elif total > len(components):
        figure.suptitle(f"{len(components)} of {total} components are shown; {total - len(components)} are left out")
    return figure


def _points(component: Plotted) -> list[tuple[Array, Array]]:
    """Two sets that must be disjoint: the two spectra, or one and its (conjugate) reciprocals."""
    sets = [(np.angle(values.alpha), values.log2_modulus * np.log10(2)) for values in component.spectra]
    if len(sets) == 1:
        angles, logs = sets[0]
        sets.append((angles if component.star == "H" else -angles, -logs))
    return [(np.where(angles < 1e-9 - np.pi, np.pi, angles), logs) for angles, logs in sets]


def _draw(ax: Axes, component: Plotted) -> None:
    sets = _points(component)
    every = np.concatenate([logs for _, logs in sets])
    finite = every[np.isfinite(every)]
    low, high = finite.min(initial=0.0), finite.max(initial=0.0)
    margin = 0.15 * max(high - low, 1.0)
    for level, value, label in ((low - margin, -np.inf, "0"), (high + margin, np.inf, "∞")):
        if value in every:
            ax.axhline(level, color="0.8", linestyle=":")
            ax.annotate(label, (-np.pi, level), va="bottom")
    sets = [(angles, logs.clip(low - margin, high + margin)) for angles, logs in sets]
    mirror = {"T": "1 / λ", "H": "1 / conj(λ)"}.get(component.star or "")
    labels = ("eigenvalues λ", mirror) if mirror else ("left product", "right product")
    for (angles, logs), label, marker in zip(sets, labels, "ox", strict=True):
        ax.plot(angles, logs, marker, fillstyle="none", label=label)
    if component.nearest:
        pair = [(angles[i], logs[i]) for (angles, logs), i in zip(sets, component.nearest, strict=True)]
        color, label = ("0.4", "nearest pair") if component.nonsingular else ("red", "offending pair")
        ax.plot(*zip(*pair, strict=True), "s", color=color, fillstyle="none", markersize=16, label=label)
    state = "nonsingular" if component.nonsingular else "singular"
    ax.axhline(0, color="0.9", zorder=0)
    ax.set_xticks(np.pi * np.linspace(-1, 1, 5), ["-π", "-π/2", "0", "π/2", "π"])
    irregular = ", with 0/0" if np.isnan(every).any() else ""
    ax.set(
        xlabel="argument", ylabel="log10 of the modulus", xlim=(-3.4, 3.4), ylim=(low - 2 * margin, high + 2 * margin)
    )
    ax.set_title(f"{listing(component.cycle, 4)}: {state}{irregular}")
    ax.legend()
