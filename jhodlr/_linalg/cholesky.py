"""The Cholesky decomposition of a HODLR matrix."""

import jax.numpy as jnp

from .._arguments import MaxRank, Options
from .._chain import algebra
from .._chain.chain import Chained
from .._chain.compression import compress_chains
from .._chain.doubling import deliver
from .._failure import Cause, Report, all_finite
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR, blocks_of, finish, options_for, settle, stored
from .._matrix.norms import rough_norm
from .._matrix.partition import require_square_leaves
from .._qr.factored import chain_width
from .._qr.hqr import warn_if_lossless_is_costly
from .._tracing import kernel

_CHEAP = 32  # a chain this narrow is factored as it is, and only the factor is truncated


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
    require_square_leaves(stored(A).rows, stored(A).cols, "cholesky")
    options = options_for(A, tol, max_rank, strict)
    warn_if_lossless_is_costly("cholesky", stored(A), options)
    return settle("cholesky", _cholesky(A, options), options)


def chained_cholesky(
    A: Blocks, width: int | None, options: Options, report: Report
) -> tuple[Chained, Report]:
    """L as a chain no wider than `width`, and the report with what that may have failed on."""
    chained, loss = compress_chains(Chained.of(A.restrict("lower")), width, None)
    report = report.truncated(loss.relative_to(rough_norm(chained)), options, A.depth)
    L = algebra.cholesky(chained)
    return L, report.fail(~all_finite(jnp.diagonal(L.leaves, 0, 1, 2)), Cause.NOT_POSITIVE)


@kernel()
def _cholesky(A: HODLR, options: Options) -> HODLR:
    width = None if sum(A.max_rank) <= _CHEAP else chain_width(options)
    L, report = chained_cholesky(blocks_of(A), width, options, Report.on(A.dtype, A))
    blocks, loss = deliver(L, options, rough_norm(L))
    return finish(blocks, report.truncated(loss, options, A.depth))
