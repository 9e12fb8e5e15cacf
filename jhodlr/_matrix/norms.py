"""Norms of a matrix in `Blocks`."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.scale import start_vector
from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import adj, length, nonzero
from .._jax.arrays import concatenate
from .._jax.loops import scan
from .._jax.rules import to_first_order
from .blocks import Blocks
from .lowrank import LowRank
from .tiles import Tiles, map_depths

_LANCZOS_STEPS = 40
_COPIES = 100  # values within so many roundoffs count as one


def frobenius(x: Array, axis: int | None = None) -> Array:
    """`length` to full accuracy, and with a derivative."""
    scale = nonzero(length(x, axis))
    unit = x / (scale if axis is None else jnp.expand_dims(scale, axis))
    squares = jnp.sum((unit * jnp.conj(unit)).real, axis)
    return jnp.sqrt(nonzero(squares)) * (squares != 0) * scale


def two_norm(A: Blocks) -> Float[Array, ""]:
    """`|A v|` at the Ritz vector v of a Golub-Kahan bidiagonalization, never above the 2-norm.

    The norm is stationary in v, so holding v fixed leaves the first derivative exact. The second
    would need the other singular vectors, and raises.
    """
    frozen = lax.stop_gradient(A)

    def step(carry: tuple[Array, Array, Array], _: Array) -> tuple[tuple, tuple]:
        u, v, beta = carry
        u = frozen.apply(v) - beta * u
        alpha = frobenius(u)
        u /= nonzero(alpha)
        following = frozen.apply_adjoint(u) - alpha * v
        beta = frobenius(following)
        return (u, following / nonzero(beta), beta), (v, alpha, beta)

    v = start_vector(frozen)
    start = jnp.zeros((A.rows.count, A.rows.padded_size), A.dtype), v / frobenius(v), 0 * length(v)
    steps = min(_LANCZOS_STEPS, min(A.shape) + 1)
    _, (vectors, alpha, beta) = scan(step, start, np.arange(steps), reads=A)
    _, s, right = lapack.svd(jnp.diag(alpha) + jnp.diag(beta[:-1], 1))
    # Roundoff repeats a value that has converged, and the vector of one copy may have half of its
    # digits. So the start is projected on all of them.
    weights = right @ jnp.where(s >= (1 - _COPIES * roundoff(s.dtype)) * s[0], right[0], 0)
    ritz = jnp.tensordot(weights.astype(A.dtype), vectors, 1)
    A = to_first_order(A, 'The 2-norm has first derivatives only. `jhodlr.norm(A, "fro")` has all.')
    return frobenius(A.apply(ritz / frobenius(ritz)))


def column_norms(A: Blocks) -> Float[Array, "leaves size"]:
    """The Euclidean norm of each column, from the Gram matrices of the left factors."""

    def within_blocks(tiles: Tiles, block: LowRank) -> tuple[LowRank, None]:
        """Each column's norm within this depth's blocks, as a right factor of one column."""
        scales = tiles.runs.lengths(lax.stop_gradient(block.U))[:, None]
        size = nonzero(jnp.max(jnp.abs(lax.stop_gradient(block.V)) * scales, -1, keepdims=True))
        U, V = block.U / nonzero(scales), block.V * nonzero(scales) / size
        squares = jnp.vecdot(V, V @ tiles.runs.sum(adj(U) @ U)).real[..., None]
        norms = jnp.sqrt(jnp.where(squares <= 0, 1, squares)) * (squares > 0) * size
        return LowRank(jnp.zeros_like(U[..., :1]), norms.astype(A.dtype)), None

    norms = frobenius(A.cleared().leaves, 1)[:, None]
    if A.factors:
        into = A.restrict("full").with_zero_factors((1,) * A.depth)
        by_depth, _ = map_depths(within_blocks, [A], into, np.flatnonzero(A.caps).tolist())
        norms = concatenate([norms, by_depth.Vh.real], 1)
    return frobenius(norms, 1)
