"""A HODLR matrix from a dense array."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from .._arguments import as_array
from .._call import Operation
from .._dense.arrays import adj, power_norm, probes
from .._dense.lowrank import truncate
from .._failure import Loss, Report
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR
from .._matrix.levels import from_pairs
from .._matrix.partition import Axis, Partition, parse_partition
from .._ranks import MaxRank, Options, parse_options
from .._tracing import is_traced, vary_like
from .adaptive import construct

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
    result is within `depth * tol` of M. Derivatives pass on only what lies within the rank kept.

    Args:
        M: An m x n array.
        leaf_size: The most columns that a leaf may have.
        partition: The leaf sizes instead, a power of two of them: one sequence, or
            `(row_sizes, column_sizes)`.
        tol: The relative tolerance: by default 1e-10 in double precision and 1e-5 in single.
        max_rank: The cap, or one per depth. Without it the caps are what `tol` needs, which is
            possible only outside `jit`, `vmap` and `grad`.
        strict: Whether a cap too small for `tol` is a failure.
    """
    M = as_array(M, "M")
    rows, cols = parse_partition(M.shape, leaf_size, partition)
    options = parse_options(
        tol, max_rank, strict, shape=(rows.size, cols.size), depth=rows.depth, dtype=M.dtype,
        traced=is_traced(M), truncates=True,
    )  # fmt: skip

    def attempt(options: Options) -> tuple[HODLR, Report]:
        return _from_dense.attempt(M, rows=rows, cols=cols, options=options)

    return construct("from_dense", attempt, rows, cols, options)


@Operation
def _from_dense(
    report: Report, M: Array, *, rows: Axis, cols: Axis, options: Options
) -> tuple[Blocks, Report]:
    frozen = lax.stop_gradient(M)
    start = vary_like(probes((cols.size, 1), M.dtype), M)
    norm = power_norm(lambda x: frozen @ x, lambda y: adj(adj(y) @ frozen), start, _POWER_STEPS)

    by_rows = rows.pad(M).reshape(-1, cols.size)
    diagonal_blocks = cols.pad(by_rows.T).reshape(-1, len(by_rows)).T[None]
    pairs, loss = [], Loss()
    for cap in options.caps or ():
        count, m, n = diagonal_blocks.shape
        quarters = diagonal_blocks.reshape(count, 2, m // 2, n).reshape(count, 2, m // 2, 2, n // 2)
        diagonal_blocks, off_diagonal = (
            jnp.stack([quarters[:, 0, :, j], quarters[:, 1, :, 1 - j]], 1).reshape(
                -1, m // 2, n // 2
            )
            for j in (0, 1)
        )
        pair, dropped = truncate(off_diagonal, cap, options.tol * norm)
        pairs.append(pair)
        loss = loss.plus(dropped)
    report = report.truncated(loss.relative_to(norm), options, rows.depth)
    return from_pairs(diagonal_blocks, pairs, rows, cols), report
