"""Truncation of a stack of blocks to low rank, and its derivative.

A block is a dense array or a `LowRank`. Its truncation is `LowRank(U, V)` with orthonormal columns
in U and orthogonal ones in V, largest first, and both zero beyond the rank kept.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import adj, diagonal_matrix, length, nonzero, pad_columns, pad_rows, probes
from .._dense.runs import WHOLE, Runs, Stack
from .._dense.strips import at_size, lower_grams
from .._jax.arrays import concatenate
from .._jax.loops import scan
from .._jax.rules import tangent_rule
from .._ranks import OVERSAMPLING

_SUBSPACE_STEPS = 2


class LowRank(NamedTuple):
    """The blocks `U @ V^H`."""

    U: Inexact[Array, "... m k"]
    V: Inexact[Array, "... n k"]

    @property
    def cap(self) -> int:
        return self.U.shape[-1]

    @property
    def H(self) -> "LowRank":
        return LowRank(self.V, self.U)

    def with_cap(self, cap: int) -> "LowRank":
        """The same blocks with zero columns appended."""
        return LowRank(pad_columns(self.U, cap), pad_columns(self.V, cap))


Block: TypeAlias = LowRank | Inexact[Array, "... m n"]
Cap: TypeAlias = int | Array


def join(*terms: LowRank) -> LowRank:
    """The sum of low-rank terms, with their factors side by side."""
    return LowRank(*(concatenate(factors, -1) for factors in zip(*terms, strict=True)))


def times(block: Block, x: Array, stack: Stack = WHOLE) -> Array:
    return block.U @ stack.sum(adj(block.V) @ x) if isinstance(block, LowRank) else block @ x


def adjoint_times(block: Block, x: Array, stack: Stack = WHOLE) -> Array:
    return times(block.H, x, stack) if isinstance(block, LowRank) else adj(adj(x) @ block)


def truncate(
    block: Block, columns: int, threshold: ArrayLike, cap: Array | None = None
) -> tuple[LowRank, Loss]:
    """Keep singular values above `threshold` in so many `columns`, or no more than a traced `cap`.

    The loss is the largest singular value that any block of the stack dropped.
    """
    if isinstance(block, LowRank) and block.cap == 0:
        return block.with_cap(columns), NO_LOSS
    most = columns if cap is None else cap
    result, loss = decompose(lax.stop_gradient(block), columns, most, threshold)
    return _follow(result, block).with_cap(columns), loss.largest()


def decompose(
    block: Block, columns: int, cap: Cap, threshold: ArrayLike, stack: Stack = WHOLE
) -> tuple[LowRank, Loss]:
    """The values of `truncate` in at most `columns` columns, and each block's loss.

    For tiles, the new V is a combination of the old V's columns, which saves a QR. Columns j and k
    are then orthogonal to `eps s[0]**2 / (s[j] s[k])` at worst, for the singular values s.
    """

    def leading(*core: Array) -> tuple[Array, Array, Loss]:
        u, s, v = lapack.svd(core[0] @ adj(core[1]) if core[1:] else core[0])
        kept, loss = _select(s, cap, threshold)
        u, v = (u * kept)[..., :columns], (v * (kept * s[..., None, :]))[..., :columns]
        return u, adj(v) if stack is WHOLE else adj(u) @ core[0], loss

    left, core, right = _reduce(block, columns + OVERSAMPLING, stack)
    u, vh, loss = stack.once(leading, *core)
    return LowRank(left(u), right(adj(vh))), loss


def combinations(
    Uh: Inexact[Array, "k tiles m"],
    weights: Inexact[Array, "tiles k"],
    Vh: Inexact[Array, "k tiles n"],
    used: Int[Array, ""],
    columns: int,
    cap: Cap,
    threshold: ArrayLike,
    runs: Runs,
) -> tuple[Inexact[Array, "tiles 2 columns k"], Loss]:
    """X and Y such that `LowRank(U X^T, V Y^T)` is a truncation of `U diag(weights) V^H`.

    It reads U and V only in their Gram matrices, so their columns must be of moderate size. If they
    are ill conditioned the result is as accurate, and only its columns are less orthogonal. All
    columns from `used` on must be zero.
    """
    grams = lower_grams((Uh, Vh), used, runs)
    capacity = grams.shape[-1]

    def leading(grams: Array, weights: Array, k: int) -> tuple[Array, Loss]:
        grams, weights = grams[:, :k, :k], weights[:k]
        shifted = jnp.where(grams == 0, 1, grams * (1 + k * roundoff(grams.dtype) / 4))
        a, b = map(lapack.cholesky, jnp.where(np.eye(k, dtype=bool), shifted, grams))
        u, s, v = lapack.svd(adj(a) * weights @ b)
        kept, loss = _select(s, cap, threshold)
        X = lapack.triangular_solve(a, (u * kept)[:, :columns], lower=True, adjoint=True)
        Y = lapack.triangular_solve(b, (v * (kept * s))[:, :columns], lower=True, adjoint=True)
        return pad_rows(pad_columns(jnp.stack([X.T, Y.T]), capacity), min(columns, capacity)), loss

    def of_block(grams: Array, weights: Array) -> tuple[Array, Loss]:
        return at_size(partial(leading, grams, weights), used, capacity, (grams, weights))

    return runs.once(of_block, grams, weights)


def projector(
    reduced: LowRank, columns: int, cap: Cap, threshold: ArrayLike
) -> tuple[tuple[Array, Array], Loss]:
    """X and Y such that `LowRank(U X^H, V Y^H)` is a truncation, given R of the QR of U and of V.

    This is the square-root method of balanced truncation, which needs no Q. The product is as
    accurate, but a column of `U X^H` is orthogonal to the others only to roundoff over its
    relative singular value.
    """
    u, s, v = lapack.svd(reduced.U @ adj(reduced.V))
    noise = roundoff(s.dtype) / 2 * _scale(reduced, WHOLE)
    kept, loss = _select(s, cap, jnp.maximum(threshold, noise))
    uh, vh = adj(u) * kept.mT, adj(v) * (kept.mT / nonzero(s)[..., None])
    return (vh[..., :columns, :] @ reduced.V, uh[..., :columns, :] @ reduced.U), loss


def _scale(block: LowRank, stack: Stack) -> Float[Array, "... 1"]:
    """The size of the terms that make up a block, which its roundoff is relative to."""
    return length(stack.lengths(block.U) * stack.lengths(block.V), -1)[..., None]


def _select(
    s: Float[Array, "... r"], cap: Cap, threshold: ArrayLike
) -> tuple[Bool[Array, "... 1 r"], Loss]:
    threshold = lax.stop_gradient(threshold)
    kept = (s > threshold) & (cap > np.arange(s.shape[-1]))
    dropped = jnp.where(kept, 0, s).max(-1, keepdims=True)
    return kept[..., None, :], Loss(dropped[..., 0], (dropped > threshold)[..., 0])


def _reduce(block: Block, size: int, stack: Stack) -> tuple[Callable, tuple[Array, ...], Callable]:
    """Products with two orthonormal bases, and the small core between them, or its two factors.

    A block whose rank may far exceed `size` gets bases of that size, by subspace iteration.
    """
    if isinstance(block, LowRank):
        (*batch, m, _), n, dtype = block.U.shape, block.V.shape[-2], block.U.dtype
        if isinstance(stack, Runs) and block.cap <= 2 * size:
            (left, a), b = stack.qr(block.U), stack.triangular_factor(block.V)
            return left, (a, b), lambda v: block.V @ v
        if stack is WHOLE and min(m, n, block.cap) <= 2 * size:
            (left, a), (right, b) = stack.qr(block.U), stack.qr(block.V)
            return left, (a, b), right
    else:
        (*batch, m, n), dtype = block.shape, block.dtype
        if min(m, n) <= 2 * size:
            return lambda u: u, (block,), lambda v: v

    def orthonormal(x: Array) -> tuple[Array, Array]:
        Q, R = stack.qr(x)
        return Q(jnp.eye(size, dtype=dtype)), R

    def refine(found: tuple[Array, Array, Array], _: Array) -> tuple[tuple, None]:
        left, _ = orthonormal(times(block, found[1], stack))
        return (left, *orthonormal(adjoint_times(block, left, stack))), None

    U, core = (jnp.zeros((*batch, rows, size), dtype) for rows in (m, size))
    start = U, probes((*batch, n, size), dtype), core
    (U, V, core), _ = scan(refine, start, jnp.arange(_SUBSPACE_STEPS), reads=block)
    return lambda u: U @ u, (adj(core),), lambda v: V @ v


@tangent_rule
def _follow(truncated: LowRank, block: Block, tangents: tuple) -> LowRank:
    """`truncated` follows `block` along the matrices of its rank."""
    return tangent(truncated, block, tangents[1])


def tangent(
    truncated: LowRank,
    block: Block,
    change: Block,
    stack: Stack = WHOLE,
    floors: tuple = (0, 0),
    filling: Array | None = None,
) -> LowRank:
    """Project a block's tangent on the matrices of the rank kept.

    No difference of singular values appears. Columns of U or V whose relative singular value is
    below their entry of `floors` are mostly roundoff, and are held fixed. Terms that are
    smaller than a `filling` were put there on purpose.
    """
    sizes = stack.lengths(lax.stop_gradient(truncated.V))
    skew = floors[0] > 0
    if skew:  # and then either factor may hold the singular values
        sizes *= stack.lengths(lax.stop_gradient(truncated.U))
    scale = _scale(lax.stop_gradient(LowRank(*block)), stack) if any(floors) else 0
    filled = (sizes > 0) & (sizes < (0 if filling is None else filling))
    if filling is not None:  # they avoid the other columns, and so need all of those to move
        scale = jnp.where(filled.any(-1, keepdims=True), scale / 8, scale)
    moving = ((filled | (sizes > floor * scale))[..., None, :] for floor in floors)
    dual_U, dual_V = (_dual(*side, stack, skew) for side in zip(truncated, moving, strict=True))
    _, (dU, dV) = jax.jvp(
        lambda x: (times(x, dual_V, stack), adjoint_times(x, dual_U, stack)), (block,), (change,)
    )
    for _ in range(2):  # as in Gram-Schmidt, projecting once leaves too much roundoff
        dU = dU - times(LowRank(truncated.U, dual_U), dU, stack)
    if filling is None:
        return LowRank(dU, dV)
    # A later step may overlook such terms. So they hold only what the others cannot.
    turn = jnp.where(~filled[..., None] & filled[..., None, :], stack.sum(adj(dual_V) @ dV), 0)
    return LowRank(dU + truncated.U @ adj(turn), dV - truncated.V @ turn)


def _dual(
    x: Inexact[Array, "... m k"], moving: Bool[Array, "... 1 k"], stack: Stack, skew: bool
) -> Array:
    """`pinv(x)^H` over the moving columns, which are nearly orthogonal unless they are `skew`.

    A column that holds the noise of an ill-conditioned solve can be nearly parallel to the first.
    """
    scale = moving / nonzero(stack.lengths(lax.stop_gradient(x)))[..., None, :]
    unit = x * scale
    gram = stack.sum(adj(unit) @ unit) + diagonal_matrix(1 - moving[..., 0, :].astype(x.dtype))
    if not skew:
        return unit @ _near_identity_inverse(gram) * scale
    k = x.shape[-1]
    root = lapack.cholesky(gram + k * roundoff(x.dtype) * jnp.eye(k, dtype=x.dtype))
    W = lapack.triangular_inverse(root, lower=True)
    return unit @ adj(W) @ W * scale


def _near_identity_inverse(gram: Inexact[Array, "... k k"]) -> Inexact[Array, "... k k"]:
    """By Newton-Schulz steps, which are products alone, so that JAX can differentiate them."""
    inverse = 2 * jnp.eye(gram.shape[-1], dtype=gram.dtype) - gram
    for _ in range(2):
        inverse = 2 * inverse - inverse @ gram @ inverse
    return inverse
