"""The test matrices of Kressner and Šušnjara."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from ._accuracy.loss import NO_LOSS, Loss
from ._arguments import as_count, as_dtype, as_key, as_shape
from ._call.driver import operation
from ._construct.kernel.public import from_kernel
from ._dense.arrays import adj
from ._hodlr.matrix import HODLR
from ._jax.tracing import compiled
from ._limits import require_memory_for_factors, require_memory_for_leaves
from ._matrix.blocks import Blocks
from ._partition import Axis, parse_partition
from ._ranks import MaxRank, default_tol

__all__ = ["cauchy", "random"]

_X_INTERVAL = -1.25, 998.25
_Y_INTERVALS = {1: (-0.7, 998.9), 2: (-0.45, 999.15), 3: (-0.15, 999.45)}
_POINTS = 2000  # the paper's n, which sets the spacing
_JITTER = 2e-2
_HARMLESS_RANK = 2048  # a rank up to here may exceed the size of a small matrix


def random(
    key: PRNGKeyArray,
    shape: int | tuple[int, int],
    *,
    rank: int = 1,
    leaf_size: int | None = 250,
    dtype: DTypeLike | None = None,
) -> HODLR:
    """A matrix whose leaves and off-diagonal factors have standard normal entries.

    Args:
        key: A `jax.random` key.
        shape: n or (m, n).
        rank: The rank of every off-diagonal block.
        leaf_size: The most columns that a leaf may have. None means the library's default.
        dtype: By default JAX's default float.

    Examples:
        >>> import jax, jhodlr
        >>> A = jhodlr.gallery.random(jax.random.key(0), 1000, rank=3)
        >>> A.shape, A.depth, A.max_rank
        ((1000, 1000), 2, (3, 3))
    """
    rows, cols = parse_partition(as_shape(shape), leaf_size, None)
    rank, dtype = as_count(rank, "rank", 0), as_dtype(dtype)
    if rank > max(min(rows.size, cols.size), _HARMLESS_RANK):
        raise ValueError(
            f"`rank` is too large: no block of a matrix of shape {(rows.size, cols.size)} has "
            f"rank {rank:,}. Lower it."
        )
    require_memory_for_leaves(rows, cols, dtype)
    require_memory_for_factors(rows, cols, (rank,) * rows.depth, dtype, "Lower `rank`.")
    return _random.or_nan(as_key(key), rows, cols, rank=rank, dtype=dtype)


@operation()
def _random(
    key: PRNGKeyArray, rows: Axis, cols: Axis, *, rank: int, dtype: np.dtype
) -> tuple[Blocks, Loss]:
    for_leaves, for_U, for_V = jax.random.split(key, 3)
    leaves = jax.random.normal(for_leaves, (rows.count, rows.padded_size, cols.padded_size), dtype)

    def factor(key: PRNGKeyArray, axis: Axis) -> Array:
        by_depth = jax.random.normal(key, (axis.depth, axis.size, rank), dtype)
        return adj(axis.pad(by_depth.swapaxes(0, 1).reshape(axis.size, axis.depth * rank)))

    A = Blocks.block_diagonal(leaves, rows, cols)
    A = A.with_factors(factor(for_U, rows), factor(for_V, cols), caps=(rank,) * rows.depth)
    return A, NO_LOSS


def cauchy(
    key: PRNGKeyArray,
    n: int = 2000,
    *,
    variant: int = 3,
    leaf_size: int | None = 250,
    tol: float | None = None,
    max_rank: MaxRank = None,
) -> HODLR:
    """The Cauchy matrix `1 / (x[i] - y[j])` of evenly spaced points, each moved by ±0.02 at random.

    Args:
        key: A `jax.random` key.
        n: The size. The points have the same spacing for any n.
        variant: 1, 2 or 3 for the paper's A1, A2 or A3, whose condition numbers at n = 2000 are
            about 1e6, 1e9 and 1e13.
        leaf_size: The most columns that a leaf may have. None means the library's default.
        tol: As for `from_dense`, but its default is always used as given, as in the paper.
        max_rank: As for `from_dense`.

    Examples:
        >>> import jax, jhodlr
        >>> A = jhodlr.gallery.cauchy(jax.random.key(0), 400, leaf_size=200, max_rank=24)
        >>> A.shape, A.depth, A.max_rank
        ((400, 400), 1, (24,))
    """
    if variant not in tuple(_Y_INTERVALS):
        raise ValueError(f"`variant` must be 1, 2 or 3, not {variant!r}.")
    n = as_count(n, "n", 1)
    parse_partition((n, n), leaf_size, None)  # refuses a huge size before its points are drawn
    x, y = _points(as_key(key), n=n, variant=variant)
    tol = default_tol(x.dtype) if tol is None else tol
    return from_kernel(
        lambda s, t: 1 / (s - t), x, y, leaf_size=leaf_size, tol=tol, max_rank=max_rank
    )


@compiled
def _points(key: PRNGKeyArray, *, n: int, variant: int) -> Array:
    first, last = np.subtract(_Y_INTERVALS[variant], _X_INTERVAL).tolist()
    spacing, index = (_X_INTERVAL[1] - _X_INTERVAL[0]) / (_POINTS - 1), jnp.arange(n)
    # y is spaced a hair wider than x. Far beyond the paper's n the two would drift into each other
    # and make an entry infinite, so the drift stops short of that.
    drift = jnp.minimum((last - first) / (_POINTS - 1) * index, -first % spacing - 2.5 * _JITTER)
    x = _X_INTERVAL[0] + spacing * index
    even = jnp.stack([x, x + first + drift])
    return even + _JITTER * jax.random.rademacher(key, even.shape, as_dtype(float))
