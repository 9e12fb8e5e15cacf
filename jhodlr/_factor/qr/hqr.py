"""The public QR decomposition."""

import dataclasses
from typing import Literal

from jax import lax

from ..._accuracy.scale import Scale, column_weights, scale_of
from ..._call.driver import Operation, close
from ..._call.report import Loss, Report
from ..._chain.compression import Plan, compress, find_widths, plan_within
from ..._chain.writing import Job, in_turn
from ..._hodlr.matrix import HODLR, layout, options_for, with_room
from ..._jax.tracing import is_traced
from ..._matrix.blocks import Blocks
from ..._partition import no_leaf_wide, require_square_leaves
from ..._ranks import (
    MaxRank,
    Options,
    Widths,
    care_for,
    chain_width,
    rung,
    sweep_widths,
    warn_if_chains_are_costly,
)
from .recursive import recursive_hqr
from .result import QR, remembering
from .sweep import Swept, sweep

Method = Literal["sweep", "recursive"]

close.register(Swept, lambda swept, _: swept)  # whoever reads it has the report too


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

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Y, T, R = (factor.to_dense() for factor in jhodlr.hqr(A))
        >>> np.allclose((np.eye(4) - Y @ T @ Y.T) @ R, A.to_dense(), atol=1e-5)
        True
    """
    blocks = layout(A)
    if method not in ("sweep", "recursive"):
        raise ValueError(f'`method` must be "sweep" or "recursive", not {method!r}.')
    if method == "recursive":
        require_square_leaves(blocks.rows, blocks.cols, 'hqr(method="recursive")')
    if not no_leaf_wide(blocks.rows, blocks.cols):
        raise ValueError(
            f"`hqr` needs no leaf wider than tall, but A has shape {A.shape}, with row partition "
            f"{blocks.rows} and column partition {blocks.cols}. Factor `A.H`, or call `lstsq`."
        )
    options = options_for(A, tol, max_rank, strict, truncates=method == "recursive")
    warn_if_chains_are_costly("hqr", blocks, options)
    if method == "recursive":
        Y, T, R = _recursive("hqr", with_room(A, options), options=options)
        return QR(Y, T, R, A, None)
    roomy, widths, plan = with_room(A, options), sweep_widths(chain_width(options)), None
    if options.adaptive:  # the width of the lower chain becomes the cap of Y and T
        widths, needed = find_widths(layout(roomy), options.tol)
        plan = plan_within(layout(roomy), A.max_rank, rung(needed), needed)
    Y, T, R, swept = _sweep("hqr", roomy, plan, options=options, widths=widths, keep=is_traced())
    return remembering(QR(Y, T, R, A, None if options.adaptive else widths.lower), swept)


@Operation
def _sweep(
    report: Report, A: Blocks, plan: Plan | None, *, options: Options, widths: Widths, keep: bool
) -> tuple[tuple, Report]:
    scale = scale_of(A)
    chained, loss = compress(A, widths, scale, care_for(options, A.depth), plan)
    swept = sweep(chained)
    weights = column_weights(A, scale, options.tol) if A.rows == A.cols else None
    # Truncating Y or T costs orthogonality, so their chains are left at the width that they have.
    for_Q = dataclasses.replace(options, adaptive=options.adaptive and A.rows != A.cols)
    of_Y, of_T = (Job(x, for_Q, Scale.plain(1.0)) for x in swept.Q.compact_wy())
    # Y is last: T's chain reads its leaves, which are overwritten when it is done.
    of_R = Job(swept.R, options, scale, weights)
    (R, loss_R), (T, loss_T), (Y, loss_Y) = in_turn(of_R, of_T, of_Y)
    report = report.truncated(loss.plus(loss_R.worst(loss_Y).worst(loss_T)), options, A.depth)
    if weights is not None and not loss_R.nothing:  # huge columns may have lost that much more
        report = report.truncated(Loss(loss_R.error * (1 / weights.min() - 1)), options, A.depth)
    return (Y, T, R, lax.stop_gradient(swept) if keep else None), report


@Operation
def _recursive(report: Report, A: Blocks, *, options: Options) -> tuple[tuple, Report]:
    factors, loss = recursive_hqr(A, options)
    return factors, report.truncated(loss, options, A.depth)
