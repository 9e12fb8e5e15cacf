"""Where a check should look: which points are near the other half, and which are unusual."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from ..._dense.arrays import nonzero, pad_columns
from ..._jax.arrays import IN_BOUNDS, concatenate, hstack, pick, vstack
from ..._jax.platform import for_accelerator
from ..._matrix.tiles import Tiles
from .source import Side, Source, positions, rows_of_points

_LEADING_BITS = 24  # of a double, which tell distances apart to a 4,096th


class Geometry(eqx.Module):
    """Traits of the rows' points and then of the columns', in which an unusual point stands apart.

    They are its `dim` coordinates, how many points share their values, its size on the diagonal,
    and the labels that the kernel gives it. The diagonal shows any semidefinite term, even one that
    no coordinate tells of. If there are labels, `weights` says how much each trait counts.
    """

    traits: Float[Array, "m+n dim+more"]
    dim: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    weights: Float[Array, "2 dim+more"] | None = None

    @classmethod
    def of(cls, x: Float[Array, "m dim"], y: Array, diagonal: Array | None) -> "Geometry":
        own, other = (_with_rarity(points) if x.shape[1] > 1 else points for points in (x, y))
        if diagonal is not None:  # a semidefinite term shows in the rows alone
            size = jnp.abs(diagonal).sum(1, keepdims=True) + np.finfo(diagonal.dtype).tiny
            rounded = jnp.round(256 * jnp.log(size))  # so that roundoff sets no point apart
            own = hstack([own, rounded.astype(x.dtype)])
        return cls(vstack([own, pad_columns(other, own.shape[1])]), x.shape[1], len(x))

    def with_labels(self, of_rows: list[Array], of_cols: list[Array]) -> "Geometry":
        """With each label as a further trait, and how many points share it as another."""
        if not (of_rows or of_cols):
            return self
        counts, dtype = (self.rows, len(self.traits) - self.rows), self.traits.dtype
        sides = [
            _label_traits(labels).astype(dtype) if labels else jnp.zeros((count, 1), dtype)
            for labels, count in zip((of_rows, of_cols), counts, strict=True)
        ]
        sides = [pad_columns(x, max(side.shape[1] for side in sides)) for x in sides]
        weights = [jnp.ones((2, self.traits.shape[1]), dtype), jnp.stack([*map(_weights, sides)])]
        return Geometry(hstack([self.traits, vstack(sides)]), self.dim, self.rows, hstack(weights))


def _label_traits(labels: list[Array]) -> Float[Array, "n traits"]:
    """Their values, scaled to at most one, and the logarithms of their frequencies."""
    real, integer = map(jax.dtypes.canonicalize_dtype, (np.float64, np.int64))

    def as_key(x: Array) -> Array:
        """Integers may be too long for a float, and NaN must equal itself."""
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(x == 0, 0, x).astype(real).view(integer) if floating else x.astype(integer)

    shared = lax.map(_frequency, hstack([*map(as_key, labels)]).T).T
    values = hstack([x.astype(real) for x in labels])
    finite = jnp.where(jnp.isfinite(values), values, 0)
    return hstack([finite / nonzero(jnp.abs(finite).max(0)), jnp.log(shared.astype(real))])


def _weights(traits: Float[Array, "n traits"]) -> Float[Array, " traits"]:
    """Range over standard deviation, so that many common traits cannot hide a rare one.

    It is one for a uniform trait, and about `sqrt(n / 12 k)` for one that sets k points apart.
    """
    shifted = traits - traits[0]  # so that a constant has no variance from roundoff
    return jnp.ptp(shifted, 0) / nonzero(12**0.5 * jnp.std(shifted, 0))


def _with_rarity(x: Float[Array, "n dim"]) -> Float[Array, "n dim+1"]:
    shared = lax.map(_frequency, x.T).astype(x.dtype)
    return jnp.column_stack([x, jnp.log(shared).sum(0)])


def _frequency(x: Real[Array, " n"]) -> Int[Array, " n"]:
    first = jnp.searchsorted(jnp.sort(x), x)
    return jnp.bincount(first, length=len(x))[first]


class Sorted(NamedTuple):
    """The rows or the columns of each block, from the nearest to the farthest, and then padding."""

    side: Side
    length: Int[Array, " tiles"]  # of each block, without its padding
    order: Int[Array, "tiles size"]  # the position that each came from
    place: Int[Array, "tiles size"]  # and where each position went


def _argsort(group: Int[Array, " n"], groups: int, x: Float[Array, " n"]) -> Int[Array, " n"]:
    """By group, and then by the leading bits of x. A CPU sorts a lone key fifteen times faster."""
    low, high = (len(x) - 1).bit_length(), 63 - (groups - 1).bit_length()
    short = high - low < _LEADING_BITS or jax.dtypes.canonicalize_dtype(np.int64).itemsize < 8
    if short or for_accelerator():
        return lax.sort((group, x, positions(x)), num_keys=2)[2]
    bits = x.astype(np.float64).view(np.int64)
    ordered = (bits ^ (bits >> 63 & 2**63 - 1)) >> 64 - (high - low)  # negatives count downward
    key = (group.astype(np.int64) << high) + (ordered << low) + positions(x)
    return (lax.sort(key, is_stable=False) & (1 << low) - 1).astype(np.int32)


def _boxes(
    x: Float[Array, "groups points dim"], box: Int[Array, " groups"], count: int
) -> Float[Array, "count 2 dim"]:
    """The largest of x, and of -x, over the groups in each box."""
    lowest = np.array(-np.inf, x.dtype)
    corners = lax.reduce((x, -x), (lowest, lowest), partial(jax.tree.map, lax.max), [1])
    return jax.ops.segment_max(jnp.stack(corners, 1), box, count, indices_are_sorted=True)


def arrange(
    geometry: Geometry, source: Source, tiles: Tiles
) -> tuple[Sorted, Sorted, list[Float[Array, "tiles points traits"]]]:
    """Both sides sorted by distance from the box around the other, and their traits.

    Each trait is scaled to its range in the block, so that its unit does not matter. On a line no
    column is unusual, so only the rows have traits, unless there are labels.
    """
    sides, first = source.sides(tiles), tiles.runs.first
    (rows, cols), count = sides, len(first)

    def joined(for_rows: Array, for_cols: Array) -> Array:
        pairs = zip((for_rows, for_cols), sides, strict=True)
        return concatenate([jnp.broadcast_to(x, side.point.shape).ravel() for x, side in pairs])

    # Rows and columns go through one sort. Each is a `half`, and `half ^ count` is its other one.
    point = joined(rows.point, cols.point + geometry.rows)
    half = joined(first[:, None], first[:, None] + count)
    x, alike = pick(geometry.traits, point), math.gcd(rows.point.shape[1], cols.point.shape[1])
    boxes = _boxes(x.reshape(-1, alike, x.shape[1]), half[::alike], 2 * count)
    other = pick(boxes, half[::alike] ^ count).repeat(alike, 0)
    gap = jnp.maximum(x - other[:, 0], -x - other[:, 1])[:, : geometry.dim].max(1)

    even = source.rows.even and source.cols.even
    group = half if even else 2 * half + ~joined(rows.present, cols.present)  # padding goes last
    order = _argsort(group, (2 if even else 4) * count, gap)
    point = pick(point, order)
    place = jnp.zeros_like(order).at[order].set(positions(order), unique_indices=True, **IN_BOUNDS)
    counts = source.counts(tiles)

    def side(number: int, start: int, origin: int) -> Sorted:
        shape, size = sides[number].point.shape, source.point_shape[number]
        end = start + math.prod(shape)
        own, came, went = (x[start:end].reshape(shape) for x in (point, order, place))
        exists = positions(own) < (first * shape[1] + counts[number])[:, None]
        present = jnp.ones(shape, bool) if even else exists
        moves = rows_of_points(came - start, size), rows_of_points(went - start, size)
        return Sorted(Side(own - origin, present), counts[number] * size, *moves)

    by_row, by_col = side(0, 0, 0), side(1, rows.point.size, geometry.rows)
    wanted = (by_row.side.point, first), (by_col.side.point + geometry.rows, first + count)
    traits = [
        pick(geometry.traits, points) / nonzero(pick(boxes, box).sum(1, keepdims=True))
        for points, box in wanted[: geometry.dim if geometry.weights is None else 2]
    ]
    if geometry.weights is not None:
        traits = [x * weights for x, weights in zip(traits, geometry.weights, strict=True)]
    return by_row, by_col, traits
