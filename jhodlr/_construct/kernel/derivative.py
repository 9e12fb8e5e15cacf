"""The derivative of a kernel's blocks, also where it raises their ranks.

Each depth's columns are tested on the kernel's slope in one random direction.

1. If they hold the slope, no rank changes, and the skeleton is differentiated.
2. Otherwise crosses are fitted to the slope, whose normal part gets the spare columns. By Flanders'
   lemma on spaces of matrices of low rank, those crosses serve every other direction too.
3. If the columns are too few, the depth is *crowded*. The gradient is then recovered, and paired
   with every entry's derivative. Where that fails or would be too costly, it is NaN.
"""

import dataclasses
import math
import operator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._accuracy.tangents import noticed, refused
from ..._call.attempt import Attempt, Run
from ..._dense.arrays import length
from ..._jax.arrays import hstack, pick
from ..._jax.devices import Parts
from ..._jax.loops import only_if
from ..._jax.moving import Moving, constant, is_differentiated, no_tangent, with_rule
from ..._jax.nans import nan_if
from ..._jax.tracing import Static
from ..._matrix.blocks import Blocks
from ..._matrix.lowrank import LowRank
from ..._matrix.recovery import Exact
from ..._matrix.spare import extension
from ..._matrix.tiles import Tiles
from ..._partition import Padded
from ..._ranks import Options
from ..derivatives import Slope, largest_moving, recovering_if
from .depths import Depths, Pivots
from .slopes import fit_slope, normal_part, slope_entries, unexplained
from .source import CHEAP_TO_READ, Entries, Side, Source, positions
from .traces import largest_table

_SECOND = 10  # a second derivative drops so many times more than a first, where no rank changes


class Fit(NamedTuple):
    """Some depths as sampling has left them."""

    depths: Depths
    stored: Any
    pivots: list[Pivots]
    error: Float[Array, ""]  # what the limits on tangents derive from
    finest: Float[Array, ""]  # the relative size down to which the matrix is kept, and so its slope
    faint: Float[Array, ""]  # a norm that is negligible beside the matrix's


def with_derivative(fit: Fit, verify_all: bool) -> tuple[Blocks, Bool[Array, ""]]:
    """The blocks as a function of the source, and whether their derivative is crowded."""

    def unchanged(given: tuple[Source, Fit]) -> tuple[Blocks, Bool[Array, ""]]:
        return given[1].depths.blocks(given[1].stored), jnp.array(False)

    def rule(given: Moving, tangents: list[Array]) -> tuple[Any, Any]:
        source, fit = given.tree
        moving, slope, crowded = given.first(source), None, jnp.array(True)
        if source.in_both_modes():
            moving = given.first(source.in_both_modes())
            curves = partial(_curves, moving.moves, verify_all)
            curved = with_rule(lambda _: jnp.array(False), curves, (moving.tree, fit))
            slope = Slope.random(moving)
            allowed = ~is_differentiated(moving.arrays)
            fit, crowded = constant(partial(_widened, verify_all=verify_all), fit, slope, allowed)
            crowded |= curved

        def following(arrays: list[Array]) -> Blocks:
            entries = partial(_entries, moving.at(arrays), slope)
            return fit.depths.following(fit.stored, fit.pivots, entries, (arrays, slope))

        B, change = jax.jvp(following, (moving.arrays,), (tangents,))
        return (B, crowded), (change, no_tangent(crowded))

    source = dataclasses.replace(fit.depths.source, diag=None)
    return with_rule(unchanged, rule, (source, lax.stop_gradient(fit)))


class Crowding(NamedTuple):
    """What sampling returns beside the matrix, for `unless_crowded`."""

    crowded: Bool[Array, ""]
    error: Float[Array, ""]
    parts: Static


def unless_crowded(run: Run, operands: tuple[Source], options: Options) -> Attempt:
    """The sampled matrix, whose derivative is recovered if it is crowded, or else NaN."""
    attempt = run(operands, options)
    matrix, (crowded, error, parts) = attempt.results

    def rule(given: Moving, tangents: list[Array]) -> tuple[Blocks, Blocks]:
        (A, source, crowded, error), change = given.tree, given.at(tangents, jnp.zeros_like)[0]
        side, tested = min(source.points), source.in_both_modes() is not None
        moving = largest_moving(given, lambda x: (x[1].kernel, x[1].x, x[1].y))
        if not moving:
            return A, change
        # The many numbers of an array may move in far fewer directions than the slope's.
        if tested and moving < side and math.prod(source.points) > CHEAP_TO_READ**2:
            marked = nan_if(crowded, change)
            return A, marked.with_leaves(change.leaves) if A.factors else marked
        table = min(largest_table(source.kernel), largest_moving(given, lambda x: x[1].kernel))
        certain = crowded & (tested and table < side)

        def recovered(arrays: list[Array]) -> Blocks:
            A, source, *_ = given.at(arrays)
            return recovering_if(crowded, A, _EveryEntry(source, parts.value), error, certain)

        return jax.jvp(recovered, (given.arrays,), (tangents,))

    given = matrix._blocks, operands[0], crowded, lax.stop_gradient(error)
    A = with_rule(lambda x: x[0], rule, given) if matrix.depth else matrix._blocks
    return attempt._replace(results=matrix._holding(A))


class _EveryEntry(Exact):
    """A kernel's matrix, read one leaf's rows at a time. On a mesh, each device reads them all."""

    source: Source
    parts: Parts = eqx.field(static=True)

    def lines(self, index: Array, adjoint: bool) -> Array:
        return self.parts.everywhere(partial(Source.lines, adjoint=adjoint), self.source, index)

    def apply(self, x: Padded) -> Padded:
        rows, x = self.source.rows, self.source.cols.unpad(x)
        return rows.clear(lax.map(lambda index: self.lines(index, False) @ x, rows.index))


def _entries(source: Source, slope: Slope | None, rows: Side, cols: Side, sloped: Array) -> Entries:
    """The kernel's, or where `sloped` the slope's, which then move as the kernel's do."""

    def entries(i: Array | None, j: Array | None) -> Array:
        values = source.entries(rows, cols)(i, j)
        if slope is None:
            return values
        slopes = slope_entries(slope, Source.entries, rows, cols)(i, j)
        return jnp.where(sloped, slopes + (values - lax.stop_gradient(values)), values)

    return entries


def _widened(fit: Fit, slope: Slope, allowed: Array, verify_all: bool) -> tuple[Fit, Array]:
    """The fit with room for the slope where that is needed, and whether any depth is crowded."""
    depths, least = fit.depths, noticed(fit.error) * slope.size

    def widen(tiles: Tiles, kept: LowRank, pivots: Pivots) -> tuple[tuple[LowRank, Pivots], Array]:
        blocks = (len(tiles.runs.first) / tiles.runs.size).astype(least.dtype)
        threshold = fit.finest * slope.size / jnp.sqrt(blocks)
        capacity = pick(jnp.asarray(depths.capacities, np.int32), tiles.depth)
        crosses, missed = fit_slope(slope, tiles, capacity, pivots.weights.shape[1], threshold)
        left, right = crosses.left * crosses.weights.T[..., None], jnp.conj(crosses.right)
        S = LowRank(jnp.moveaxis(left, 0, -1), jnp.moveaxis(right, 0, -1))
        new, no_room = extension(kept, S, tiles.cap(depths.into), threshold, tiles.runs)
        crowded = depths.anywhere(~(missed + no_room <= refused(fit.error) * slope.size))
        found = Pivots.of(crosses, positions(left[0]), positions(right[0]), sloped=True)
        return (LowRank(new.U, fit.faint / slope.size * new.V), found), crowded

    def step(stored: Any, tiles: Tiles, pivots: Pivots) -> tuple[Any, tuple]:
        kept = depths.whole(stored, tiles)
        dropped = slope.of(lambda source: normal_part(source, tiles, pivots, kept, verify_all))
        special = allowed & depths.anywhere(length(dropped) > least)
        same = jax.tree.map(jnp.zeros_like, kept), pivots
        wide, crowded = only_if(
            special, widen, tiles, kept, pivots, otherwise=(same, jnp.array(False)), in_batches=True
        )
        new, pivots = jax.tree.map(partial(jnp.where, crowded), same, wide)
        return depths.store(stored, tiles, new, None), (pivots, crowded)

    stored, found = depths.fold(step, fit.stored, fit.pivots, (fit, slope))
    pivots, crowded = zip(*found, strict=True)
    return fit._replace(stored=stored, pivots=list(pivots)), hstack(crowded).any()


def _curves(first: tuple, verify_all: bool, given: Moving, _: list) -> tuple[Array, Any]:
    """Whether a rank changes to first or second order, in the numbers of either derivative.

    Spare columns hold no second derivative, so the matrix then counts as crowded.
    """
    source, fit = lax.stop_gradient(given.tree)
    moving = Moving(source, tuple(map(operator.or_, first, given.moves)))
    inner, outer = Slope.random(moving), Slope.random(moving, seed=1)

    def step(_: None, tiles: Tiles, pivots: Pivots) -> tuple[None, Array]:
        kept = fit.depths.whole(fit.stored, tiles)

        def read(source: Source) -> tuple[Array, Array]:
            return unexplained(source, tiles, pivots, verify_all), source.glimpse()

        def slopes(arrays: list[Array]) -> tuple[Array, Array]:
            return inner._replace(source=Moving(moving.at(arrays), moving.moves)).of(read)

        once = inner.of(lambda source: normal_part(source, tiles, pivots, kept, verify_all))
        twice, whole = jax.jvp(slopes, (moving.arrays,), (outer.direction,))[1]
        bend = length(twice) / jnp.maximum(length(whole), inner.size)
        return None, jnp.maximum(length(once) / inner.size, bend)

    shares = hstack(fit.depths.fold(step, None, fit.pivots, (fit, inner, outer))[1])
    curved = shares.max() > _SECOND * refused(fit.error)
    return curved, no_tangent(curved)
