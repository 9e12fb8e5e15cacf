"""Whether a depth's columns hold a kernel's slope, and crosses that do."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._accuracy.loss import Scale
from ..._accuracy.scale import Goal
from ..._dense import lapack
from ..._dense.arrays import adj, diagonal_matrix, length, nonzero, probes
from ..._dense.householder import triangular_factor
from ..._jax.arrays import vstack
from ..._jax.loops import fori_loop, while_loop
from ..._jax.tracing import Tree, vary_like
from ..._matrix.lowrank import LowRank
from ..._matrix.spare import at_right_angles
from ..._matrix.tiles import Tiles
from ..derivatives import Slope
from .crosses import Crosses, Sampler, add_crosses, residual
from .depths import Pivots, solve_core
from .fitting import strata
from .source import Entries, Side, Source, at, positions

_AT_ONCE = 48  # columns, if all are read. XLA shares that many between its threads


def slope_entries(slope: Slope, read: Callable[..., Entries], *sides: Side) -> Entries:
    """Those of the slope, where `read` is `Source.entries` or `Source.transposed`."""
    return lambda i, j: slope.of(lambda source: read(source, *sides)(i, j))


def normal_part(
    source: Source, tiles: Tiles, pivots: Pivots, kept: LowRank, verify_all: bool
) -> Inexact[Array, "tiles m"]:
    """Each block times a random vector, at right angles to the `kept` columns on both sides.

    Its derivative is what those columns cannot hold. The pivots' columns cancel the vector's part
    along V, so that no others are read.
    """
    runs, (columns, C) = tiles.runs, _columns(source, tiles, pivots)
    sizes = runs.lengths(kept.V)
    V = kept.V / nonzero(sizes)[:, None]
    y, along = _sampled(lambda j: (columns(j), adj(at(V, j))), source, tiles, verify_all)

    def cancelling(crossed: Array, spare: Array, along: Array) -> Array:
        R = triangular_factor(vstack([crossed, diagonal_matrix(spare.astype(V.dtype))]))
        solve = partial(lapack.triangular_solve, R, lower=False)
        return crossed @ solve(solve(along, adjoint=True))

    used = pivots.weights != 0
    c = runs.once(cancelling, at(V, pivots.cols) * used[..., None], sizes == 0, along[..., None])
    return at_right_angles(y[..., None] - C @ c, kept.U, runs)[..., 0]


def unexplained(
    source: Source, tiles: Tiles, pivots: Pivots, verify_all: bool
) -> Inexact[Array, "tiles m"]:
    """`(A - C core^-1 R) w` for each block. Where the skeleton holds, all derivatives are zero."""
    (columns, C), used = _columns(source, tiles, pivots), pivots.weights != 0
    y = _sampled(columns, source, tiles, verify_all)
    core, crossed = (jnp.where(used[..., None], at(x, pivots.rows), 0) for x in (C, y[..., None]))
    return y - (C @ solve_core(core, *pivots.inverses(tiles.runs), crossed))[..., 0]


def _columns(source: Source, tiles: Tiles, pivots: Pivots) -> tuple[Callable, Array]:
    """What reads each block's columns, and those of its crosses."""
    columns = partial(source.entries(*source.sides(tiles)), None)
    return columns, jnp.where(pivots.weights[:, None] != 0, columns(pivots.cols), 0)


def _sampled(read: Callable[[Array], Tree], source: Source, tiles: Tiles, verify_all: bool) -> Tree:
    """Columns that are `read` times a random w, which keeps about their Frobenius norm.

    Unless all is verified, w has a few entries, which are densest at both ends of the block.
    """
    runs, n = tiles.runs, _sizes(source, source.sides(tiles))[1]
    count, size = jnp.full((len(runs.first), 1), runs.size * n), min(n, _AT_ONCE)

    def combined(place: Array, weights: Array, seed: Any) -> Tree:
        cols, present = _placed(source, tiles, place)
        w = (probes(place.shape[-1:], source.dtype, seed) * weights).astype(source.dtype)
        return jax.tree.map(lambda x: jnp.matvec(jnp.where(present[:, None], x, 0), w), read(cols))

    def in_batch(batch: Any) -> Tree:
        place = batch * size + np.arange(size, dtype=np.int32)
        return combined(place, place < count, batch)

    if not verify_all:
        place, stands_for = strata(count, jnp.int32(0))
        return combined(place, jnp.sqrt(jnp.maximum(stands_for, 1)), 0)

    def add(batch: Array, total: Tree) -> Tree:
        return jax.tree.map(jnp.add, total, in_batch(batch))

    zeros = jax.tree.map(jnp.zeros_like, in_batch(jnp.int32(0)))
    return fori_loop(0, -(-count[0, 0] // size), add, zeros, reads=source)


class _Round(NamedTuple):
    seed: Int[Array, ""]
    fit: Crosses
    missed: Float[Array, ""]
    grew: Bool[Array, ""]


def fit_slope(
    slope: Slope, tiles: Tiles, capacity: Array, most: int, threshold: Float[Array, ""]
) -> tuple[Crosses, Float[Array, ""]]:
    """Crosses for the slope's blocks, and about the Frobenius norm of what they miss.

    Each block takes `capacity` at most, in arrays for the `most` of any depth. Points are neither
    sorted nor searched, so this compiles in a fraction of the sampler's time.
    """
    source, runs, count = slope.source.tree, tiles.runs, len(tiles.runs.first)
    sides, goal = source.sides(tiles), Goal(Scale.plain(threshold), 0 * threshold, threshold, 1.0)
    m, n = _sizes(source, sides)
    counts = tuple(jnp.full(count, runs.size * size) for size in (m, n))
    both = [slope_entries(slope, read, *sides) for read in (Source.entries, Source.transposed)]
    blocks = Sampler(both[0], both[1], runs, counts, capacity)

    def check_then_fit(state: _Round) -> _Round:
        place, stands_for = strata(counts[1][:, None], state.seed)
        cols, present = _placed(source, tiles, place)
        errors = jnp.where(present[..., None], jnp.abs(residual(blocks.T, state.fit.T, cols)), 0)
        given = vary_like((goal, errors.max(1), jnp.ones(count, bool)), errors)
        fit, _ = add_crosses(blocks, state.fit, *given)
        missed = length(errors * jnp.sqrt(stands_for[..., None]).astype(errors.dtype))
        return _Round(state.seed + 1, fit, missed, jnp.any(fit.rank > state.fit.rank))

    empty = Crosses.empty(count, most, m, n, source.dtype)
    start = _Round(jnp.int32(0), empty, threshold, jnp.array(True))
    end = while_loop(lambda state: state.grew, check_then_fit, start, reads=(slope, goal))
    return end.fit, end.missed


def _placed(source: Source, tiles: Tiles, place: Array) -> tuple[Array, Array]:
    """The positions of these places in each block, or of its last column, and which are present."""
    present = jnp.repeat(source.sides(tiles)[1].present, source.point_shape[1], 1)
    first = tiles.runs.first[:, None] * present.shape[1]
    last = tiles.runs.max(jnp.max(positions(present) * present, 1))[:, None]
    cols = jnp.maximum(jnp.minimum(first + place, last), first)
    return cols, at(present, cols)


def _sizes(source: Source, sides: tuple[Side, Side]) -> list[int]:
    """The rows and columns of a tile."""
    return [x.point.shape[1] * size for x, size in zip(sides, source.point_shape, strict=True)]
