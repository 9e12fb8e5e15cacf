"""Adaptive cross approximation of a stack of blocks that are known only entry by entry.

Plain cross approximation stops as soon as one row looks reproduced, which is how it goes silently
wrong. Here fitting alternates with checks on fresh entries, and only a check can end it. Rows and
columns must come sorted by their distance from the other half, padding last.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._dense.arrays import adj, length, nonzero, probes
from .._dense.lowrank import LowRank
from .._tracing import vary_like

# Entries of each block in the given rows and columns (None: all of them), zero in the padding.
Entries = Callable[[Int[Array, "blocks a"] | None, Int[Array, "blocks b"] | None], Array]

_SAMPLES = 12  # whole rows, and whole columns, in each check
_PATIENCE = 2  # negligible crosses in a row that end a round of fitting
_DOMINANCE = 8  # a pivot this much smaller than the largest entry of its column is passed over


class _Fit(NamedTuple):
    """The sum of crosses `outer(left[k], right[k])` for k below `count`."""

    left: Inexact[Array, "blocks width m"]
    right: Inexact[Array, "blocks width n"]
    count: Int[Array, " blocks"]
    norm: Float[Array, ""]  # a lower estimate of the whole matrix's 2-norm


class _Search(NamedTuple):
    fit: _Fit
    row: Int[Array, " blocks"]  # the next row to try
    suspicion: Float[Array, "blocks m"]  # the largest residual that the check saw in each row
    misses: Int[Array, " blocks"]


class _Round(NamedTuple):
    fit: _Fit
    number: Int[Array, ""]
    residual: Float[Array, " blocks"]
    grew: Bool[Array, ""]


def cross_approximate(
    entries: Entries,
    sizes: tuple[Int[Array, " blocks"], Int[Array, " blocks"]],
    empty: LowRank,
    tol: float,
    norm: Float[Array, ""],
) -> tuple[LowRank, Float[Array, ""], Float[Array, ""]]:
    """Fill the zero factors `empty` until the blocks are within `tol * norm`, or they are full.

    Args:
        entries: The blocks.
        sizes: Their numbers of real rows and columns.
        empty: Zeros that give the factors' shapes.
        tol: The tolerance.
        norm: A lower estimate of the norm that it is relative to. The blocks may raise it.

    Returns:
        The factors, the largest estimated 2-norm of a residual, and the new `norm`.
    """

    def check_then_fit(state: _Round) -> _Round:
        residual, suspicion = _check(entries, sizes, state.fit, state.number)
        misses = jnp.where(residual > tol * state.fit.norm, 0, _PATIENCE)
        search = _Search(state.fit, jnp.argmax(suspicion, 1), suspicion, misses)
        fit = lax.while_loop(
            lambda search: jnp.any(_active(search)),
            lambda search: _add_cross(entries, search, tol / 4),
            search,
        ).fit
        return _Round(fit, state.number + 1, residual, jnp.any(fit.count > state.fit.count))

    blocks = len(empty.U)
    fit = _Fit(empty.U.mT, empty.V.mT, jnp.zeros(blocks, int), norm)
    start = _Round(fit, jnp.array(0), jnp.zeros(blocks, norm.dtype), jnp.array(True))
    end = lax.while_loop(lambda state: state.grew, check_then_fit, vary_like(start, norm))
    return LowRank(end.fit.left.mT, adj(end.fit.right)), jnp.max(end.residual), end.fit.norm


def _residual_rows(entries: Entries, fit: _Fit, rows: Int[Array, "blocks a"]) -> Array:
    return entries(rows, None) - jnp.take_along_axis(fit.left, rows[:, None], 2).mT @ fit.right


def _residual_columns(entries: Entries, fit: _Fit, cols: Int[Array, "blocks b"]) -> Array:
    """Transposed, so that each column is contiguous."""
    return entries(None, cols).mT - jnp.take_along_axis(fit.right, cols[:, None], 2).mT @ fit.left


def _active(search: _Search) -> Bool[Array, " blocks"]:
    return (search.misses < _PATIENCE) & (search.fit.count < search.fit.left.shape[1])


def _add_cross(entries: Entries, search: _Search, tol: float) -> _Search:
    """One step of partial pivoting in every active block."""
    fit, i, suspicion, misses = search
    block = jnp.arange(len(i))
    row = _residual_rows(entries, fit, i[:, None])[:, 0]
    j = jnp.argmax(jnp.abs(row), 1)
    column = _residual_columns(entries, fit, j[:, None])[:, 0]
    pivot, row = row[block, j], row / nonzero(row[block, j])[:, None]

    size = length(column, 1) * length(row, 1)
    others = jnp.where(jnp.arange(column.shape[1]) == i[:, None], 0, jnp.abs(column))
    matters = _active(search) & (size > tol * fit.norm)
    accepted = matters & (_DOMINANCE * jnp.abs(pivot) >= others.max(1))
    slot = jnp.where(accepted, fit.count, fit.left.shape[1])  # out of bounds: not written
    fit = _Fit(
        fit.left.at[block, slot].set(column, mode="drop"),
        fit.right.at[block, slot].set(row, mode="drop"),
        fit.count + accepted,
        jnp.maximum(fit.norm, jnp.max(jnp.where(accepted & (fit.count == 0), size / 2, 0))),
    )
    suspicion = suspicion.at[block, i].set(0)
    following = jnp.argmax(jnp.where(matters[:, None], others, suspicion), 1)
    return _Search(fit, following, suspicion, jnp.where(matters, 0, misses + 1))


def _check(
    entries: Entries, sizes: tuple[Array, Array], fit: _Fit, number: Array
) -> tuple[Float[Array, " blocks"], Float[Array, "blocks m"]]:
    """Each residual's estimated 2-norm, and how much each of its rows is under suspicion.

    It reads whole rows and columns, and all of the corner where the halves are nearest. That corner
    grows like the square root of the block, as the boundary between two halves of a plane does.
    """
    (blocks, _, m), n = fit.left.shape, fit.right.shape[2]
    rows, row_weights = _strata(sizes[0], 2 * number, fit.norm.dtype)
    cols, col_weights = _strata(sizes[1], 2 * number + 1, fit.norm.dtype)
    across, down = _residual_rows(entries, fit, rows), _residual_columns(entries, fit, cols)
    a, b = (min(size, math.isqrt(_SAMPLES * max(m, n))) for size in (m, n))
    near = (jnp.broadcast_to(jnp.arange(size), (blocks, size)) for size in (a, b))
    corner = entries(*near) - fit.left[..., :a].mT @ fit.right[..., :b]

    in_corner = jnp.maximum(length(corner, 1).max(1), length(corner, 2).max(1))
    sampled = jnp.maximum(_extrapolate(across, row_weights), _extrapolate(down, col_weights))
    suspicion = jnp.abs(down).max(1).at[:, :a].max(jnp.abs(corner).max(2))
    suspicion = suspicion.at[jnp.arange(blocks)[:, None], rows].max(jnp.abs(across).max(2))
    return jnp.maximum(in_corner, sampled), suspicion


def _strata(size: Int[Array, " blocks"], seed: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """A random index from each of some ranges that narrow toward both ends, and their lengths.

    The first and the last index are always among them.
    """
    t = jnp.linspace(0, 1, _SAMPLES + 1, dtype=dtype)
    edges = size[:, None].astype(dtype) * (t**3 / (t**3 + (1 - t) ** 3))
    place = probes((len(size), _SAMPLES), dtype, seed) / 12**0.5 + 0.5
    place = place.at[:, 0].set(0).at[:, -1].set(1)
    index = (edges[:, :-1] + place * jnp.diff(edges)).astype(int)
    return jnp.clip(index, 0, jnp.maximum(size[:, None] - 1, 0)), jnp.diff(edges)


def _extrapolate(
    sample: Inexact[Array, "blocks s n"], weights: Float[Array, "blocks s"]
) -> Float[Array, " blocks"]:
    """A block's 2-norm from some of its rows, each standing for `weights` others.

    Rows add up in the 2-norm only as far as they are parallel. So the weights scale the products of
    different rows, and not a row's product with itself.
    """
    scale = nonzero(jnp.abs(sample).max((1, 2)))
    unit, root = sample / scale[:, None, None], jnp.sqrt(weights)
    factor = jnp.where(jnp.eye(_SAMPLES, dtype=bool), 1, root[:, :, None] * root[:, None])
    gram = jnp.abs(unit @ adj(unit)) * factor
    return scale * jnp.sum(gram**2, (1, 2)) ** 0.25
