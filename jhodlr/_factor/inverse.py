"""The inverse of a HODLR matrix, and `A^-1 B` for two of them."""

from typing import Any

from .._accuracy.findings import Findings
from .._call.driver import operation
from .._chain import algebra
from .._chain.compression import compress
from .._chain.substitution import solve_upper, solve_upper_as_is
from .._hodlr.matrix import HODLR, layout, require_inner_match, square_layout
from .._matrix.blocks import Blocks
from .._options import MaxRank, Options
from .._ranks import FACTOR_ROOM, Widths, chain_width, operand_width, sweep_widths
from .pivots import unsolvable
from .qr.sweep import sweep
from .quotient import write_quotient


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
    square_layout(A, "inv")
    return _inv(A, tol=tol, max_rank=max_rank, strict=strict)


@operation(on_chains=True)
def _inv(A: Blocks, *, options: Options) -> tuple[Blocks, Findings]:
    chained, loss = compress(A, sweep_widths(chain_width(options, FACTOR_ROOM)))
    Q, R = factors = sweep(chained)
    X = solve_upper_as_is(R, Q.chained().H)
    blocks, errors = write_quotient(X, A, None, factors.solver(), loss, options)
    return blocks, [loss, unsolvable(A, R), errors]


def solve_for_matrix(A: HODLR, B: HODLR, *sources: HODLR, **options: Any) -> HODLR:
    """`A^-1 B`, for A with square leaves. It also fails if one of the `sources` has."""
    require_inner_match(A, B, "solve")
    return _solve(A, B, *sources, axes=(layout(B).rows, layout(B).cols), **options)


@operation(on_chains=True)
def _solve(A: Blocks, B: Blocks, *_: Blocks, options: Options) -> tuple[Blocks, Findings]:
    width = operand_width(options)
    chained, loss_A = compress(A, sweep_widths(width))
    right, loss_B = compress(B, Widths(width, width), orthonormal=False)
    Q, R = factors = sweep(chained)
    X, loss = solve_upper(R, algebra.multiply(Q.chained().H, right)), loss_A.worst(loss_B)
    blocks, errors = write_quotient(X, A, B, factors.solver(), loss, options)
    return blocks, [loss, unsolvable(A, R), errors]
