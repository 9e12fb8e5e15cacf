"""The truncation of a chain's blocks, found without forming them.

The block at a boundary is `G H^H`, where G stacks the g of the first sibling, carried up to the
boundary by t, and H the h of the second. The triangular factors of all G take two small QR
decompositions per leaf, where the finished blocks would take one per leaf and depth.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._accuracy.loss import Loss
from .._dense.arrays import pad_rows
from .._dense.householder import triangular_factor
from .._jax.arrays import concatenate, pick, put, vstack
from .._jax.loops import scan
from .._matrix.lowrank import LowRank, projector
from .._ranks import bands
from .chain import Chain, boundary_depths


def projectors(
    chain: Chain, caps: Sequence[int], depths: Sequence[int], threshold: ArrayLike
) -> tuple[tuple[Array, Array], Loss]:
    """X and Y, with which `G X^H Y H^H` is the truncated block at each boundary of these depths.

    X stands at the leaf after the boundary, and Y at the one before.
    """
    chain, threshold = lax.stop_gradient((chain, threshold))
    left = _triangular_factors(chain)
    right = _triangular_factors(chain.flipped(), reverse=True)
    (count, *_), size = left.shape, max(chain.g.shape[1], chain.h.shape[1])
    ranks = [min(size * count >> (depth + 1), chain.width) for depth in range(len(caps))]
    at, columns = boundary_depths(count), max(caps[depth] for depth in depths)

    found, boundaries = [], np.zeros(0, int)
    for band in bands(ranks, depths):
        rank = max(ranks[band[0]], columns)  # the factors of a small sibling end in rows of zeros

        def truncate(boundary: tuple[Array, Array], rank: int = rank) -> tuple[tuple, Loss]:
            leaf, cap = boundary
            reduced = LowRank(pick(left, leaf - 1)[:rank], pick(right, leaf)[:rank])
            return projector(reduced, columns, cap, threshold)

        leaves = np.flatnonzero(np.isin(at, band))
        found.append(lax.map(truncate, (leaves, np.array(caps)[at[leaves]])))
        boundaries = np.append(boundaries, leaves)
    (X, Y), losses = jax.tree.map(lambda *x: concatenate(x), *found)
    errors = jnp.where(at[boundaries, None] == depths, losses.size[:, None], 0).max(0)
    index = np.zeros(count + 1, int)  # nothing reads the projectors of other boundaries
    index[boundaries] = np.arange(len(boundaries))
    return (X[index[:-1]], Y[index[1:]]), Loss(errors, losses.at_cap).total()


def _triangular_factors(chain: Chain, reverse: bool = False) -> Inexact[Array, "leaves K K"]:
    """For each leaf but the last, R of the G of the largest sibling that ends with it.

    The scan keeps a stack with one entry for each level of the tree: a finished first sibling, as
    its R and the product of its t. When the second sibling is complete, the two merge one level up.
    """
    (count, m, K), dtype = chain.g.shape, chain.g.dtype
    height = max(m, 2 * K)  # a leaf and a merge share one compiled decomposition

    def step(waiting: Array, leaf: tuple[Array, Chain]) -> tuple[Array, Array]:
        levels, link = leaf

        def stack(level: Array, second: Array) -> tuple[Array, Array]:
            R, t = pick(waiting, level) @ second[1]
            rows = jnp.minimum(m << level, K)  # rows of zeros must come last to stay zero
            return lax.dynamic_update_slice_in_dim(pad_rows(R, height), second[0], rows, 0), t

        def merge(level: Array, second: Array) -> Array:
            alone = pad_rows(link.g, height), link.transitions
            G, t = lax.cond(level < 0, lambda *_: alone, stack, level, second)
            return vstack([triangular_factor(G)[None], t[None]])

        node = lax.fori_loop(np.int32(-1), levels, merge, waiting[0])
        return put(waiting, jnp.maximum(levels, 0), node), node[0]

    merges = np.append(count.bit_length() - 2 - boundary_depths(count)[1:], -1).astype(np.int32)
    start = jnp.zeros((count.bit_length(), 2, K, K), dtype)
    return scan(step, start, (merges[:: -1 if reverse else 1], chain), reverse)[1]
