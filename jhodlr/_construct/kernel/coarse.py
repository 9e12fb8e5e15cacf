"""The coarse depths of a matrix that is built on a mesh, whose blocks span devices.

The search for pivots reads all of a block. So every device fits one whole depth at a time, and
keeps its own rows. The derivative needs only sums over a block, so there it reads only its own.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._dense.arrays import length, probes
from ..._dense.runs import Runs, Stack
from ..._dense.strips import Strip
from ..._jax.arrays import FORWARD, fused_sum, pick
from ..._jax.devices import Parts
from ..._matrix.blocks import Blocks
from ..._matrix.columns import leaf_numbers
from ..._matrix.levels import regroup
from ..._matrix.lowrank import LowRank
from ..._matrix.tiles import Tiles, fold_depths
from .depths import Depths, Sampled
from .skeleton import Pivots, Skeleton, follow
from .source import Side


class _Shared(Stack):
    """Each matrix has its tiles on `size` devices in a row."""

    size: Int[Array, ""]
    axis: Any = eqx.field(static=True)

    def sum(self, x: Array) -> Array:
        each = lax.all_gather(x, self.axis)
        apart = lax.axis_index(self.axis) ^ leaf_numbers(len(each))
        return jnp.where(jnp.expand_dims(apart < self.size, range(1, each.ndim)), each, 0).sum(0)


class CoarseDepths(Depths):
    """`into` has this device's leaves and the coarse caps. The source is the whole matrix.

    Of a pair of siblings, one block is stored or both are. A device has rows in one of the two, and
    columns in the other.
    """

    parts: Parts = eqx.field(static=True)

    def finish(self, end: Sampled, pivots: list[Pivots], unit: Array) -> Blocks:
        return super().finish(end._replace(stored=end.stored[0]), pivots, unit)

    def disagreement(self, end: Sampled) -> Float[Array, ""]:
        """About the largest norm by which a depth's blocks differ between the devices' fits."""
        marks = lax.all_gather(end.stored[1], self.parts.axis)
        return length(marks - marks[0], -1).max()

    def _fold(self, step: Any, carry: Any, inputs: Any, reads: Any) -> tuple[Any, list]:
        whole = dataclasses.replace(self.into, rows=self.source.rows, cols=self.source.cols)
        return fold_depths(
            step, carry, whole, self.capacities, range(len(self.capacities)), inputs, reads
        )

    def _nothing(self) -> Any:
        """Beside the factors, a random combination of the rows of each depth's V marks a fit."""
        marks = jnp.zeros((len(self.capacities), max(*self.into.caps, 1)), self.into.dtype)
        return self.into.factors, marks

    def _store(self, stored: Any, tiles: Tiles, block: LowRank, strip: Strip) -> Any:
        count, has_rows = self.into.rows.count, self._has_rows(tiles)

        def own(x: Array, leaf: Array, held: Array) -> Array:
            by_leaf, start = regroup(x, len(tiles.rows)), self._place(leaf, tiles)
            return jnp.where(held, lax.dynamic_slice_in_dim(by_leaf, start, count, **FORWARD), 0)

        U = own(block.U, self._first, jnp.any(has_rows))
        V = own(block.V, self._first ^ tiles.span, jnp.any(~has_rows))
        total = self._own(tiles).add(self.into.with_factors(*stored[0]), LowRank(U, V), strip)
        mark = fused_sum(block.V * probes((*block.V.shape[:2], 1), block.V.dtype), 0, 1)
        corner = tiles.depth, strip.start.astype(np.int32)
        return total.factors, lax.dynamic_update_slice(stored[1], mark[None], corner, **FORWARD)

    def _kept(self, pivots: Pivots, tiles: Tiles) -> Pivots:
        """Those of this device's blocks, as the first of their devices found them."""
        leaves_per_tile = len(tiles.rows) // len(tiles.runs.first)
        tile = self._place(self._row_siblings(tiles), tiles) // leaves_per_tile
        first = (self._first & -2 * tiles.span) // self.into.rows.count
        each = lax.all_gather(jax.tree.map(lambda x: pick(x, tile), pivots), self.parts.axis)
        return jax.tree.map(lambda x: pick(x, first), each)

    def _add_moving(
        self, total: Blocks, B: Blocks, tiles: Tiles, pivots: Pivots, unit: Array
    ) -> Blocks:
        source, own, has_rows = self.source, self._own(tiles), self._has_rows(tiles)
        held = has_rows[:, None], ~has_rows[:, None]

        def in_blocks(side: Side, held: Array) -> Side:
            point, present = side.of_leaves(self._first + own.rows, 1)
            return Side(point.repeat(len(held), 0), present & held)

        rows, cols = source.sides(tiles)
        own_rows, own_cols = map(in_blocks, source.sides(), held)
        C = source.entries(own_rows, cols)(None, pivots.cols)
        R = source.entries(rows, own_cols)(pivots.rows, None)
        core = source.entries(rows, cols)(pivots.rows, pivots.cols)
        both = zip(own.read(B, last_column_first=False), held, strict=True)
        kept = LowRank(*(jnp.where(where[..., None], x, 0) for x, where in both))
        shared = _Shared(2 * tiles.span // self.into.rows.count, self.parts.axis)
        U, V = follow(kept, Skeleton(C, R, core), pivots, unit, shared)
        return own.add(total, LowRank(U.sum(0)[None], V.sum(0)[None]))

    @property
    def _first(self) -> Int[Array, ""]:
        """This device's first leaf."""
        return lax.axis_index(self.parts.axis) * self.into.rows.count

    def _row_siblings(self, tiles: Tiles) -> Int[Array, " blocks"]:
        """The first leaf in the rows of each block that this device has a share in."""
        halves = np.array([0, 1] if self.into.structure == "full" else [1], np.int32)
        return (self._first & -2 * tiles.span) + halves * tiles.span

    def _has_rows(self, tiles: Tiles) -> Bool[Array, " blocks"]:
        return self._row_siblings(tiles) == self._first & -tiles.span

    def _place(self, leaf: Int[Array, "..."], tiles: Tiles) -> Int[Array, "..."]:
        """Where a leaf is among `tiles.rows`."""
        return (
            leaf if self.into.structure == "full" else (leaf >> 1 & -tiles.span) + leaf % tiles.span
        )

    def _own(self, tiles: Tiles) -> Tiles:
        """This device's rows of U and of V, as a single tile."""
        leaves, one = jnp.asarray(leaf_numbers(self.into.rows.count)), jnp.int32(1)
        return Tiles(tiles.depth, tiles.band, jnp.int32(0), leaves, Runs.of(one, 1))
