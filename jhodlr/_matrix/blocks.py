"""The storage of a HODLR matrix: one stack of leaves, and one stack of factors per depth.

Kernels take and return `Blocks`. Its padding is zero there: `HODLR` clears it on the way in.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Inexact, Int

from .._dense.arrays import adj, diagonal_matrix, heighten
from .._dense.lowrank import LowRank
from .partition import Axis

Part: TypeAlias = Literal["full", "upper", "lower"]
Padded: TypeAlias = Inexact[Array, "leaves width k"]

_MIRROR: dict[Part, Part] = {"full": "full", "upper": "lower", "lower": "upper"}


def sides_of(part: Part) -> tuple[slice, slice]:
    """Which siblings hold the rows, and which the columns, of the blocks that are stored."""
    if part == "full":
        return slice(None), slice(None)
    first, second = slice(0, None, 2), slice(1, None, 2)
    return (first, second) if part == "upper" else (second, first)


def swap_siblings(x: Array) -> Array:
    """Exchange entries 2i and 2i + 1 of a stack."""
    return x.reshape(len(x) // 2, 2, *x.shape[1:])[:, ::-1].reshape(x.shape)


def interleave(first: Array, second: Array) -> Array:
    """One stack with `first` at the even places and `second` at the odd ones."""
    return jnp.stack([first, second], 1).reshape(2 * len(first), *first.shape[1:])


def regroup(x: Array, count: int) -> Array:
    """Cut a stack's rows into `count` matrices. JAX 0.10 cannot shard this as one reshape."""
    rows, rest = len(x) * x.shape[1], x.shape[2:]
    shape = count, rows // count, *rest
    return x.reshape(rows, *rest).reshape(shape) if x.size else jnp.zeros(shape, x.dtype)


def by_sibling(x: Padded, depth: int) -> Inexact[Array, "siblings rows k"]:
    """Group the leaves into the `2**(depth + 1)` siblings of a depth."""
    return regroup(x, 2 << depth)


def by_leaf(x: Inexact[Array, "siblings rows k"], axis: Axis) -> Padded:
    """Undo `by_sibling`."""
    return regroup(x, axis.count)


class Blocks(eqx.Module):
    """A HODLR matrix without checks or a report.

    At depth d, `U[d][a] @ V[d][b]^H` is the block between the rows of sibling a and the columns of
    sibling b, where a and b are 2i and 2i + 1 in either order. If `part` is "upper" or "lower",
    the blocks on the other side of the leaves are zero, and their factors are left out.
    """

    leaves: Inexact[Array, "leaves m n"]
    U: tuple[Inexact[Array, "blocks rows cap"], ...]
    V: tuple[Inexact[Array, "blocks cols cap"], ...]
    rows: Axis = eqx.field(static=True)
    cols: Axis = eqx.field(static=True)
    part: Part = eqx.field(static=True, default="full")

    @classmethod
    def from_pairs(
        cls, leaves: Array, pairs: Sequence[LowRank], rows: Axis, cols: Axis, part: Part = "full"
    ) -> "Blocks":
        """From the blocks of each depth, in the order of their rows."""
        V = tuple(swap_siblings(pair.V) if part == "full" else pair.V for pair in pairs)
        return cls(leaves, tuple(pair.U for pair in pairs), V, rows, cols, part)

    @classmethod
    def block_diagonal(cls, leaves: Array, rows: Axis, cols: Axis) -> "Blocks":
        U, V = (
            tuple(by_sibling(x[:, :, :0], d) for d in range(rows.depth))
            for x in (leaves, leaves.mT)
        )
        return cls(leaves, U, V, rows, cols)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.cols.size

    @property
    def dtype(self) -> np.dtype:
        return self.leaves.dtype

    @property
    def depth(self) -> int:
        return self.rows.depth

    @property
    def caps(self) -> tuple[int, ...]:
        return tuple(U.shape[-1] for U in self.U)

    @property
    def sides(self) -> tuple[slice, slice]:
        return sides_of(self.part)

    @property
    def T(self) -> "Blocks":
        return self.H.conj()

    @property
    def H(self) -> "Blocks":
        return Blocks(adj(self.leaves), self.V, self.U, self.cols, self.rows, _MIRROR[self.part])

    def conj(self) -> "Blocks":
        return jax.tree.map(jnp.conj, self)

    def astype(self, dtype: DTypeLike) -> "Blocks":
        return jax.tree.map(lambda x: x.astype(dtype), self)

    def pairs(self) -> list[LowRank]:
        """The blocks of each depth, in the order of their rows."""
        V = map(swap_siblings, self.V) if self.part == "full" else self.V
        return [LowRank(*pair) for pair in zip(self.U, V, strict=True)]

    def with_pairs(self, pairs: Sequence[LowRank]) -> "Blocks":
        return Blocks.from_pairs(self.leaves, pairs, self.rows, self.cols, self.part)

    def with_leaves(self, leaves: Array) -> "Blocks":
        return dataclasses.replace(self, leaves=leaves)

    def block_ranks(self) -> list[Int[Array, " blocks"]]:
        """For each depth and block, how many columns are nonzero in both of its factors."""
        return [(jnp.any(U != 0, 1) & jnp.any(V != 0, 1)).sum(1) for U, V in self.pairs()]

    def restrict(self, part: Part) -> "Blocks":
        """Store both sides of the leaves, or drop one. The leaves stay as they are."""
        if part == self.part:
            return self
        if self.part == "full":
            rows, cols = sides_of(part)
            U, V = tuple(x[rows] for x in self.U), tuple(x[cols] for x in self.V)
        elif part == "full":
            U = tuple(_spread(x, self.part == "upper") for x in self.U)
            V = tuple(_spread(x, self.part == "lower") for x in self.V)
        else:
            return Blocks.block_diagonal(self.leaves, self.rows, self.cols).restrict(part)
        return Blocks(self.leaves, U, V, self.rows, self.cols, part)

    def map_rows(self, change: Callable[[Padded], Padded], rows: Axis) -> "Blocks":
        """Apply a linear map to the rows within each leaf, which gives them the sizes `rows`."""
        full = self.restrict("full")
        U = (by_sibling(change(by_leaf(x, self.rows)), d) for d, x in enumerate(full.U))
        return Blocks(change(self.leaves), tuple(U), full.V, rows, self.cols).restrict(self.part)

    def cleared(self) -> "Blocks":
        """With zeros in the padding, where an optimizer or a tangent may have put anything."""

        def clear(factors: tuple[Array, ...], axis: Axis, side: slice) -> tuple[Array, ...]:
            if axis.even:
                return factors
            masks = (axis.mask.reshape(2 << d, -1, 1)[side] for d in range(self.depth))
            return tuple(jnp.where(mask, x, 0) for mask, x in zip(masks, factors, strict=True))

        leaves = self.cols.clear(self.rows.clear(self.leaves).mT).mT
        U, V = clear(self.U, self.rows, self.sides[0]), clear(self.V, self.cols, self.sides[1])
        return Blocks(leaves, U, V, self.rows, self.cols, self.part)

    def apply(self, x: Padded) -> Padded:
        """The product with padded columns: two batched contractions per depth."""
        y = self.leaves @ x
        for depth, (U, V) in enumerate(zip(self.U, self.V, strict=True)):
            if U.shape[-1] == 0:
                continue
            small = adj(V) @ by_sibling(x, depth)[self.sides[1]]
            if self.part == "full":
                y += by_leaf(U @ swap_siblings(small), self.rows)
            else:
                y += by_leaf(_spread(U @ small, self.part == "upper"), self.rows)
        return y

    def __matmul__(self, x: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        return on_columns(self.apply, x, self.cols, self.rows)

    def to_dense(self) -> Inexact[Array, "m n"]:
        """Merge siblings from the leaves up."""
        dense = self.leaves
        for U, V in reversed(self.restrict("full").pairs()):
            coupling = U @ adj(V)
            dense = jnp.block([[dense[::2], coupling[::2]], [coupling[1::2], dense[1::2]]])
        rows = self.rows.unpad(by_leaf(dense, self.rows))
        return self.cols.unpad(by_leaf(rows.T[None], self.cols)).T


def _spread(x: Array, first: bool) -> Array:
    """Give each entry of a stack a sibling of zeros."""
    padding = [(0, 0), (0, 1) if first else (1, 0), (0, 0), (0, 0)]
    return jnp.pad(x[:, None], padding).reshape(2 * len(x), *x.shape[1:])


def identity_leaves(rows: Axis, cols: Axis, dtype: DTypeLike) -> Inexact[Array, "leaves m n"]:
    """Leaves that hold the identity in their first rows."""
    return heighten(diagonal_matrix(jnp.asarray(cols.mask, dtype)), rows.width)


def with_unit_padding(leaves: Inexact[Array, "leaves m n"], cols: Axis) -> Array:
    """Give each column of padding a one on the diagonal, which decouples it from the rest."""
    if cols.even:
        return leaves
    return leaves + heighten(
        diagonal_matrix(jnp.asarray(~cols.mask, leaves.dtype)), leaves.shape[1]
    )


def on_columns(apply: Callable[[Padded], Padded], x: Array, source: Axis, target: Axis) -> Array:
    """Run an operator on padded columns, given a plain vector or matrix."""
    y = target.unpad(apply(source.pad(x if x.ndim == 2 else x[:, None])))
    return y if x.ndim == 2 else y[:, 0]
