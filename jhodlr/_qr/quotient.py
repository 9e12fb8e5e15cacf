"""`A^-1 B` for two HODLR matrices, which is `R^-1 Q^H B` in chains."""

from .._call import Operation
from .._chain import algebra
from .._chain.compression import compress_if_wider
from .._chain.substitution import solve_upper
from .._chain.writing import to_blocks
from .._failure import Report
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR, layout, options_for, require_inner_match, with_room
from .._ranks import MaxRank, Options, operand_width, sweep_widths, warn_if_chains_are_costly
from .._rules.implicit import fail_if_singular
from .sweep import sweep_within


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
    report = fail_if_singular(report.truncated(loss_A.worst(loss_B), options, A.depth), swept.R)
    X = solve_upper(swept.R, algebra.multiply(swept.Q.chained().H, right))
    blocks, loss = to_blocks(X, options)
    return blocks, report.truncated(loss, options, A.depth)
