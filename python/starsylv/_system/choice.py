"""The one place that chooses the solver of a block."""

from __future__ import annotations

from functools import cache

from .._equations import collect
from .._errors import SINGULAR
from .._native import Operator, Solver
from .._options import UNCHECKED, Options
from .._terms import entries
from .._validation import MAX_ORDER
from .block import Block, Part
from .chain import Chain
from .cycle import CycleBlock
from .iterative import IterativeBlock
from .kronecker import KroneckerBlock
from .leaf import Leaf
from .ordering import Indices, NotSquareError, order_blocks
from .sparse_kronecker import SparseKroneckerBlock
from .sparse_side import SparseSideBlock
from .stacking import StackedBlock

KRONECKER_LIMIT = 4096  # scalar unknowns; a real LU of this order takes about a second and 130 MB


def _choose_direct(part: Part, options: Options) -> Block | None:
    """A leaf or a cycle, in O(n^3 r)."""
    terms = part.linear.terms
    if len(terms) == 1 and len(terms[0]) == 1 and terms[0][0].is_square:
        return Leaf(part, options)
    if cycle := CycleBlock.find(part):
        cycle.factor(options)
        # With a singular coefficient, the padding itself can make a cycle singular.
        if not (cycle.padding and cycle.verdict.status == SINGULAR and _has_singular_square_term(cycle)):
            return cycle
    return None


def _has_singular_square_term(cycle: CycleBlock) -> bool:
    assert cycle.factored
    assert cycle.padding
    return any(which // 2 == cycle.padding.square_term for which, _ in cycle.factored.finding.culprits)


def choose_sparse(part: Part, options: Options) -> Block | None:
    return (
        SparseSideBlock.find(part, options)
        or StackedBlock.find(part, lambda stacked: SparseSideBlock.find(stacked, options))
        or SparseKroneckerBlock.find(part, options)
    )


def choose(part: Part, options: Options) -> Block:
    """A block with a sparse coefficient tries the sparse solvers first. Any other tries them before a dense LU or an
    iteration, since its coefficients may be nearly all zeros."""
    is_sparse = part.linear.has_sparse_coefficient or part.linear.longest_side > MAX_ORDER
    if is_sparse and (block := choose_sparse(part, options)):
        return block
    part = part.dense()
    block = _choose_direct(part, options) or StackedBlock.find(part, lambda stacked: _choose_direct(stacked, options))
    if block := block or (None if is_sparse else SparseKroneckerBlock.find(part, options)):
        return block
    if entries(part.linear.unknown_shapes) <= KRONECKER_LIMIT:
        return KroneckerBlock(part, options)
    return IterativeBlock(part, options, lambda dominant: _factor_directly(dominant, Options(options.schur)))


def factor_blocks(part: Part, order: list[Indices], options: Options) -> Chain:
    blocks = [choose(part.select(*indices), options) for indices in order]
    for block in blocks if options.check else ():
        block.judge(second_opinion, options)
    return Chain(part.linear, order, blocks)


def second_opinion(part: Part) -> Solver:
    """Solves the system that the verdict makes for a second opinion. It factors that when it is first asked."""

    @cache
    def prepare() -> Chain:
        moved = collect(Operator(part.linear).moved_afresh())
        return factor_blocks(part._replace(linear=moved), order_blocks(moved), UNCHECKED)

    return lambda e, adjoint: prepare().solve_plainly(e, adjoint)


def _factor_directly(part: Part, options: Options) -> Chain | None:
    """A preconditioner: None unless every block is direct and beyond doubt."""
    try:
        order = order_blocks(part.linear, is_connected=False)
    except NotSquareError:
        return None
    blocks = []
    for indices in order:
        block = _choose_direct(part.select(*indices), options)
        if block:
            block.judge(second_opinion, options)
        if not block or block.verdict.status:
            return None
        blocks.append(block)
    return Chain(part.linear, order, blocks)
