"""The public QR decomposition."""

import dataclasses
from typing import Literal

import numpy as np
from jaxtyping import Array

from .._arguments import MaxRank, Options
from .._chain.chain import Chained
from .._chain.compression import width_needed
from .._chain.doubling import deliver
from .._failure import Loss, Report, raise_if_failed
from .._matrix.arithmetic import full_ranks
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR, blocks_of, finish, options_for, stored
from .._matrix.norms import rough_norm
from .._matrix.partition import no_leaf_wide, require_square_leaves
from .._matrix.truncation import shrink, warn_if_larger_than_dense
from .._tracing import kernel
from .factored import chain_width, sweep_within
from .recursive import recursive_hqr
from .result import QR

Method = Literal["sweep", "recursive"]


def hqr(
    A: HODLR,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> QR:
    """Householder QR of a HODLR matrix: `A = Q R`, `Q = (I - Y T Y^H)[:, pivots]`, all HODLR.

    It takes O(k^2 n log^2 n) operations, and is stable however ill-conditioned or singular A is.
    Derivatives of the factors hold where A has full column rank and ranks are locally constant.

    Args:
        A: An m x n matrix with m >= n, and no leaf wider than tall.
        tol: The tolerance, relative to the norm of A. Given alone, outside JAX transformations, it
            shrinks the caps to what it needs.
        max_rank: The cap on the ranks of Y, T and R, or one per depth. Without it the caps are
            lossless: sums of A's caps over the depths, which grow costly for high ranks.
        strict: Whether a cap too small for `tol` is a failure.
        method: "sweep" truncates nothing unless `tol` or `max_rank` is given, and for square A and
            a single cap keeps Q orthogonal to roundoff even then. "recursive" is Algorithm 2 of
            Kressner and Šušnjara as printed, for square A: slower, and orthogonal to `tol`.

    Returns:
        A `QR`, which unpacks as `Y, T, R`.
    """
    layout = stored(A)
    if method not in ("sweep", "recursive"):
        raise ValueError(f'`method` must be "sweep" or "recursive", not {method!r}.')
    if method == "recursive":
        require_square_leaves(layout.rows, layout.cols, 'hqr(method="recursive")')
    if not no_leaf_wide(layout.rows, layout.cols):
        raise ValueError(
            f"`hqr` needs no leaf wider than tall, but A has shape {A.shape}, with row partition "
            f"{layout.rows} and column partition {layout.cols}. Factor `A.H`, or call `lstsq`."
        )
    options = options_for(A, tol, max_rank, strict, compresses=method == "recursive")
    warn_if_lossless_is_costly("hqr", layout, options)

    width = None
    if method == "recursive":
        factors = _recursive(A, options)
    else:
        width = int(_width_needed(A, options)) if options.shrink else chain_width(options)
        factors = _sweep(A, options, width)
    raise_if_failed("hqr", factors[2]._report, factors[2]._blocks.leaves, options)
    if options.shrink:
        factors = [HODLR(shrink(x._blocks), x._report) for x in factors]
    Y, T, R = factors
    return QR(Y, T, R, A, None if options.shrink else width)


def warn_if_lossless_is_costly(name: str, A: Blocks, options: Options) -> None:
    """Warn before a sweep without caps, whose state has a slot for each column of each depth."""
    if options.caps is None:
        caps = 2 * np.cumsum(np.minimum(A.caps, full_ranks(A.rows, A.cols)))
        transitions = A.rows.count * int(caps.max(initial=0)) ** 2
        warn_if_larger_than_dense(name, A, caps.tolist(), scratch=transitions)


@kernel()
def _width_needed(A: HODLR, options: Options) -> Array:
    blocks = blocks_of(A)
    threshold = options.tol / 4 * rough_norm(blocks)
    return width_needed(Chained.of(blocks).lower, blocks.rows, threshold)


@kernel("width")
def _sweep(A: HODLR, options: Options, width: int | None) -> list[HODLR]:
    swept, loss, norm = sweep_within(blocks_of(A), width, compress_upper=not options.shrink)
    # Truncating Y or T costs orthogonality, so their chains are left at the width that they have.
    square = A.shape[0] == A.shape[1]
    for_Q = dataclasses.replace(options, shrink=options.shrink and not square)
    (Y, loss_Y), (T, loss_T) = deliver(swept.Y, for_Q, 1.0), deliver(swept.T, for_Q, 1.0)
    R, loss_R = deliver(swept.R, options, norm)
    return _finish(A, (Y, T, R), loss.plus(loss_R.worst(loss_Y).worst(loss_T)), options)


@kernel()
def _recursive(A: HODLR, options: Options) -> list[HODLR]:
    return _finish(A, *recursive_hqr(blocks_of(A), options), options)


def _finish(A: HODLR, factors: tuple[Blocks, ...], loss: Loss, options: Options) -> list[HODLR]:
    report = Report.on(A.dtype, A).truncated(loss, options, A.depth)
    return [finish(factor, report) for factor in factors]
