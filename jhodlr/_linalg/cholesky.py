"""The Cholesky decomposition of a HODLR matrix."""

from .._call import Operation
from .._chain import algebra
from .._chain.chain import Chained, pivots
from .._chain.compression import compress
from .._chain.writing import to_blocks
from .._failure import Cause, Report, all_finite
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR, layout, options_for
from .._matrix.norms import rough_norm
from .._matrix.partition import require_square_leaves
from .._ranks import MaxRank, Options, Widths, care_for, cholesky_width, warn_if_chains_are_costly


def cholesky(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The lower triangular L with `A = L L^H`. As in LAPACK, only A's lower triangle is read.

    Args:
        A: A Hermitian positive definite matrix with square leaves.
        tol: The relative tolerance.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "cholesky")
    options = options_for(A, tol, max_rank, strict)
    warn_if_chains_are_costly("cholesky", layout(A), options)
    return _cholesky("cholesky", A, options=options)


def chained_cholesky(
    report: Report, A: Blocks, width: int | None, options: Options
) -> tuple[Chained, Report]:
    """L as a chain no wider than `width`, and the report with what that may have failed on."""
    A = A.restrict("lower")
    chained, loss = compress(A, Widths(lower=width), care=care_for(options, A.depth))
    report = report.truncated(loss, options, A.depth)
    L = algebra.cholesky(chained)
    return L, report.fail(~all_finite(pivots(L)), Cause.NOT_POSITIVE)


@Operation
def _cholesky(report: Report, A: Blocks, *, options: Options) -> tuple[Blocks, Report]:
    L, report = chained_cholesky(report, A, cholesky_width(A.caps, options), options)
    blocks, loss = to_blocks(L, options, rough_norm(L))
    return blocks, report.truncated(loss, options, A.depth)
