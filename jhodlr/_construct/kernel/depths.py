"""One loop that samples the blocks of several depths, and a second one for their derivative.

A matrix of rank k is `C core^-1 R` for k of its columns C and rows R that cross in `core`. That
holds for all nearby matrices of that rank, so this *skeleton* is differentiated in a block's place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._accuracy.scale import Goal
from ..._dense import lapack
from ..._dense.arrays import adj, nonzero
from ..._dense.runs import Stack
from ..._dense.strips import Strip, at_size, fold_strips, strip_width
from ..._jax.arrays import pick, put
from ..._jax.rules import linear_solve, tangent_rule, unless_differentiated
from ..._matrix.blocks import Blocks
from ..._matrix.lowrank import LowRank, combinations, tangent
from ..._matrix.tiles import Tiles, fold_depths
from .crosses import Crosses, Sampler, coefficients, combine
from .fitting import cross_approximate
from .geometry import Geometry, arrange
from .source import Entries, Side, Source, at

Read = Callable[[Side, Side, Array], Entries]  # as `Source.entries`, given `Pivots.sloped` too

_FALL = 3  # of the caps, to the next band. Work follows the rank, and each band is slow to compile


class Pivots(NamedTuple):
    """The rows and columns of a block's crosses, and the decomposition `L D U` of their core.

    These are all crosses, also those that truncation dropped: interpolation would amplify the loss.
    """

    rows: Int[Array, "tiles k"]
    cols: Int[Array, "tiles k"]
    weights: Inexact[Array, "tiles k"]  # D, which is zero where there is no cross
    triangles: Inexact[Array, "tiles k k"]  # L and U, which share their diagonal of ones
    sloped: Bool[Array, "tiles 1 1"]  # whether they were fitted to the kernel's slope instead

    @classmethod
    def of(cls, fit: Crosses, row_order: Array, col_order: Array, sloped: bool = False) -> "Pivots":
        """For crosses of a block whose rows and columns were taken in these orders."""
        i, j, k = fit.pivots[..., 0], fit.pivots[..., 1], fit.capacity
        kept = fit.weights[:, None] != 0
        L, U = coefficients(fit.left, i), coefficients(fit.right, j)
        both = jnp.where(np.tri(k, dtype=bool), L.transpose(1, 2, 0), U.transpose(1, 0, 2))
        identity = np.eye(k, dtype=bool)
        triangles = jnp.where(kept & kept.mT & ~identity, both, identity)
        flags = jnp.full((len(i), 1, 1), sloped)
        return cls(at(row_order, i), at(col_order, j), fit.weights, triangles, flags)

    def leading(self, k: int) -> "Pivots":
        rows, cols, weights = (x[:, :k] for x in (self.rows, self.cols, self.weights))
        return Pivots(rows, cols, weights, self.triangles[:, :k, :k], self.sloped)

    def inverses(self, runs: Stack) -> tuple[Array, Array]:
        """Those of `L D` and of U."""

        def invert(triangles: Array) -> tuple[Array, ...]:
            return tuple(lapack.triangular_inverse(triangles, lower=x) for x in (True, False))

        L, U = runs.once(invert, lax.stop_gradient(self.triangles))
        return L / nonzero(lax.stop_gradient(self.weights))[..., None], U


def solve_core(core: Array, L: Array, U: Array, y: Array) -> Array:
    """`core^-1 y` from the `inverses`, with derivatives in the core and in y."""
    return linear_solve(
        (core, L, U),
        y,
        lambda given, x: given[0] @ x,
        lambda given, y: given[2] @ (given[1] @ y),
        lambda given, y: given[1].mT @ (given[2].mT @ y),
    )


class Skeleton(NamedTuple):
    """A block's entries in the columns of its crosses, in their rows, and in both."""

    C: Inexact[Array, "tiles m k"]
    R: Inexact[Array, "tiles k n"]
    core: Inexact[Array, "tiles k k"]

    def in_use(self, pivots: Pivots) -> "Skeleton":
        """With zeros where there is no cross."""
        kept = pivots.weights[:, None] != 0
        return Skeleton(*map(jnp.where, (kept, kept.mT, kept), self, (0, 0, 0)))


@tangent_rule
def follow_skeleton(
    truncated: LowRank, skeleton: Skeleton, pivots: Pivots, runs: Stack, tangents: tuple
) -> LowRank:
    """With `W = C core^-1` and `X = core^-1 R`, the block moves by `(dC - W dcore) X + W dR`."""
    W, X = _interpolation(skeleton.in_use(pivots), pivots, runs)
    dC, dR, dcore = tangents[1].in_use(pivots)
    return tangent(truncated, LowRank(W, adj(X)), LowRank(dC - W @ dcore, adj(dR)), runs)


def _interpolation(skeleton: Skeleton, pivots: Pivots, runs: Stack) -> tuple[Array, Array]:
    """`C core^-1` and `core^-1 R`, which are well conditioned, though the core is not."""
    (C, R, core), (L, U) = skeleton, pivots.inverses(runs)
    W, X = lax.stop_gradient(C) @ U @ L, U @ (L @ lax.stop_gradient(R))

    # One step of iterative refinement, whose value is zero, gives W and X their own derivatives.
    def corrected(X: Array, R: Array, core: Array, L: Array, U: Array) -> Array:
        defect = R - core @ X
        return X + solve_core(core, L, U, defect - lax.stop_gradient(defect))

    core = jnp.where(pivots.weights[..., None] != 0, core, 0)
    smooth = corrected(W.mT, C.mT, core.mT, U.mT, L.mT).mT, corrected(X, R, core, L, U)
    return unless_differentiated((W, X), smooth)


class Sampled(NamedTuple):
    """The state of a pass over the depths."""

    stored: Any  # the factors
    goal: Goal
    # For each depth: the largest singular value dropped, the largest residual, and 1 if surprised.
    findings: Float[Array, "depth 3"]
    asymmetry: Float[Array, ""] | None  # the largest that a check saw, if they look for it


class Depths(eqx.Module):
    """The depths of a matrix, or the fine ones of a part."""

    source: Source
    geometry: Geometry
    into: Blocks  # the layout of the result, with factors of zeros
    capacities: tuple[int, ...] = eqx.field(static=True)  # the most crosses at each depth

    def start(self, goal: Goal) -> Sampled:
        findings = jnp.zeros((len(self.capacities), 3), goal.peak.dtype)
        asymmetry = jnp.zeros((), goal.peak.dtype) if self.source.checks_symmetry else None
        return Sampled(self._nothing(), goal, findings, asymmetry)

    def sample(self, state: Sampled, budget: Int[Array, ""] | None) -> tuple[Sampled, list[Pivots]]:
        """Add all blocks to the state. The `budget` is that of `cross_approximate`."""

        def step(state: Sampled, tiles: Tiles, _: None) -> tuple[Sampled, Pivots]:
            return self._sample_depth(state, tiles, budget)

        return self.fold(step, state, None, (self, state.goal))

    def following(self, stored: Any, pivots: list[Pivots], read: Read, reads: Any) -> Blocks:
        """The blocks as a function of the entries that they `read`. Only derivatives run this."""
        B = self.blocks(stored)

        @jax.checkpoint
        def step(factors: tuple, tiles: Tiles, pivots: Pivots) -> tuple[tuple, None]:
            return self._add_moving(B.with_factors(*factors), B, tiles, pivots, read).factors, None

        if not B.factors:
            return B
        zeros = B.with_zero_factors(B.caps).factors
        factors, _ = self.fold(step, zeros, pivots, (reads, self.source, B))
        return B.with_factors(*unless_differentiated(B.factors, factors))

    def _sample_depth(self, state: Sampled, tiles: Tiles, budget: Any) -> tuple[Sampled, Pivots]:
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
        fitted = cross_approximate(blocks, empty, state.goal, traits, budget)
        fit, goal, residual, surprised, asymmetry = fitted

        limits = tiles.largest_cap(self.into), tiles.cap(self.into), goal.threshold
        crosses = jnp.conj(fit.left), fit.weights, fit.right, fit.used
        mixed, loss = combinations(*crosses, *limits, runs)

        def store(stored: Any, strip: Strip) -> Any:
            U, V = combine(fit, strip.of(mixed, 2))
            return self.store(stored, tiles, LowRank(at(U, rows.place), at(V, cols.place)), strip)

        cap, reads = mixed.shape[2], (fit, mixed, rows, cols)
        used, width = jnp.minimum(fit.used, cap), strip_width(cap, fit.capacity)
        stored = fold_strips(store, state.stored, used, cap, width, reads)
        worst = jnp.stack([loss.size, residual, surprised]).max(1)
        asymmetry = jax.tree.map(jnp.maximum, state.asymmetry, asymmetry)
        sampled = Sampled(stored, goal, put(state.findings, tiles.depth, worst), asymmetry)
        return sampled, Pivots.of(fit, rows.order, cols.order)

    # The rest is what differs for depths whose blocks span devices.

    def fold(self, step: Any, carry: Any, inputs: Any, reads: Any) -> tuple[Any, list]:
        depths = range(len(self.capacities))
        return fold_depths(step, carry, self.into, self.capacities, depths, inputs, reads, _FALL)

    def _nothing(self) -> Any:
        return self.into.factors

    def store(self, stored: Any, tiles: Tiles, block: LowRank, strip: Strip | None) -> Any:
        return tiles.add(self.into.with_factors(*stored), block, strip).factors

    def anywhere(self, flag: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether any device that shares these blocks has the flag set."""
        return flag

    def blocks(self, stored: Any) -> Blocks:
        return self.into.with_factors(*stored)

    def whole(self, stored: Any, tiles: Tiles) -> LowRank:
        """The blocks of one depth."""
        return tiles.read(self.blocks(stored), last_column_first=False)

    def _add_moving(
        self, total: Blocks, B: Blocks, tiles: Tiles, pivots: Pivots, read: Read
    ) -> Blocks:
        """Add B's blocks of one depth, which follow the source."""
        kept, capacity = tiles.read(B, last_column_first=False), pivots.weights.shape[1]

        def moving(k: int) -> LowRank:
            entries, first = read(*self.source.sides(tiles), pivots.sloped), pivots.leading(k)
            C = entries(None, first.cols)
            skeleton = Skeleton(C, entries(first.rows, None), at(C, first.rows))
            block = kept if k == capacity else LowRank(kept.U[..., :k], kept.V[..., :k])
            return follow_skeleton(block, skeleton, first, tiles.runs).with_cap(kept.cap)

        used = jnp.maximum(_count(pivots.weights), _count(kept.V))
        return tiles.add(total, at_size(moving, used, capacity, (B, pivots)))


def _count(x: Array) -> Int[Array, ""]:
    """How many columns there are up to the last that is not zero."""
    return jnp.max(jnp.where(x != 0, np.arange(1, x.shape[-1] + 1, dtype=np.int32), 0), initial=0)
