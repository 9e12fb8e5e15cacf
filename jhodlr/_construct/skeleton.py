"""The derivative of a sampled block, from a few of its rows and columns.

A matrix of rank k is `C core^-1 R` for k of its columns C and rows R that cross in `core`. That
holds for all nearby matrices of that rank, so it can be differentiated in the block's place.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from .._dense import lapack
from .._dense.arrays import adj, diagonal_matrix
from .._dense.lowrank import LowRank, join
from .._tracing import linear_solve
from .cross import Entries


def skeleton(entries: Entries, decomposed: LowRank) -> LowRank:
    """The blocks as a smooth function of `entries`, given their singular vectors as they are now.

    Only derivatives read the result, so that `jit` otherwise drops all this work.
    """
    kept = jnp.any(decomposed.V != 0, 1, keepdims=True)
    rows, left_inverse = _interpolate(decomposed.U, kept)
    cols, right_inverse = _interpolate(decomposed.V, kept)
    W, X = decomposed.U @ left_inverse, adj(decomposed.V @ right_inverse)
    block, m, n = jnp.arange(len(W))[:, None], W.shape[1], X.shape[2]
    C, R = entries(None, block * n + cols) * kept, entries(block * m + rows, None) * kept.mT
    core = jnp.take_along_axis(C, rows[..., None], 1) * kept.mT

    # The core is as ill-conditioned as the block, but the interpolation matrices W and X are not.
    # In `W R + (C - W core) core^-1 R`, the inverse meets only terms that vanish to first order.
    def change(x: Array) -> Array:
        return x - lax.stop_gradient(x)

    dX = linear_solve(
        (core, left_inverse, adj(right_inverse)),
        change(R - core @ X),
        lambda given, x: given[0] @ x,
        lambda given, y: given[2] @ (given[1] @ y),
        lambda given, y: given[1].mT @ (given[2].mT @ y),
    )
    return join(LowRank(W, adj(R)), LowRank(change(C - W @ core), adj(X + dX)))


def _interpolate(
    U: Inexact[Array, "blocks m k"], kept: Bool[Array, "blocks 1 k"]
) -> tuple[Int[Array, "blocks k"], Inexact[Array, "blocks k k"]]:
    """Rows that determine the kept columns of U stably, and the inverse of U in those rows."""
    k = U.shape[-1]
    packed, order = lapack.lu(U)
    both = kept & kept.mT
    square = jnp.where(both, packed[:, :k], 0)
    lower = jnp.tril(square, -1) + jnp.eye(k, dtype=U.dtype)
    upper = square + diagonal_matrix((~kept[:, 0]).astype(U.dtype))
    inverse = lapack.triangular_solve(upper, lapack.triangular_inverse(lower, lower=True))
    return order[:, :k], jnp.where(both, inverse, 0)
