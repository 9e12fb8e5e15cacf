"""The same matrix on larger leaves, and back.

A step along a chain of width K costs about `(m + K)^3` for a leaf of size m. So under a wide chain,
the finest depths are better held dense: that takes fewer steps, and narrows the chain too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Shaped

from .._dense.arrays import adj, quadrants, take_rows
from .._jax.arrays import concatenate, stack, strided
from .._jax.platform import for_accelerator
from .._partition import Axis
from .._ranks import WIDE
from .blocks import Blocks
from .lowrank import LowRank
from .tiles import regroup, swap_siblings

_ACCELERATOR_LEAF, _ACCELERATOR_NUMBERS = 1024, 2**28  # the size of its leaves, and of all of them


def regrouped(x: Shaped[Array, "leaves size ..."], source: Axis, target: Axis) -> Array:
    """Rows by the leaves of `source`, as rows by those of `target`. One of the two is `merged`."""
    if source.count == target.count:
        return x
    if source.count > target.count:
        return _without_gaps(regroup(x, target.count), source)
    return regroup(_with_gaps(x, target), target.count)


def _without_gaps(x: Shaped[Array, "merged size ..."], fine: Axis) -> Array:
    """Leaves side by side have padding between them. Move it to the end."""
    if fine.even:
        return x
    merged = fine.merged(len(x).bit_length() - 1)
    order = np.argsort(~fine.mask.reshape(len(x), -1), axis=1, kind="stable")
    return take_rows(x, np.where(merged.mask, order[:, : merged.padded_size], -1))


def _with_gaps(x: Shaped[Array, "merged size ..."], fine: Axis) -> Array:
    present = fine.mask.reshape(len(x), -1)
    return x if fine.even else take_rows(x, np.where(present, present.cumsum(1) - 1, -1))


def diagonal_blocks(A: Blocks, depth: int) -> Inexact[Array, "blocks m n"]:
    """The dense blocks on the diagonal at a depth, with the padding of each leaf where it was."""
    dense = A.leaves
    for columns in map(A.columns.of_depth, reversed(range(depth, A.depth))):
        U, V = (regroup(adj(x[:, columns]), len(dense)) for x in (A.Uh, A.Vh))
        (D0, D1), (U0, U1), (V0, V1) = ([strided(x, i, 2) for i in (0, 1)] for x in (dense, U, V))
        above = jnp.zeros_like(D0) if A.structure == "lower" else U0 @ adj(V1)
        below = jnp.zeros_like(D0) if A.structure == "upper" else U1 @ adj(V0)
        dense = quadrants(D0, above, below, D1)
    return dense


def dense_of(A: Blocks) -> Inexact[Array, "m n"]:
    rows = A.rows.unpad(regroup(diagonal_blocks(A, 0), A.rows.count))
    return A.cols.unpad(regroup(rows.T[None], A.cols.count)).T


def merged(A: Blocks, depth: int) -> Blocks:
    """The same matrix with only so many depths."""
    if depth == A.depth:
        return A
    rows, cols, caps = A.rows.merged(depth), A.cols.merged(depth), A.caps[:depth]
    leaves = _without_gaps(_without_gaps(diagonal_blocks(A, depth), A.rows).mT, A.cols).mT
    B = Blocks.block_diagonal(leaves, rows, cols, A.structure)
    sides = [(A.Uh, A.rows, rows), (A.Vh, A.cols, cols)]
    sides = sides[:1] if len(A.factors) == 1 and A.rows == A.cols else sides
    factors = (regrouped(x[:, : sum(caps)].mT, *axes).mT for x, *axes in sides if any(caps))
    return B.with_factors(*factors, caps=caps)


def depth_for(
    *matrices: Blocks, width: int | None, exact: bool = False, fixed: bool = False, growth: int = 1
) -> int:
    """How many depths an operation on these matrices should keep. Finer ones merge into leaves.

    A depth merges if the chain there is as wide as its blocks. Those then have full rank as far as
    lossless caps can tell, so no result needs larger caps for it.

    Args:
        matrices: All have one depth.
        width: What their chains are compressed to.
        exact: Whether results must not be truncated at the merged depths. Otherwise an accelerator
            gets large leaves whatever the width.
        fixed: Whether the chains are also padded to that width.
        growth: How much wider the operation makes them.
    """
    axes, depth = [axis for A in matrices for axis in (A.rows, A.cols)], matrices[0].depth
    caps = np.array([np.minimum(A.caps, A.full_ranks) for A in matrices], int)
    if not depth or width == 0 or not (fixed or caps.any()):
        return depth
    live = np.full(depth, width) if fixed else np.minimum(caps.cumsum(1).max(0), width or np.inf)
    siblings = np.max([axis.largest_siblings for axis in axes], 0)
    merges = (live > WIDE) & (siblings <= growth * live)
    if for_accelerator() and not exact:
        largest = min(_ACCELERATOR_LEAF, _ACCELERATOR_NUMBERS // max(axis.size for axis in axes))
        merges |= 2 * siblings <= largest
    # A matrix that had blocks keeps some, since an empty chain says that it is triangular.
    return int(np.flatnonzero(~merges).max(initial=np.argmax(caps > 0, 1).max())) + 1


def merged_for(A: Blocks, width: int | None, exact: bool = False) -> Blocks:
    """A on the leaves that suit chains of this width."""
    return merged(A, depth_for(A, width=width, exact=exact))


def quartered(
    dense: Inexact[Array, "blocks m n"], times: int
) -> tuple[Array, list[Inexact[Array, "_ _ _"]]]:
    """Undo `diagonal_blocks`: the leaves, and each depth's blocks in the order of their rows."""
    off_diagonal = []
    for _ in range(times):
        count, m, n = dense.shape[0], dense.shape[1] // 2, dense.shape[2] // 2
        quarters = dense.reshape(count, 2, m, 2 * n).reshape(count, 2, m, 2, n)
        pairs = (stack([quarters[:, 0, :, j], quarters[:, 1, :, 1 - j]], 1) for j in (0, 1))
        dense, blocks = (pair.reshape(2 * count, m, n) for pair in pairs)
        off_diagonal.append(blocks)
    return dense, off_diagonal


def split(
    A: Blocks, rows: Axis, cols: Axis, write: Callable[[Array, int, slice], tuple[LowRank, Any]]
) -> tuple[Blocks, Sequence[Any]]:
    """A on these finer leaves, and what else `write` returns for each new depth.

    `write(blocks, depth, stored)` factors dense blocks. They are the `stored` ones of their depth,
    since a triangle has only every other.
    """
    dense = _with_gaps(_with_gaps(A.leaves, rows).mT, cols).mT
    leaves, off_diagonal = quartered(dense, rows.depth - A.depth)
    stored = {"full": slice(0, None, 1), "upper": slice(0, None, 2), "lower": slice(1, None, 2)}
    U, V = [regrouped(adj(A.Uh), A.rows, rows)], [regrouped(adj(A.Vh), A.cols, cols)]
    results, own = [], stored[A.structure]
    for depth, blocks in enumerate(off_diagonal, A.depth):
        pair, result = write(strided(blocks, own.start, own.step), depth, own)
        u, v = (jnp.repeat(x, own.step, 0) for x in pair)
        U.append(regroup(u, rows.count))
        V.append(regroup(swap_siblings(v), cols.count))
        results.append(result)
    B = Blocks.block_diagonal(leaves, rows, cols, A.structure)
    caps = *A.caps, *(x.shape[-1] for x in U[1:])
    return B.with_factors(*(adj(concatenate(x, -1)) for x in (U, V)), caps=caps), results


def written_out(blocks: Array, depth: int, stored: slice, rows: Axis, cols: Axis) -> LowRank:
    """These blocks of `split` against an identity, which is exact at their full rank."""
    tall = rows.largest_siblings[depth] > cols.largest_siblings[depth]
    siblings = np.arange(2 << depth)[stored] ^ tall  # a block's columns are the other sibling
    present = (cols if tall else rows).mask.reshape(2 << depth, -1)[siblings]
    place = jnp.asarray(np.where(present, present.cumsum(1) - 1, -1), np.int32)
    rank = min(rows.largest_siblings[depth], cols.largest_siblings[depth])
    identity = (place[..., None] == jnp.arange(rank)).astype(blocks.dtype)
    if tall:
        return LowRank(blocks @ identity, identity)
    return LowRank(identity, adj(blocks) @ identity)
