"""What users read from a matrix: entries by NumPy's rules of indexing, and other plain arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._arguments import native
from .._dense.arrays import diagonal
from .._jax.arrays import pick
from .._jax.devices import with_automatic_axes
from .._jax.loops import scan
from .._jax.nans import nan_if
from .._jax.tracing import compiled, has_tracer
from .._partition import Axis
from .blocks import Blocks
from .leaves import dense_of
from .tiles import to_levels


def look_up(A: Blocks, key: Any) -> Inexact[Array, "..."]:
    """`A[key]`."""
    keys = _one_for_each_axis(key)
    i, j = (_indices(*given) for given in zip(keys, A.shape, ("rows", "columns"), strict=True))
    if any(isinstance(key, slice) for key in keys):  # which has an axis to itself
        i = i.reshape(i.shape + (1,) * j.ndim)
    try:
        np.broadcast_shapes(i.shape, j.shape)
    except ValueError:
        raise IndexError(
            f"Indices of shapes {i.shape} and {j.shape} cannot be broadcast together. For all "
            "their combinations, use `A[numpy.ix_(i, j)]`."
        ) from None
    return entries(A, i, j)


@compiled
def entries(A: Blocks, i: Int[Array, "..."], j: Int[Array, "..."]) -> Inexact[Array, "..."]:
    """At indices that broadcast, and NaN for one that is out of range.

    Each index reads its row of a factor once, so all combinations of two lists take one product.
    """
    return with_automatic_axes(_entries, A, i, j)


def _entries(A: Blocks, i: Int[Array, "..."], j: Int[Array, "..."]) -> Inexact[Array, "..."]:
    (row_leaf, row, good_row), (col_leaf, col, good_col) = _locate(i, A.rows), _locate(j, A.cols)
    apart = row_leaf ^ col_leaf
    stored = (A.structure == "full") | ((row_leaf < col_leaf) == (A.structure == "upper"))
    slots = np.arange(max(A.caps, default=0))

    def add_depth(total: Array, depth: tuple[Array, Array, Array]) -> tuple[Array, None]:
        span, start, cap = depth
        columns = jnp.minimum(start + slots, A.columns.count - 1)
        u = pick(A.Uh, (row_leaf[..., None], columns, row[..., None]))
        v = pick(A.Vh, (col_leaf[..., None], columns, col[..., None]))
        products = jnp.vecdot(jnp.where(slots < cap, u, 0), v)
        return total + jnp.where(stored & (apart // span == 1), products, 0), None

    # A product with zero keeps the NaN of a failed matrix, also in blocks that are not stored.
    own = pick(A.leaves, (row_leaf, row, jnp.where(apart == 0, col, 0)))
    total = jnp.where(apart == 0, own, 0 * own)
    if A.factors and total.size:
        depths = A.rows.count >> np.arange(1, A.depth + 1), A.columns.starts, np.array(A.caps)
        total, _ = scan(add_depth, total, depths, reads=A)
    return nan_if(~(good_row & good_col), total)


def superdiagonal(A: Blocks) -> Inexact[Array, " n-1"]:
    """The entries `A[i, i + 1]` of a square matrix."""
    index = jnp.arange(A.shape[0] - 1)
    return entries(A, index, index + 1)


def _locate(index: Array, axis: Axis) -> tuple[Array, Array, Array]:
    """The leaf, the place in it, and whether the index is in range."""
    signed, index = index.dtype.kind == "i", index.astype(int)
    index = jnp.where(signed & (index < 0), index + axis.size, index)
    inside, starts = jnp.clip(index, 0, axis.size - 1), np.cumsum((0, *axis.sizes[:-1]))
    leaf = inside // axis.sizes[0] if axis.even else jnp.searchsorted(starts, inside, "right") - 1
    return leaf, inside - pick(jnp.asarray(starts), leaf), inside == index


def _one_for_each_axis(key: Any) -> list[Any]:
    keys = list(key) if isinstance(key, tuple) else [key]
    at = next((place for place, key in enumerate(keys) if key is Ellipsis), len(keys))
    keys[at : at + 1] = [slice(None)] * (2 - len(keys) + (at < len(keys)))
    if len(keys) != 2:
        raise IndexError(f"Too many indices: a matrix takes two, not {len(keys)}.")
    return keys


def _indices(key: Any, size: int, what: str) -> Any:
    """An array of integers, checked if it is concrete."""
    if isinstance(key, slice):
        if has_tracer([key.start, key.stop, key.step]):
            raise IndexError("A slice sets the shape, so it cannot be traced: use `i + arange(k)`.")
        return np.arange(*key.indices(size))
    traced = has_tracer(key)
    index = jnp.asarray(key) if traced else np.asarray(native(key))
    if index.dtype == bool and not traced and index.shape == (size,):
        return np.flatnonzero(index)
    whole = index.dtype.kind in "iu" or isinstance(key, int) or not index.size
    if not whole or index.dtype == bool:
        raise IndexError(
            f"{what.capitalize()} are chosen by integers, slices, arrays of integers or a concrete "
            f"mask of shape ({size},), not by {key!r}."
        )
    if traced:
        return index
    wrong = index[(index < -size) | (index >= size)]
    if wrong.size:
        raise IndexError(f"Index {wrong[0]} is out of range for a matrix with {size} {what}.")
    return index.astype(int)


@compiled
def ranks(A: Blocks) -> Array:
    return A.columns_in_use().max(0) if A.factors else jnp.zeros(A.depth, int)


@compiled
def main_diagonal(A: Blocks) -> Array:
    return A.rows.unpad(diagonal(A.leaves))


@compiled
def trace(A: Blocks) -> Array:
    index = jnp.arange(min(A.shape))
    return jnp.sum(main_diagonal(A) if A.rows == A.cols else entries(A, index, index))


@compiled
def to_dense(A: Blocks) -> Array:
    # After a failure every entry is NaN, also in blocks that are not stored.
    return nan_if(jnp.isnan(A.leaves).any(), dense_of(A))


@compiled
def factors(A: Blocks) -> tuple[list[Array], list[Array]]:
    U, V = to_levels(A)
    return list(map(A.rows.unpad, U)), list(map(A.cols.unpad, V))


@compiled
def apply(A: Blocks, x: Array, *, from_left: bool = False) -> Array:
    return (A.T @ x.T).T if from_left else A @ x
