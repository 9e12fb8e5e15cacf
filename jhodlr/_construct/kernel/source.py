"""A matrix that is known entry by entry, as a kernel on two sets of points."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from ..._arguments import roundoff
from ..._dense.arrays import adj, diagonal
from ..._jax.arrays import pick
from ..._jax.devices import Parts
from ..._jax.programs.callables import Traced
from ..._jax.tracing import compiled
from ..._matrix.blocks import leaf_numbers
from ..._matrix.tiles import Tiles, regroup
from ..._partition import Axis
from .points import count
from .traces import is_symmetric

CHEAP_TO_READ = 4096  # all entries, between so many points on each side
_GLIMPSE = 12  # entries of a row
_ENTRY_ROUNDOFFS = 8  # by which an entry may differ from its mirror image, however large it is

# For each tile, the entries at these row and column positions (None: its own, whose padding
# is zero). A position is `tile * size + place`, counted over all tiles.
Entries = Callable[[Int[Array, "tiles a"] | None, Int[Array, "tiles b"] | None], Array]


def at(x: Array, position: Int[Array, "..."]) -> Array:
    return pick(lax.collapse(x, 0, 2), position)


def positions(x: Array) -> Int[Array, "tiles size"]:
    return lax.iota(np.int32, x.size).reshape(x.shape)


def rows_of_points(position: Int[Array, "tiles a"], size: int) -> Int[Array, "tiles a*size"]:
    """From the positions of points to those of their `size` rows each."""
    return lax.collapse(position[..., None] * size + np.arange(size, dtype=np.int32), 1)


class Side(NamedTuple):
    """The points of the rows, or of the columns, of a stack of tiles.

    Padding repeats true points, so that it cannot make the kernel any less finite than it is.
    """

    point: Int[Array, "tiles points"]
    present: Bool[Array, "tiles points"]

    @classmethod
    def of(cls, axis: Axis, size: int) -> "Side":
        """The leaves of an axis on which each point has `size` entries."""
        points = axis.per_point(size)
        return cls(jnp.asarray(points.index, np.int32), jnp.asarray(points.mask))

    def of_leaves(self, leaves: Int[Array, " stored"], tiles: int) -> "Side":
        return Side(*(regroup(pick(x, leaves), tiles) for x in self))


def asymmetry(entries: Array, mirrored: Array, dtype: np.dtype) -> Array:
    """By how much they differ beyond the roundoff of `dtype`, entry by entry."""
    slack = _ENTRY_ROUNDOFFS * roundoff(dtype) * jnp.abs(entries)
    return jnp.maximum(jnp.abs(entries - mirrored) - slack, 0)


class Source(eqx.Module):
    """The matrix whose p x q blocks are `kernel(x[i], y[j])`, or its block on the `held` leaves.

    `diag` is to be added to it. Only `lines` includes that.
    """

    kernel: Traced
    x: Any
    y: Any
    rows: Axis = eqx.field(static=True)
    cols: Axis = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    hermitian: bool = eqx.field(static=True)
    diag: Inexact[Array, "..."] | None
    held: Int[Array, " leaves"] | None = None

    def own(self, parts: Parts) -> "Source":
        """This device's diagonal block, inside `shard_map`."""
        count = self.rows.count // parts.count
        held = lax.axis_index(parts.axis) * count + leaf_numbers(count)
        return dataclasses.replace(self, held=held)

    @property
    def points(self) -> tuple[int, int]:
        return count(self.x), count(self.y)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.kernel.result.shape

    @property
    def checks_symmetry(self) -> bool:
        """Whether `hermitian=True` was promised, and the trace does not prove it."""
        return self.hermitian and not is_symmetric(self.kernel)

    def sides(self, tiles: Tiles | None = None) -> tuple[Side, Side]:
        """Those of the leaves, or of one depth's blocks."""
        rows, cols = map(Side.of, (self.rows, self.cols), self.point_shape)
        if self.held is not None:
            rows, cols = (side.of_leaves(self.held, len(self.held)) for side in (rows, cols))
        if tiles is None:
            return rows, cols
        count = len(tiles.runs.first)
        return rows.of_leaves(tiles.rows, count), cols.of_leaves(tiles.rows ^ tiles.span, count)

    def counts(self, tiles: Tiles) -> tuple[Int[Array, " tiles"], Int[Array, " tiles"]]:
        """How many points each block has in its rows and columns. An empty one has neither."""
        leaf = tiles.rows[:: len(tiles.rows) // len(tiles.runs.first)] & -tiles.span
        leaf = leaf if self.held is None else leaf + self.held[0]
        axes = self.rows.per_point(self.point_shape[0]), self.cols.per_point(self.point_shape[1])
        if self.rows.even and self.cols.even:
            m, n = (jnp.full_like(leaf, tiles.span * axis.padded_size) for axis in axes)
            return m, n
        starts = (jnp.asarray(np.cumsum((0, *axis.sizes)), np.int32) for axis in axes)
        pairs = zip(starts, (leaf, leaf ^ tiles.span), strict=True)
        m, n = (pick(x, first + tiles.span) - pick(x, first) for x, first in pairs)
        return m * (n > 0), n * (m > 0)

    def leaves(self) -> Inexact[Array, "leaves m n"]:
        return self.entries(*self.sides())(None, None)

    @compiled
    def lines(self, index: Int[Array, " k"], *, adjoint: bool) -> Inexact[Array, "k n"]:
        """These rows of the matrix, or of its adjoint."""
        counts = self.points
        entries = self.entries(*(Side(jnp.arange(n)[None], jnp.ones((1, n), bool)) for n in counts))
        lines = entries(None, index[None])[0].T if adjoint else entries(index[None], None)[0]
        if self.diag is not None:
            lines += jnp.where(index[:, None] == jnp.arange(lines.shape[1]), self.diag, 0)
        return jnp.conj(lines) if adjoint else lines

    def glimpse(self) -> Inexact[Array, "m k p q"]:
        """A few entries of every row, densest at the diagonal, scaled to about the norm of all."""
        m, n = self.points
        edges = np.unique(np.geomspace(1, n // 2 + 2, _GLIMPSE + 1).astype(np.int32)) - 1
        i = lax.iota(np.int32, m)[:, None]
        j = ((i * (n / m)).astype(np.int32) + edges[:-1] * (1 - 2 * (i & 1))) % n
        entries = jax.vmap(jax.vmap(self.kernel, (None, 0)))(self.x, _take(self.y, j, pick))
        weights = np.sqrt(2 * np.diff(edges)).astype(self.dtype)
        return entries.astype(self.dtype) * weights[:, None, None]

    def in_both_modes(self) -> "Source | None":
        kernel = self.kernel.in_both_modes()
        return None if kernel is None else dataclasses.replace(self, kernel=kernel)

    def variances(self) -> Inexact[Array, "points p"]:
        """The diagonal, for square leaves."""
        return diagonal(jax.vmap(self.kernel)(self.x, self.y)).astype(self.dtype)

    def entries(self, rows: Side, cols: Side) -> Entries:
        return self._entries(self.kernel, (self.x, self.y), (rows, cols), self.point_shape)

    def transposed(self, rows: Side, cols: Side) -> Entries:
        """The entries of the transpose, without transposing a large array."""
        kernel, shape = lambda t, s: self.kernel(s, t).T, self.point_shape[::-1]
        return self._entries(kernel, (self.y, self.x), (cols, rows), shape)

    def asymmetries(self, rows: Side, cols: Side) -> Entries:
        """The `asymmetry` of each entry, for one set of points. It is its own transpose."""

        def kernel(s: Any, t: Any) -> Array:
            return asymmetry(self.kernel(s, t), adj(self.kernel(t, s)), self.kernel.result.dtype)

        entries = self._entries(kernel, (self.x, self.x), (rows, cols), self.point_shape)
        return lambda i, j: entries(i, j).real

    def _entries(
        self, kernel: Callable, points: tuple, sides: tuple[Side, Side], shape: tuple[int, ...]
    ) -> Entries:
        (rows, cols), (p, q) = sides, shape
        x, y = _take(points[0], rows.point, pick), _take(points[1], cols.point, pick)
        kernel = jax.vmap(jax.vmap(jax.vmap(kernel, (None, 0), 1), (0, None)))

        def entries(i: Array | None, j: Array | None) -> Inexact[Array, "tiles a b"]:
            s = x if i is None else _take(x, i // p if p > 1 else i, at)
            t = y if j is None else _take(y, j // q if q > 1 else j, at)
            values = kernel(s, t).astype(self.dtype)  # by tile, point, row, point and column
            if i is None:
                values = jnp.where(rows.present[:, :, None, None, None], values, 0)
            elif p > 1:
                values = jnp.take_along_axis(values, (i % p)[:, :, None, None, None], 2)
            if j is None:
                values = jnp.where(cols.present[:, None, None, :, None], values, 0)
            elif q > 1:
                values = jnp.take_along_axis(values, (j % q)[:, None, None, :, None], 4)
            return lax.collapse(lax.collapse(values, 3), 1, 3)

        return entries


def _take(points: Any, index: Array, take: Callable[[Array, Array], Array]) -> Any:
    return jax.tree.map(lambda x: take(x, index), points)
