"""Changing a matrix's caps: exactly, or by the paper's truncation T of every off-diagonal block."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._accuracy.loss import NO_LOSS, Loss
from .._accuracy.noise import leaf_pivots, threshold_for, without_strays
from .._accuracy.scale import scale_of
from .._accuracy.tangents import noticed, refused, tolerance
from .._arguments import negligible, unseen
from .._dense.arrays import adj
from .._dense.householder import resolvable
from .._jax.loops import only_if
from .._jax.moving import Moving, with_rule
from .._jax.rules import tangent_rule
from .._jax.tracing import Static
from .._ranks import Options
from .blocks import Blocks, Columns
from .lowrank import LowRank, adjoint_times, decompose, projector, tangent
from .recovery import ExactBlocks, recovering
from .spare import Lengths, Raising, extension, has_terms, lengths, raised, unit_of
from .tiles import Tiles, map_depths, regroup


def take_columns(factor: Array, source: Int[np.ndarray, " K"]) -> Array:
    """Column c of each leaf is its column `source[c]`, or zero where that is negative."""
    if not factor.size:
        return jnp.zeros((len(factor), len(source), factor.shape[2]), factor.dtype)
    taken = factor[:, np.maximum(source, 0)]
    return jnp.where(source[:, None] < 0, 0, taken) if np.any(source < 0) else taken


def column_sources(
    old: Sequence[int], new: Sequence[int], emptied: Sequence[int] = ()
) -> Int[np.ndarray, " K"]:
    """For each column at the `new` caps, its place at the `old` ones, or -1 if it is zero."""
    columns = Columns(tuple(new))
    kept = (columns.slots < np.array(old)[columns.depths]) & ~np.isin(columns.depths, emptied)
    return np.where(kept, Columns(tuple(old)).starts[columns.depths] + columns.slots, -1)


def with_caps(A: Blocks, caps: Sequence[int], emptied: Sequence[int] = ()) -> Blocks:
    """Append zero columns to each depth, or drop its last ones. `emptied` depths become zero."""
    if tuple(caps) == A.caps and not emptied:
        return A
    source = column_sources(A.caps, caps, emptied)
    factors = A.factors if len(A.factors) == 1 else (A.Uh, A.Vh)
    return A.with_factors(*(take_columns(x, source) for x in factors), caps=caps)


def with_feasible_caps(A: Blocks) -> Blocks:
    """Where a cap exceeds the size of the blocks, write them out against an identity."""
    depths = np.flatnonzero(np.greater(A.caps, A.full_ranks)).tolist()
    short = [d for d in depths if A.rows.largest_siblings[d] == A.full_ranks[d]]
    narrow = [d for d in depths if d not in short]
    B = with_caps(A, list(map(min, A.caps, A.full_ranks)), depths)
    B = _against_identity(A, B, short) if short else B
    return _against_identity(A.H, B.H, narrow).H if narrow else B


def _against_identity(A: Blocks, into: Blocks, depths: Sequence[int]) -> Blocks:
    starts = jnp.asarray(np.cumsum((0, *A.rows.sizes)))

    def write_out(tiles: Tiles, block: LowRank) -> tuple[LowRank, None]:
        leaf, span = tiles.rows[:, None], tiles.span
        row = starts[leaf] + jnp.arange(A.rows.padded_size)
        place = jnp.where(row < starts[leaf + 1], row - starts[leaf & -span], -1)
        identity = place[..., None] == jnp.arange(tiles.largest_cap(into))
        U = regroup(identity.astype(A.dtype), len(block.U))
        return LowRank(U, adjoint_times(block, U, tiles.runs)), None

    return map_depths(write_out, [A], into, depths)[0]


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
    B, losses = truncate_blocks(A, caps, threshold, follows=False)
    loss = losses.total().against(scale)
    return _with_every_tangent(B, A, tolerance(options, loss.error, A.dtype)), loss


def _with_every_tangent(truncated: Blocks, exact: Blocks, error: Float[Array, ""]) -> Blocks:
    """`truncated`, which follows `exact` also where a rank grows.

    Terms that `exact` awaits keep their directions. Recovery serves all other tangents.
    """

    def roomy(B: Blocks, A: Blocks, error: Array) -> Blocks:
        needed, zero = has_terms(Lengths.awaited, A), jnp.zeros_like(error)
        C, left = only_if(needed, _with_awaited, B, A, error, otherwise=(B, zero), in_batches=True)
        crowded = left > refused(error)
        B = jax.tree.map(partial(jnp.where, crowded), B, C)
        B = follow_extended(B, A).with_leaves(A.leaves)
        return recovering(B, ExactBlocks(A), error, certain=crowded)

    def rule(given: Moving, tangents: list) -> tuple[Blocks, Blocks]:
        return jax.jvp(lambda x: roomy(*given.at(x)), (given.arrays,), (tangents,))

    if not exact.factors:
        return truncated
    return with_rule(lambda x: x[0], rule, (lax.stop_gradient(truncated), exact, error))


def _with_awaited(B: Blocks, A: Blocks, error: Float[Array, ""]) -> tuple[Blocks, Array]:
    """B `extended` by the terms that A awaits, and the relative size of those without room."""
    unit = unit_of(A)
    kept = (
        jnp.where(n.awaited(unit)[..., None], x, 0)
        for x, n in zip(A.factors, lengths(A), strict=True)
    )
    S = raised(A.with_factors(*kept), unit, unit, Raising())
    B, _, no_room = extended(B, S, noticed(error) / 10 * unit, negligible(B.dtype))
    return B, no_room / unit


def extended(
    B: Blocks, S: Blocks, threshold: ArrayLike, shrink: ArrayLike
) -> tuple[Blocks, Float[Array, ""], Float[Array, ""]]:
    """B with the `extension` by S, whose right sides are multiplied by `shrink`.

    The other results are the norm of the largest new term, and about that of all without room.
    """

    def extend(tiles: Tiles, other: LowRank, kept: LowRank) -> tuple[LowRank, tuple[Array, Array]]:
        new, no_room = extension(kept, other, tiles.cap(B), threshold, tiles.runs)
        return LowRank(new.U, new.V * shrink), (tiles.runs.lengths(new.V).max(initial=0), no_room)

    B, sizes = map_depths(extend, [S, B], B, np.flatnonzero(S.caps).tolist())
    return B, sizes[0].max(), sizes[1].max()


def truncate_blocks(
    A: Blocks,
    caps: Sequence[int],
    threshold: ArrayLike,
    orthonormal: bool = True,
    follows: bool = True,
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
    return (follow(B, A, depths, orthonormal) if follows else B).with_leaves(A.leaves), losses


def follow(
    truncated: Blocks,
    exact: Blocks,
    depths: Sequence[int],
    orthonormal: bool,
    filling: Array | None = None,
) -> Blocks:
    """`truncated`, whose blocks at these depths follow `exact` along the matrices of their rank."""
    depths = tuple(depth for depth in depths if truncated.caps[depth] and exact.caps[depth])
    floors = 0 if orthonormal else resolvable(exact.dtype), resolvable(exact.dtype)
    return _follow(truncated, exact, filling, Static((depths, floors))) if depths else truncated


def follow_extended(B: Blocks, exact: Blocks) -> Blocks:
    return follow(B, exact, range(B.depth), True, unseen(B.dtype) * unit_of(B))


@tangent_rule
def _follow(
    truncated: Blocks, exact: Blocks, filling: Array | None, where: Static, tangents: tuple
) -> Blocks:
    depths, floors = where.value

    def project(tiles: Tiles, exact: LowRank, change: LowRank, kept: LowRank) -> tuple:
        return tangent(kept, exact, change, tiles.runs, floors, filling), None

    elsewhere = with_caps(tangents[0], truncated.caps, emptied=depths)
    return map_depths(project, [exact, tangents[1], truncated], elsewhere, depths)[0]
