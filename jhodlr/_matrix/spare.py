"""Columns that add nothing to a matrix's value, but hold its tangents.

A block `U V^H` can only move by `dU V^H + U dV^H`. So under a derivative, *spare* columns, which
are zero, are filled with directions in which the block may grow. Their product is negligible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._arguments import negligible, unseen
from .._dense.arrays import adj, length, nonzero, pad_rows, probes
from .._dense.runs import Runs
from .._jax.arrays import stack
from .._jax.loops import fori_loop
from .._partition import Axis
from .blocks import Blocks, exchange, leaf_numbers
from .lowrank import LowRank, projector, times

FEW = 5  # random columns that suffice for the gradient of a product, or of a solve
_PROJECTIONS = 6  # as in Gram-Schmidt, but columns of a small term may be 3% from orthogonal


class Lengths(NamedTuple):
    """For each column of one factor, its norm within its block, and its partner's."""

    own: Float[Array, "leaves K"]
    partner: Float[Array, "leaves K"]
    exists: Bool[np.ndarray, "leaves K"]  # whether the block has rows and columns, and is stored

    @property
    def size(self) -> Float[Array, "leaves K"]:
        """The norm of the term that the two make."""
        return self.own * self.partner

    @property
    def spare(self) -> Bool[Array, "leaves K"]:
        return (self.own == 0) & (self.partner == 0)

    def unseen(self, unit: Float[Array, ""]) -> Bool[Array, "leaves K"]:
        """Terms that are zero, or far below roundoff."""
        return self.size <= unseen(unit.dtype) * unit

    def awaited(self, unit: Float[Array, ""]) -> Bool[Array, "leaves K"]:
        """Terms that vanish although one side does not, as those of `c * A` do at c = 0.

        Unlike a random filling, they tell of a direction in which the matrix is likely to move.
        """
        sided = jnp.maximum(self.own, self.partner) > jnp.sqrt(jnp.finfo(unit.dtype).eps * unit)
        return sided & self.unseen(unit) & self.exists

    def faint(self, unit: Float[Array, ""]) -> Bool[Array, "leaves K"]:
        """The awaited terms that have a direction on their small side too."""
        return self.awaited(unit) & (self.size > 0)

    def blank(self, unit: Float[Array, ""]) -> Bool[Array, "leaves K"]:
        """Those that have zeros there."""
        return self.awaited(unit) & (self.size == 0)

    def filling(self, unit: Float[Array, ""]) -> Bool[Array, "leaves K"]:
        """Terms that are tiny on both sides, as `filled_at_random` makes them."""
        return self.unseen(unit) & (self.size > 0) & ~self.awaited(unit)

    def few(self, unit: Float[Array, ""]) -> Bool[Array, "leaves K"]:
        """The larger fillings."""
        sizes = jnp.where(self.filling(unit), self.size, 0)
        return sizes > jnp.finfo(unit.dtype).eps ** 0.25 * sizes.max()


def lengths(A: Blocks) -> list[Lengths]:
    """Those of each array in `A.factors`."""
    spans, pairs = A.columns.spans, zip(A.factors, (A.rows, A.cols), strict=False)

    def across(x: Array) -> Array:
        return jnp.take_along_axis(x, leaf_numbers(len(x))[:, None] ^ spans, 0)

    def in_siblings(factor: Array, axis: Axis) -> Array:
        each = length(axis.clear(factor.mT), 1)
        unit = nonzero(across(exchange(each, spans)))
        return unit * jnp.sqrt(across(exchange((each / unit) ** 2, spans)))

    norms = [in_siblings(*pair) for pair in pairs]
    return [Lengths(*x) for x in zip(norms, map(across, norms[::-1]), _existing(A), strict=False)]


def _existing(A: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """For the columns of U and of V, whether their block has entries."""
    leaf, spans = leaf_numbers(A.rows.count)[:, None], A.columns.spans

    def has_any(axis: Axis, leaf: np.ndarray) -> np.ndarray:
        starts = np.cumsum((0, *axis.sizes))
        return starts[(leaf & -spans) + spans] > starts[leaf & -spans]

    def exist(rows: np.ndarray) -> np.ndarray:
        on_side = {"full": True, "upper": rows & spans == 0, "lower": rows & spans != 0}
        stored = on_side[A.structure] | (len(A.factors) == 1)
        return has_any(A.rows, rows) & has_any(A.cols, rows ^ spans) & stored

    return exist(leaf), exist(leaf ^ spans)


def unit_of(A: Blocks) -> Float[Array, ""]:
    """A size that a negligible term is negligible beside: that of the least leaf that has any."""
    peaks = jnp.abs(lax.stop_gradient(A.leaves)).max((1, 2), initial=0)
    least = jnp.where(peaks > 0, peaks, np.inf).min()
    largest = _rough_size(lax.stop_gradient(A)) if A.factors else 0
    return jnp.where(least < np.inf, least, jnp.where(largest > unseen(A.dtype), largest, 1))


def _rough_size(A: Blocks) -> Float[Array, ""]:
    """About the largest entry of any term. It compiles to far less than `lengths` does."""
    first = leaf_numbers(A.rows.count)[:, None] & A.columns.spans == 0
    U, V = (jnp.abs(x).max(2, initial=0) for x in (A.factors[0], A.factors[-1]))
    above, below = (
        U.max(0, where=side, initial=0) * V.max(0, where=~side, initial=0)
        for side in (first, ~first)
    )
    return jnp.maximum(above, below).max(initial=0)


def random_columns(A: Blocks, seed: int = 11) -> list[Array]:
    """For each of A's factors, random columns with a norm of about one in each block."""
    spans = jnp.asarray(A.columns.spans[:, None], jnp.finfo(A.dtype).dtype)

    def draw(side: int, factor: Array, axis: Axis) -> Array:
        x = probes(factor.shape, A.dtype, seed + side) * lax.rsqrt(spans * axis.padded_size)
        return axis.clear(x.mT).mT

    return [draw(i, *x) for i, x in enumerate(zip(A.factors, (A.rows, A.cols), strict=False))]


def filled_at_random(A: Blocks) -> Blocks:
    """A with random columns for its spare ones.

    Both sides are tiny, which tells them from others. The `FEW` last of each depth are the largest.
    """
    columns, eps = A.columns, float(jnp.finfo(A.dtype).eps)
    last = columns.slots >= np.array(A.caps)[columns.depths] - FEW
    side = jnp.sqrt(negligible(A.dtype)) * jnp.sqrt(unit_of(A))
    side *= jnp.asarray(np.where(last, 1, eps**0.25)[:, None], side.dtype)
    given = zip(A.factors, lengths(A), random_columns(A), strict=True)
    return A.with_factors(
        *(x + jnp.where(n.spare[..., None], side * new, 0) for x, n, new in given)
    )


class Raising(NamedTuple):
    """Which terms `raised` changes, beside the awaited ones."""

    evenly: ArrayLike = False  # whether each awaited term reaches the size, or just the largest
    few: ArrayLike = False  # the larger fillings
    fillings: ArrayLike = False  # all of them
    others: ArrayLike = False  # whether the terms in use move too


def raised(
    A: Blocks, size: Float[Array, ""], reach: Float[Array, ""], which: Raising, sign: ArrayLike = 1
) -> Blocks:
    """A with its `faint` terms brought up to the `reach`, and other `unseen` ones to the `size`.

    To first order, its blocks move as they did. By default the faint terms grow by one factor, so
    that `c * B` stays a multiple of B. A column of zeros beside one that is not becomes random.
    The other `sign` gives the opposite change.
    """
    if not A.factors:
        return A
    found, unit = lengths(A), unit_of(A)
    largest = jnp.max(found[0].size, where=found[0].faint(unit), initial=0)

    leaf, spans = leaf_numbers(A.rows.count)[:, None], A.columns.spans
    first, in_first = leaf & -2 * spans, leaf & spans == 0
    by_pair = 1 + jnp.take_along_axis(probes(first.shape, unit.dtype), first, 0) / 2

    def raise_one(x: Array, n: Lengths, random: Array) -> Array:
        awaited, moves = n.awaited(unit), which.others & ~n.unseen(unit)
        grows = (awaited | (which.few & n.few(unit)) | which.fillings | moves) & (n.size > 0)
        growth = by_pair * jnp.where(awaited, reach, size) / nonzero(n.size)
        growth = jnp.where(awaited & ~jnp.asarray(which.evenly), reach / nonzero(largest), growth)
        factor = 1 + jnp.where(grows, sign * growth, 0)
        factor = jnp.where(jnp.abs(factor) < 0.5, 1, factor)  # no term may vanish
        root, flipped = jnp.sqrt(jnp.abs(factor)), factor < 0
        own = jnp.where(flipped & in_first, -root, root)
        per_partner = jnp.where(flipped & ~in_first, -1, 1) / root
        # A tangent that met zeros must not meet the random numbers that replace them.
        per_partner = jnp.where(awaited & (n.partner == 0), 0, per_partner)
        # A column in use turns by no more than the step, or its tangent would stand for another.
        added = jnp.where(moves, n.own * own * size / jnp.maximum(unit, n.size), 0)
        added = jnp.where(awaited & (n.own == 0), size / nonzero(n.partner), added)
        fixed = lax.stop_gradient(x)
        value = fixed * own[..., None] + (sign * added)[..., None] * random
        return value + (x - fixed) * per_partner[..., None]

    return A.with_factors(*map(raise_one, A.factors, found, random_columns(A, seed=21)))


def steadied(A: Blocks, wanted: Bool[Array, ""]) -> Blocks:
    """A without derivatives in the large sides of its awaited terms, if that is `wanted`.

    A tangent there must be huge to matter, and would multiply the roundoff of the small side.
    """
    if not A.factors:
        return A
    fixed = lax.stop_gradient(A)
    unit = unit_of(fixed)

    def steady(x: Array, n: Lengths) -> Array:
        held = wanted & n.awaited(unit) & (n.own > n.partner)
        return jnp.where(held[..., None], lax.stop_gradient(x), x)

    return A.with_factors(*map(steady, A.factors, lengths(fixed)))


def has_terms(kind: Callable[[Lengths, Array], Array], A: Blocks) -> Bool[Array, ""]:
    """Whether A has any term of a kind, such as `Lengths.awaited`."""
    return kind(lengths(A)[0], unit_of(A)).any() if A.factors else jnp.array(False)


def at_right_angles(x: Array, columns: Array, runs: Runs) -> Array:
    """x without its parts along these columns, which are nearly orthogonal."""
    unit = LowRank(*[columns / nonzero(runs.lengths(columns))[:, None]] * 2)
    return fori_loop(0, _PROJECTIONS, lambda _, x: x - times(unit, x, runs), x, reads=unit)


def extension(
    kept: LowRank, other: LowRank, cap: Array, threshold: ArrayLike, runs: Runs
) -> tuple[LowRank, Float[Array, ""]]:
    """The normal part of `other`, placed in the spare columns of `kept`, down to a `threshold`.

    `kept` must be truncated, so that its columns are orthogonal and the spare ones come last. The
    second result is about the norm of all that found no room.
    """
    size = max(x.shape[1] for x in kept)

    def beyond(side: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """What x has at right angles to the columns, its triangular factor, and their number."""
        x, columns = side
        x = at_right_angles(x, columns, runs)
        return x, runs.triangular_factor(x), jnp.sum(runs.lengths(columns) > 0, -1)

    def place(R: Array, rank: Array) -> tuple[Array, Array]:
        mixtures, loss = projector(LowRank(*R), kept.cap, cap - rank, threshold)
        shift = np.arange(kept.cap)[:, None] == rank + np.arange(len(mixtures[0]))
        return shift.astype(R.dtype) @ stack(mixtures), loss.size * loss.at_cap

    sides = tuple(stack(pad_rows(x, size) for x in block) for block in (other, kept))
    normal, R, ranks = lax.map(beyond, sides)
    mixtures, no_room = runs.once(place, R.swapaxes(0, 1), ranks[0])
    new = normal @ adj(mixtures.swapaxes(0, 1))
    unpadded = (x[:, : old.shape[1]] for x, old in zip(new, kept, strict=True))
    return LowRank(*unpadded), length(no_room)
