"""Any square block whose Kronecker matrix is sparse and has little fill, by a sparse LU."""

from __future__ import annotations

from itertools import accumulate
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on its first use

from .._options import Options
from .._sparse import as_sparse, entries_of
from .._stars import CONJ, T
from .._terms import LinearSystem, entries
from .block import Part
from .kronecker import KroneckerBlock, equation_powers, without_conjugates
from .sized import sized, split_scalar
from .sparse_lu import Keeper, SparseInverse, typical_bandwidth

_SMALL = 1024  # scalar unknowns, for which a dense LU takes no time
_MAX_PER_ROW, _MAX_ENTRIES = 200, 10**8
_MAX_BANDWIDTH = 1500  # as for a grid of 2,000 x 2,000
_SHARE_OF_DENSE = 8  # with a band wider than this share of the order, a dense LU or GMRES is better


def _count_entries(system: LinearSystem) -> int:
    return sum(
        (m if term.left is None else int(np.count_nonzero(entries_of(term.left))))
        * (n if term.right is None else int(np.count_nonzero(entries_of(term.right))))
        for terms, (m, n) in zip(system.terms, system.equation_shapes, strict=True)
        for term in terms
    )


def _sparse_matrices(system: LinearSystem) -> list[Any]:
    """As `kronecker_matrices` gives them."""
    terms, unknown_shapes, equation_shapes = system
    rows, columns = ([0, *accumulate(m * n for m, n in shapes)] for shapes in (equation_shapes, unknown_shapes))
    nothing = np.zeros(0, complex if system.is_complex else float), np.zeros(0, np.intc), np.zeros(0, np.intc)
    triples: list[list[tuple[Any, Any, Any]]] = [[nothing] for _ in range(1 + system.conjugates)]
    for k, (found, power) in enumerate(zip(terms, equation_powers(system), strict=True)):
        m, n = equation_shapes[k]
        for scalar, left, u, star, right in found:
            (left_values, left_power), (right_values, right_power) = (
                sized(as_sparse(left, m)),
                sized(as_sparse(right, n)),
            )
            a, b = scipy.sparse.coo_array(left_values), scipy.sparse.coo_array(right_values)
            mantissa, own = split_scalar(scalar)
            factor = mantissa * 2.0 ** max(own + left_power + right_power - power, -1075)
            steps = (1, unknown_shapes[u][1]) if star & T else (unknown_shapes[u][1], 1)
            triples[bool(star & CONJ)].append(
                (
                    np.outer(factor * a.data, b.data).ravel(),
                    np.add.outer(rows[k] + n * a.row, b.col).ravel(),
                    np.add.outer(columns[u] + steps[0] * a.col, steps[1] * b.row).ravel(),
                )
            )
    matrices = []
    for own_triples in triples:
        values, i, j = map(np.concatenate, zip(*own_triples, strict=True))
        matrices.append(scipy.sparse.csc_array((values, (i, j)), (rows[-1], columns[-1])))
    return without_conjugates(matrices, scipy.sparse.block_array)


class SparseKroneckerBlock(KroneckerBlock):
    method = "sparse Kronecker"

    @classmethod
    def find(cls, part: Part, options: Options) -> SparseKroneckerBlock | None:
        size = entries(part.linear.unknown_shapes)
        if size <= _SMALL or _count_entries(part.linear) > min(_MAX_PER_ROW * size, _MAX_ENTRIES):
            return None
        matrices = _sparse_matrices(part.linear)
        if max(map(typical_bandwidth, matrices)) > min(_MAX_BANDWIDTH, matrices[0].shape[0] / _SHARE_OF_DENSE):
            return None
        inverses: list[SparseInverse] = []
        keeper = Keeper()
        for matrix in matrices:
            if options.listener:
                options.listener.hear("factorization", len(inverses) / len(matrices))
            inverses.append(SparseInverse(matrix, keeper, None if options.check else part))
        return cls(part, options, inverses)
