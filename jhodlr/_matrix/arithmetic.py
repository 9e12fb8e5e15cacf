"""Exact arithmetic on `Blocks`. Caps add up, but never beyond the size of a block."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._dense.arrays import adj, diagonal_matrix
from .._dense.lowrank import LowRank, join
from .blocks import Blocks, Padded, by_leaf, by_sibling, swap_siblings
from .partition import Axis


def full_ranks(rows: Axis, cols: Axis) -> tuple[int, ...]:
    """At each depth, a rank that no block can exceed."""
    return tuple(
        int(min(rows.sibling_sizes(d).max(), cols.sibling_sizes(d).max()))
        for d in range(rows.depth)
    )


def cut(A: Blocks) -> Blocks:
    """Where a cap exceeds the size of the blocks, write them out against an identity."""
    limits = full_ranks(A.rows, A.cols)
    if all(cap <= limit for cap, limit in zip(A.caps, limits, strict=True)):
        return A
    pairs = A.pairs()
    for depth, (pair, limit) in enumerate(zip(pairs, limits, strict=True)):
        if pair.width <= limit:
            continue
        if A.rows.sibling_sizes(depth).max() == limit:
            real = A.rows.mask.reshape(2 << depth, -1)[A.sides[0]]
            pairs[depth] = _against_identity(pair, real, limit)
        else:
            siblings = np.arange(2 << depth)[A.sides[0]] ^ 1
            real = A.cols.mask.reshape(2 << depth, -1)[siblings]
            pairs[depth] = LowRank(*_against_identity(LowRank(pair.V, pair.U), real, limit)[::-1])
    return A.with_pairs(pairs)


def _against_identity(pair: LowRank, real: Bool[np.ndarray, "blocks rows"], width: int) -> LowRank:
    position = np.where(real, np.cumsum(real, -1) - 1, -1)
    identity = (jnp.asarray(position)[..., None] == jnp.arange(width)).astype(pair.U.dtype)
    return LowRank(identity, pair.V @ (adj(pair.U) @ identity))


def scale(A: Blocks, c: Array | float) -> Blocks:
    """`c * A`. V takes the factor, so that an orthonormal U stays so."""
    return dataclasses.replace(A, leaves=c * A.leaves, V=tuple(jnp.conj(c) * V for V in A.V))


def add(A: Blocks, B: Blocks) -> Blocks:
    """`A + B`, for equal partitions."""
    if A.part != B.part:
        A, B = A.restrict("full"), B.restrict("full")
    U, V = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), (A.U, A.V), (B.U, B.V))
    return cut(Blocks(A.leaves + B.leaves, U, V, A.rows, A.cols, A.part))


def add_diagonal(A: Blocks, d: Inexact[Array, "..."]) -> Blocks:
    """`A + diag(d)` for a scalar or a vector, and square leaves."""
    return A.with_leaves(A.leaves + diagonal_matrix(A.rows.pad(jnp.broadcast_to(d, A.rows.size))))


def superdiagonal(A: Blocks) -> Inexact[Array, " n-1"]:
    """The entries `A[i, i + 1]`, for square leaves. Each lies in a leaf or in exactly one block."""
    axis, full = A.rows, A.restrict("full")
    leaf, place = np.nonzero(axis.mask)
    apart = leaf[:-1] ^ leaf[1:]
    entries = jnp.where(apart == 0, A.leaves[leaf[:-1], place[:-1], place[1:]], 0)
    for depth, factors in enumerate(zip(full.U, full.V, strict=True)):
        U, V = (axis.unpad(by_leaf(x, axis)) for x in factors)
        entries += jnp.where(apart >> (A.depth - 1 - depth) == 1, jnp.vecdot(V[1:], U[:-1]), 0)
    return entries


def outer(U: Padded, V: Padded, rows: Axis, cols: Axis) -> Blocks:
    """`U V^H` as a HODLR matrix."""
    left, right = (tuple(by_sibling(x, d) for d in range(rows.depth)) for x in (U, V))
    return Blocks(U @ adj(V), left, right, rows, cols)


def product_caps(A: Blocks, B: Blocks) -> list[int]:
    """The lossless caps of `A @ B`."""
    inherited = np.cumsum([0, *map(min, A.caps, B.caps)])
    return [int(a + b + c) for a, b, c in zip(A.caps, B.caps, inherited, strict=False)]


def multiply(A: Blocks, B: Blocks) -> Blocks:
    """`A @ B`, where A's column partition is B's row partition.

    The block of siblings (a, b) is `A_aa B_ab + A_ab B_bb`, plus its share of the low-rank terms
    `A_ab B_ba` that coarser depths add to their diagonal blocks. Those vanish if A and B are
    triangular alike.
    """
    part = A.part if A.part == B.part else "full"
    A, B = A.restrict("full"), B.restrict("full")
    left, right = _diagonal_blocks_times(A, B.U), _diagonal_blocks_times(B.H, A.V)
    inherited = LowRank(A.leaves[..., :0], B.leaves.mT[..., :0])
    U, V = [], []
    for d in range(A.depth):
        share = LowRank(*(by_sibling(x, d) for x in inherited))
        factors = join(LowRank(left[d], B.V[d]), LowRank(A.U[d], right[d]), share)
        U.append(factors.U)
        V.append(factors.V)
        if part == "full":
            core = swap_siblings(adj(A.V[d]) @ B.U[d])
            narrow = A.caps[d] <= B.caps[d]
            u, v = (A.U[d], B.V[d] @ adj(core)) if narrow else (A.U[d] @ core, B.V[d])
            inherited = join(inherited, LowRank(by_leaf(u, A.rows), by_leaf(v, B.cols)))
    leaves = A.leaves @ B.leaves + inherited.U @ adj(inherited.V)
    return cut(Blocks(leaves, tuple(U), tuple(V), A.rows, B.cols).restrict(part))


def _diagonal_blocks_times(A: Blocks, factors: tuple[Array, ...]) -> list[Array]:
    """For each depth, the product of A's diagonal blocks at that depth with its factor.

    All factors go through side by side, from the leaves up, and each leaves at its own depth.
    """
    if not factors:
        return []
    x = jnp.concatenate([by_leaf(factor, A.cols) for factor in factors], -1)
    y, products = A.leaves @ x, []
    for d in reversed(range(A.depth)):
        rest = x.shape[-1] - factors[d].shape[-1]
        products.append(by_sibling(y[..., rest:], d))
        x, y = x[..., :rest], y[..., :rest]
        y += by_leaf(A.U[d] @ swap_siblings(adj(A.V[d]) @ by_sibling(x, d)), A.rows)
    return products[::-1]
