"""Truncation of a stack of blocks to low rank, and its derivative.

A block is a dense array or a `LowRank`. Its truncation is `LowRank(U, V)` with orthonormal columns
in U and orthogonal ones in V, largest first, and both zero beyond the rank kept.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from .._arguments import roundoff
from .._failure import Loss
from .._tracing import durable, precise
from . import lapack
from .arrays import adj, diagonal_matrix, length, nonzero, probes, widen
from .basis import resolvable

_OVERSAMPLING = 10


class LowRank(NamedTuple):
    """The blocks `U @ V^H`."""

    U: Inexact[Array, "... m k"]
    V: Inexact[Array, "... n k"]

    @property
    def width(self) -> int:
        return self.U.shape[-1]

    def widen(self, width: int) -> "LowRank":
        return LowRank(widen(self.U, width), widen(self.V, width))


Block: TypeAlias = LowRank | Inexact[Array, "... m n"]


def join(*terms: LowRank) -> LowRank:
    """The sum of low-rank terms, with their factors side by side."""
    return LowRank(*(jnp.concatenate(factors, -1) for factors in zip(*terms, strict=True)))


def compress(block: Block, cap: int, threshold: ArrayLike) -> tuple[LowRank, Loss]:
    """Keep at most `cap` singular values, all above `threshold`, in factors of width `cap`.

    The loss is the largest singular value that any block of the stack dropped.
    """
    frozen = lax.stop_gradient(block)
    if isinstance(frozen, LowRank) and frozen.width == 0:
        return frozen.widen(cap), Loss()
    left, core, right = _reduce(frozen, cap)
    u, s, v = lapack.svd(core)
    kept, loss = _select(s, cap, threshold)
    u, v = u[..., :cap] * kept, v[..., :cap] * (kept * s[..., None, :cap])
    result = LowRank(u if left is None else left @ u, v if right is None else right @ v)
    return durable(_follow, result, block, kept).widen(cap), loss


def compress_reduced(
    block: LowRank, reduced: LowRank, cap: int, threshold: ArrayLike
) -> tuple[LowRank, Loss]:
    """`compress`, given R of the QR of each factor, which saves factoring the tall ones.

    This is the square-root method of balanced truncation. The product is as accurate, but a column
    of U is orthogonal to the others only to roundoff over its relative singular value.
    """
    U, V = lax.stop_gradient(block)
    u, s, v = lapack.svd(reduced.U @ adj(reduced.V))
    scale = length(length(reduced.U, -2) * length(reduced.V, -2), -1)[..., None]
    kept, loss = _select(s, cap, jnp.maximum(threshold, roundoff(s.dtype) / 2 * scale))
    u, s, v = u[..., :cap] * kept, s[..., None, :cap], v[..., :cap] * kept
    result = LowRank(U @ (adj(reduced.V) @ v / nonzero(s)), V @ (adj(reduced.U) @ u))
    sound = kept & (s > resolvable(s.dtype) * scale[..., None])
    return durable(_follow, result, block, sound).widen(cap), loss


def shorten(
    block: Block, decomposed: LowRank, cap: int, threshold: ArrayLike
) -> tuple[LowRank, Loss]:
    """`compress`, given a truncation of the block that kept more."""
    U, V = lax.stop_gradient(decomposed)
    kept, loss = _select(length(V, -2), cap, threshold)
    result = LowRank(U[..., :cap] * kept, V[..., :cap] * kept)
    return durable(_follow, result, block, kept).widen(cap), loss


def _select(
    s: Float[Array, "... r"], cap: int, threshold: ArrayLike
) -> tuple[Bool[Array, "... 1 k"], Loss]:
    above = s > lax.stop_gradient(threshold)
    kept = above & (jnp.arange(s.shape[-1]) < cap)
    return kept[..., None, :cap], Loss(jnp.max(jnp.where(kept, 0, s)), jnp.any(above & ~kept))


def _reduce(block: Block, cap: int) -> tuple[Array | None, Array, Array | None]:
    """A small core and orthonormal bases (None: the identity), with block = left core right^H."""
    width = cap + _OVERSAMPLING
    if isinstance(block, LowRank):
        m, n = block.U.shape[-2], block.V.shape[-2]
        if min(m, n, block.width) <= 2 * width:
            (left, a), (right, b) = lapack.qr(block.U), lapack.qr(block.V)
            return left, a @ adj(b), right
    else:
        m, n = block.shape[-2:]
        if min(m, n) <= 2 * width:
            return None, block, None
    # A randomized range finder with a step of subspace iteration, which costs `width` products.
    dtype = jax.tree.leaves(block)[0].dtype
    right = lapack.qr(_adjoint_times(block, probes((m, width), dtype)))[0]
    left = lapack.qr(_times(block, right))[0]
    right, core = lapack.qr(_adjoint_times(block, left))
    return left, adj(core), right


def _times(block: Block, x: Array) -> Array:
    return block.U @ (adj(block.V) @ x) if isinstance(block, LowRank) else block @ x


def _adjoint_times(block: Block, x: Array) -> Array:
    return block.V @ (adj(block.U) @ x) if isinstance(block, LowRank) else adj(adj(x) @ block)


@jax.custom_jvp
def _follow(truncated: LowRank, block: Block, moving: Bool[Array, "... 1 k"]) -> LowRank:
    """`truncated`, whose `moving` columns follow `block` along the matrices of their rank."""
    return truncated


@_follow.defjvp
@precise
def _follow_jvp(
    primals: tuple[LowRank, Block, Array], tangents: tuple[LowRank, Block, Array]
) -> tuple[LowRank, LowRank]:
    """Project the tangent on the tangent space. No difference of singular values appears."""
    _, block, moving = primals
    result = durable(_follow, *primals)
    dual_U, dual_V = _dual(result.U, moving), _dual(result.V, moving)
    _, (dU, dV) = jax.jvp(
        lambda x: (_times(x, dual_V), _adjoint_times(x, dual_U)), (block,), (tangents[1],)
    )
    for _ in range(2):  # once leaves roundoff divided by the smallest singular value in the span
        dU = dU - result.U @ (adj(dual_U) @ dU)
    return result, LowRank(dU, dV)


def _dual(x: Inexact[Array, "... m k"], moving: Bool[Array, "... 1 k"]) -> Array:
    """`pinv(x)^H` over the moving columns, which are nearly orthogonal.

    Newton-Schulz steps invert their Gram matrix with products alone, so JAX can differentiate it.
    """
    scale = moving / nonzero(length(lax.stop_gradient(x), -2))[..., None, :]
    unit = x * scale
    gram = adj(unit) @ unit + diagonal_matrix(1 - moving[..., 0, :].astype(x.dtype))
    inverse = 2 * jnp.eye(x.shape[-1], dtype=x.dtype) - gram
    for _ in range(2):
        inverse = 2 * inverse - inverse @ gram @ inverse
    return unit @ inverse * scale
