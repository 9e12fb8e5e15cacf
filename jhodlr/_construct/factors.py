"""A HODLR matrix from its leaves and low-rank factors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._arguments import as_array
from .._failure import Report
from .._matrix.blocks import Blocks, by_sibling
from .._matrix.hodlr import HODLR, finish, settle
from .._matrix.partition import Axis, parse_partition
from .._tracing import kernel


def from_factors(
    leaves: Sequence[ArrayLike] | ArrayLike, U: Sequence[ArrayLike], V: Sequence[ArrayLike]
) -> HODLR:
    """Assemble a matrix from its blocks, exactly. The caps are the widths of the factors.

    The block of siblings (a, b) at depth d is `U[d][rows of a] @ V[d][columns of b]^H`.

    Args:
        leaves: The diagonal blocks, a power of two of them, as a sequence or a stacked array.
        U: For each depth, coarsest first, an m x k array.
        V: For each depth, an n x k array.
    """
    stack, rows, cols = _stack(leaves)
    if not len(U) == len(V) == rows.depth:
        raise ValueError(
            f"{rows.count} leaves make depth {rows.depth}, so U and V need that many arrays each, "
            f"not {len(U)} and {len(V)}."
        )
    left, right = (
        [as_array(x, "U", stack.dtype) for x in U],
        [as_array(x, "V", stack.dtype) for x in V],
    )
    for depth, (u, v) in enumerate(zip(left, right, strict=True)):
        if u.ndim != 2 or (u.shape, v.shape) != ((rows.size, u.shape[1]), (cols.size, u.shape[1])):
            raise ValueError(
                f"U[{depth}] and V[{depth}] have shapes {u.shape} and {v.shape}, but leaves that "
                f"make shape {(rows.size, cols.size)} need ({rows.size}, k) and ({cols.size}, k)."
            )
    return settle("from_factors", assemble(stack, left, right, rows, cols))


@kernel()
def assemble(leaves: Array, U: list[Array], V: list[Array], rows: Axis, cols: Axis) -> HODLR:
    """`from_factors` without its checks, given leaves that are stacked and padded."""
    left = tuple(by_sibling(rows.pad(x), depth) for depth, x in enumerate(U))
    right = tuple(by_sibling(cols.pad(x), depth) for depth, x in enumerate(V))
    blocks = Blocks(leaves, left, right, rows, cols).astype(jnp.result_type(leaves, *U, *V))
    return finish(blocks, Report.on(blocks.dtype, blocks))


def _stack(leaves: Any) -> tuple[Array, Axis, Axis]:
    """The leaves padded to one size, and their partition."""
    stacked = getattr(leaves, "ndim", None) == 3
    shapes = [leaves.shape[1:]] * len(leaves) if stacked else [np.shape(x) for x in leaves]
    if not shapes or any(len(shape) != 2 for shape in shapes):
        raise ValueError(
            "`leaves` must be a sequence of matrices or an array of shape (leaves, m, n), "
            f"but its entries have shapes {sorted(set(shapes))}."
        )
    sizes = tuple(zip(*shapes, strict=True))
    rows, cols = parse_partition(tuple(map(sum, sizes)), None, sizes)
    if not stacked:
        traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(leaves))
        xp = jnp if traced else np  # NumPy does not compile one pad for each shape
        gaps = [((0, rows.width - m), (0, cols.width - n)) for m, n in shapes]
        leaves = xp.stack([xp.pad(xp.asarray(x), gap) for x, gap in zip(leaves, gaps, strict=True)])
    return as_array(leaves, "leaves"), rows, cols
