"""Exact arithmetic on `Blocks`. Caps add up, also beyond the size of a block."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact

from .._arguments import negligible
from .._dense.arrays import adj, diagonal_matrix, pad_columns, pad_rows
from .._jax.arrays import concatenate
from .._jax.moving import is_differentiated
from .._jax.tracing import has_tracer
from .._partition import Axis, Padded, identity_leaves
from .blocks import Blocks, Columns, exchange
from .truncation import take_columns, with_caps


def identity(axis: Axis, dtype: DTypeLike) -> Blocks:
    return Blocks.block_diagonal(identity_leaves(axis, axis, dtype), axis, axis)


def scale(A: Blocks, c: Array | complex) -> Blocks:
    """`c * A`. V takes the factor, so that an orthonormal U stays so.

    Under a derivative in c, V keeps its directions at c = 0, in a negligible size.
    """
    kept = c
    if has_tracer(c):
        kept += jnp.where((c == 0) & is_differentiated(c), negligible(A.dtype), 0)
    return A.with_leaves(c * A.leaves).with_factors(A.Uh, kept * A.Vh)


def add(A: Blocks, B: Blocks) -> Blocks:
    """`A + B`, for equal partitions."""
    if A.structure != B.structure:
        A, B = A.restrict("full"), B.restrict("full")
    depths = np.concatenate([A.columns.depths, B.columns.depths])
    total = A.with_leaves(A.leaves + B.leaves)
    return _with_terms(total, [A.Uh, B.Uh], [A.Vh, B.Vh], depths[:, None] == np.arange(A.depth))


def _with_terms(A: Blocks, Uh: list[Array], Vh: list[Array], belongs: np.ndarray) -> Blocks:
    """A's leaves with new factors: column c of those given joins depth d if `belongs[c, d]`."""
    source = np.nonzero(belongs.T)[1]
    factors = (take_columns(concatenate(terms, 1), source) for terms in (Uh, Vh))
    return A.with_factors(*factors, caps=belongs.sum(0))


def add_diagonal(A: Blocks, d: Inexact[Array, "..."]) -> Blocks:
    """`A + diag(d)` for a scalar or a vector, and square leaves."""
    return A.with_leaves(A.leaves + diagonal_matrix(A.rows.pad(jnp.broadcast_to(d, A.rows.size))))


def real(A: Blocks) -> Blocks:
    """Of a complex matrix. The real and the imaginary parts of its factors make a term each."""
    return add(jax.tree.map(jnp.real, A), jax.tree.map(jnp.imag, A.with_leaves(0 * A.leaves)))


def imag(A: Blocks) -> Blocks:
    if A.dtype.kind != "c":
        return Blocks.block_diagonal(jnp.zeros_like(A.leaves), A.rows, A.cols)
    return real(scale(A, -1j))


def hadamard(A: Blocks, B: Blocks) -> Blocks:
    """The entrywise product, for equal partitions. Each pair of columns of a depth makes one."""
    structure = B.structure if A.structure == "full" else A.structure
    A, B = A.restrict(structure), B.restrict(structure)
    of_A, of_B = np.nonzero(A.columns.depths[:, None] == B.columns.depths)
    sides = (A.Uh, B.Uh), (A.Vh, B.Vh)
    factors = (take_columns(a, of_A) * take_columns(b, of_B) for a, b in sides)
    caps = np.multiply(A.caps, B.caps).tolist()
    return A.with_leaves(A.leaves * B.leaves).with_factors(*factors, caps=caps)


def side_by_side(A: Blocks, B: Blocks) -> Blocks:
    """The block diagonal matrix of two of one depth."""
    rows, cols = Axis(A.rows.sizes + B.rows.sizes), Axis(A.cols.sizes + B.cols.sizes)
    structure = A.structure if A.structure == B.structure else "full"
    caps = tuple(map(max, A.caps, B.caps))

    def padded(X: Blocks) -> list[Array]:
        X = with_caps(X.restrict(structure).cleared(), caps)
        leaves = pad_rows(pad_columns(X.leaves, cols.padded_size), rows.padded_size)
        return [leaves, pad_columns(X.Uh, rows.padded_size), pad_columns(X.Vh, cols.padded_size)]

    leaves, *factors = map(concatenate, zip(padded(A), padded(B), strict=True))
    both = Blocks.block_diagonal(leaves, rows, cols, structure)
    return both.with_factors(*factors, caps=(0, *caps))


def outer(U: Padded, V: Padded, rows: Axis, cols: Axis) -> Blocks:
    """`U V^H` as a HODLR matrix."""
    A = Blocks.block_diagonal(U @ adj(V), rows, cols)
    return _with_terms(A, [adj(U)], [adj(V)], np.ones((U.shape[-1], A.depth), bool))


def multiply(A: Blocks, B: Blocks) -> Blocks:
    """`A @ B`, where A's column partition is B's row partition.

    The block of siblings (a, b) is `A_aa B_ab + A_ab B_bb`, plus its share of the low-rank terms
    `A_ab B_ba` that coarser depths add to their diagonal blocks. Those vanish if A and B are
    triangular alike.
    """
    structure = A.structure if A.structure == B.structure else "full"
    A, B = A.restrict("full").cleared(), B.restrict("full").cleared()
    of_A, of_B, depths = A.columns.depths, B.columns.depths, np.arange(A.depth)

    # A column of A's V meets one of B's U within the siblings of the finer of their depths.
    spans = jnp.minimum(A.columns.spans[:, None], B.columns.spans)
    inner = exchange(A.Vh @ adj(B.Uh), spans)
    finer = jnp.subtract(of_A[:, None], of_B)
    left = B.Uh @ adj(A.leaves) + adj(jnp.where(finer > 0, inner, 0)) @ A.Uh  # A_aa U
    right = A.Vh @ B.leaves + jnp.where(finer < 0, inner, 0) @ B.Vh  # V^H B_bb

    # Each term `A_ab B_ba` keeps the factor of whichever matrix has the smaller cap there.
    by_A = np.flatnonzero(np.less_equal(A.caps, B.caps)[of_A] & (structure == "full"))
    by_B = np.flatnonzero(np.greater(A.caps, B.caps)[of_B] & (structure == "full"))
    core = jnp.where(finer == 0, inner, 0)
    Uh = concatenate([take_columns(A.Uh, by_A), take_columns(adj(core), by_B) @ A.Uh], 1)
    Vh = concatenate([take_columns(core, by_A) @ B.Vh, take_columns(B.Vh, by_B)], 1)

    own, inherited = np.concatenate([of_B, of_A]), np.concatenate([of_A[by_A], of_B[by_B]])
    belongs = np.vstack([own[:, None] == depths, inherited[:, None] < depths])
    product = Blocks.block_diagonal(A.leaves @ B.leaves + adj(Uh) @ Vh, A.rows, B.cols, structure)
    return _with_terms(product, [left, A.Uh, Uh], [B.Vh, right, Vh], belongs)


def product_caps(A: Blocks, B: Blocks) -> list[int]:
    """The caps of `multiply(A, B)`."""
    inherited = np.cumsum([0, *map(min, A.caps, B.caps)])
    return [int(a + b + c) for a, b, c in zip(A.caps, B.caps, inherited, strict=False)]


def band_caps(lower: int, upper: int, axis: Axis) -> tuple[int, ...]:
    return tuple(min(max(lower, upper), size) for size in axis.largest_siblings)


def banded(ab: Array, lower: int, upper: int, axis: Axis) -> Blocks:
    """The matrix with `A[i, j] = ab[upper + i - j, j]`."""

    def entries(i: Array, j: Array, valid: Array) -> Array:
        valid &= (i - j <= lower) & (j - i <= upper)
        return jnp.where(valid, ab.at[upper + i - j, j].get(mode="clip"), 0)

    index, present = jnp.asarray(axis.index)[:, None], jnp.asarray(axis.mask)[:, None]
    leaves = entries(index.mT, index, present.mT & present)

    # Unit vectors pick the rows of each sibling that are within reach of the other one.
    columns = Columns(band_caps(lower, upper, axis))
    starts, leaf = jnp.asarray(np.cumsum((0, *axis.sizes))), jnp.arange(axis.count)[:, None, None]
    span, slot = columns.spans[:, None], columns.slots[:, None]

    def picked(leaf: Array) -> tuple[Array, Array]:
        """The row that each column picks in a leaf's sibling, and whether there is one."""
        start, end, first = starts[leaf & -span], starts[(leaf & -span) + span], leaf & span == 0
        exists = jnp.minimum(end - start, jnp.where(first, upper, lower)) > slot
        return jnp.where(first, end - 1 - slot, start + slot), exists

    (own, exists), (other, also_exists) = picked(leaf), picked(leaf ^ span)
    Uh = ((index == own) & exists).astype(ab.dtype)
    Vh = entries(other, index, present & also_exists)
    return Blocks.block_diagonal(leaves, axis, axis).with_factors(Uh, Vh, caps=columns.caps)
