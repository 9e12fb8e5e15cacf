"""A symmetric banded matrix after its rows and columns are reordered: tinygp's `Banded` noise."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._accuracy.findings import Findings, not_finite
from .._accuracy.loss import Loss, Scale
from .._accuracy.tangents import tolerance
from .._call.driver import Call, operation
from .._hodlr.matrix import HODLR, layout
from .._jax.moving import is_differentiated
from .._jax.tracing import compiled, is_traced
from .._matrix.blocks import Blocks, Columns
from .._matrix.entries import entries
from .._matrix.recovery import Exact
from .._partition import Axis, Padded
from .._ranks import MaxRank, Options, affordable_cap, parse_options, require_caps, rung
from .derivatives import recovering_if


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
    axis, traced = layout(like).rows, is_traced(like, bands)
    options = parse_options(tol, max_rank, strict, axis, axis, like.dtype, traced, truncates=True)
    require_caps(options, name)
    M = _Scattered.of(bands, order, axis)
    if options.caps is None:
        needed = np.asarray(_rows_needed(M)).tolist()
        caps = [min(rung(rows), affordable_cap(axis.count) + bands.shape[1]) for rows in needed]
    else:
        caps = [cap + bands.shape[1] for cap in options.caps]
    feasible = tuple(map(min, caps, layout(like).full_ranks))
    options = dataclasses.replace(options, caps=feasible, adaptive=False)
    return Call(_reordered_bands, name, (M,), options).finish()


class _Scattered(Exact):
    """The entries beneath the diagonal, in the new order."""

    values: Float[Array, "n bands"]
    i: Int[Array, "n bands"]
    j: Int[Array, "n bands"]  # it equals i where the bands have no entry
    rows: Axis

    @staticmethod
    @compiled
    def of(bands: Array, order: Array, axis: Axis) -> "_Scattered":
        n, count = bands.shape
        first = jnp.arange(n)[:, None]
        second, moved_to = first + 1 + np.arange(count), jnp.argsort(order)
        ends = moved_to[first], moved_to[jnp.where(second < n, second, first)]
        values = jnp.where(second < n, bands, 0)
        return _Scattered(values, jnp.maximum(*ends), jnp.minimum(*ends), axis)

    def located(self, index: Array) -> tuple[Array, Array]:
        """The leaf, and the place in it."""
        leaf, place = (jnp.asarray(x, np.int32)[index] for x in np.nonzero(self.rows.mask))
        return leaf, place

    @property
    def depth(self) -> Int[Array, "n bands"]:
        """That of each entry's block. Within a leaf, it is that of the matrix."""
        return self.rows.depth - 32 + lax.clz(self.located(self.i)[0] ^ self.located(self.j)[0])

    def slots(self, placed: Bool[Array, "n bands"]) -> Int[Array, "n bands"]:
        """Each entry's column in its block, if every row with a `placed` entry gets one."""
        axis, depth, height = self.rows, self.depth, self.rows.depth - self.depth
        used = jnp.zeros((axis.size + 1, axis.depth + 1), np.int32)
        before = used.at[self.i + 1, depth].max(placed.astype(np.int32)).cumsum(0)
        first = self.located(self.i)[0] >> height << height
        return (
            before[self.i, depth] - before[jnp.asarray(np.cumsum((0, *axis.sizes)))[first], depth]
        )

    def apply(self, x: Padded) -> Padded:
        x, values = self.rows.unpad(x), self.values[..., None]
        y = jnp.zeros_like(x).at[self.i].add(values * x[self.j]).at[self.j].add(values * x[self.i])
        return self.rows.pad(y)

    def pairing(self, Z: Blocks) -> Float[Array, ""]:
        return jnp.vdot(entries(Z, self.i, self.j) + entries(Z, self.j, self.i), self.values).real


@compiled
def _rows_needed(M: _Scattered) -> Int[Array, " depth"]:
    rows = (M.slots(M.values != 0) + 1) * (M.values != 0)
    return jnp.zeros(M.rows.depth + 1, rows.dtype).at[M.depth].max(rows)[:-1]


@operation()
def _reordered_bands(M: _Scattered, *, options: Options) -> tuple[Blocks, Findings]:
    """Under a derivative, entries of zero get columns too, or else it is recovered."""
    axis, values, columns = M.rows, M.values, Columns(options.caps or ())
    (leaf, row), (other, col) = M.located(M.i), M.located(M.j)
    lower = jnp.zeros((axis.count, axis.padded_size, axis.padded_size), values.dtype)
    lower = lower.at[leaf, row, col].add(jnp.where(leaf == other, values, 0))

    in_block, caps = leaf != other, jnp.asarray((*columns.caps, 0))[M.depth]
    all_fit = jnp.all(M.slots(in_block) < caps, where=in_block)
    placed = in_block & ((values != 0) | (all_fit & is_differentiated(values)))
    slot = M.slots(placed)
    fits = placed & (slot < caps)
    starts = jnp.asarray(np.cumsum((0, *columns.caps)))
    column = jnp.where(fits, starts[M.depth] + slot, columns.count)
    factor = jnp.zeros((axis.count, columns.count, axis.padded_size), values.dtype)
    factor = factor.at[leaf, column, row].set(1, mode="drop")
    factor = factor.at[other, column, col].add(values, mode="drop")
    A = Blocks.block_diagonal(lower + lower.mT, axis, axis)
    A = A.with_factors(factor, factor, caps=columns.caps)

    sizes = jnp.abs(lax.stop_gradient(values))
    lost = jnp.max(sizes, where=placed & ~fits, initial=0)
    loss = Loss(lost, lost > 0, Scale.plain(sizes.max(initial=0)))
    error, unplaced = tolerance(options, loss.error, A.dtype), jnp.any(in_block & ~placed)
    return recovering_if(unplaced, A, M, error, jnp.array(False)), [not_finite(values), loss]
