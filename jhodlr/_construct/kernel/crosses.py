"""A sum of crosses for each block of one depth, and the partial pivoting that adds to it."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._accuracy.scale import Goal
from ..._dense.arrays import nonzero
from ..._dense.runs import Runs
from ..._dense.strips import Strip, fold_strips, strip_width
from ..._jax.arrays import fused_sum, pick
from ..._matrix.lowrank import LowRank
from .source import Entries, at, positions

# A round of fitting ends after eight misses in a row. A negligible cross counts as four, and one
# that is passed over for a larger pivot as one, since in roundoff those can go in a circle.
_PATIENCE, _NEGLIGIBLE = 8, 4
_DOMINANCE = 8  # a pivot this much smaller than the largest entry of its column is passed over


# Unless it knows that the places differ, a GPU writes complex numbers one by one.
_DISTINCT: dict[str, Any] = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}


class Sampler(NamedTuple):
    """The blocks, with rows and columns sorted by their distance from the other half."""

    entries: Entries
    transposed: Entries
    runs: Runs
    counts: tuple[Int[Array, " tiles"], ...]  # each block's rows and columns. Padding comes last
    capacity: Int[Array, ""]  # the most crosses for one block
    # Those of the entries and of the transposed ones, if `hermitian=True` is to be checked.
    asymmetries: tuple[Entries, ...] = ()

    @property
    def T(self) -> "Sampler":
        flipped = self.counts[::-1], self.capacity, self.asymmetries[::-1]
        return Sampler(self.transposed, self.entries, self.runs, *flipped)


class Crosses(NamedTuple):
    """The sum of `weights[k] * outer(left[k], right[k])`, whose vectors are one at their pivot."""

    left: Inexact[Array, "capacity tiles m"]
    right: Inexact[Array, "capacity tiles n"]
    weights: Inexact[Array, "tiles capacity"]  # zero from `rank` on
    pivots: Int[Array, "tiles capacity 2"]  # the positions of their rows and columns
    rank: Int[Array, " tiles"]

    @classmethod
    def empty(cls, tiles: int, capacity: int, m: int, n: int, dtype: np.dtype) -> "Crosses":
        left, right = (jnp.zeros((capacity, tiles, size), dtype) for size in (m, n))
        weights = jnp.zeros((tiles, capacity), dtype)
        pivots = jnp.zeros((tiles, capacity, 2), np.int32)
        return cls(left, right, weights, pivots, jnp.zeros(tiles, np.int32))

    @property
    def capacity(self) -> int:
        return len(self.left)

    @property
    def used(self) -> Int[Array, ""]:
        return self.rank.max()

    @property
    def T(self) -> "Crosses":
        return self._replace(left=self.right, right=self.left, pivots=self.pivots[..., ::-1])

    def extended(
        self, where: Bool[Array, " tiles"], left: Array, right: Array, weight: Array, pivot: Array
    ) -> tuple["Crosses", Bool[Array, "tiles capacity"]]:
        """With one more cross in these tiles, and the slots that it took."""
        tiles, capacity = self.weights.shape
        slot = jnp.where(where, self.rank, capacity) * tiles + np.arange(tiles, dtype=np.int32)

        def written(x: Array, new: Array) -> Array:
            return lax.collapse(x, 0, 2).at[slot].set(new, **_DISTINCT).reshape(x.shape)

        taken = where[:, None] & (self.rank[:, None] == np.arange(capacity))
        weights = jnp.where(taken, weight[:, None], self.weights)
        pivots = jnp.where(taken[..., None], pivot[:, None], self.pivots)
        vectors = written(self.left, left), written(self.right, right)
        return Crosses(*vectors, weights, pivots, self.rank + where), taken


def coefficients(vectors: Inexact[Array, "k tiles size"], position: Array | None) -> Array:
    """Their entries at these positions (None: each tile's own)."""
    return vectors if position is None else pick(lax.collapse(vectors, 1), (slice(None), position))


def residual(
    blocks: Sampler, fit: Crosses, rows: Int[Array, "tiles a"], cols: Array | None = None
) -> Inexact[Array, "tiles a b"]:
    """What the crosses leave at these rows and columns (None: each tile's own)."""

    def subtract(E: Array, strip: Strip) -> Array:
        left = coefficients(strip.of(fit.left), rows) * strip.of(fit.weights.T)[..., None]
        return E - strip.product(left, coefficients(strip.of(fit.right), cols))

    entries = blocks.entries(rows, cols)
    width = strip_width(fit.capacity, rows.shape[1])
    return fold_strips(subtract, entries, fit.used, fit.capacity, width, (fit, rows, cols))


def combine(fit: Crosses, mixtures: Inexact[Array, "tiles 2 k capacity"]) -> LowRank:
    """Combinations of the left vectors, and of the conjugates of the right ones."""

    def add(sums: list[Array], strip: Strip) -> list[Array]:
        vectors = strip.of(fit.left), jnp.conj(strip.of(fit.right))
        shares = jnp.unstack(strip.of(jnp.moveaxis(mixtures, 3, 0)), axis=2)
        return [x + strip.product(a, b) for x, a, b in zip(sums, shares, vectors, strict=True)]

    tiles, _, k, _ = mixtures.shape
    width = strip_width(fit.capacity, k)
    zeros = [jnp.zeros((tiles, k, x.shape[2]), x.dtype) for x in (fit.left, fit.right)]
    U, V = fold_strips(add, zeros, fit.used, fit.capacity, width, (fit, mixtures))
    return LowRank(U.mT, V.mT)


def argmax(runs: Runs, x: Float[Array, "tiles size"]) -> Int[Array, " tiles"]:
    """The position of the first entry that is the largest of its run."""
    largest = runs.max(x.max(1))[:, None]
    return -runs.max(jnp.where(x < largest, -x.size, -positions(x)).max(1))


class _Search(NamedTuple):
    fit: Crosses
    goal: Goal
    suspicion: Float[Array, "tiles m"]  # the largest residual that a check saw in each row
    lead: Float[Array, "tiles m"]  # the next row to try is where this is largest
    misses: Int[Array, " tiles"]


def add_crosses(
    blocks: Sampler, fit: Crosses, goal: Goal, suspicion: Array, wanted: Bool[Array, " tiles"]
) -> tuple[Crosses, Goal]:
    """Add crosses to the `wanted` blocks, starting from the rows with the largest residual."""
    start = _Search(fit, goal, suspicion, suspicion, jnp.where(wanted, np.int32(0), _PATIENCE))
    end = lax.while_loop(lambda x: x.misses.min() < _PATIENCE, partial(_add_cross, blocks), start)
    return end.fit, end.goal


def _add_cross(blocks: Sampler, search: _Search) -> _Search:
    """One step of partial pivoting, in every block that has not missed too often."""
    (fit, goal, suspicion, lead, misses), runs = search, blocks.runs
    i = argmax(runs, lead)
    row = residual(blocks, fit, i[:, None])[:, 0]
    j = argmax(runs, jnp.abs(row))
    column = residual(blocks.T, fit.T, j[:, None])[:, 0]
    pivot = at(row, j)
    left, right = (x / nonzero(pivot)[:, None] for x in (column, row))

    outsized = (jnp.abs(left) > _DOMINANCE) + 0 * jnp.abs(column)  # the zero passes a NaN on
    squares = [(x * jnp.conj(x)).real for x in (left, right)]
    of_left, too_large = fused_sum([squares[0], outsized], 1)
    sums = runs.sum(jnp.stack([of_left, fused_sum(squares[1], 1), too_large], 1))
    size = jnp.abs(pivot) * jnp.sqrt(sums[:, 0] * sums[:, 1])
    matters = (misses < _PATIENCE) & (fit.rank < blocks.capacity) & (size > goal.for_crosses / 4)
    in_block = i < runs.first * left.shape[1] + blocks.counts[0]
    accepted = matters & (sums[:, 2] == 0) & in_block

    fit, new = fit.extended(accepted, left, right, pivot, jnp.stack([i, j], 1))
    unreadable = 0 * (sums[:, 1] + sums[:, 2])  # NaN if any entry was not finite
    first_size = jnp.where(new[:, 0], size / 2, 0) + unreadable

    # Do not try this row again, nor its duplicates, nor a row whose residual the cross explains.
    tried, heights = positions(column) == i[:, None], jnp.abs(column)
    suspicion = jnp.where(tried | accepted[:, None] & (4 * heights >= suspicion), 0, suspicion)
    fresh = ~tried & (column != at(column, i)[:, None])
    # For a smooth kernel, the next residual is about the column times the distance from this row.
    apart = jnp.where(accepted[:, None], jnp.abs(positions(column) - i[:, None]), 1)
    lead = jnp.where(matters[:, None], heights * (apart * fresh), suspicion)
    misses = jnp.where(accepted, 0, misses + jnp.where(matters, np.int32(1), _NEGLIGIBLE))
    return _Search(fit, goal.including(first_size.max()), suspicion, lead, misses)
