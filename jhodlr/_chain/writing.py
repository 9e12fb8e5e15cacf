"""From chains back to the storage: which depths to truncate, and when each result is written."""

from typing import NamedTuple

import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._accuracy.scale import Scale, scale_of
from .._call.report import Loss
from .._matrix.blocks import Blocks, Part
from .._matrix.caps import with_caps, with_feasible_caps
from .._matrix.truncation import follow
from .._partition import full_ranks
from .._ranks import Options
from .chain import AnyChain, Chain, Chained, live
from .projectors import projectors
from .spreading import NO_PROJECTORS, spread

# Blocks, their loss, and a cue: a number that exists only once they are written.
_Written = tuple[Blocks, Loss, Array]


class Job(NamedTuple):
    """A matrix to write. It is truncated as if its columns were multiplied by the `weights`."""

    A: Chained
    options: Options
    scale: Scale
    weights: Float[Array, "leaves n"] | None = None


def to_blocks(A: Chained, options: Options, scale: Scale | None = None) -> tuple[Blocks, Loss]:
    """A's blocks at the caps asked for, and the relative loss.

    Given caps, all that fits them is kept. Given `tol` alone, half of it is spent here, which
    leaves the other half to whatever compressed the chains.
    """
    return in_turn(Job(A, options, scale_of(A) if scale is None else scale))[0]


def in_turn(*jobs: Job) -> list[tuple[Blocks, Loss]]:
    """`to_blocks` of each. A result's memory holds the chains of earlier ones until its turn."""
    A, results = jobs[0].A, []
    # The first result's memory is touched once h exists, which for Cholesky is during its scan.
    cue = (A.upper if A.upper.width else A.lower).read().h[0, 0, :1].sum()
    for job in jobs:
        blocks, loss, cue = _to_blocks(job, cue)
        results.append((blocks, loss))
    return results


def _to_blocks(job: Job, cue: Array) -> _Written:
    A, options, scale, weights = job
    depths = np.arange(A.rows.depth)
    exact = np.maximum(live(A.upper.since, depths), live(A.lower.since, depths))
    ranks = np.minimum(exact, full_ranks(A.rows, A.cols)).astype(int)
    caps = ranks if options.caps is None else np.array(options.caps, int)
    cut = (ranks > 0) & (options.adaptive | (caps < ranks))
    threshold = options.tol / 2 * scale.level if options.adaptive else 0

    oversized = ~cut & (exact > ranks)  # such blocks are first written with all their coordinates
    columns = np.where(oversized, exact, np.minimum(caps, ranks) if oversized.any() else caps)
    blocks, loss, done = _write(A, columns, cut, threshold, weights, cue)
    if cut.any():
        whole, *_ = _write(A, exact * cut, cut & False, 0, None, cue)  # only derivatives read it
        blocks = follow(blocks, whole, depths[cut].tolist(), orthonormal=False)
    if oversized.any():
        blocks = with_caps(with_feasible_caps(blocks), caps.tolist())
    return blocks, scale.relative(loss), done


def _write(
    A: Chained,
    caps: np.ndarray,
    cut: np.ndarray,
    threshold: ArrayLike,
    weights: Array | None,
    cue: Array,
) -> _Written:
    """A's blocks with a column for each live coordinate, or truncated at the depths to be `cut`."""
    part: Part = "upper" if A.lower.width == 0 else "lower" if A.upper.width == 0 else "full"
    B = Blocks.block_diagonal(A.leaves, A.rows, A.cols, part).with_zero_factors(caps.tolist())
    # XLA would make plain zeros first of all, and keep one more array of them to copy from.
    B = B.with_factors(*(x + 0 * lax.stop_gradient(cue) for x in B.factors))
    B, above, cue = _write_above(B, A.upper, cut, threshold, (None, weights), cue)
    B, below, cue = _write_above(B.H, A.lower, cut, threshold, (weights, None), cue)
    return B.H.with_leaves(A.leaves), above.worst(below), cue


def _write_above(
    B: Blocks, chain: AnyChain, cut: np.ndarray, threshold: ArrayLike, weights: tuple, cue: Array
) -> _Written:
    if chain.width == 0:
        return B, Loss(), cue
    chain, found, loss = chain.read(), NO_PROJECTORS, Loss()
    if cut.any():
        sides = zip((chain.g, chain.h), weights, strict=True)
        g, h = (x if w is None else x * w[..., None] for x, w in sides)
        weighted = Chain(g, chain.t, h, chain.since)  # its projectors serve the chain itself
        found, loss = projectors(weighted, B.caps, np.flatnonzero(cut).tolist(), threshold)
    if B.factors:
        B, cue = spread(B, chain, cut, found)
    return B, loss, cue
