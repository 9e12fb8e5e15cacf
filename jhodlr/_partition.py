"""How rows and columns are split into leaves, and the padding that gives leaves one size."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Inexact, Int, Shaped

from ._arguments import as_count
from ._dense.arrays import diagonal_matrix, halvings, pad_rows
from ._limits import require_leaf_count, require_memory_for_leaves, require_size

Partition: TypeAlias = Sequence[int] | tuple[Sequence[int], Sequence[int]] | None
Padded: TypeAlias = Inexact[Array, "leaves size k"]  # columns by leaf, with zeros in the padding

_LARGEST_SHIFT = 64  # of a boundary between leaves. Each row or column that passes it raises a cap


def default_leaf_size(n: int) -> int:
    """128 suits low and high ranks alike. For a large matrix, saving memory matters more."""
    return 128 if n < 150_000 else 64


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Axis:
    """The sizes of the leaves along one axis. Each is stored padded at its end to the largest."""

    sizes: tuple[int, ...]

    @classmethod
    def split(cls, size: int, depth: int) -> "Axis":
        """As `numpy.array_split` into `2**depth` leaves, which saved matrices have too."""
        small, larger = divmod(size, 1 << depth)
        return cls((small + 1,) * larger + (small,) * ((1 << depth) - larger))

    def __hash__(self) -> int:
        return self._hash  # every call of a compiled function asks for it

    def __repr__(self) -> str:
        if self.count <= 16:
            return str(self.sizes)
        return f"({', '.join(map(str, self.sizes[:8]))}, ... {self.count} leaves)"

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.sizes)

    @functools.cached_property
    def size(self) -> int:
        return sum(self.sizes)

    @functools.cached_property
    def padded_size(self) -> int:
        return max(self.sizes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def depth(self) -> int:
        return self.count.bit_length() - 1

    @property
    def even(self) -> bool:
        """Whether there is no padding."""
        return self.size == self.count * self.padded_size

    @property
    def mask(self) -> Bool[np.ndarray, "leaves size"]:
        """Which stored positions are not padding."""
        return np.arange(self.padded_size) < np.array(self.sizes)[:, None]

    @property
    def present(self) -> Bool[np.ndarray, "leaves size"] | None:
        """`mask`, or None if there is no padding."""
        return None if self.even else self.mask

    @property
    def index(self) -> Int[np.ndarray, "leaves size"]:
        """The index that each stored position holds. Padding repeats the last one before it."""
        return np.maximum(np.cumsum(self.mask) - 1, 0).reshape(self.count, self.padded_size)

    @property
    def owners(self) -> Int[np.ndarray, " size"]:
        """The leaf that holds each index."""
        return np.repeat(np.arange(self.count), self.sizes)

    @functools.cached_property
    def largest_siblings(self) -> tuple[int, ...]:
        return tuple(int(self.sibling_sizes(depth).max()) for depth in range(self.depth))

    def merged(self, depth: int) -> "Axis":
        """The leaves that are left if the splits end at this depth."""
        return Axis(tuple(np.reshape(self.sizes, (1 << depth, -1)).sum(1).tolist()))

    def per_point(self, size: int) -> "Axis":
        """The same leaves, counted in points of `size` entries."""
        return self if size == 1 else Axis(tuple(count // size for count in self.sizes))

    def sibling_sizes(self, depth: int) -> Int[np.ndarray, " siblings"]:
        """The sizes of the `2**(depth + 1)` index sets that the blocks of a depth couple."""
        return np.array(self.sizes).reshape(2 << depth, -1).sum(1)

    def clear(self, x: Shaped[Array, "leaves size ..."]) -> Array:
        """Set the padding to zero."""
        if self.even:
            return x
        # JAX 0.10 would hand a constant mask to reverse mode on the user's mesh, and not on ours.
        present = jnp.arange(self.padded_size) < np.array(self.sizes)[:, None]
        return jnp.where(jnp.expand_dims(present, range(2, x.ndim)), x, 0)

    def pad(self, x: Shaped[Array, "size ..."]) -> Shaped[Array, "leaves size ..."]:
        """Split the first axis into leaves."""
        if self.even:
            return x.reshape(self.count, self.padded_size, *x.shape[1:])
        return self.clear(x[self.index])

    def unpad(self, x: Shaped[Array, "leaves size ..."]) -> Shaped[Array, "size ..."]:
        """Undo `pad`."""
        flat = x.reshape(self.count * self.padded_size, *x.shape[2:])
        return flat if self.even else flat[np.flatnonzero(self.mask)]


def shared_axis(a: Axis, b: Axis) -> Axis | None:
    """The coarser of two partitions, if they nest, or are both the default and nearly do."""
    coarse, fine = sorted((a, b), key=lambda axis: axis.depth)
    if a == b or fine.merged(coarse.depth) == coarse:
        return coarse
    point = math.gcd(*a.sizes, *b.sizes)  # a kernel's point may have several rows
    default = (axis.per_point(point) == Axis.split(a.size // point, axis.depth) for axis in (a, b))
    shifts = np.cumsum(np.subtract(fine.merged(coarse.depth).sizes, coarse.sizes))
    return coarse if all(default) and np.abs(shifts).max() <= _LARGEST_SHIFT else None


class Partitioned(Protocol):
    """A matrix in any form, whose rows and columns are split into leaves."""

    @property
    def rows(self) -> Axis: ...
    @property
    def cols(self) -> Axis: ...
    @property
    def dtype(self) -> np.dtype: ...


def on_columns(apply: Callable[[Padded], Padded], x: Array, source: Axis, target: Axis) -> Array:
    """Run an operator on padded columns, given a plain vector or matrix."""
    y = target.unpad(apply(source.pad(x if x.ndim == 2 else x[:, None])))
    return y if x.ndim == 2 else y[:, 0]


def identity_leaves(rows: Axis, cols: Axis, dtype: DTypeLike) -> Inexact[Array, "leaves m n"]:
    """Leaves that hold the identity in their first rows."""
    return pad_rows(diagonal_matrix(jnp.asarray(cols.mask, dtype)), rows.padded_size)


def full_ranks(rows: Axis, cols: Axis) -> tuple[int, ...]:
    """At each depth, a rank that no block can exceed."""
    return tuple(map(min, rows.largest_siblings, cols.largest_siblings))


def parse_partition(
    shape: tuple[int, ...], leaf_size: int | None, partition: Any
) -> tuple[Axis, Axis]:
    """The row and column leaves that `leaf_size=` or `partition=` ask for."""
    if len(shape) != 2:
        raise ValueError(f"Expected a matrix, not shape {shape}. Batch with `jax.vmap`.")
    if 0 in shape:
        raise ValueError(f"The matrix is empty (shape {shape}): it needs a row and a column.")
    require_size(shape)
    if partition is None:
        limit = default_leaf_size(shape[1]) if leaf_size is None else leaf_size
        rows, cols = _even_leaves(shape, as_count(limit, "leaf_size", 1))
    elif leaf_size is not None:
        raise ValueError("Give `leaf_size` or `partition`, not both.")
    else:
        rows, cols = _listed_leaves(shape, partition)
    require_memory_for_leaves(rows, cols)
    return rows, cols


def _even_leaves(shape: tuple[int, ...], leaf_size: int) -> tuple[Axis, Axis]:
    depth = halvings(shape[1], leaf_size)
    require_leaf_count(1 << depth)
    return Axis.split(shape[0], depth), Axis.split(shape[1], depth)


def _listed_leaves(shape: tuple[int, ...], partition: Any) -> tuple[Axis, Axis]:
    if not hasattr(partition, "__len__"):
        raise TypeError(f"`partition` lists the leaf sizes; for {partition!r}, use `leaf_size`.")
    both = len(partition) == 2 and all(np.ndim(sizes) == 1 for sizes in partition)
    lists = partition if both else (partition, partition)
    require_leaf_count(max(map(len, lists)))
    rows, cols = (Axis(tuple(as_count(size, "partition", 0) for size in sizes)) for sizes in lists)
    if rows.count != cols.count or rows.count.bit_count() != 1:
        raise ValueError(
            f"The partition has {rows.count} row and {cols.count} column leaves: "
            "both must be the same power of two."
        )
    if (rows.size, cols.size) != tuple(shape):
        raise ValueError(
            f"The partition sums to shape {(rows.size, cols.size)}, but the matrix has shape "
            f"{tuple(shape)}. A rectangular matrix takes `(row_sizes, column_sizes)`."
        )
    return rows, cols


def partition_points(
    counts: tuple[int, int], sizes: tuple[int, ...], leaf_size: int | None, partition: Any
) -> tuple[Axis, Axis]:
    """`parse_partition` for points with `sizes` rows and columns each, which no leaf may part."""
    shape = counts[0] * sizes[0], counts[1] * sizes[1]
    if partition is not None:
        axes = parse_partition(shape, leaf_size, partition)
        if any(np.any(np.mod(axis.sizes, size)) for axis, size in zip(axes, sizes, strict=True)):
            raise ValueError(
                f"The kernel returns shape {sizes}, so `partition` must list multiples of that: "
                "it counts rows and columns, and those of one point stay in one leaf."
            )
        return axes
    require_size(shape)
    by_points = zip(points_by_leaf(counts, sizes[1], leaf_size), sizes, strict=True)
    rows, cols = (Axis(tuple(count * size for count in axis.sizes)) for axis, size in by_points)
    require_memory_for_leaves(rows, cols)
    return rows, cols


def points_by_leaf(counts: tuple[int, int], width: int, leaf_size: int | None) -> tuple[Axis, Axis]:
    """The leaves that `leaf_size` asks for, counted in points of `width` columns."""
    columns = max(default_leaf_size(counts[1] * width), width) if leaf_size is None else leaf_size
    return _even_leaves(counts, as_count(columns, "leaf_size", width) // width)


def require_square_leaves(rows: Axis, cols: Axis, name: str) -> None:
    if rows != cols:
        raise ValueError(
            f"`{name}` needs a square matrix with square leaves, but this one has shape "
            f"{(rows.size, cols.size)}, with row partition {rows} and column partition {cols}. "
            "Use one partition for both; `jhodlr.lstsq` solves rectangular systems."
        )


def no_leaf_wide(rows: Axis, cols: Axis) -> bool:
    return all(m >= n for m, n in zip(rows.sizes, cols.sizes, strict=True))
