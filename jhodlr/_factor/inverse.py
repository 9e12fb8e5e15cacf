"""The inverse of a HODLR matrix, and `A^-1 B` for two of them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from .._accuracy.findings import Amplified, Findings, beyond_roundoff
from .._accuracy.loss import Loss
from .._accuracy.power import Operator, power_norm, rough_norm, start_vector
from .._call.driver import operation
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained
from .._chain.compression import compress
from .._chain.substitution import solve_upper, solve_upper_as_is
from .._dense.arrays import length, nonzero
from .._hodlr.matrix import HODLR, layout, require_inner_match, square_layout
from .._matrix.blocks import Blocks
from .._partition import Padded
from .._ranks import FACTOR_ROOM, MaxRank, Options, Widths, chain_width, operand_width, sweep_widths
from .pivots import unsolvable
from .qr.sweep import sweep

_STEPS = 2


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
def _inv(A: Blocks, *, options: Options) -> tuple[Chained, Findings]:
    chained, loss = compress(A, sweep_widths(chain_width(options, FACTOR_ROOM)))
    Q, R = factors = sweep(chained)
    X = solve_upper_as_is(R, Q.chained().H)
    return X, [loss, unsolvable(A, R), quotient_error(X, A, None, factors.solver(), loss)]


def solve_for_matrix(A: HODLR, B: HODLR, *sources: HODLR, **options: Any) -> HODLR:
    """`A^-1 B`, for A with square leaves. It also fails if one of the `sources` has."""
    require_inner_match(A, B, "solve")
    return _solve(A, B, *sources, axes=(layout(B).rows, layout(B).cols), **options)


@operation(on_chains=True)
def _solve(A: Blocks, B: Blocks, *_: Blocks, options: Options) -> tuple[Chained, Findings]:
    width = operand_width(options)
    chained, loss_A = compress(A, sweep_widths(width))
    right, loss_B = compress(B, Widths(width, width), orthonormal=False)
    Q, R = factors = sweep(chained)
    X, loss = solve_upper(R, algebra.multiply(Q.chained().H, right)), loss_A.worst(loss_B)
    return X, [loss, unsolvable(A, R), quotient_error(X, A, B, factors.solver(), loss)]


def quotient_error(
    X: Chained, A: Operator, B: Operator | None, solve: Callable[[Padded, bool], Padded], loss: Loss
) -> Amplified:
    """The relative distance from X to `A^-1 B`, which is the size of `A^-1 (B - A X)`.

    No B means the identity. `solve(b, adjoint)` is with A, and `loss` is what A and B have lost.
    """
    X, A, B = lax.stop_gradient((X, A, B))

    def correction(x: Padded) -> Padded:
        return solve((x if B is None else B.apply(x)) - A.apply(X.apply(x)), False)

    def adjoint(y: Padded) -> Padded:
        z = solve(y, True)
        return (z if B is None else B.apply_adjoint(z)) - X.apply_adjoint(A.apply_adjoint(z))

    size = power_norm(correction, adjoint, start_vector(X)[..., None], _STEPS, reads=(A, B))
    error = beyond_roundoff(size / nonzero(rough_norm(X)))
    lossy = beyond_roundoff(jnp.asarray(loss.error, size.dtype)) > 0
    if B is not None:
        # B's terms may cancel, as in `C - C`, through no fault of the solve. A solve whose solution
        # is known bounds what roundoff can do.
        x = start_vector(A)[..., None]
        bound = beyond_roundoff(100 * length(solve(A.apply(x), False) - x))
        error = jnp.where(lossy, error, jnp.minimum(error, bound))
    return Amplified(error, jnp.where(lossy, Cause.NOISE_LOST, Cause.INACCURATE))
