"""Adaptive cross approximation of the blocks of one depth, which are known entry by entry.

Plain cross approximation stops as soon as one row looks reproduced, which is how it goes silently
wrong. Here fitting alternates with checks on fresh entries, and only a check can end it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._dense.arrays import adj, nonzero, probes
from .._dense.lowrank import LowRank
from .._dense.runs import Runs
from .._tracing import vary_like

# For each stack, the entries at these row and column positions (None: its own). Padding is zero.
Entries = Callable[[Int[Array, "stacks a"] | None, Int[Array, "stacks b"] | None], Array]

_SAMPLES = 12  # whole rows, and whole columns, in each check
# A round of fitting ends after two negligible crosses in a row, or eight that were passed over. In
# exact arithmetic those lead to ever larger pivots, but in roundoff they can go in a circle.
_PATIENCE, _NEGLIGIBLE = 8, 4
_DOMINANCE = 8  # a pivot this much smaller than the largest entry of its column is passed over


class Sampler(NamedTuple):
    """The blocks, with rows and columns sorted by their distance from the other half."""

    entries: Entries
    runs: Runs
    present_rows: Bool[Array, "leaves m"]
    present_cols: Bool[Array, "leaves n"]
    room: Int[Array, ""]  # the most crosses for one block


class _Fit(NamedTuple):
    """The sum of the crosses `outer(left[k], right[k])` for k below `rank`."""

    left: Inexact[Array, "leaves cap m"]
    right: Inexact[Array, "leaves cap n"]
    rank: Int[Array, " leaves"]
    norm: Float[Array, ""]  # a lower estimate of the whole matrix's 2-norm


class _Search(NamedTuple):
    fit: _Fit
    suspicion: Float[Array, "leaves m"]  # the largest residual that the check saw in each row
    lead: Float[Array, "leaves m"]  # the next row to try is where this is largest
    misses: Int[Array, " leaves"]


class _Round(NamedTuple):
    fit: _Fit
    number: Int[Array, ""]
    residual: Float[Array, " leaves"]
    grew: Bool[Array, ""]


def cross_approximate(
    blocks: Sampler, cap: int, dtype: jnp.dtype, tol: float, norm: Float[Array, ""]
) -> tuple[LowRank, Float[Array, ""], Float[Array, ""]]:
    """Add crosses until the blocks are within `tol * norm`, or have no more room.

    Returns factors of that cap by leaf, the largest estimated 2-norm of a residual, and `norm`,
    a lower estimate that the blocks may have raised.
    """

    def check_then_fit(state: _Round) -> _Round:
        residual, suspicion = _check(blocks, state.fit, state.number)
        misses = jnp.where(residual > tol * state.fit.norm, 0, _PATIENCE).astype(int)
        fit = lax.while_loop(
            lambda search: jnp.any(_active(blocks, search)),
            lambda search: _add_cross(blocks, search, tol / 4),
            _Search(state.fit, suspicion, suspicion, misses),
        ).fit
        return _Round(fit, state.number + 1, residual, jnp.any(fit.rank > state.fit.rank))

    (leaves, m), n = blocks.present_rows.shape, blocks.present_cols.shape[1]
    left, right = (jnp.zeros((leaves, cap, size), dtype) for size in (m, n))
    fit = _Fit(left, right, jnp.zeros(leaves, int), norm)
    start = _Round(fit, jnp.zeros((), int), jnp.zeros(leaves, norm.dtype), jnp.array(True))
    end = lax.while_loop(lambda state: state.grew, check_then_fit, vary_like(start, norm))
    return LowRank(end.fit.left.mT, adj(end.fit.right)), jnp.max(end.residual), end.fit.norm


def positions(x: Array) -> Int[Array, "leaves size"]:
    """A position is `leaf * size + place`, counted over all leaves."""
    return jnp.arange(x.size).reshape(x.shape)


def at(x: Array, position: Int[Array, "..."]) -> Array:
    return lax.collapse(x, 0, 2)[position]


def _argmax(runs: Runs, x: Float[Array, "leaves size"]) -> tuple[Int[Array, " leaves"], Array]:
    """The position of each run's largest entry, and that entry."""
    leaf, place = jnp.arange(len(x)), jnp.argmax(x, 1)
    largest = runs.max(x[leaf, place])
    return runs.max(jnp.where(x[leaf, place] < largest, 0, leaf * x.shape[1] + place)), largest


def _coefficients(factor: Array, position: Int[Array, "leaves a"]) -> Inexact[Array, "leaves a k"]:
    return factor[position // factor.shape[2], :, position % factor.shape[2]]


def _residual_rows(blocks: Sampler, fit: _Fit, rows: Int[Array, "leaves a"]) -> Array:
    return blocks.entries(rows, None) - _coefficients(fit.left, rows) @ fit.right


def _residual_columns(blocks: Sampler, fit: _Fit, cols: Int[Array, "leaves b"]) -> Array:
    """Transposed, so that each column is contiguous."""
    return blocks.entries(None, cols).mT - _coefficients(fit.right, cols) @ fit.left


def _squares(x: Inexact[Array, "leaves ..."]) -> Float[Array, " leaves"]:
    flat = lax.collapse(x, 1)
    return jnp.vecdot(flat, flat).real


def _active(blocks: Sampler, search: _Search) -> Bool[Array, " leaves"]:
    return (search.misses < _PATIENCE) & (search.fit.rank < blocks.room)


def _add_cross(blocks: Sampler, search: _Search, tol: float) -> _Search:
    """One step of partial pivoting in every active block."""
    (fit, suspicion, lead, misses), runs = search, blocks.runs
    i, _ = _argmax(runs, lead)
    row = _residual_rows(blocks, fit, i[:, None])[:, 0]
    j, pivot = _argmax(runs, jnp.abs(row))
    row /= nonzero(at(row, j))[:, None]
    column = _residual_columns(blocks, fit, j[:, None])[:, 0]

    peak = runs.max(jnp.abs(column).max(1))
    squares = runs.sum(jnp.stack([_squares(row), _squares(column / nonzero(peak)[:, None])], 1))
    size = peak * jnp.sqrt(squares[:, 0] * squares[:, 1])
    matters = _active(blocks, search) & (size > tol * fit.norm)
    accepted = matters & (_DOMINANCE * pivot >= peak)
    slot = jnp.arange(len(i)), jnp.where(accepted, fit.rank, fit.left.shape[1])  # or nowhere
    fit = _Fit(
        fit.left.at[slot].set(column, mode="drop"),
        fit.right.at[slot].set(row, mode="drop"),
        fit.rank + accepted,
        jnp.maximum(fit.norm, jnp.max(jnp.where(accepted & (fit.rank == 0), size / 2, 0))),
    )
    untried = positions(column) != i[:, None]
    lead = jnp.where(matters[:, None], jnp.abs(column), suspicion) * untried
    misses = jnp.where(accepted, 0, misses + jnp.where(matters, 1, _NEGLIGIBLE))
    return _Search(fit, suspicion * untried, lead, misses)


def _check(
    blocks: Sampler, fit: _Fit, number: Array
) -> tuple[Float[Array, " leaves"], Float[Array, "leaves m"]]:
    """Each residual's estimated 2-norm, and how much each of its rows is under suspicion."""
    runs, dtype = blocks.runs, fit.norm.dtype
    rows, row_weights = _strata(runs, blocks.present_rows, 2 * number, dtype)
    cols, col_weights = _strata(runs, blocks.present_cols, 2 * number + 1, dtype)
    across, down = _residual_rows(blocks, fit, rows), _residual_columns(blocks, fit, cols)
    near_rows, corner = _corner(blocks, fit)

    seen = jnp.abs(down).max(1).ravel()
    seen = seen.at[jnp.hstack([rows, near_rows])].max(
        jnp.hstack([jnp.abs(x).max(2) for x in (across, corner)])
    )
    suspicion = seen.reshape(blocks.present_rows.shape)
    scale = nonzero(runs.max(suspicion.max(1)))
    across, down, corner = (x / scale[:, None, None] for x in (across, down, corner))

    # Rows add up in the 2-norm only as far as they are parallel. So the number of rows that each
    # sample stands for scales the products of different samples, and not that of one with itself.
    root = jnp.sqrt(jnp.stack([row_weights, col_weights], 1))
    weights = jnp.where(jnp.eye(_SAMPLES, dtype=bool), 1, root[..., None] * root[..., None, :])
    gram = runs.sum(jnp.stack([across @ adj(across), down @ adj(down)], 1)) * weights
    sampled = jnp.sqrt(jnp.maximum(_squares(gram[:, 0]), _squares(gram[:, 1])))
    return scale * jnp.sqrt(jnp.maximum(sampled, runs.sum(_squares(corner)))), suspicion


def _corner(blocks: Sampler, fit: _Fit) -> tuple[Int[Array, "leaves a"], Array]:
    """The residual where the halves are nearest, one tile for each leaf, and the tiles' rows.

    It grows like the square root of the block, as the boundary between halves of a plane does.
    """
    size, first = blocks.runs.size, blocks.runs.first
    m, n = fit.left.shape[2], fit.right.shape[2]
    a, b = (min(side, math.isqrt(_SAMPLES * max(m, n))) for side in (m, n))
    tile, side = jnp.arange(len(first)) - first, jnp.round(jnp.sqrt(size)).astype(int)
    rows = (first * m + tile // side * a)[:, None] + jnp.arange(a)
    cols = (first * n + tile % side * b)[:, None] + jnp.arange(b)
    fitted = _coefficients(fit.left, rows) @ _coefficients(fit.right, cols).mT
    return rows, blocks.entries(rows, cols) - fitted


def _strata(runs: Runs, present: Array, seed: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """A random position from each of some ranges that narrow toward both ends, and their lengths.

    The first and the last position of each block are always among them.
    """
    size, t = runs.sum(present.sum(1))[:, None], np.linspace(0, 1, _SAMPLES + 1, dtype=dtype)
    edges = t**3 / (t**3 + (1 - t) ** 3)
    inner = probes((len(present), _SAMPLES), dtype, seed)[runs.first] / 12**0.5 + 0.5
    place = jnp.where((t[:-1] == 0) | (t[1:] == 1), t[1:] == 1, inner)
    index = (size.astype(dtype) * (edges[:-1] + place * np.diff(edges))).astype(int)
    start = runs.first[:, None] * present.shape[1]
    return start + jnp.maximum(jnp.minimum(index, size - 1), 0), size.astype(dtype) * np.diff(edges)
