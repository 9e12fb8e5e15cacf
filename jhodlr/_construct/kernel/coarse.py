"""The depths whose blocks span the devices of a mesh.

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
from ..._matrix.blocks import Blocks, leaf_numbers
from ..._matrix.lowrank import LowRank
from ..._matrix.tiles import Tiles, regroup
from .depths import Depths, Pivots, Read, Sampled, Skeleton, follow_skeleton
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
    """`into` has this device's leaves and the coarse caps, and the source is the whole matrix.

    Of a pair of siblings, one block is stored or both are. A device has rows in one of the two, and
    columns in the other.
    """

    parts: Parts = eqx.field(static=True)

    def anywhere(self, flag: Bool[Array, ""]) -> Bool[Array, ""]:
        return lax.all_gather(flag, self.parts.axis).any()

    def blocks(self, stored: Any) -> Blocks:
        return self.into.with_factors(*stored[0])

    def whole(self, stored: Any, tiles: Tiles) -> LowRank:
        def gather(own: Array, leaves: Array) -> Array:
            by_leaf = regroup(lax.all_gather(own[0], self.parts.axis), self.source.rows.count)
            return regroup(pick(by_leaf, leaves), len(tiles.runs.first))

        U, V = self._own(tiles).read(self.blocks(stored), last_column_first=False)
        return LowRank(gather(U, tiles.rows), gather(V, tiles.rows ^ tiles.span))

    def disagreement(self, end: Sampled) -> Float[Array, ""]:
        """About the largest norm by which a depth's blocks differ between the devices' fits."""
        marks = lax.all_gather(end.stored[1], self.parts.axis)
        return length(marks - marks[0], -1).max()

    def fold(self, *given: Any) -> tuple[Any, list]:
        whole = dataclasses.replace(self.into, rows=self.source.rows, cols=self.source.cols)
        return Depths(self.source, self.geometry, whole, self.capacities).fold(*given)

    def _nothing(self) -> Any:
        """The factors, and a fingerprint of each depth's V for the devices to compare."""
        marks = jnp.zeros((len(self.capacities), max(*self.into.caps, 1)), self.into.dtype)
        return self.into.factors, marks

    def store(self, stored: Any, tiles: Tiles, block: LowRank, strip: Strip | None) -> Any:
        count, has_rows = self.into.rows.count, self._has_rows(tiles)

        def own(x: Array, leaf: Array, held: Array) -> Array:
            by_leaf, start = regroup(x, len(tiles.rows)), self._place(leaf, tiles)
            return jnp.where(held, lax.dynamic_slice_in_dim(by_leaf, start, count, **FORWARD), 0)

        U = own(block.U, self._first, jnp.any(has_rows))
        V = own(block.V, self._first ^ tiles.span, jnp.any(~has_rows))
        total = self._own(tiles).add(self.into.with_factors(*stored[0]), LowRank(U, V), strip)
        if strip is None:
            return total.factors, stored[1]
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
        self, total: Blocks, B: Blocks, tiles: Tiles, pivots: Pivots, read: Read
    ) -> Blocks:
        source, own, has_rows = self.source, self._own(tiles), self._has_rows(tiles)
        pivots = self._kept(pivots, tiles)
        held = has_rows[:, None], ~has_rows[:, None]

        def in_blocks(side: Side, held: Array) -> Side:
            point, present = side.of_leaves(self._first + own.rows, 1)
            return Side(point.repeat(len(held), 0), present & held)

        rows, cols = source.sides(tiles)
        own_rows, own_cols = map(in_blocks, source.sides(), held)
        C = read(own_rows, cols, pivots.sloped)(None, pivots.cols)
        R = read(rows, own_cols, pivots.sloped)(pivots.rows, None)
        core = read(rows, cols, pivots.sloped)(pivots.rows, pivots.cols)
        both = zip(own.read(B, last_column_first=False), held, strict=True)
        kept = LowRank(*(jnp.where(where[..., None], x, 0) for x, where in both))
        shared = _Shared(2 * tiles.span // self.into.rows.count, self.parts.axis)
        U, V = follow_skeleton(kept, Skeleton(C, R, core), pivots, shared)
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
        in_triangle = (leaf >> 1 & -tiles.span) + leaf % tiles.span
        return leaf if self.into.structure == "full" else in_triangle

    def _own(self, tiles: Tiles) -> Tiles:
        """This device's rows of U and of V, as a single tile."""
        leaves, one = jnp.asarray(leaf_numbers(self.into.rows.count)), jnp.int32(1)
        return Tiles(tiles.depth, tiles.band, jnp.int32(0), leaves, Runs.of(one, 1))
