"""HODLR matrices that equal sparse, banded and reordered banded ones exactly."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._accuracy.findings import Failure, Findings, not_finite
from .._accuracy.loss import Loss, Scale
from .._arguments import as_array, as_count, as_dtype
from .._call.driver import Call, operation
from .._hodlr.matrix import HODLR, layout
from .._jax.tracing import compiled, is_traced
from .._limits import require_memory_for_factors
from .._matrix.arithmetic import band_caps, banded
from .._matrix.blocks import Blocks, Columns
from .._partition import Axis, Partition, parse_partition, require_square_leaves
from .._ranks import MaxRank, Options, affordable_cap, parse_options, require_caps, rung
from .exact import assemble


def from_sparse(S: Any, *, leaf_size: int | None = None, partition: Partition = None) -> HODLR:
    """A SciPy sparse matrix or array, exactly, without making it dense. It needs concrete values.

    A block's rank is the number of its rows, or of its columns if fewer, that hold a nonzero. So
    order the unknowns for a small bandwidth first; `truncate` then finds any lower rank.

    Args:
        S: The matrix, in any of SciPy's formats. Duplicate entries are summed, or in a boolean
            matrix count once.
        leaf_size: As for `from_dense`.
        partition: As for `from_dense`.

    Examples:
        >>> import jhodlr, scipy.sparse
        >>> S = scipy.sparse.eye_array(1000, k=3)
        >>> jhodlr.from_sparse(S, leaf_size=250).max_rank
        (3, 3)
    """
    if not hasattr(S, "tocoo"):
        raise TypeError(
            f"`from_sparse` needs a SciPy sparse matrix, not {type(S).__name__}. "
            "For an array, use `from_dense`."
        )
    rows, cols = parse_partition(S.shape, leaf_size, partition)
    entries = S.tocoo().astype(as_dtype(S.dtype), copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    if S.dtype == bool:
        entries.data[:] = 1
    i, j, values = entries.row, entries.col, entries.data
    (row_leaf, row_place), (col_leaf, col_place) = (np.nonzero(axis.mask) for axis in (rows, cols))
    apart = row_leaf[i] ^ col_leaf[j]

    depths = []
    for beneath in reversed(range(rows.depth)):
        here = apart >> beneath == 1
        depths.append(_Entries.of(i[here], j[here], values[here], row_leaf[i[here]] >> beneath))
    remedy = "Order the unknowns for a small bandwidth, as `reverse_cuthill_mckee` in SciPy does."
    require_memory_for_factors(rows, cols, [x.rank for x in depths], values.dtype, remedy)

    leaves = np.zeros((rows.count, rows.padded_size, cols.padded_size), values.dtype)
    near = apart == 0
    leaves[row_leaf[i[near]], row_place[i[near]], col_place[j[near]]] = values[near]
    factors = [x.factors(S.shape) for x in depths]
    U, V = [u for u, _ in factors], [v for _, v in factors]
    return assemble(jnp.asarray(leaves), U, V, name="from_sparse", rows=rows, cols=cols)


class _Entries(NamedTuple):
    """One depth's nonzeros. In each block, unit vectors pick its nonzero rows or its columns."""

    i: np.ndarray
    j: np.ndarray
    values: np.ndarray
    by_rows: np.ndarray
    slot: np.ndarray  # the column of the factors that holds each

    @classmethod
    def of(cls, i: np.ndarray, j: np.ndarray, values: np.ndarray, block: np.ndarray) -> "_Entries":
        (row_slot, row_count), (col_slot, col_count) = _slots(i, block), _slots(j, block)
        by_rows = row_count <= col_count
        return cls(i, j, values, by_rows, np.where(by_rows, row_slot, col_slot))

    @property
    def rank(self) -> int:
        return int(self.slot.max(initial=-1)) + 1

    def factors(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        U, V = (np.zeros((size, self.rank), self.values.dtype) for size in shape)
        U[self.i, self.slot] = np.where(self.by_rows, 1, self.values)
        V[self.j, self.slot] = np.where(self.by_rows, self.values.conj(), 1)
        return jnp.asarray(U), jnp.asarray(V)


def _slots(index: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the rank of its index among those of its block, and how many those are."""
    pairs, number = np.unique(np.stack([block, index], 1), axis=0, return_inverse=True)
    first, end = (np.searchsorted(pairs[:, 0], block, side) for side in ("left", "right"))
    return number.ravel() - first, end - first


def from_banded(
    l_and_u: tuple[int, int],
    ab: ArrayLike,
    *,
    leaf_size: int | None = None,
    partition: Partition = None,
) -> HODLR:
    """A square banded matrix, exactly, from the storage of `scipy.linalg.solve_banded`.

    Args:
        l_and_u: `(lower, upper)`, the numbers of diagonals below and above the main one.
        ab: An array of shape (lower + upper + 1, n) with `ab[upper + i - j, j] = A[i, j]`. Its
            corners outside the matrix are not read.
        leaf_size: As for `from_dense`.
        partition: As for `from_dense`, with square leaves.

    Examples:
        >>> import jhodlr
        >>> A = jhodlr.from_banded((0, 1), [[0.0, 5, 6, 7], [1, 2, 3, 4]], leaf_size=2)
        >>> print(A[1])
        [0. 2. 6. 0.]
    """
    if not hasattr(l_and_u, "__len__") or len(l_and_u) != 2:
        raise TypeError(f"`from_banded` needs the pair (lower, upper) first, not {l_and_u!r}.")
    lower, upper = (as_count(count, "(lower, upper)", 0) for count in l_and_u)
    ab = as_array(ab, "ab")
    if ab.ndim != 2 or len(ab) != lower + upper + 1:
        raise ValueError(
            f"`ab` has shape {ab.shape}, but {lower} lower and {upper} upper diagonals need "
            f"shape ({lower + upper + 1}, n)."
        )
    rows, cols = parse_partition((ab.shape[1],) * 2, leaf_size, partition)
    require_square_leaves(rows, cols, "from_banded")
    remedy = "The ranks are the bandwidth, so use `from_sparse` if most of the band is zero."
    require_memory_for_factors(rows, cols, band_caps(lower, upper, rows), ab.dtype, remedy)
    return _from_banded((ab,), lower=lower, upper=upper, axis=rows)


@operation()
def _from_banded(ab: tuple[Array], *, lower: int, upper: int, axis: Axis) -> tuple[Blocks, Failure]:
    """`ab` comes in a tuple, since a bare array would have to be finite in its corners too."""
    A = banded(*ab, lower, upper, axis)
    return A, not_finite(A)


def reordered_bands(
    name: str,
    bands: Float[Array, "n bands"],
    order: Int[Array, " n"],
    like: HODLR,
    *,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
) -> HODLR:
    """`M[order][:, order]`, partitioned `like` another matrix, for a symmetric banded M.

    `bands[i, k]` is `M[i, i + k + 1]`, and the diagonal is zero. A block takes a column for each
    row that holds a nonzero, so the caps are those asked for and one more for each band.
    """
    axis, traced = layout(like).rows, is_traced(like, bands)
    options = parse_options(tol, max_rank, strict, axis, axis, like.dtype, traced, truncates=True)
    require_caps(options, name)
    if options.caps is None:
        needed = np.asarray(_rows_needed(bands, order, axis=axis)).tolist()
        caps = [min(rung(rows), affordable_cap(axis.count) + bands.shape[1]) for rows in needed]
    else:
        caps = [cap + bands.shape[1] for cap in options.caps]
    feasible = tuple(map(min, caps, layout(like).full_ranks))
    options = dataclasses.replace(options, caps=feasible, adaptive=False)
    return Call(_reordered_bands, name, ((bands, order),), options).finish(axis=axis)


class _Scattered:
    """The entries beneath the diagonal in the new order, and where the storage has each."""

    def __init__(self, bands: Array, order: Array, axis: Axis) -> None:
        n, count = bands.shape
        first = jnp.arange(n)[:, None]
        second, moved_to = first + 1 + np.arange(count), jnp.argsort(order)
        ends = moved_to[first], moved_to[jnp.minimum(second, n - 1)]
        i, j = jnp.maximum(*ends), jnp.minimum(*ends)
        self.values = jnp.where(second < n, bands, 0)

        leaf, place = (jnp.asarray(x, np.int32) for x in np.nonzero(axis.mask))
        self.row, self.col = (leaf[i], place[i]), (leaf[j], place[j])
        height = 32 - lax.clz(leaf[i] ^ leaf[j])
        self.depth = axis.depth - height  # which within a leaf is that of the matrix
        self.in_block = (height > 0) & (self.values != 0)

        used = jnp.zeros((n + 1, axis.depth + 1), np.int32)
        before = used.at[i + 1, self.depth].max(self.in_block.astype(np.int32)).cumsum(0)
        start = jnp.asarray(np.cumsum((0, *axis.sizes)))[leaf[i] >> height << height]
        self.slot = before[i, self.depth] - before[start, self.depth]


@compiled
def _rows_needed(bands: Array, order: Array, *, axis: Axis) -> Int[Array, " depth"]:
    entries = _Scattered(bands, order, axis)
    rows = (entries.slot + 1) * entries.in_block
    return jnp.zeros(axis.depth + 1, rows.dtype).at[entries.depth].max(rows)[:-1]


@operation()
def _reordered_bands(given: Any, *, axis: Axis, options: Options) -> tuple[Blocks, Findings]:
    """The bands and the order come in a tuple, or the bands' corner would have to be finite."""
    entries, columns = _Scattered(given[0], given[1], axis), Columns(options.caps or ())
    (leaf, row), (other, col), values = entries.row, entries.col, entries.values
    lower = jnp.zeros((axis.count, axis.padded_size, axis.padded_size), values.dtype)
    lower = lower.at[leaf, row, col].add(jnp.where(leaf == other, values, 0))

    fits = entries.in_block & (entries.slot < jnp.asarray((*columns.caps, 0))[entries.depth])
    starts = jnp.asarray(np.cumsum((0, *columns.caps)))
    column = jnp.where(fits, starts[entries.depth] + entries.slot, columns.count)
    factor = jnp.zeros((axis.count, columns.count, axis.padded_size), values.dtype)
    factor = factor.at[leaf, column, row].set(1, mode="drop")
    factor = factor.at[other, column, col].add(values, mode="drop")
    A = Blocks.block_diagonal(lower + lower.mT, axis, axis)

    sizes = jnp.abs(lax.stop_gradient(values))
    lost = jnp.max(sizes, where=entries.in_block & ~fits, initial=0)
    loss = Loss(lost, lost > 0, Scale.plain(sizes.max(initial=0)))
    return A.with_factors(factor, caps=columns.caps), [not_finite(values), loss]
