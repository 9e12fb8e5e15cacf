"""One loop that samples the blocks of several depths, and a second one for their derivative."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._dense.strips import Strip, fold_strips
from ..._jax.arrays import pick, put, reduce_each
from ..._jax.shortcuts import unless_differentiated
from ..._matrix.blocks import Blocks
from ..._matrix.lowrank import LowRank, combinations
from ..._matrix.tiles import Tiles, fold_depths
from .crosses import Crosses, Sampler, combine
from .fitting import cross_approximate
from .geometry import Geometry, arrange
from .goal import Goal
from .skeleton import Pivots, Skeleton, follow
from .source import Source, at


class Sampled(NamedTuple):
    """The state of a pass over the depths."""

    stored: Any  # the factors
    goal: Goal
    # The largest singular value dropped, the largest residual of crosses, and one for a surprise.
    findings: Float[Array, "depth 3"]
    asymmetry: Float[Array, ""] | None  # the largest that a check saw, if they look for it


class Depths(eqx.Module):
    """The depths of a matrix, or the fine ones of a part.

    Attributes:
        source: The entries.
        geometry: Their points.
        into: The layout of the result, with factors of zeros.
        capacities: The most crosses at each depth.
    """

    source: Source
    geometry: Geometry
    into: Blocks
    capacities: tuple[int, ...] = eqx.field(static=True)

    def start(self, goal: Goal) -> Sampled:
        findings = jnp.zeros((len(self.capacities), 3), goal.peak.dtype)
        asymmetry = jnp.zeros((), goal.peak.dtype) if self.source.checks_symmetry else None
        return Sampled(self._nothing(), goal, findings, asymmetry)

    def sample(self, state: Sampled, budget: Int[Array, ""]) -> tuple[Sampled, list[Pivots]]:
        """Add all blocks to the state. The last check of each reads the rows of `budget` points."""
        frozen = jax.lax.stop_gradient(self)

        def step(state: Sampled, tiles: Tiles, _: None) -> tuple[Sampled, Pivots]:
            return frozen._sample_depth(state, tiles, budget)

        return self._fold(step, state, None, reads=(frozen, state.goal))

    def finish(self, end: Sampled, pivots: list[Pivots], unit: Array) -> Blocks:
        """The blocks as a function of the source. Only derivatives run this second loop."""
        B = self.into.with_factors(*end.stored)

        @jax.checkpoint
        def step(factors: tuple, tiles: Tiles, pivots: Pivots) -> tuple[tuple, None]:
            return self._add_moving(B.with_factors(*factors), B, tiles, pivots, unit).factors, None

        if not B.factors:
            return B
        zeros = B.with_zero_factors(B.caps).factors
        factors, _ = self._fold(step, zeros, pivots, reads=(self.source, B))
        return B.with_factors(*unless_differentiated(B.factors, factors))

    def _sample_depth(self, state: Sampled, tiles: Tiles, budget: Array) -> tuple[Sampled, Pivots]:
        """Fit one depth's blocks, with their points nearest first, and store their truncation."""
        source, runs = self.source, tiles.runs
        rows, cols, traits = arrange(self.geometry, source, tiles)
        capacity = pick(jnp.asarray(self.capacities, np.int32), tiles.depth)
        entries = source.entries(rows.side, cols.side), source.transposed(rows.side, cols.side)
        blocks = Sampler(*entries, runs, (rows.length, cols.length), capacity)
        if state.asymmetry is not None:
            both_ways = (rows.side, cols.side), (cols.side, rows.side)
            blocks = blocks._replace(asymmetries=tuple(source.asymmetries(*x) for x in both_ways))
        shape = len(runs.first), max(self.capacities[depth] for depth in tiles.band)
        empty = Crosses.empty(*shape, rows.order.shape[1], cols.order.shape[1], source.dtype)
        fit, goal, residual, surprised, asymmetry = cross_approximate(
            blocks, empty, state.goal, traits, budget
        )

        limits = tiles.largest_cap(self.into), tiles.cap(self.into), goal.threshold
        crosses = jnp.conj(fit.left), fit.weights, fit.right, fit.used
        mixed, loss = combinations(*crosses, *limits, runs)

        def store(stored: Any, strip: Strip) -> Any:
            U, V = combine(fit, strip.of(mixed, 2))
            return self._store(stored, tiles, LowRank(at(U, rows.place), at(V, cols.place)), strip)

        width, reads = mixed.shape[2], (fit, mixed, rows, cols)
        stored = fold_strips(store, state.stored, jnp.minimum(fit.used, width), width, reads)
        found = loss.size, residual, surprised.astype(residual.dtype)
        worst = jnp.stack(reduce_each(*((jax.lax.max, x) for x in found), axis=0))
        asymmetry = jax.tree.map(jnp.maximum, state.asymmetry, asymmetry)
        sampled = Sampled(stored, goal, put(state.findings, tiles.depth, worst), asymmetry)
        return sampled, self._kept(Pivots.of(fit, rows.order, cols.order), tiles)

    # The rest is what differs for depths whose blocks span devices.

    def _fold(self, step: Any, carry: Any, inputs: Any, reads: Any) -> tuple[Any, list]:
        depths = range(len(self.capacities))
        return fold_depths(step, carry, self.into, self.capacities, depths, inputs, reads)

    def _nothing(self) -> Any:
        return self.into.factors

    def _store(self, stored: Any, tiles: Tiles, block: LowRank, strip: Strip) -> Any:
        return tiles.add(self.into.with_factors(*stored), block, strip).factors

    def _kept(self, pivots: Pivots, tiles: Tiles) -> Pivots:
        return pivots

    def _add_moving(
        self, total: Blocks, B: Blocks, tiles: Tiles, pivots: Pivots, unit: Array
    ) -> Blocks:
        """Add B's blocks of one depth, which follow the source."""
        entries = self.source.entries(*self.source.sides(tiles))
        C = entries(None, pivots.cols)
        skeleton = Skeleton(C, entries(pivots.rows, None), at(C, pivots.rows))
        kept = tiles.read(B, last_column_first=False)
        return tiles.add(total, follow(kept, skeleton, pivots, unit, tiles.runs))
