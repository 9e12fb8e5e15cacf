"""The Cholesky decomposition of a HODLR matrix."""

from jaxtyping import Array

from .._accuracy.findings import Failure, Findings
from .._accuracy.loss import Loss
from .._accuracy.noise import Noise
from .._accuracy.scale import pivot_weights, scale_of
from .._call.cautions import warn_of_lost_pivots
from .._call.driver import Call, operation
from .._causes import Cause
from .._chain import definite
from .._chain.chain import Chained, pivots
from .._chain.compression import compress, negligible_loss
from .._chain.writing import to_blocks
from .._hodlr.matrix import HODLR, layout, square_layout
from .._jax.memory import after
from .._jax.nans import all_finite
from .._matrix.blocks import Blocks
from .._matrix.hermitian import unsymmetric
from .._options import MaxRank, Options
from .._ranks import Widths, cholesky_width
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
    square_layout(A, "cholesky")
    call = cholesky_blocks.start(A, name="cholesky", tol=tol, max_rank=max_rank, strict=strict)
    return call.finish(width=cholesky_width(A.max_rank, call.options))


def warn_of_factor(call: Call, L: HODLR, losses: list[Loss]) -> None:
    warn_of_lost_pivots(call.name, layout(L).leaves, layout(L).rows, losses)


@operation(on_chains=True, caution=warn_of_factor)
def cholesky_blocks(
    A: Blocks, *, options: Options, inherited: Array, width: int | None
) -> tuple[Blocks, Findings]:
    L, findings = cholesky_chain(A, width, inherited, options)
    blocks, written = write_factor(L, options)
    return blocks, [findings, written]


def cholesky_chain(
    A: Blocks, width: int | None, inherited: Array, options: Options
) -> tuple[Chained, Findings]:
    """L as a chain no wider than `width`."""
    failure = unsymmetric(A, inherited, options.tol)
    lower, loss = compress(A.restrict("lower"), Widths(lower=width), negligible_loss(options))
    L = definite.cholesky(after((failure.condition, loss), lower))
    return L, [failure, loss, Failure(~all_finite(pivots(L)), Cause.NOT_POSITIVE)]


def write_factor(L: Chained, options: Options) -> tuple[Blocks, Findings]:
    """L's blocks. What they lose is multiplied by L again in `L L^H`."""
    scale = scale_of(L)
    blocks, loss = to_blocks(L, options, scale, pivot_weights(L, scale))
    if not loss.nothing:
        loss = Loss(loss.size * scale.level, loss.at_cap, scale.times(scale.level))
    return blocks, [loss, Noise(pivot_sizes(L).min() ** 2, scale.level**2)]
