"""The identity, triangles of a matrix, and block diagonal matrices. All are exact."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import as_count, as_dtype
from .._call.driver import operation
from .._hodlr.matrix import HODLR, layout, square_layout
from .._matrix import arithmetic
from .._matrix.blocks import Blocks
from .._matrix.caps import with_feasible_caps
from .._matrix.entries import superdiagonal
from .._partition import (
    Axis,
    Partition,
    parse_partition,
    require_memory_for_leaves,
    require_square_leaves,
)
from .sparse import banded


def eye(
    n: int,
    *,
    leaf_size: int | None = None,
    partition: Partition = None,
    dtype: DTypeLike | None = None,
) -> HODLR:
    """The n x n identity, whose caps are zero. To add it to a matrix, `add_diagonal` is simpler.

    Args:
        n: The size.
        leaf_size: As for `from_dense`.
        partition: As for `from_dense`, with square leaves.
        dtype: By default JAX's default float.

    Examples:
        >>> import jhodlr
        >>> jhodlr.eye(10, leaf_size=5).partition
        ((5, 5), (5, 5))
    """
    rows, cols = parse_partition((as_count(n, "n", 1),) * 2, leaf_size, partition)
    require_square_leaves(rows, cols, "eye")
    require_memory_for_leaves(rows, cols, dtype)
    return _eye.or_nan(axis=rows, dtype=as_dtype(dtype))


@operation()
def _eye(*, axis: Axis, dtype: np.dtype) -> tuple[Blocks, Loss]:
    return arithmetic.identity(axis, dtype), NO_LOSS


def block_diag(A: HODLR, B: HODLR) -> HODLR:
    """The matrix whose halves are A and B. It is one depth deeper, and its first cap is zero.

    Args:
        A: A matrix.
        B: A matrix of the same depth, and of any shape.

    Examples:
        >>> import jhodlr
        >>> A = jhodlr.eye(2)
        >>> print(jhodlr.block_diag(A, 5 * A).diagonal())
        [1. 1. 5. 5.]
    """
    if layout(A).depth != layout(B, "B").depth:
        raise ValueError(
            f"`block_diag` needs two matrices of one depth, not of depths {A.depth} and {B.depth}. "
            "Build them with a `leaf_size` or `partition` that gives both as many leaves."
        )
    first, second = layout(A), layout(B)
    rows = Axis(first.rows.sizes + second.rows.sizes)
    cols = Axis(first.cols.sizes + second.cols.sizes)
    require_memory_for_leaves(rows, cols, A.dtype)
    return _block_diag(A, B)


@operation()
def _block_diag(A: Blocks, B: Blocks) -> tuple[Blocks, Loss]:
    return arithmetic.side_by_side(A, B), NO_LOSS


def tril(A: HODLR, k: int = 0) -> HODLR:
    """The entries on and below diagonal k, as `numpy.tril`.

    Args:
        A: A matrix with square leaves.
        k: -1, 0 or 1. The last adds one to the caps.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.tril(A).to_dense(), np.tril(A.to_dense()))
        True
    """
    return _triangle(A, name="tril", k=_diagonal("tril", A, k), lower=True)


def triu(A: HODLR, k: int = 0) -> HODLR:
    """The entries on and above diagonal k, as `numpy.triu`.

    Args:
        A: A matrix with square leaves.
        k: -1, 0 or 1. The first adds one to the caps.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.triu(A, 1).to_dense(), np.triu(A.to_dense(), 1))
        True
    """
    return _triangle(A, name="triu", k=-_diagonal("triu", A, k), lower=False)


def _diagonal(name: str, A: HODLR, k: int) -> int:
    square_layout(A, name)
    if abs(k := as_count(k, "k", None)) > 1:
        raise ValueError(
            f"`{name}` takes k = -1, 0 or 1, not {k}. Add other bands by `from_banded`."
        )
    return k


@operation()
def _triangle(A: Blocks, *, k: int, lower: bool) -> tuple[Blocks, Loss]:
    A = A if lower else A.H
    T = A.restrict("lower").with_leaves(jnp.tril(A.leaves, min(k, 0)))
    if k == 1:
        bands = jnp.pad(superdiagonal(A)[None], [(0, 1), (1, 0)])
        T = with_feasible_caps(arithmetic.add(T, banded(bands, 0, 1, A.rows)))
    return T if lower else T.H, NO_LOSS
