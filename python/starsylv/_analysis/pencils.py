"""The paper's characterizations by matrix pencils."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from .._periodic.stacks import Coefficients, as_cycle, check_entries
from .._stars import CONJ, Array, T, starred
from .._validation import for_all_steps


def _cyclic(diagonal: Sequence[Array], beside: Sequence[Array]) -> tuple[Array, Array]:
    """(M, N) such that M - lambda N has lambda * diagonal[k] in block (k, k) and beside[k] in block (k, k + 1)."""
    return np.roll(block_diag(*beside), len(beside[0]), axis=1), -block_diag(*diagonal)


def pencils(
    A: Coefficients, B: Coefficients, C: Coefficients, D: Coefficients, star: str | None = None
) -> tuple[tuple[Array, Array], ...]:
    """Build the block pencils whose spectra decide if the system of `solve_periodic` is nonsingular.

    Each pencil is a pair (M, N) for ``M - lambda N``, so ``scipy.linalg.eigvals(M, N)`` is its spectrum. They
    have order rn or 2rn: for a verdict in O(n^3 r), use `analyze_periodic`.

    Parameters
    ----------
    A, B, C, D, star
        As for `solve_periodic`. One of A and C, and one of B and D, must be given.

    Returns
    -------
    tuple of (M, N)
        Two pencils without a star, and for "conj" those of the doubled system. One pencil for "T" and "H".

    Raises
    ------
    ValueError
        If the shapes do not fit, or an entry is not finite.

    See Also
    --------
    analyze_periodic : The verdict itself.

    Notes
    -----
    With two pencils, the system is nonsingular if and only if they are regular with disjoint spectra (Byers and Rhee).
    One pencil must be regular. For H, no two eigenvalues (or one, twice) may have ``lambda conj(mu) = 1``. For T the
    same goes for ``lambda mu = 1``, except that the 2r-th roots of unity may be simple eigenvalues (De Terán, Iannazzo,
    Poloni and Robol).

    Examples
    --------
    >>> [(M, N)] = pencils([[[2.0]]], None, [[[3.0]]], None, star="T")
    >>> M - 10 * N
    array([[20.,  3.],
           [-1., 10.]])
    """
    cycle = as_cycle(tuple(for_all_steps((A, B, C, D), "ABCD")), star)
    check_entries(cycle)
    r, m, n = cycle.shape
    a, b, c, d = (
        [np.eye(order)] * r if stack is None else list(stack)
        for stack, order in ((cycle.a, m), (cycle.b, n), (cycle.c, m), (cycle.d, n))
    )
    if cycle.star & T:
        b, d = ([starred(x, cycle.star) for x in stack] for stack in (b, d))
        return (_cyclic(a + b, [*c, *d[:-1], -d[-1]]),)
    if cycle.star == CONJ:
        a, b, c, d = (stack + [x.conj() for x in stack] for stack in (a, b, c, d))
    # The paper prints the second diagonal as D_1 ... D_r, which misses singular systems.
    return _cyclic(a, c), _cyclic(d[-1:] + d[:-1], b)
