"""Exact constructors: from leaves and factors, the identity, and from other HODLR matrices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from .._accuracy.findings import Failure, not_finite
from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import as_array, as_count, as_dtype, common_dtype, native
from .._call.driver import operation
from .._hodlr.matrix import HODLR, layout, square_layout
from .._jax.tracing import has_tracer
from .._limits import require_memory_for_factors, require_memory_for_leaves
from .._matrix import arithmetic
from .._matrix.arithmetic import banded
from .._matrix.blocks import Blocks
from .._matrix.entries import superdiagonal
from .._matrix.tiles import from_levels
from .._matrix.truncation import with_feasible_caps
from .._partition import Axis, Partition, parse_partition, require_square_leaves


def from_factors(
    leaves: Sequence[ArrayLike] | ArrayLike, U: Sequence[ArrayLike], V: Sequence[ArrayLike]
) -> HODLR:
    """Assemble a matrix from its blocks, exactly. The factors' columns set the caps.

    The block of siblings (a, b) at depth d is `U[d][rows of a] @ V[d][columns of b]^H`.

    Args:
        leaves: The diagonal blocks, a power of two of them, as a sequence or a stacked array.
        U: For each depth, coarsest first, an m x k array.
        V: For each depth, an n x k array.

    Examples:
        >>> import jhodlr, numpy as np
        >>> U = V = [np.ones((4, 1))]
        >>> print(jhodlr.from_factors([5 * np.eye(2), 6 * np.eye(2)], U, V)[0])
        [5. 0. 1. 1.]
    """
    stack, rows, cols = _stack(leaves)
    if not len(U) == len(V) == rows.depth:
        raise ValueError(
            f"{rows.count} leaves make depth {rows.depth}, so U and V need that many arrays each, "
            f"not {len(U)} and {len(V)}."
        )
    left = [as_array(x, "U", stack.dtype) for x in U]
    right = [as_array(x, "V", stack.dtype) for x in V]
    for depth, (u, v) in enumerate(zip(left, right, strict=True)):
        if u.ndim != 2 or (u.shape, v.shape) != ((rows.size, u.shape[1]), (cols.size, u.shape[1])):
            raise ValueError(
                f"U[{depth}] and V[{depth}] have shapes {u.shape} and {v.shape}, but leaves that "
                f"make shape {(rows.size, cols.size)} need ({rows.size}, k) and ({cols.size}, k)."
            )
    remedy = "Each leaf's rows are padded to those of the largest, so make the leaves alike."
    require_memory_for_factors(rows, cols, [u.shape[1] for u in left], stack.dtype, remedy)
    return assemble(stack, left, right, name="from_factors", rows=rows, cols=cols)


@operation()
def assemble(
    leaves: Array, U: list[Array], V: list[Array], *, rows: Axis, cols: Axis
) -> tuple[Blocks, Failure]:
    """`from_factors`, given leaves that are stacked and padded, and factors that fit them."""
    dtype = common_dtype(leaves, *U, *V)
    leaves, U, V = jax.tree.map(lambda x: x.astype(dtype), (leaves, U, V))
    A = from_levels(leaves, list(map(rows.pad, U)), list(map(cols.pad, V)), rows, cols)
    return A, not_finite(U, V)


def _stack(leaves: Any) -> tuple[Array, Axis, Axis]:
    """The leaves padded to one size, and their partition."""
    leaves, stacked = native(leaves), getattr(leaves, "ndim", None) == 3
    shapes = [leaves.shape[1:]] * len(leaves) if stacked else [np.shape(x) for x in leaves]
    if not shapes or any(len(shape) != 2 for shape in shapes):
        raise ValueError(
            "`leaves` must be a sequence of matrices or an array of shape (leaves, m, n), "
            f"but its entries have shapes {sorted(set(shapes))}."
        )
    sizes = tuple(zip(*shapes, strict=True))
    rows, cols = parse_partition(tuple(map(sum, sizes)), None, sizes)
    if not stacked:
        xp = jnp if has_tracer(leaves) else np  # NumPy does not compile one pad for each shape
        gaps = [((0, rows.padded_size - m), (0, cols.padded_size - n)) for m, n in shapes]
        leaves = xp.stack([xp.pad(xp.asarray(x), gap) for x, gap in zip(leaves, gaps, strict=True)])
    return as_array(leaves, "leaves"), rows, cols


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
