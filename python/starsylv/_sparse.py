"""What is done alike to a dense coefficient and to a sparse one, which is a CSR or CSC array of SciPy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on its first use

SMALL_ORDER = 256  # up to here a sparse matrix is made dense at once
MAX_DENSE_ENTRIES = 10**8  # 800 MB


def is_sparse(a: Any) -> bool:
    return a is not None and type(a) is not np.ndarray and hasattr(a, "tocsr")


def is_large_sparse(a: Any) -> bool:
    return is_sparse(a) and len(a.shape) == 2 and max(a.shape) > SMALL_ORDER


def entries_of(a: Any) -> Any:
    return a.data if is_sparse(a) else a


def with_entries(a: Any, entries: Any) -> Any:
    return type(a)((entries, a.indices, a.indptr), a.shape) if is_sparse(a) else entries


def as_sparse(a: Any, order: int = 0) -> Any:
    """None is the identity of that order."""
    return scipy.sparse.eye_array(order, format="csr") if a is None else scipy.sparse.csr_array(a)


def as_dense(a: Any, name: str) -> Any:
    if not hasattr(a, "toarray"):
        return a
    if math.prod(a.shape) > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{name} is sparse, of shape {a.shape}, and no sparse method fits: those need a solution with one short "
            f"side, or a Kronecker matrix with little fill. At most {MAX_DENSE_ENTRIES:,} entries are made dense; pass "
            "its .toarray() to go beyond that. For a large Lyapunov or Riccati equation, use a low-rank solver, such "
            "as pyMOR's"
        )
    return a.toarray()


def scaled(a: Any, rows: Any, columns: Any) -> Any:
    """diag(rows) a diag(columns)"""
    if not is_sparse(a):
        return a * (rows[:, None] * columns)
    outer, inner = (rows, columns) if a.format == "csr" else (columns, rows)
    return with_entries(a, a.data * (np.repeat(outer, np.diff(a.indptr)) * inner[a.indices]))
