"""A HODLR matrix from its leaves and low-rank factors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._accuracy.findings import Failure, not_finite
from .._arguments import as_array, common_dtype, native
from .._call.driver import operation
from .._hodlr.matrix import HODLR
from .._jax.tracing import has_tracer
from .._matrix.blocks import Blocks
from .._matrix.levels import from_levels
from .._partition import Axis, parse_partition, require_memory_for_factors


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
