"""From chains back to `Blocks`, which are truncated at the depths where the caps demand it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._accuracy.scale import scale_of
from .._jax.memory import in_sequence
from .._matrix.blocks import Blocks
from .._matrix.caps import with_caps, with_feasible_caps
from .._matrix.truncation import follow
from .._options import Options
from .._partition import full_ranks
from .chain import AnyChain, Chain, Chained, live
from .expansion import NO_PROJECTORS, expand
from .projectors import projectors


class Unwritten(NamedTuple):
    """A matrix to write. It is truncated as if its columns were multiplied by the `weights`."""

    A: Chained
    options: Options
    scale: Scale
    weights: Float[Array, "leaves n"] | None = None


def to_blocks(
    A: Chained, options: Options, scale: Scale | None = None, weights: Array | None = None
) -> tuple[Blocks, Loss]:
    """A's blocks at the caps asked for, and the loss.

    Given caps, all that fits them is kept. Given `tol` alone, half of it is spent here, which
    leaves the other half to whatever compressed the chains.
    """
    return all_to_blocks(Unwritten(A, options, scale or scale_of(A), weights))[0]


def all_to_blocks(*matrices: Unwritten) -> list[tuple[Blocks, Loss]]:
    """`to_blocks` of each, one after the other, which takes the least memory."""
    A = matrices[0].A
    return in_sequence(_to_blocks, matrices, (A.upper if A.upper.width else A.lower).read().h)


def _to_blocks(matrix: Unwritten, allocate: Callable[[Array], Array]) -> tuple[Blocks, Loss]:
    A, options, scale, weights = matrix
    depths = np.arange(A.rows.depth)
    exact = np.maximum(live(A.upper.since, depths), live(A.lower.since, depths))
    ranks = np.minimum(exact, full_ranks(A.rows, A.cols)).astype(int)
    caps = ranks if options.caps is None else np.array(options.caps, int)
    cut = (ranks > 0) & (options.adaptive | (caps < ranks))
    threshold = options.tol / 2 * scale.level if options.adaptive else 0

    def write(caps: np.ndarray, cut: np.ndarray) -> tuple[Blocks, Loss]:
        """With a column for each live coordinate, but truncated at the depths to be `cut`."""
        structure: Any = "upper" if not A.lower.width else "lower" if not A.upper.width else "full"
        B = Blocks.block_diagonal(A.leaves, A.rows, A.cols, structure)
        B = B.with_factors(
            *map(allocate, B.with_zero_factors(caps.tolist()).factors), caps=caps.tolist()
        )
        B, above = _write_above(B, A.upper, cut, threshold, (None, weights))
        B, below = _write_above(B.H, A.lower, cut, threshold, (weights, None))
        return B.H.with_leaves(A.leaves), above.worst(below)

    oversized = ~cut & (exact > ranks)  # such blocks are first written with all their coordinates
    columns = np.where(oversized, exact, np.minimum(caps, ranks) if oversized.any() else caps)
    blocks, loss = write(columns, cut)
    if cut.any():
        whole, _ = write(exact * cut, np.zeros_like(cut))  # only derivatives read it
        blocks = follow(blocks, whole, depths[cut].tolist(), orthonormal=False)
    if oversized.any():
        blocks = with_caps(with_feasible_caps(blocks), caps.tolist())
    return blocks, loss.against(scale)


def _write_above(
    B: Blocks, chain: AnyChain, cut: np.ndarray, threshold: ArrayLike, weights: tuple
) -> tuple[Blocks, Loss]:
    """B with the chain's blocks above its leaves. The `weights` are for its rows and columns."""
    if chain.width == 0:
        return B, NO_LOSS
    chain, found, loss = chain.read(), NO_PROJECTORS, NO_LOSS
    if cut.any():
        sides = zip((chain.g, chain.h), weights, strict=True)
        g, h = (x if w is None else x * w[..., None] for x, w in sides)
        weighted = Chain(g, chain.t, h, chain.since)  # its projectors serve the chain itself
        found, loss = projectors(weighted, B.caps, np.flatnonzero(cut).tolist(), threshold)
    return expand(B, chain, cut, found) if B.factors else B, loss
