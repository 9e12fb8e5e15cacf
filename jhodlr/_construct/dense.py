"""A HODLR matrix from a dense array."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._accuracy.noise import noise_of, threshold_for
from .._accuracy.scale import scale_of
from .._arguments import as_array
from .._call.driver import Operation
from .._call.report import Loss, Report
from .._call.search import Built, Outcome, construct, judged
from .._dense.arrays import adj, adjoint_product
from .._hodlr.matrix import HODLR
from .._jax.tracing import is_traced
from .._matrix.blocks import Blocks
from .._matrix.levels import from_pairs
from .._matrix.lowrank import truncate
from .._partition import Axis, Padded, Partition, parse_partition
from .._ranks import MaxRank, Options, parse_options

_POWER_STEPS = 8


def from_dense(
    M: ArrayLike,
    *,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """Compress an array, in O(k m n) operations for ranks up to k.

    Every singular value of an off-diagonal block below `tol` times the norm of M is dropped, so the
    result is within `depth * tol` of M. A few huge diagonal entries do not count toward that norm.
    Without `tol`, more is kept if the leaves are ill conditioned, as those of a covariance with
    little noise are.
    Derivatives pass on only what lies within the rank kept.

    Args:
        M: An m x n array.
        leaf_size: The most columns that a leaf may have.
        partition: The leaf sizes instead, a power of two of them: one sequence, or
            `(row_sizes, column_sizes)`.
        tol: The relative tolerance: by default 1e-10 in double precision and 1e-5 in single.
        max_rank: The cap, or one per depth. Without it the caps are what `tol` needs, which is
            possible only outside `jit`, `vmap` and `grad`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> x = np.linspace(0, 1, 100)
        >>> jhodlr.from_dense(np.cos(x[:, None] - x), leaf_size=25).max_rank
        (2, 2)
    """
    M = as_array(M, "M")
    rows, cols = parse_partition(M.shape, leaf_size, partition)
    options = parse_options(
        tol, max_rank, strict, shape=(rows.size, cols.size), depth=rows.depth, dtype=M.dtype,
        traced=is_traced(M), truncates=True,
    )  # fmt: skip

    def attempt(options: Options) -> tuple[Built, Report]:
        return _from_dense.attempt(M, rows=rows, cols=cols, options=options)

    def lines(index: Array, adjoint: bool) -> Array:
        return adj(M[:, index]) if adjoint else M[index]

    return construct("from_dense", attempt, lines, rows, cols, options)


class _Array(eqx.Module):
    """An array as an operator on padded vectors."""

    M: Array
    rows: Axis
    cols: Axis

    @property
    def dtype(self) -> np.dtype:
        return self.M.dtype

    def apply(self, x: Padded) -> Padded:
        return self.rows.pad(self.M @ self.cols.unpad(x))

    def apply_adjoint(self, y: Padded) -> Padded:
        return self.cols.pad(adjoint_product(self.M, self.rows.unpad(y)))


@Operation
def _from_dense(
    report: Report, M: Array, *, rows: Axis, cols: Axis, options: Options
) -> tuple[tuple[Blocks, Outcome], Report]:
    magnitudes = rows.pad(jnp.abs(jnp.diagonal(M))) if rows == cols else None
    scale = scale_of(_Array(M, rows, cols), magnitudes, _POWER_STEPS)
    by_rows = rows.pad(M).reshape(-1, cols.size)
    diagonal_blocks = cols.pad(by_rows.T).reshape(-1, len(by_rows)).T[None]
    off_diagonal = []
    for _ in range(rows.depth):
        count, m, n = diagonal_blocks.shape
        quarters = diagonal_blocks.reshape(count, 2, m // 2, n).reshape(count, 2, m // 2, 2, n // 2)
        diagonal_blocks, blocks = (
            jnp.stack([quarters[:, 0, :, j], quarters[:, 1, :, 1 - j]], 1).reshape(
                -1, m // 2, n // 2
            )
            for j in (0, 1)
        )
        off_diagonal.append(blocks)
    noise = noise_of(Blocks.block_diagonal(diagonal_blocks, rows, cols), options)
    least = threshold_for(scale, options.tol, noise)
    pairs, loss = [], Loss()
    for blocks, cap in zip(off_diagonal, options.caps or (), strict=True):
        pair, dropped = truncate(blocks, cap, least)
        pairs.append(pair)
        loss = loss.plus(dropped)
    A = from_pairs(diagonal_blocks, pairs, rows, cols)
    return (A, Outcome.of(loss, scale, options, least)), judged(
        report, A, loss, scale, noise, options
    )
