"""Adaptive cross approximation of the blocks of one depth, and the checks that end it.

Plain cross approximation stops as soon as one row looks reproduced, which is how it goes silently
wrong. Here fitting alternates with checks on fresh entries, which docs/kernels.md lists.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._accuracy.scale import Goal
from ..._dense.arrays import adj, pad_columns, probes
from ..._dense.runs import Runs, by_slabs
from ..._jax.arrays import FORWARD, IN_BOUNDS, fused_sum, hstack
from ..._jax.loops import fori_loop, while_loop
from .crosses import Crosses, Sampler, add_crosses, argmax, residual
from .source import at, positions, rows_of_points

_SURPRISE = 30  # a residual this far above the goal was overlooked, and not just unfinished

SAMPLES = 12  # whole rows, and whole columns, of each kind
_FEW = 1 / 8  # random rows are likely to miss a residual that lies in no more of all rows
_LARGEST = 2.0**20  # an entry counts as no more units than this, so that fourth powers stay finite

_NEAR, _FAR, _RANDOM = range(3)  # the kinds of tiles
_SAMPLED, _UNUSUAL = -2, -1  # the batches of rows that come before those of the budget
_BATCHES_AT_ONCE = 4  # if all rows are read. XLA shares that many between its threads

# The edges of ranges that narrow toward both ends of a block.
_EDGES = 1 / (1 + (1 / np.linspace(1e-9, 1, SAMPLES + 1) - 1) ** 3)


class Fitted(NamedTuple):
    crosses: Crosses
    goal: Goal  # whose estimates the blocks may have raised
    residual: Float[Array, " tiles"]  # each block's estimated 2-norm
    surprised: Bool[Array, " tiles"]  # whether a check found, by luck, an overlooked residual
    asymmetry: Float[Array, ""] | None  # the largest that a check saw, if they look for it


class _Round(NamedTuple):
    fitted: Fitted
    suspicion: Float[Array, "tiles m"]
    distances: tuple[Float[Array, "tiles points"], ...]  # from the points whose lines were read
    wanted: Bool[Array, " tiles"]
    seed: Int[Array, ""]
    stalls: Int[Array, ""]  # rounds in a row that added nothing


def cross_approximate(
    blocks: Sampler,
    empty: Crosses,
    goal: Goal,
    traits: list[Float[Array, "tiles points dim"]],
    budget: Int[Array, ""] | None,
) -> Fitted:
    """Add crosses until the blocks meet the goal, or reach their capacity.

    Checks read the rows, and perhaps the columns, of points whose `traits` are unusual. The last
    also reads the rows of `budget` other points in each block, or of all if that is None.
    """
    (_, tiles, m), runs = empty.left.shape, blocks.runs
    sizes = [x.shape[2] // points.shape[1] for x, points in zip(empty, traits, strict=False)]
    real = goal.peak.dtype
    tiny = float(np.finfo(real).tiny)

    def fit_then_check(state: _Round) -> _Round:
        before = state.fitted
        fit, goal = add_crosses(blocks, before.crosses, before.goal, state.suspicion, state.wanted)
        stalls = jnp.where(jnp.any(fit.rank > before.crosses.rank), 0, state.stalls + 1)

        unfilled, seed = fit.rank < blocks.capacity, state.seed
        chosen = map(functools.partial(_farthest, runs), traits, state.distances)
        distances, (rows, *cols) = zip(*chosen, strict=True)
        per_unit = 1 / jnp.clip(goal.level, tiny, 1 / tiny)
        unusual = map(rows_of_points, cols, sizes[1:])
        found = _read_columns(blocks, fit, per_unit, seed, *unusual)
        found = _read_tiles(blocks, fit, found, seed)
        goes_on = jnp.any(unfilled & (found.residual > goal.for_crosses)) & (stalls == 0)
        found = _read_rows(blocks, fit, found, rows, sizes[0], budget, ~goes_on, seed)
        found = found._replace(fourth=found.fourth + 0 * before.residual)  # a NaN stays, once seen
        residual = found.residual
        surprised = unfilled & (residual > _SURPRISE * goal.for_crosses)
        surprised &= _is_hidden(blocks, fit, found)
        wanted = unfilled & (residual > goal.for_crosses)
        asymmetry = jax.tree.map(jnp.maximum, before.asymmetry, found.asymmetry)
        fitted = Fitted(fit, goal, residual, before.surprised | surprised, asymmetry)
        return _Round(fitted, found.suspicion, distances, wanted, seed + 4, stalls)

    # Before any check, try the nearest row, and then random ones. Their suspicion is huge, so that
    # no cross counts as explaining them.
    places = [positions(x[0]) - runs.first[:, None] * x.shape[2] for x in empty[:2]]
    present = [place < count[:, None] for place, count in zip(places, blocks.counts, strict=True)]
    suspicion = jnp.where(places[0] == 0, 2, jnp.abs(probes((tiles, m), real))) * present[0]
    distances = (jnp.where(x[:, ::k], np.inf, -1) for x, k in zip(present, sizes, strict=False))
    asymmetry = jnp.zeros((), real) if blocks.asymmetries else None
    start = _Round(
        Fitted(empty, goal, jnp.zeros(tiles, real), jnp.zeros(tiles, bool), asymmetry),
        suspicion * (jnp.finfo(real).max / 2),
        tuple(x.astype(traits[0].dtype) for x in distances),
        jnp.ones(tiles, bool),
        jnp.int32(0),
        jnp.int32(0),
    )

    def going(state: _Round) -> Array:
        return jnp.any(state.wanted) & (state.stalls < 2)

    fitted = while_loop(going, fit_then_check, start, reads=(traits, budget)).fitted
    # Crosses may have fitted an unsymmetric entry that no check read, so test their pivots too.
    pivots = fitted.crosses.pivots
    asymmetry = _asymmetry_at(blocks, pivots[..., 0], pivots[..., 1], fitted.asymmetry)
    return fitted._replace(asymmetry=asymmetry)


class _Checked(NamedTuple):
    """What the checks of one round have seen.

    Powers of entries could overflow, so they are taken in a unit of about the matrix's norm.
    """

    per_unit: Float[Array, ""]  # one over that unit
    fourth: Float[Array, " tiles"]  # the fourth power of each block's estimated 2-norm
    suspicion: Float[Array, "tiles m"]  # the largest entry of the residual in each row
    asymmetry: Float[Array, ""] | None  # the largest `_asymmetry_at` the entries that were read

    @property
    def residual(self) -> Float[Array, " tiles"]:
        return jnp.sqrt(jnp.sqrt(self.fourth)) / self.per_unit

    def suspecting(self, rows: Int[Array, "tiles a"], peaks: Float[Array, "tiles a"]) -> Array:
        """`suspicion`, raised to these `peaks` in these rows."""
        return self.suspicion.ravel().at[rows].max(peaks, **IN_BOUNDS).reshape(self.suspicion.shape)


def _asymmetry_at(
    blocks: Sampler, rows: Int[Array, "tiles a"], cols: Array | None, before: Array | None
) -> Float[Array, ""] | None:
    """How far the blocks are from the adjoints of their mirror images, and at least `before`.

    It is the largest sum along one of these rows, which stands for a norm. With `cols`, which may
    repeat, it is the largest entry. It is None if symmetry is not checked.
    """
    if not blocks.asymmetries:
        return None
    sizes = blocks.asymmetries[0](rows, cols)
    largest = jnp.max(blocks.runs.sum(fused_sum(sizes, 2)) if cols is None else sizes)
    return largest if before is None else jnp.maximum(largest, before)


def _in_units(E: Array, per_unit: Float[Array, ""]) -> Array:
    if jnp.iscomplexobj(E):
        return lax.complex(_in_units(E.real, per_unit), _in_units(E.imag, per_unit))
    return jnp.clip(E * per_unit, -_LARGEST, _LARGEST) + 0 * E  # clipping must not hide an Inf


def _measure_lines(E: Inexact[Array, "... a n"], per_unit: Array, axis: int) -> tuple[Array, ...]:
    """A residual's largest entries along an axis, and its Gram matrix in units, for each tile."""

    def measure(E: Array) -> tuple[Array, Array]:
        scaled = _in_units(E, per_unit)
        return jnp.abs(E).max(axis), scaled @ adj(scaled)

    return by_slabs(measure, E)


def _measure_tiles(
    E: Inexact[Array, "tiles a b"], per_unit: Array, rows: Bool[Array, "tiles a"], cols: Array
) -> tuple[Array, Array]:
    """Each row's largest entry, and the sum of squares in units over these rows and columns."""

    def measure(given: tuple[Array, ...]) -> tuple[Array, Array]:
        size, rows, cols = jnp.abs(given[0]), *given[1:]
        scaled = jnp.where(rows[..., None] & cols[:, None], _in_units(given[0], per_unit), 0)
        return size.max(2), jnp.sum((scaled * jnp.conj(scaled)).real, (1, 2))

    return by_slabs(measure, (E, rows, cols))


def _uniform(shape: tuple[int, ...], seed: Array) -> Float[Array, "..."]:
    return probes(shape, np.float32, seed) / 12**0.5 + 0.5


def strata(count: Int[Array, "tiles 1"], seed: Array) -> tuple[Array, Array]:
    """A random line from each range of `_EDGES`, and how many lines each stands for.

    The first range always gives the nearest line, and the last one the farthest.
    """
    lengths, number = np.diff(_EDGES).astype(np.float32), np.arange(SAMPLES)
    within = jnp.where(number % (SAMPLES - 1), _uniform((SAMPLES,), seed), number > 0)
    place = (count * (_EDGES[:-1].astype(np.float32) + within * lengths)).astype(np.int32)
    return jnp.where(number == SAMPLES - 1, count, place), count * lengths


def _within(runs: Runs, size: int, count: Array, place: Array) -> Int[Array, "tiles a"]:
    """The positions of these places in each block, or of its last one for all that lie beyond."""
    return runs.first[:, None] * size + jnp.maximum(jnp.minimum(place, count - 1), 0)


def _fourth_power(runs: Runs, gram: Inexact[Array, "tiles *batches a a"], weights: Array) -> Array:
    """The fourth power of a block's 2-norm, from Gram matrices of some of its rows or columns.

    Each sampled line stands for `weights` many. Only parallel lines add to the 2-norm, so the
    weights scale the products of different lines, and not that of a line with itself.
    """
    products = jnp.abs(runs.sum(gram)) ** 2
    own, mutual = jnp.minimum(weights, 1)[..., None], weights[..., None, :] * weights[..., None]
    pairs = jnp.where(np.eye(gram.shape[-1], dtype=bool), own, mutual)
    return fused_sum(products * pairs.astype(products.dtype), *range(1, gram.ndim))


def _read_columns(
    blocks: Sampler, fit: Crosses, per_unit: Array, seed: Array, *unusual: Int[Array, "tiles a"]
) -> _Checked:
    """Begin with whole columns from the nearest to the farthest, and the `unusual` ones."""
    count = blocks.counts[1][:, None]
    place, weights = strata(count, seed)
    cols = hstack([_within(blocks.runs, fit.right.shape[2], count, place), *unusual])
    peaks, gram = _measure_lines(residual(blocks.T, fit.T, cols), per_unit, 1)
    weights = jnp.maximum(pad_columns(weights, cols.shape[1]), 1)
    asymmetry = _asymmetry_at(blocks.T, cols, None, None)
    return _Checked(per_unit, _fourth_power(blocks.runs, gram, weights), peaks, asymmetry)


def _tile_side(size: int, fit: Crosses) -> int:
    return min(size, math.isqrt(SAMPLES * max(fit.left.shape[2], fit.right.shape[2])))


def _read_tiles(blocks: Sampler, fit: Crosses, found: _Checked, seed: Array) -> _Checked:
    """Add the corners where the halves are nearest and farthest, and tiles at random.

    A corner grows like the square root of the block, as the boundary between halves of a plane
    does. The far one is where a coordinate that wraps around meets itself again.
    """
    runs, tiles = blocks.runs, len(blocks.runs.first)
    across = jnp.round(jnp.sqrt(runs.size)).astype(np.int32)

    def lines(side: int, kind: Array) -> tuple[Int[Array, "tiles a"], Bool[Array, "tiles a"]]:
        size, count = fit[side].shape[2], blocks.counts[side][:, None]
        a = _tile_side(size, fit)
        # Random tiles have no cell, so none of them falls outside the block.
        number = jnp.where(kind == _RANDOM, 0, lax.iota(np.int32, tiles) - runs.first)
        cell = (lax.rem if side else lax.div)(number, across)  # of a square grid over the corner
        near = cell[:, None] * a + np.arange(a, dtype=np.int32)
        random = (count * _uniform((tiles, a), 2 * (seed + kind) + side)).astype(np.int32)
        place = jnp.where(kind == _NEAR, near, jnp.where(kind == _FAR, count - 1 - near, random))
        return _within(runs, size, count, place), near < count

    def read(kind: Array, found: _Checked) -> _Checked:
        (rows, has_row), (cols, has_col) = lines(0, kind), lines(1, kind)
        E = residual(blocks, fit, rows, cols)
        peaks, squares = _measure_tiles(E, found.per_unit, has_row, has_col)
        fourth = jnp.maximum(found.fourth, runs.sum(squares) ** 2)
        asymmetry = _asymmetry_at(blocks, rows, cols, found.asymmetry)
        return _Checked(found.per_unit, fourth, found.suspecting(rows, peaks), asymmetry)

    return fori_loop(np.int32(_NEAR), np.int32(_RANDOM + 1), read, found)


def _farthest(
    runs: Runs, traits: Float[Array, "tiles points dim"], distance: Float[Array, "tiles points"]
) -> tuple[Float[Array, "tiles points"], Int[Array, "tiles samples"]]:
    """Each point's `distance` from those chosen so far, and more that are the farthest in turn."""

    def choose(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (distance, points), point = state, argmax(runs, state[0])[:, None]
        apart = fused_sum((traits - at(traits, point)) ** 2, 2)
        points = lax.dynamic_update_slice_in_dim(points, point, number, 1, **FORWARD)
        return jnp.minimum(distance, apart), points

    start = distance, jnp.zeros((len(distance), SAMPLES), np.int32)
    return fori_loop(0, SAMPLES, choose, start, reads=traits)


def _read_rows(
    blocks: Sampler,
    fit: Crosses,
    found: _Checked,
    unusual: Int[Array, "tiles samples"],
    point_size: int,
    budget: Int[Array, ""] | None,
    last: Bool[Array, ""],
    seed: Array,
) -> _Checked:
    """Add the whole rows of points from near to far, of the `unusual` ones, and of `budget` more.

    If that is not all of a block's, a quarter are the nearest, a quarter the farthest, and the rest
    lie evenly between. Those are costly, and wait for the `last` round.
    """
    runs, size = blocks.runs, fit.left.shape[2] // point_size
    at_once = np.arange(_BATCHES_AT_ONCE if budget is None else 1, dtype=np.int32)
    budget = jnp.where(last, runs.size * size if budget is None else budget, 0)

    def choose(batch: Array) -> tuple[Int[Array, "tiles a"], Float[Array, "tiles a"]]:
        count = lax.div(blocks.counts[0][:, None], np.int32(point_size))
        sampled, weights = strata(count, seed + batch)
        k = batch * SAMPLES + np.arange(SAMPLES, dtype=np.int32)
        through_middle = jnp.clip((4 * k - budget) / (2 * budget + 1), 0, 1)
        skipped = jnp.maximum(count - budget, 0) * through_middle
        listed = k + skipped.astype(np.int32)
        points = _within(runs, size, count, jnp.where(batch == _SAMPLED, sampled, listed))
        rows = rows_of_points(jnp.where(batch == _UNUSUAL, unusual, points), point_size)
        counted = k < jnp.minimum(count, budget)
        weights = jnp.where(batch == _SAMPLED, jnp.maximum(weights, 1), counted)
        return rows, jnp.repeat(weights, point_size, 1)

    def read(state: tuple) -> tuple:
        batch, found, rest = state
        rows, weights = jax.vmap(choose, out_axes=1)(batch + at_once)
        rows = lax.collapse(rows, 1)
        E = residual(blocks, fit, rows).reshape(*weights.shape, -1)
        peaks, grams = _measure_lines(E, found.per_unit, 3)
        rest += _fourth_power(runs, grams, weights)
        asymmetry = _asymmetry_at(blocks, rows, None, found.asymmetry)
        suspicion = found.suspecting(rows, lax.collapse(peaks, 1))
        return batch + len(at_once), found._replace(suspicion=suspicion, asymmetry=asymmetry), rest

    most = jnp.minimum(budget, runs.size * size)
    start = np.int32(_SAMPLED), found, jnp.zeros_like(found.fourth)
    _, found, rest = while_loop(lambda state: state[0] * SAMPLES < most, read, start)
    return found._replace(fourth=jnp.maximum(found.fourth, rest))


def _is_hidden(blocks: Sampler, fit: Crosses, found: _Checked) -> Bool[Array, " tiles"]:
    """Whether a block's residual lies in so few rows that a check found it only by luck.

    Every check reads the rows in both corners. Those rows do not count as hidden, and nor does a
    run of rows that reaches the far corner.
    """
    runs, m, count = blocks.runs, fit.left.shape[2], blocks.counts[0]
    large = 100 * found.suspicion > found.residual[:, None]
    place = (positions(large) - runs.first[:, None] * m).astype(np.float32)
    corner = jnp.sqrt(runs.size.astype(np.float32)) * _tile_side(m, fit)
    to_far_corner = jnp.where(place < corner, 0, jnp.maximum(count[:, None] - corner - place, 0))
    rows = runs.sum(large.sum(1, dtype=np.float32))
    distances = runs.sum(jnp.sum(large * to_far_corner, 1))
    return (rows <= _FEW * count) & (distances > rows**2)
