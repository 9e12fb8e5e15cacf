"""A sum of crosses for each block of one depth, and the partial pivoting that adds to it."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._dense.arrays import nonzero, pick, reduce_each
from .._dense.runs import Runs
from .._matrix.accuracy import Goal
from .._tracing import vary_like
from .source import Entries, at, positions

# A round of fitting ends after two negligible crosses in a row, or eight that were passed over. In
# exact arithmetic those lead to ever larger pivots, but in roundoff they can go in a circle.
_PATIENCE, _NEGLIGIBLE = 8, 4
_DOMINANCE = 8  # a pivot this much smaller than the largest entry of its column is passed over


class Sampler(NamedTuple):
    """The blocks, with rows and columns sorted by their distance from the other half."""

    entries: Entries
    runs: Runs
    counts: tuple[Int[Array, " tiles"], ...]  # each block's rows and columns. Padding comes last
    room: Int[Array, ""]  # the most crosses for one block


class Crosses(NamedTuple):
    """The sum of `weights[k] * outer(left[k], right[k])`, whose vectors are one at their pivot."""

    left: Inexact[Array, "tiles room m"]
    right: Inexact[Array, "tiles room n"]
    weights: Inexact[Array, "tiles room"]  # zero from `rank` on
    pivots: Int[Array, "tiles room 2"]  # the positions of their rows and columns
    rank: Int[Array, " tiles"]

    @classmethod
    def empty(cls, tiles: int, room: int, m: int, n: int, dtype: np.dtype) -> "Crosses":
        left, right, weights = (jnp.zeros((tiles, room, *x), dtype) for x in ([m], [n], []))
        pivots = jnp.zeros((tiles, room, 2), np.int32)
        return cls(left, right, weights, pivots, jnp.zeros(tiles, np.int32))

    def rows(self, position: Int[Array, "tiles a"]) -> Inexact[Array, "tiles a k"]:
        """What combines `right` into these rows."""
        return coefficients(self.left, position) * self.weights[:, None]

    def extended(
        self, where: Bool[Array, " tiles"], left: Array, right: Array, weight: Array, pivot: Array
    ) -> tuple["Crosses", Bool[Array, "tiles room"]]:
        """With one more cross in these tiles, and the slots that it took."""
        tiles, room = self.weights.shape
        slot = jnp.where(where, np.arange(tiles, dtype=np.int32) * room + self.rank, tiles * room)

        def written(x: Array, new: Array) -> Array:
            flat = lax.collapse(x, 0, 2).at[slot].set(new, mode="drop", wrap_negative_indices=False)
            return flat.reshape(x.shape)

        taken = where[:, None] & (self.rank[:, None] == np.arange(room))
        weights = jnp.where(taken, weight[:, None], self.weights)
        pivots = jnp.where(taken[..., None], pivot[:, None], self.pivots)
        vectors = written(self.left, left), written(self.right, right)
        return Crosses(*vectors, weights, pivots, self.rank + where), taken


def coefficients(factor: Array, position: Int[Array, "tiles a"]) -> Inexact[Array, "tiles a k"]:
    size = np.int32(factor.shape[2])
    return pick(factor, (lax.div(position, size), slice(None), lax.rem(position, size)))


class Lines(NamedTuple):
    """True entries, and the two factors of what the crosses make of them."""

    entries: Inexact[Array, "tiles a b"]
    left: Inexact[Array, "tiles a room"]
    right: Inexact[Array, "tiles room b"]

    @classmethod
    def rows(cls, blocks: Sampler, fit: Crosses, rows: Int[Array, "tiles a"]) -> "Lines":
        return cls(blocks.entries(rows, None), fit.rows(rows), fit.right)

    @classmethod
    def columns(cls, blocks: Sampler, fit: Crosses, cols: Int[Array, "tiles a"]) -> "Lines":
        """Transposed, so that each column is contiguous."""
        combination = coefficients(fit.right, cols) * fit.weights[:, None]
        return cls(blocks.entries(None, cols).mT, combination, fit.left)

    @property
    def residual(self) -> Inexact[Array, "tiles a b"]:
        return self.entries - self.left @ self.right


def argmax(runs: Runs, x: Float[Array, "tiles size"]) -> Int[Array, " tiles"]:
    """The position of an entry that is the largest of its run, but for its last bits.

    Those give way to the number of its tile, so that one maximum over the run tells where it is.
    """
    tiles, size = x.shape
    tile, place = lax.iota(np.int32, tiles), lax.argmax(x, 1, np.int32)
    bits = pick(x, (tile, place)).view(f"int{8 * x.dtype.itemsize}")
    low = tiles - 1  # a mask, as there are 2^k tiles. Flipping it lets the first one win a tie
    key = (bits & ~low) | (tile ^ low)
    winner = (runs.max(key) & low).astype(np.int32) ^ low
    return winner * size + pick(place, winner)


class _Search(NamedTuple):
    fit: Crosses
    goal: Goal
    suspicion: Float[Array, "tiles m"]  # the largest residual that a check saw in each row
    lead: Float[Array, "tiles m"]  # the next row to try is where this is largest
    misses: Int[Array, " tiles"]
    going: Bool[Array, ""]  # whether any block has patience left


def add_crosses(
    blocks: Sampler, fit: Crosses, goal: Goal, suspicion: Array, wanted: Bool[Array, " tiles"]
) -> tuple[Crosses, Goal]:
    """Fit the `wanted` blocks until they look done, from their most suspicious rows on."""
    misses, going = jnp.where(wanted, np.int32(0), _PATIENCE), vary_like(jnp.array(True), wanted)
    start = _Search(fit, goal, suspicion, suspicion, misses, going)
    end = lax.while_loop(lambda search: search.going, partial(_add_cross, blocks), start)
    return end.fit, end.goal


def _add_cross(blocks: Sampler, search: _Search) -> _Search:
    """One step of partial pivoting in every block that has patience left."""
    (fit, goal, suspicion, lead, misses, _), runs = search, blocks.runs
    i = argmax(runs, lead)
    row = Lines.rows(blocks, fit, i[:, None]).residual[:, 0]
    j = argmax(runs, jnp.abs(row))
    column = Lines.columns(blocks, fit, j[:, None]).residual[:, 0]
    pivot = at(row, j)
    left, right = (x / nonzero(pivot)[:, None] for x in (column, row))

    outsized = (jnp.abs(left) > _DOMINANCE) + 0 * jnp.abs(column)  # the zero passes a NaN on
    squares = [(x * jnp.conj(x)).real for x in (left, right)]
    down = reduce_each((lax.add, squares[0]), (lax.add, outsized), axis=1)
    sums = runs.sum(jnp.stack([down[0], squares[1].sum(1), down[1]], 1))
    size = jnp.abs(pivot) * jnp.sqrt(sums[:, 0] * sums[:, 1])
    matters = (misses < _PATIENCE) & (fit.rank < blocks.room) & (size > goal.for_crosses / 4)
    in_block = i < runs.first * left.shape[1] + blocks.counts[0]
    accepted = matters & (sums[:, 2] == 0) & in_block

    fit, new = fit.extended(accepted, left, right, pivot, jnp.stack([i, j], 1))
    unreadable = 0 * (sums[:, 1] + sums[:, 2])  # NaN if any entry was not finite
    first_size = jnp.where(new[:, 0], size / 2, 0) + unreadable

    # Neither this row nor its duplicates are worth another try, nor is one that the cross explains.
    tried, heights = positions(column) == i[:, None], jnp.abs(column)
    suspicion = jnp.where(tried | accepted[:, None] & (4 * heights >= suspicion), 0, suspicion)
    fresh = ~tried & (column != at(column, i)[:, None])
    # What a cross leaves of a smooth kernel is like its column, times the distance from its row.
    apart = jnp.where(accepted[:, None], jnp.abs(positions(column) - i[:, None]), 1)
    lead = jnp.where(matters[:, None], heights * (apart * fresh), suspicion)
    misses = jnp.where(accepted, 0, misses + jnp.where(matters, np.int32(1), _NEGLIGIBLE))
    peak, going = reduce_each((lax.max, first_size), (lax.bitwise_or, misses < _PATIENCE), axis=0)
    return _Search(fit, goal.including(peak), suspicion, lead, misses, going)
