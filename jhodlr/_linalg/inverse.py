"""The inverse of a HODLR matrix."""

from .._arguments import MaxRank, Options
from .._chain.doubling import deliver
from .._failure import Report
from .._matrix.hodlr import HODLR, blocks_of, finish, options_for, settle, stored
from .._matrix.norms import rough_norm
from .._matrix.partition import require_square_leaves
from .._qr.factored import chain_width, fail_if_singular, inverse, sweep_within
from .._qr.hqr import warn_if_lossless_is_costly
from .._tracing import kernel

_ROOM = 8  # A's chains may be this much wider than the caps, since only the inverse must fit them


def inv(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The inverse, as `R^-1 Q^H`. It is stable for any invertible A, whatever its leaves are.

    To apply the inverse to arrays, `solve` is faster and more accurate.

    Args:
        A: A matrix with square leaves.
        tol: The tolerance, relative to the norm of the inverse.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.
    """
    require_square_leaves(stored(A).rows, stored(A).cols, "inv")
    options = options_for(A, tol, max_rank, strict)
    warn_if_lossless_is_costly("inv", stored(A), options)
    return settle("inv", _inv(A, options), options)


@kernel()
def _inv(A: HODLR, options: Options) -> HODLR:
    swept, loss, _ = sweep_within(blocks_of(A), chain_width(options, _ROOM))
    report = Report.on(A.dtype, A).truncated(loss, options, A.depth)
    report = fail_if_singular(report, swept.R)
    X = inverse(swept)
    blocks, loss = deliver(X, options, rough_norm(X))
    return finish(blocks, report.truncated(loss, options, A.depth))
