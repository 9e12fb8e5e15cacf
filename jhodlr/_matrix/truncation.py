"""Truncation of `Blocks`: the paper's operator T, applied to every off-diagonal block."""

from collections.abc import Sequence

import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._accuracy.loss import NO_LOSS, Loss
from .._accuracy.noise import leaf_pivots, threshold_for, without_strays
from .._accuracy.scale import scale_of
from .._dense.arrays import adj
from .._dense.basis import resolvable
from .._jax.rules import tangent_rule
from .._jax.tracing import Static
from .._options import Options
from .blocks import Blocks
from .caps import with_caps, with_feasible_caps
from .lowrank import LowRank, decompose, projector, tangent
from .tiles import Tiles, map_depths


def truncate_as_asked(A: Blocks, options: Options, always: bool = False) -> tuple[Blocks, Loss]:
    """An exact result at the caps asked for, and the loss.

    Unless `always`, it is truncated only if `tol` was given alone, or to fit the caps.
    """
    feasible = tuple(map(min, A.caps, A.full_ranks))
    caps = feasible if options.caps is None else options.caps
    if not (always or options.adaptive) and all(np.less_equal(feasible, caps)):
        return with_caps(with_feasible_caps(A), caps), NO_LOSS
    scale = scale_of(A)
    threshold = threshold_for(scale, options.tol, without_strays(leaf_pivots(A, options)))
    A, losses = truncate_blocks(A, caps, threshold)
    return A, losses.total().against(scale)


def truncate_blocks(
    A: Blocks, caps: Sequence[int], threshold: ArrayLike, orthonormal: bool = True
) -> tuple[Blocks, Loss]:
    """Drop singular values up to `threshold` or beyond `caps`. There is a loss for each depth.

    Without `orthonormal` it takes half the work, and each factor stays a combination of its
    columns, so that rows of zeros stay zero. U is then only as orthogonal as `projector` leaves it.
    """
    frozen, threshold = lax.stop_gradient((A, threshold))
    into, depths = frozen.with_zero_factors(caps), np.flatnonzero(A.caps).tolist()
    if not depths:
        return into.with_leaves(A.leaves), NO_LOSS

    def truncate(tiles: Tiles, block: LowRank) -> tuple[LowRank, Loss]:
        limits = tiles.largest_cap(into), tiles.cap(into), threshold
        if orthonormal:
            block, loss = decompose(block, *limits, tiles.runs)
        else:
            reduced = map(tiles.runs.triangular_factor, block)
            (X, Y), loss = tiles.runs.once(lambda *R: projector(LowRank(*R), *limits), *reduced)
            block = LowRank(block.U @ adj(X), block.V @ adj(Y))
        return block, loss.largest()

    # LAPACK's QR skips leading columns of zeros. Its time then follows the rank, and not the cap.
    B, losses = map_depths(truncate, [frozen], into, depths, last_column_first=True)
    if orthonormal:  # all blocks have one threshold, so the loops need not carry their flags
        losses = Loss(losses.size, losses.size > threshold)
    return follow(B, A, depths, orthonormal).with_leaves(A.leaves), losses


def follow(truncated: Blocks, exact: Blocks, depths: Sequence[int], orthonormal: bool) -> Blocks:
    """`truncated`, whose blocks at these depths follow `exact` along the matrices of their rank."""
    depths = tuple(depth for depth in depths if truncated.caps[depth] and exact.caps[depth])
    floors = 0 if orthonormal else resolvable(exact.dtype), resolvable(exact.dtype)
    return _follow(truncated, exact, Static((depths, floors))) if depths else truncated


@tangent_rule
def _follow(truncated: Blocks, exact: Blocks, where: Static, tangents: tuple) -> Blocks:
    depths, floors = where.value

    def project(tiles: Tiles, exact: LowRank, change: LowRank, kept: LowRank) -> tuple:
        return tangent(kept, exact, change, tiles.runs, floors), None

    elsewhere = with_caps(tangents[0], truncated.caps, emptied=depths)
    return map_depths(project, [exact, tangents[1], truncated], elsewhere, depths)[0]
