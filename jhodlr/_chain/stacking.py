"""`[A; c I]` with the rows interleaved leaf by leaf, which keeps it a HODLR matrix."""

import dataclasses
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Int

from .._dense.arrays import take_rows
from .._matrix.blocks import Blocks
from .._partition import Axis, identity_leaves
from .chain import Chained

Stacked = TypeVar("Stacked", Blocks, Chained)


def _stacked(rows: Axis, cols: Axis) -> Axis:
    return Axis(tuple(m + n for m, n in zip(rows.sizes, cols.sizes, strict=True)))


def _window(start: tuple[int, ...] | np.ndarray, source: Axis, target: Axis) -> np.ndarray:
    """For `take_rows`: row i of a target leaf is row `start + i` of the source leaf, if any."""
    row = np.array(start)[:, None] + np.arange(target.padded_size)
    return np.where(target.mask & (row >= 0) & (row < np.array(source.sizes)[:, None]), row, -1)


def stack_on_identity(A: Stacked, c: Array | float) -> Stacked:
    """Each leaf's rows of A, then that leaf's rows of `c I`."""
    rows = _stacked(A.rows, A.cols)
    own = _window((0,) * rows.count, A.rows, rows)
    stacked = A.map_rows(lambda x: take_rows(x, own), rows)
    identity = identity_leaves(A.cols, A.cols, A.leaves.dtype)
    below = take_rows(identity, _window(-np.array(A.rows.sizes), A.cols, rows))
    if isinstance(stacked, Chained):  # rows of zeros leave a chain orthonormal
        lower = dataclasses.replace(stacked.lower.read(), orthonormal=A.lower.orthonormal)
        stacked = dataclasses.replace(stacked, lower=lower)
    return stacked.with_leaves(stacked.leaves + c * below)


def unstack(Q: Chained, rows: Axis) -> tuple[Chained, Chained]:
    """The rows of Q that stand where A and the identity stood, given A's row partition."""
    top, bottom = _window((0,) * rows.count, Q.rows, rows), _window(rows.sizes, Q.rows, Q.cols)
    return (
        Q.map_rows(lambda x: take_rows(x, top), rows),
        Q.map_rows(lambda x: take_rows(x, bottom), Q.cols),
    )


def upper_rows(rows: Axis, cols: Axis) -> Int[np.ndarray, " m"]:
    """Where the rows of A are in the stack."""
    return _stacked(rows, cols).index[:, : rows.padded_size][rows.mask]
