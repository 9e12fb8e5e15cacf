"""One compiled loop over the depths, whose body sees the blocks of a depth as runs of tiles."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._dense.arrays import adj, halvings, pick
from .._dense.lowrank import LowRank
from .._dense.runs import Runs
from .._ranks import bands
from .._tracing import scan
from .blocks import Blocks, Part
from .columns import leaf_numbers
from .levels import regroup
from .partition import Axis


def stored_leaves(count: int, span: Array, part: Part) -> Int[Array, " stored"]:
    """The leaves in the rows of the blocks that are stored. `^ span` gives their columns."""
    if part == "full":
        return jnp.asarray(leaf_numbers(count))
    leaf = jnp.asarray(leaf_numbers(count // 2))
    return leaf + (leaf & -span) + (span if part == "lower" else 0)


class Tiles(NamedTuple):
    """Where the blocks of one depth lie. The depth is traced, and its band of depths is not."""

    depth: Int[Array, ""]
    band: list[int]
    rows: Int[Array, " stored"]
    cols: Int[Array, " stored"]
    runs: Runs

    def cap(self, A: Blocks) -> Int[Array, ""]:
        return pick(jnp.asarray(A.caps), self.depth)

    def largest_cap(self, A: Blocks) -> int:
        return max(A.caps[depth] for depth in self.band)

    def read(self, A: Blocks) -> LowRank:
        """A's blocks at the band's largest cap, with zeros for all that is not theirs."""
        columns = self._columns(A, self.largest_cap(A))

        def gather(factor: Array, axis: Axis, leaves: Array) -> Array:
            used = (columns < A.columns.count)[:, None]
            used = used if axis.even else used & pick(jnp.asarray(axis.mask), leaves)[:, None]
            x = factor.at[leaves[:, None], columns].get(mode="clip", wrap_negative_indices=False)
            return regroup(adj(jnp.where(used, x, 0)), len(self.runs.first))

        return LowRank(gather(A.Uh, A.rows, self.rows), gather(A.Vh, A.cols, self.cols))

    def add(self, A: Blocks, block: LowRank) -> Blocks:
        """Add these factors to A's, as far as its cap goes."""
        factors, columns = list(A.factors), self._columns(A, block.cap)
        for side, leaves, x in (0, self.rows, block.U), (-1, self.cols, block.V):
            if factors and x.size:
                place, x = factors[side].at[leaves[:, None], columns], adj(regroup(x, len(leaves)))
                factors[side] = place.add(x, mode="drop", wrap_negative_indices=False)
        return A.with_factors(*factors)

    def _columns(self, A: Blocks, count: int) -> Int[Array, " count"]:
        """This depth's columns, and then indices that are out of bounds."""
        slot, start = np.arange(count), pick(jnp.asarray(A.columns.starts), self.depth)
        return jnp.where(self.cap(A) > slot, start, A.columns.count) + slot


def map_depths(
    change: Callable[..., tuple[LowRank, Any]],
    matrices: Sequence[Blocks],
    into: Blocks,
    depths: Sequence[int],
) -> tuple[Blocks, Any]:
    """Add `change(tiles, *blocks)` to the factors of `into`, for these depths of the matrices.

    What else it returns is stacked over the depths, of which there must be one at least.
    """
    A, factors, results = matrices[0], into.factors, []
    for band in bands(A.caps, depths):
        # A tile of several leaves is still no more than square, where the blocks are that large.
        wanted = halvings(max(A.caps[depth] for depth in band), A.rows.padded_size)
        merged = min(wanted, A.depth - 1 - band[-1])

        def step(factors: tuple, depth: Array, band: list = band, merged: int = merged) -> tuple:
            span = A.rows.count >> (depth + 1)
            rows = stored_leaves(A.rows.count, span, A.part)
            runs = Runs.of(span >> merged, len(rows) >> merged)
            tiles = Tiles(depth, band, rows, rows ^ span, runs)
            block, result = change(tiles, *map(tiles.read, matrices))
            return tiles.add(into.with_factors(*factors), block).factors, result

        factors, result = scan(step, factors, np.array(band, np.int32), reads=matrices)
        results.append(result)
    return into.with_factors(*factors), jax.tree.map(lambda *x: jnp.concatenate(x), *results)
