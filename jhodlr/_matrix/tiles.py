"""The blocks of one depth: in one compiled loop over the depths, or listed in Python.

The loop's body sees the blocks as runs of tiles. Lists are for what has to name each depth anyway:
files, dense arrays and users' factors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._dense.arrays import adj, halvings
from .._dense.runs import Runs
from .._dense.strips import Strip
from .._jax.arrays import FORWARD, concatenate, pick
from .._jax.loops import scan
from .._partition import Axis, Padded
from .._ranks import bands
from .blocks import Blocks, Structure, leaf_numbers
from .lowrank import LowRank

_WINDOWS = lax.ScatterDimensionNumbers((1, 2), (0,), (0, 1))  # each from a leaf and a column on
_DISTINCT: dict[str, Any] = {"unique_indices": True, "mode": "promise_in_bounds"}


def regroup(x: Array, count: int) -> Array:
    """Cut a stack's rows into `count` matrices. JAX 0.10 cannot shard this as one reshape."""
    rows, rest = len(x) * x.shape[1], x.shape[2:]
    shape = count, rows // count, *rest
    return x.reshape(rows, *rest).reshape(shape) if x.size else jnp.zeros(shape, x.dtype)


def swap_siblings(x: Array) -> Array:
    """Exchange entries 2i and 2i + 1 of a stack."""
    return x.reshape(len(x) // 2, 2, *x.shape[1:])[:, ::-1].reshape(x.shape)


def from_levels(
    leaves: Array, U: Sequence[Padded], V: Sequence[Padded], rows: Axis, cols: Axis
) -> Blocks:
    """From the factors of each depth, by leaf."""
    A = Blocks.block_diagonal(leaves, rows, cols)
    factors = (concatenate([adj(x) for x in side], 1) for side in (U, V) if side)
    return A.with_factors(*factors, caps=[x.shape[-1] for x in U])


def to_levels(A: Blocks) -> tuple[list[Padded], list[Padded]]:
    """Undo `from_levels`."""
    A, depths = A.restrict("full"), [A.columns.of_depth(d) for d in range(A.depth)]
    return [adj(A.Uh[:, c]) for c in depths], [adj(A.Vh[:, c]) for c in depths]


def from_pairs(leaves: Array, pairs: Sequence[LowRank], rows: Axis, cols: Axis) -> Blocks:
    """From the whole blocks of each depth, in the order of their rows."""
    U = [regroup(pair.U, rows.count) for pair in pairs]
    V = [regroup(swap_siblings(pair.V), cols.count) for pair in pairs]
    return from_levels(leaves, U, V, rows, cols)


def stored_leaves(count: int, span: Array, structure: Structure) -> Int[Array, " stored"]:
    """The leaves in the rows of the blocks that are stored. `^ span` gives their columns."""
    if structure == "full":
        return jnp.asarray(leaf_numbers(count))
    leaf = jnp.asarray(leaf_numbers(count // 2))
    return leaf + (leaf & -span) + (span if structure == "lower" else 0)


class Tiles(eqx.Module):
    """Where the blocks of one depth lie. The depth is traced, and its band of depths is not."""

    depth: Int[Array, ""]
    band: tuple[int, ...] = eqx.field(static=True)
    span: Int[Array, ""]
    rows: Int[Array, " stored"]
    runs: Runs

    def cap(self, A: Blocks) -> Int[Array, ""]:
        return pick(jnp.asarray(A.caps), self.depth)

    def largest_cap(self, A: Blocks) -> int:
        return max(A.caps[depth] for depth in self.band)

    def read(self, A: Blocks, last_column_first: bool) -> LowRank:
        """A's blocks at the band's largest cap, with zeros for all that is not theirs."""
        slot = np.arange(self.largest_cap(A))[:: -1 if last_column_first else 1]

        def gather(factor: Array, axis: Axis, leaves: Array) -> Array:
            used = (self.cap(A) > slot)[:, None]
            used = used if axis.even else used & pick(jnp.asarray(axis.mask), leaves)[:, None]
            x = _take(factor, leaves, self._start(A) + slot, used)
            return regroup(adj(x), len(self.runs.first))

        return LowRank(gather(A.Uh, A.rows, self.rows), gather(A.Vh, A.cols, self.rows ^ self.span))

    def add(self, A: Blocks, block: LowRank, strip: Strip | None = None) -> Blocks:
        """Add these factors to A's, or to one `strip` of their columns, as far as its cap goes.

        One window over all leaves is faster than a scatter, unless only half of them change.
        """
        factors, width = list(A.factors), min(block.cap, self.largest_cap(A))
        first, end = (0, width) if strip is None else (strip.start, strip.end)
        corner = jnp.minimum(self._start(A) + first, A.columns.count - width)
        slot = corner - self._start(A) - first + np.arange(width)
        used = ((slot >= 0) & (first + slot < jnp.minimum(end, self.cap(A))))[:, None]
        for side, crossed, x in ((0, 0, block.U), (-1, self.span, block.V)) if width else ():
            new, leaves = adj(regroup(x, len(self.rows))), self.rows ^ crossed
            if len(leaves) == A.rows.count:  # then `leaves` is a permutation, and its own inverse
                window = lax.dynamic_slice_in_dim(factors[side], corner, width, 1, **FORWARD)
                window += _take(new, leaves, slot, used)
                total = lax.dynamic_update_slice_in_dim(factors[side], window, corner, 1, **FORWARD)
            else:
                new = _take(new, leaf_numbers(len(leaves)), slot, used)
                corners = jnp.stack([leaves, jnp.full_like(leaves, corner)], 1)
                total = lax.scatter_add(factors[side], corners, new, _WINDOWS, **_DISTINCT)
            factors[side] = total
        return A.with_factors(*factors)

    def _start(self, A: Blocks) -> Int[Array, ""]:
        return pick(jnp.asarray(A.columns.starts), self.depth)


def _take(factor: Array, leaves: Any, columns: Array, used: Array) -> Array:
    x = factor.at[leaves[:, None], columns].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(used, x, 0)


def map_depths(
    change: Callable[..., tuple[LowRank, Any]],
    matrices: Sequence[Blocks],
    into: Blocks,
    depths: Sequence[int],
    last_column_first: bool = False,
) -> tuple[Blocks, Any]:
    """Add `change(tiles, *blocks)` to the factors of `into`, for these depths of the matrices.

    What else it returns is stacked over the depths, of which there must be one at least.
    """

    def step(factors: tuple, tiles: Tiles, _: None) -> tuple:
        block, result = change(tiles, *(tiles.read(x, last_column_first) for x in matrices))
        return tiles.add(into.with_factors(*factors), block).factors, result

    A = matrices[0]
    factors, results = fold_depths(step, into.factors, A, A.caps, depths, reads=matrices)
    return into.with_factors(*factors), jax.tree.map(lambda *x: concatenate(x), *results)


def fold_depths(
    step: Callable[[Any, Tiles, Any], tuple[Any, Any]],
    carry: Any,
    A: Blocks,
    caps: Sequence[int],
    depths: Sequence[int],
    inputs: Sequence[Any] | None = None,
    reads: Any = (),
    fall: int = 2,
) -> tuple[Any, list[Any]]:
    """A scan over these depths of a matrix laid out like A, for work on `caps` columns.

    Its results are stacked for each of the `bands` of depths, and so must its `inputs` be.
    """
    results = []
    for number, band in enumerate(bands(caps, depths, fall)):
        # Leaves merge into taller tiles until those have as many rows as the cap, if blocks allow.
        wanted = halvings(max(caps[depth] for depth in band), A.rows.padded_size)
        merged = min(wanted, A.depth - 1 - band[-1])

        def at_depth(carry: Any, given: tuple, band: list = band, merged: int = merged) -> tuple:
            span = A.rows.count >> (given[0] + 1)
            rows = stored_leaves(A.rows.count, span, A.structure)
            runs = Runs.of(span >> merged, len(rows) >> merged)
            return step(carry, Tiles(given[0], tuple(band), span, rows, runs), given[1])

        given = np.array(band, np.int32), inputs[number] if inputs else None
        carry, result = scan(at_depth, carry, given, reads=reads)
        results.append(result)
    return carry, results
