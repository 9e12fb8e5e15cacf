"""A HODLR matrix from a dense array."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._accuracy.findings import Attainable, Findings, not_finite
from .._accuracy.loss import NO_LOSS
from .._accuracy.noise import leaf_pivots, threshold_for
from .._accuracy.scale import scale_of
from .._arguments import as_array
from .._dense.arrays import adj, adjoint_product
from .._hodlr.matrix import HODLR
from .._matrix.blocks import Blocks
from .._matrix.leaves import dense_of, quartered
from .._matrix.lowrank import truncate
from .._matrix.recovery import Exact
from .._matrix.tiles import from_pairs
from .._partition import Axis, Padded, Partition, parse_partition
from .._ranks import MaxRank, Options
from .common import constructor, constructor_findings
from .derivatives import by_recovery
from .guess import guess_rank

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
    return _from_dense(_Array(M, rows, cols), tol=tol, max_rank=max_rank, strict=strict)


class _Array(Exact):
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

    def lines(self, index: Array, adjoint: bool) -> Array:
        return adj(self.M[:, index]) if adjoint else self.M[index]

    def pairing(self, Z: Blocks) -> Float[Array, ""]:
        return jnp.vdot(dense_of(Z), self.M).real


@constructor(derivative=by_recovery, guess=guess_rank)
def _from_dense(given: _Array, *, options: Options) -> tuple[Blocks, Findings]:
    M, rows, cols = given.M, given.rows, given.cols
    magnitudes = rows.pad(jnp.abs(jnp.diagonal(M))) if rows == cols else None
    scale = scale_of(given, magnitudes, _POWER_STEPS)
    leaves, off_diagonal = _split(M, rows, cols)
    pivots = leaf_pivots(Blocks.block_diagonal(leaves, rows, cols), options)
    threshold = threshold_for(scale, options.tol, pivots)
    pairs, loss = [], NO_LOSS
    for blocks, cap in zip(off_diagonal, options.caps or (), strict=True):
        pair, dropped = truncate(blocks, cap, threshold)
        pairs.append(pair)
        loss = loss.plus(dropped)
    A = from_pairs(leaves, pairs, rows, cols)
    findings = constructor_findings(A, loss, scale, pivots, options)
    return A, [not_finite(M), findings, Attainable(threshold)]


def _split(M: Array, rows: Axis, cols: Axis) -> tuple[Array, list[Array]]:
    """The padded leaves, and the off-diagonal blocks of each depth."""
    by_rows = rows.pad(M).reshape(-1, cols.size)
    return quartered(cols.pad(by_rows.T).reshape(-1, len(by_rows)).T[None], rows.depth)
