"""Exact changes of a matrix's caps."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .blocks import Blocks
from .columns import Columns
from .levels import regroup
from .lowrank import LowRank, adjoint_times
from .tiles import Tiles, map_depths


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
