"""The public QR decomposition."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import lax

from ..._accuracy.findings import Findings
from ..._accuracy.loss import Loss, Scale
from ..._accuracy.scale import column_weights, scale_of
from ..._call.driver import Operation, operation
from ..._call.result import Stored
from ..._chain.compression import compress, negligible_loss
from ..._chain.orthonormal import Plan
from ..._chain.widths import find_widths, plan_within
from ..._chain.writing import Unwritten, all_to_blocks
from ..._hodlr.matrix import HODLR, layout, square_layout
from ..._jax.tracing import Transient, is_traced
from ..._matrix.blocks import Blocks
from ..._options import MaxRank, Options
from ..._partition import no_leaf_wide
from ..._ranks import Widths, chain_width, rung, sweep_widths
from .recursive import recursive_hqr
from .result import QR
from .sweep import sweep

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
        square_layout(A, 'hqr(method="recursive")')
    if not no_leaf_wide(blocks.rows, blocks.cols):
        raise ValueError(
            f"`hqr` needs no leaf wider than tall, but A has shape {A.shape}, with row partition "
            f"{blocks.rows} and column partition {blocks.cols}. Factor `A.H`, or call `lstsq`."
        )
    if method == "recursive":
        return QR(*_recursive(A, name="hqr", tol=tol, max_rank=max_rank, strict=strict), A, None)
    call = _hqr.start(A, tol=tol, max_rank=max_rank, strict=strict)
    widths, plan = sweep_widths(chain_width(call.options)), None
    if adaptive := call.options.adaptive:  # the width of the lower chain becomes the cap of Y and T
        widths, needed = find_widths(layout(call.operands[0]), call.options.tol)
        plan = plan_within(layout(call.operands[0]), A.max_rank, rung(needed), needed)
    Y, T, R, swept = call.finish(plan, widths=widths, keep_sweep=is_traced())
    return QR(Y, T, R, A, None if adaptive else widths.lower, Transient(swept))


@operation(on_chains=True)
def _hqr(
    A: Blocks, plan: Plan | None, *, options: Options, widths: Widths, keep_sweep: bool
) -> tuple[tuple, Findings]:
    scale = scale_of(A)
    chained, loss = compress(A, widths, negligible_loss(options), scale, plan)
    swept = sweep(chained)
    weights = column_weights(A, scale, options.tol) if A.rows == A.cols else None
    # Truncating Y or T costs orthogonality, so their chains are left at the width that they have.
    for_Q = dataclasses.replace(options, adaptive=options.adaptive and A.rows != A.cols)
    of_Y, of_T = (
        Unwritten(x, for_Q, Scale.plain(jnp.ones_like(scale.norm))) for x in swept.Q.compact_wy()
    )
    of_R = Unwritten(swept.R, options, scale, weights)
    # Y is last: T's chain reads Y's leaves, which are overwritten when Y is done.
    (R, loss_R), (T, loss_T), (Y, loss_Y) = all_to_blocks(of_R, of_T, of_Y)
    findings: list[Findings] = [loss.plus(loss_R.worst(loss_Y).worst(loss_T))]
    if weights is not None and not loss_R.nothing:  # huge columns may have lost that much more
        findings.append(Loss.relative(loss_R.error * (1 / weights.min() - 1), at_cap=False))
    return (Y, T, R, Stored.of(lax.stop_gradient(swept)) if keep_sweep else None), findings


_recursive = Operation(recursive_hqr, on_chains=True, truncates=True)
