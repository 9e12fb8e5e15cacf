"""`A^-1 B` for two HODLR matrices, which is `R^-1 Q^H B` in chains."""

import functools

from jax import lax

from ..._accuracy.noise import level_if_capped
from ..._call.driver import Operation
from ..._call.report import Report
from ..._chain import algebra
from ..._chain.chain import Chained
from ..._chain.compression import compress_if_wider
from ..._chain.quotient import write_quotient
from ..._chain.substitution import solve_upper
from ..._hodlr.matrix import HODLR, layout, options_for, require_inner_match, with_room
from ..._matrix.blocks import Blocks
from ..._ranks import MaxRank, Options, operand_width, sweep_widths, warn_if_chains_are_costly
from ..pivots import fail_if_unsolvable
from .solver import Factors, solve_square
from .sweep import Swept, sweep_within


def solve_for_matrix(
    A: HODLR, B: HODLR, tol: float | None, max_rank: MaxRank, strict: bool, *sources: HODLR
) -> HODLR:
    """For A with square leaves. It also fails if one of the `sources` has."""
    require_inner_match(A, B, "solve")
    options = options_for(B, tol, max_rank, strict, A)
    warn_if_chains_are_costly(
        "solve", max(layout(A), layout(B), key=lambda x: sum(x.caps)), options
    )
    sources = tuple(map(with_room, sources))
    return _solve("solve", with_room(A, options), with_room(B, options), *sources, options=options)


@Operation
def _solve(
    report: Report, A: Blocks, B: Blocks, *_: Blocks, options: Options
) -> tuple[Blocks, Report]:
    swept, loss_A = sweep_within(A, sweep_widths(operand_width(options)))
    right, loss_B = compress_if_wider(B, operand_width(options))
    report = report.truncated(loss_A.worst(loss_B), options, A.depth)
    X = solve_upper(swept.R, algebra.multiply(swept.Q.chained().H, right))
    return write_solution(report, X, A, B, swept, options)


def write_solution(
    report: Report, X: Chained, A: Blocks, B: Blocks | None, swept: Swept, options: Options
) -> tuple[Blocks, Report]:
    """The blocks of `X = A^-1 B`, or of A's inverse, which was found from these factors of A."""
    report = fail_if_unsolvable(report, swept.R, level_if_capped(report, A))
    solve = functools.partial(solve_square, Factors(*lax.stop_gradient(swept)))
    return write_quotient(report, X, A, B, solve, options)
