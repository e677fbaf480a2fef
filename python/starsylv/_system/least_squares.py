"""The least-squares solution of least norm, for systems that have no solution or many."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from .._equations import Equation, assemble, collect
from .._native import Operator
from .._options import DEFAULT
from .._stars import Array, H, starred
from .._terms import LinearSystem, Vector, entries, flatten, unflatten
from .block import EPS, Part
from .choice import choose_sparse, second_opinion
from .kronecker import equation_powers, kronecker_matrices
from .sized import Sized, restored, sized, split_scalar
from .solution import Solution
from .solvers import gather, split

DENSE_LIMIT = 2500**3  # rows * columns * the fewer of them; the SVD of such a matrix takes a few seconds
_MAX_ITERATIONS = 20000


def lstsq(equations: Equation | Iterable[Equation], *, rcond: float | None = None) -> Solution:
    """Minimize the sum of the squared Frobenius norms of the residuals, and then that of the unknowns.

    It takes singular, overdetermined and underdetermined systems. One term, or a small system, is solved through
    singular values, and a large one by LSMR. A large sparse coefficient is never made dense.

    Parameters
    ----------
    equations : Equation or iterable of them
    rcond : float, optional
        In each connected component, singular values below this share of the largest count as zero. By default it is
        eps times the larger dimension. LSMR instead stops where its condition estimate passes 1 / rcond.

    Returns
    -------
    Solution
        The least-squares solution of least norm.

    Raises
    ------
    numpy.linalg.LinAlgError
        If LSMR does not converge.
    ValueError
        If the shapes do not fit, or an entry is not finite.

    See Also
    --------
    solve : For a nonsingular system, and much faster.

    Notes
    -----
    LSMR is the method of Fong and Saunders (2011), as SciPy has it.

    Examples
    --------
    >>> from starsylv import Unknown
    >>> X = Unknown("X")
    >>> lstsq(X + X.T == [[2, 1], [3, 4]])[X].round(12)
    array([[1., 1.],
           [1., 2.]])
    """
    if rcond is not None and not (isinstance(rcond, Real) and 0 <= rcond < math.inf):
        raise ValueError(f"rcond must be None or a number that is not negative, not {rcond!r}")
    system = assemble(equations)
    parts = split(system)
    pieces = [_solve_part(part, [system.constants[k] for k in indices.equations], rcond) for indices, part in parts]
    return Solution(system, gather([indices.unknowns for indices, _ in parts], pieces), system.constants)


def _solve_part(part: Part, e: Vector, rcond: float | None) -> Vector:
    system = collect(part.linear)
    rows, columns = entries(system.equation_shapes), entries(system.unknown_shapes)
    given, shift = sized(flatten(e))
    if not columns or not given.any():
        return [np.zeros(shape) for shape in system.unknown_shapes]
    is_sparse = system.has_sparse_coefficient
    if is_sparse and rows == columns and rcond is None and (found := _if_unique(part._replace(linear=system), e)):
        return found
    if [len(terms) for terms in system.terms] == [1] and not is_sparse:
        x, power = _by_two_decompositions(system, given.reshape(e[0].shape), rcond)
    else:
        power = max(equation_powers(system))
        cutoff = EPS * max(rows, columns) if rcond is None else rcond
        doubling = 8 if system.conjugates and system.is_complex else 1
        is_small = doubling * rows * columns * min(rows, columns) <= DENSE_LIMIT and rows * columns <= 5e7
        x = (
            _by_kronecker(system, given, power, cutoff)
            if is_small and not is_sparse
            else _by_lsmr(part, given, power, cutoff)
        )
    return unflatten(restored(x.ravel(), shift - power), system.unknown_shapes)


def _if_unique(part: Part, e: Vector) -> Vector | None:
    """A sparse LU finds a unique solution much sooner than LSMR."""
    block = choose_sparse(part, DEFAULT)
    if not block:
        return None
    block.judge(second_opinion, DEFAULT)
    if block.verdict.status:
        return None
    assert block.judged
    x, bound = block.solve(e)
    return block.judged.judge_solution(x, e, bound, DEFAULT)[0]


def _by_two_decompositions(system: LinearSystem, e: Array, rcond: float | None) -> Sized:
    """The singular values of L X R are the products of those of L and of R."""
    ((term,),) = system.terms
    mantissa, power = split_scalar(term.scalar)
    bases: list[Array | None] = []
    values = []
    for a in (term.left, term.right):  # each turn takes the other side to the left, by an adjoint
        if a is None:
            bases.append(None)
            values.append(np.ones(len(e)))
        else:
            scaled = sized(a if not bases else starred(a, H))
            u, s, vh = scipy.linalg.svd(scaled.values, full_matrices=False)
            e, power = starred(u, H) @ e, power + scaled.power
            bases.append(starred(vh, H))
            values.append(s)
        e = starred(e, H)
    products = np.outer(*values)
    order = max(*system.unknown_shapes[0], *system.equation_shapes[0])
    cutoff = (EPS * order if rcond is None else rcond) * products.max()
    kept = (products > cutoff) & bool(mantissa)
    x = np.where(kept, e, 0) / np.where(kept, mantissa * products, 1)
    for basis in bases:
        x = starred(x if basis is None else basis @ x, H)
    return Sized(starred(x, term.star), power)


def _by_kronecker(system: LinearSystem, e: Array, power: int, cutoff: float) -> Array:
    matrices = kronecker_matrices(system, [power] * len(system.terms))

    def solve(matrix: Array, b: Array) -> Array:
        if b.dtype.kind == "c" and matrix.dtype.kind != "c":
            both = solve(matrix, np.column_stack([b.real, b.imag]))
            return both[:, 0] + 1j * both[:, 1]
        # A matrix whose terms cancel altogether holds only their rounding errors.
        x: Array = np.linalg.lstsq(matrix * (abs(matrix).max() > 4 * EPS), b, cutoff)[0]
        return x

    if len(matrices) == 2 and e.dtype.kind == "c":
        return solve(matrices[0], e.real) + 1j * solve(matrices[1], e.imag)
    if len(matrices) == 1 and system.conjugates:
        real, imaginary = np.split(solve(matrices[0], np.concatenate([e.real, e.imag])), 2)
        return np.asarray(real + 1j * imaginary)
    return solve(matrices[0], e)


def _by_lsmr(part: Part, e: Array, power: int, cutoff: float) -> Array:
    """From a start at zero, the iterates stay in the range of the adjoint, so the limit has the least norm."""
    operator = Operator(part.linear)
    dtype = np.result_type(operator.dtype, e)
    b = e.astype(dtype).view(float)

    def multiply(v: Array, adjoint: bool = False) -> Array:
        return operator.multiply(np.ascontiguousarray(v).view(dtype), adjoint, power).view(float)

    shape = len(b), entries(part.linear.unknown_shapes) * len(b) // len(e)
    matrix: Any = scipy.sparse.linalg.LinearOperator(shape, multiply, lambda v: multiply(v, True), dtype=float)
    limit = 1 / max(cutoff, EPS)
    x, stop, steps, residual, gradient, size, *_ = scipy.sparse.linalg.lsmr(
        matrix, b, atol=EPS, btol=EPS, conlim=limit, maxiter=_MAX_ITERATIONS
    )
    if stop == 7:
        raise LinAlgError(
            f"LSMR did not converge for {part}: after {steps} iterations the relative residual is "
            f"{residual / np.linalg.norm(b):.1e}, and that of the normal equations {gradient / (size * residual):.1e}. "
            "The system is too ill-conditioned; a larger rcond stops earlier"
        )
    found: Array = x.view(dtype)
    return found
