"""The inverse of a HODLR matrix."""

from .._call.driver import Operation
from .._call.report import Report
from .._hodlr.matrix import HODLR, layout, options_for, with_room
from .._matrix.blocks import Blocks
from .._partition import require_square_leaves
from .._ranks import (
    FACTOR_ROOM,
    MaxRank,
    Options,
    chain_width,
    sweep_widths,
    warn_if_chains_are_costly,
)
from .qr.quotient import write_solution
from .qr.sweep import sweep_within


def inv(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The inverse, as `R^-1 Q^H`. It is stable for any invertible A, whatever its leaves are.

    Its `error` is measured, and so includes what the condition number makes of roundoff. It is a
    failure if that leaves no digit. To apply the inverse to arrays, `solve` is faster.

    Args:
        A: A matrix with square leaves.
        tol: The tolerance, relative to the norm of the inverse.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.inv(A)[0], [0.8, 0.6, 0.4, 0.2])
        True
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "inv")
    options = options_for(A, tol, max_rank, strict)
    warn_if_chains_are_costly("inv", layout(A), options)
    return _inv("inv", with_room(A, options), options=options)


@Operation
def _inv(report: Report, A: Blocks, *, options: Options) -> tuple[Blocks, Report]:
    swept, loss = sweep_within(A, sweep_widths(chain_width(options, FACTOR_ROOM)))
    report = report.truncated(loss, options, A.depth)
    return write_solution(report, swept.inverse(), A, None, swept, options)
