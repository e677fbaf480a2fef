"""What the solve of a nonlinear equation keeps, as numbers of its field, for its derivatives and for `full_output`.

First comes 1 if X has a derivative and else NaN, and the bound on the error. With `full_output`, the real and then the
imaginary parts of the eigenvalues follow. The gain and the closed loop of a Riccati equation come last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._stars import Array


class Layout(NamedTuple):
    eigenvalues: int
    feedback: Sequence[tuple[int, int, int]] = ()  # the shapes of the gain and of the closed loop

    @property
    def summary_size(self) -> int:
        return 2 + 2 * self.eigenvalues

    @property
    def size(self) -> int:
        return self.summary_size + sum([period * rows * columns for period, rows, columns in self.feedback])

    def feedback_in(self, numbers: Any) -> list[Any]:
        start, found = self.summary_size, []
        for period, rows, columns in self.feedback:
            end = start + period * rows * columns
            found.append(numbers[..., start:end].reshape(*numbers.shape[:-1], period, rows, columns))
            start = end
        return found

    def summary_in(self, reals: Any) -> tuple[Any, Any, Any]:
        """The bound on the error, and the real and the imaginary parts of the eigenvalues."""
        middle = 2 + self.eigenvalues
        return reals[..., 1], reals[..., 2:middle], reals[..., middle : self.summary_size]


def pack(has_none: Array, errors: Array, eigenvalues: Array, *matrices: Array) -> Array:
    """As doubles. `eigenvalues` is empty without `full_output`."""
    batch = has_none.shape
    values = eigenvalues if eigenvalues.ndim > len(batch) and eigenvalues.size else np.empty((*batch, 0))
    entries = (a.reshape(*batch, np.prod(a.shape[len(batch) :], dtype=int)) for a in matrices)
    parts = np.where(has_none, np.nan, 1.0)[..., None], errors[..., None], values.real, values.imag, *entries
    return np.concatenate(parts, axis=-1).view(float)


def require_derivative(kept: Array) -> None:
    if np.isnan(kept[..., 0]).any():
        raise np.linalg.LinAlgError("a Riccati solution that leaves a pole on the boundary has no derivative")
