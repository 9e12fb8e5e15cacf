"""HODLR matrices that equal sparse and banded ones exactly."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._accuracy.findings import Failure, not_finite
from .._arguments import as_array, as_count, as_dtype
from .._call.driver import operation
from .._hodlr.matrix import HODLR
from .._limits import require_memory_for_factors
from .._matrix.arithmetic import band_caps, banded
from .._matrix.blocks import Blocks
from .._partition import Axis, Partition, parse_partition, require_square_leaves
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
