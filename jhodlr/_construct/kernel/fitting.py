"""Adaptive cross approximation of the blocks of one depth.

Plain cross approximation stops as soon as one row looks reproduced, which is how it goes silently
wrong. Here fitting alternates with checks on fresh entries, and only a check can end it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._accuracy.scale import Goal
from ..._dense.arrays import probes
from ..._jax.loops import while_loop
from . import checks
from .crosses import Crosses, Sampler, add_crosses
from .source import positions, rows_of_points

_SURPRISE = 30  # a residual this far above the goal was overlooked, and not just unfinished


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
    budget: Int[Array, ""],
) -> Fitted:
    """Add crosses until the blocks meet the goal, or reach their capacity.

    Checks read the rows, and perhaps the columns, of points whose `traits` are unusual. The last
    also reads the rows of `budget` other points in each block.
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
        chosen = map(functools.partial(checks.farthest, runs), traits, state.distances)
        distances, (rows, *cols) = zip(*chosen, strict=True)
        per_unit = 1 / jnp.clip(goal.level, tiny, 1 / tiny)
        unusual = map(rows_of_points, cols, sizes[1:])
        found = checks.read_columns(blocks, fit, per_unit, seed, *unusual)
        found = checks.read_tiles(blocks, fit, found, seed)
        goes_on = jnp.any(unfilled & (found.residual > goal.for_crosses)) & (stalls == 0)
        more = jnp.where(goes_on, 0, budget)  # the costly part waits for the last round
        found = checks.read_rows(blocks, fit, found, rows, sizes[0], more, seed)
        found = found._replace(fourth=found.fourth + 0 * before.residual)  # a NaN stays, once seen
        residual = found.residual
        surprised = unfilled & (residual > _SURPRISE * goal.for_crosses)
        surprised &= checks.is_hidden(blocks, fit, found)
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
    asymmetry = checks.asymmetry_at(blocks, pivots[..., 0], pivots[..., 1], fitted.asymmetry)
    return fitted._replace(asymmetry=asymmetry)
