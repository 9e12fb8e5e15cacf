"""A symmetric matrix with a few known entries anywhere, built exactly and also while traced."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._accuracy.findings import Findings, not_finite
from .._accuracy.loss import Loss, Scale
from .._call.driver import Call, operation
from .._hodlr.matrix import HODLR, layout
from .._jax.tracing import compiled, is_traced
from .._matrix.blocks import Blocks
from .._matrix.columns import Columns
from .._options import MaxRank, Options, parse_options, require_caps
from .._partition import Axis
from .._ranks import affordable_cap, rung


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
    axis = layout(like).rows
    options = parse_options(
        tol, max_rank, strict, axis, axis, like.dtype, is_traced(like, bands), True
    )
    require_caps(options, name)
    if options.caps is None:
        needed = np.asarray(_rows_needed(bands, order, axis=axis)).tolist()
        caps = [min(rung(rows), affordable_cap(axis.count) + bands.shape[1]) for rows in needed]
    else:
        caps = [cap + bands.shape[1] for cap in options.caps]
    feasible = tuple(map(min, caps, layout(like).full_ranks))
    options = dataclasses.replace(options, caps=feasible, adaptive=False)
    operands = ((bands, order),)
    return Call(_build, name, operands, operands, options).finish(axis=axis)


class _Entries:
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
    entries = _Entries(bands, order, axis)
    rows = (entries.slot + 1) * entries.in_block
    return jnp.zeros(axis.depth + 1, rows.dtype).at[entries.depth].max(rows)[:-1]


@operation()
def _build(given: tuple[Array, Array], *, axis: Axis, options: Options) -> tuple[Blocks, Findings]:
    """The bands and the order come in a tuple, or the bands' corner would have to be finite."""
    entries, columns = _Entries(*given, axis), Columns(options.caps or ())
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
