"""The blocks of one depth, for code that goes depth by depth in Python.

That is for what has to list the depths anyway: files, dense arrays and users' factors.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._dense.arrays import adj, quadrants
from .._jax.arrays import concatenate
from .._partition import Axis, Padded
from .blocks import Blocks
from .lowrank import LowRank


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


def to_dense(A: Blocks) -> Inexact[Array, "m n"]:
    """Merge siblings from the leaves up."""
    dense = A.leaves
    for U, V in reversed(list(zip(*to_levels(A), strict=True))):
        coupling = regroup(U, len(dense)) @ adj(swap_siblings(regroup(V, len(dense))))
        dense = quadrants(dense[::2], coupling[::2], coupling[1::2], dense[1::2])
    rows = A.rows.unpad(regroup(dense, A.rows.count))
    return A.cols.unpad(regroup(rows.T[None], A.cols.count)).T
