"""From chains back to HODLR blocks, by merging pairs of leaves from the bottom up."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from .._arguments import Options
from .._dense import lapack
from .._dense.arrays import adj
from .._dense.lowrank import LowRank, compress_reduced
from .._failure import Loss
from .._matrix.arithmetic import cut, full_ranks
from .._matrix.blocks import Blocks, interleave
from .._matrix.truncation import with_caps
from .chain import Chain, Chained


def to_blocks(
    A: Chained, targets: Sequence[int | None] = (), threshold: ArrayLike = 0
) -> tuple[Blocks, Loss]:
    """A's blocks, with one column per live coordinate, or truncated where a depth has a target.

    The loss is absolute.
    """
    above, loss_above = _double(A.upper, targets, threshold)
    below, loss_below = _double(A.lower, targets, threshold)
    if A.lower.width == 0:
        blocks = Blocks.from_pairs(A.leaves, above, A.rows, A.cols, "upper")
    elif A.upper.width == 0:
        blocks = Blocks.from_pairs(adj(A.leaves), below, A.cols, A.rows, "upper").H
    else:
        U, V = [], []
        for a, b in zip(above, below, strict=True):
            a, b = a.widen(max(a.width, b.width)), b.widen(max(a.width, b.width))
            U.append(interleave(a.U, b.V))
            V.append(interleave(b.U, a.V))
        blocks = Blocks(A.leaves, tuple(U), tuple(V), A.rows, A.cols)
    return blocks, loss_above.worst(loss_below)


def deliver(A: Chained, options: Options, norm: ArrayLike) -> tuple[Blocks, Loss]:
    """A's blocks at the caps asked for. The loss, like the tolerance, is relative to `norm`.

    Given caps, all that fits them is kept. To shrink, half the tolerance is spent here, which
    leaves the other half to whatever compressed the chains.
    """
    depths = range(A.rows.depth)
    live = [int(max(A.upper.live(d), A.lower.live(d))) for d in depths]
    ranks = list(map(min, live, full_ranks(A.rows, A.cols)))
    caps = ranks if options.caps is None else options.caps
    if options.shrink:
        blocks, loss = to_blocks(A, list(map(min, caps, ranks)), options.tol / 2 * norm)
    else:
        targets = [cap if cap < rank else None for cap, rank in zip(caps, ranks, strict=True)]
        blocks, loss = to_blocks(A, targets)
    return with_caps(cut(blocks), caps), loss.relative_to(norm)


def _double(
    chain: Chain, targets: Sequence[int | None], threshold: ArrayLike
) -> tuple[list[LowRank], Loss]:
    """The blocks of a chain at each depth, coarsest first.

    To truncate, the triangular factors of g and h are merged alongside. That takes one tall QR per
    leaf in all, where truncating the finished blocks would take one per leaf and depth.
    """
    chain = chain.sorted()
    depth = len(chain.g).bit_length() - 1
    wanted = [d for d, target in enumerate(targets) if target is not None and chain.live(d)]
    g, t, h = chain.g, chain.transitions, chain.h
    reduced = lax.stop_gradient((g, h))
    pairs, loss = [], Loss()
    for d in reversed(range(depth)):
        pair, rest = LowRank(g[::2], h[1::2]), int(chain.live(d - 1))
        if wanted and d >= wanted[0]:
            left, right = map(lapack.triangular_factor, reduced)
            reduced = _merge(left, lax.stop_gradient(t), right, rest)[::2]
        if d in wanted:
            core = LowRank(left[::2], right[1::2])
            pair, dropped = compress_reduced(pair, core, targets[d] or 0, threshold)
            loss = loss.plus(dropped)
        pairs.append(pair)
        g, t, h = _merge(g, t, h, rest)
    return pairs[::-1], loss


def _merge(g: Array, t: Array, h: Array, rest: int) -> tuple[Array, Array, Array]:
    """The chain whose leaves are pairs of these. Only `rest` coordinates cross their boundaries."""
    into, out_of = t[::2, :rest], t[1::2, :, :rest]
    return (
        jnp.concatenate([g[::2] @ out_of, g[1::2, :, :rest]], 1),
        into @ out_of,
        jnp.concatenate([h[::2, :, :rest], h[1::2] @ adj(into)], 1),
    )
