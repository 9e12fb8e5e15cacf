"""The Cholesky decomposition of a HODLR matrix."""

import functools
import operator

import jax.numpy as jnp

from .._accuracy.noise import fail_if_noise_is_lost
from .._accuracy.scale import pivot_weights, scale_of
from .._call.cautions import Dropped, warn_of_lost_pivots
from .._call.driver import Operation
from .._call.report import Report, all_finite
from .._causes import Cause
from .._chain import definite
from .._chain.chain import Chained, pivots
from .._chain.compression import compress_and_measure
from .._chain.writing import Job, in_turn
from .._hodlr.matrix import HODLR, layout, options_for, with_room
from .._matrix.blocks import Blocks
from .._matrix.hermitian import fail_if_unsymmetric
from .._partition import require_square_leaves
from .._ranks import MaxRank, Options, Widths, care_for, cholesky_width, warn_if_chains_are_costly
from .pivots import pivot_sizes


def cholesky(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The lower triangular L with `A = L L^H`.

    Args:
        A: A Hermitian positive definite matrix with square leaves, or its lower triangle. Any other
            upper triangle is a failure: pass `tril(A)` to ignore it.
        tol: The relative tolerance.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.cholesky(A).diagonal() ** 2, [2, 3 / 2, 4 / 3, 5 / 4])
        True
    """
    L, dropped = cholesky_without_warning(A, tol=tol, max_rank=max_rank, strict=strict)
    warn_of_lost_pivots("cholesky", layout(L).leaves, layout(L).rows, dropped)
    return L


def cholesky_without_warning(
    A: HODLR, *, tol: float | None, max_rank: MaxRank, strict: bool
) -> tuple[HODLR, Dropped]:
    """For a caller that judges L by what it makes of it."""
    require_square_leaves(layout(A).rows, layout(A).cols, "cholesky")
    options = options_for(A, tol, max_rank, strict)
    warn_if_chains_are_costly("cholesky", layout(A), options)
    width = cholesky_width(A.max_rank, options)
    return _cholesky("cholesky", with_room(A, options), options=options, width=width)


def chained_cholesky(
    report: Report, A: Blocks, width: int | None, options: Options
) -> tuple[Chained, Dropped, Report]:
    """L as a chain no wider than `width`, what that dropped, and what it may have failed on."""
    report, care = fail_if_unsymmetric(report, A, options), care_for(options, A.depth)
    chained, loss, scale = compress_and_measure(
        A.restrict("lower"), Widths(lower=width), None, care
    )
    report = report.truncated(scale.relative(loss), options, A.depth)
    L = definite.cholesky(chained, report.poison)
    report = report.fail(~all_finite(pivots(L)), Cause.NOT_POSITIVE)
    return L, Dropped(jnp.asarray(loss.error, scale.norm.dtype), scale.norm), report


@functools.partial(Operation, finite=operator.itemgetter(0))
def _cholesky(
    report: Report, A: Blocks, *, options: Options, width: int | None
) -> tuple[tuple[Blocks, Dropped], Report]:
    L, dropped, report = chained_cholesky(report, A, width, options)
    return write_factor(report, L, dropped, options)


def write_factor(
    report: Report, L: Chained, dropped: Dropped, options: Options
) -> tuple[tuple[Blocks, Dropped], Report]:
    """L's blocks at the caps asked for, and all that is then dropped from `L L^H`."""
    scale = scale_of(L)
    [(blocks, loss)] = in_turn(Job(L, options, scale, pivot_weights(L, scale)))
    if not loss.nothing:  # A changes by the loss of L times L
        dropped = Dropped(dropped.size + loss.error * scale.norm * scale.level, scale.norm**2)
    report = report.truncated(loss, options, L.rows.depth)
    return (blocks, dropped), fail_if_noise_is_lost(
        report, pivot_sizes(L).min() ** 2, scale.level**2
    )
