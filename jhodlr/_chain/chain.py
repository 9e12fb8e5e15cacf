"""Chains, matrices made of them, and their products and solves with arrays.

A chain is what the literature calls a quasiseparable, or sequentially semiseparable, triangle.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from .._dense import lapack
from .._dense.arrays import adj, adjoint_product, diagonal, diagonal_matrix, product
from .._jax.loops import scan
from .._matrix.blocks import Blocks, Columns, leaf_numbers
from .._matrix.truncation import with_feasible_caps
from .._partition import Axis, Padded

Mask: TypeAlias = Bool[np.ndarray, "leaves size"] | None


def boundary_depths(leaves: int) -> Int[np.ndarray, " leaves"]:
    """The depth at which each leaf parts from the one before it, and -1 for the first leaf."""
    index = np.arange(leaves) | leaves
    return leaves.bit_length() - 2 - np.bitwise_count((index & -index) - 1).astype(int)


def live(since: tuple[int, ...], depth: int | np.ndarray) -> np.ndarray:
    """The number of coordinates live at boundaries of a depth."""
    return np.searchsorted(np.sort(since), depth, side="right")


class Chain(eqx.Module):
    """A strictly block upper triangular matrix: block (i, j) is `g[i] t[i+1] ... t[j-1] h[j]^H`.

    The K columns of g and h are the state that crosses each boundary between leaves. Coordinate c
    is live at boundaries of depth `since[c]` and deeper, and exactly zero at the coarser ones. That
    is what bounds the rank of a HODLR block by the number of coordinates live at its depth.

    It is `orthonormal` if the columns of each `[h[j]; t[j]^H]` are, but for columns of zeros. Only
    `compress` makes such a chain, and a new one is not, unless it is made `with_g` from one.

    A scan over a chain sees one leaf's *link*: a `Chain` without the leading axis.
    """

    g: Inexact[Array, "leaves m K"]
    t: Inexact[Array, "leaves K K"] | Inexact[Array, "leaves K"]  # or its real diagonal
    h: Inexact[Array, "leaves n K"]
    since: tuple[int, ...] = eqx.field(static=True)
    orthonormal: bool = eqx.field(static=True, default=False)

    @classmethod
    def empty(cls, leaves: Array) -> "Chain":
        """The zero matrix, to go beside these leaves."""
        return cls(leaves[:, :, :0], leaves[:, :0, :0], leaves.mT[:, :, :0], (), orthonormal=True)

    @property
    def width(self) -> int:
        return len(self.since)

    @property
    def dtype(self) -> np.dtype:
        return self.g.dtype

    @property
    def transitions(self) -> Inexact[Array, "... K K"]:
        """t as full matrices."""
        return diagonal_matrix(self.t) if self.t.ndim < self.g.ndim else self.t

    def read(self) -> "Chain":
        return self

    def with_g(self, g: Array) -> "Chain":
        return dataclasses.replace(self, g=g)

    def to_dense(self) -> Inexact[Array, "rows columns"]:
        """The matrix with its padding, for tests and debugging."""
        count, n, _ = self.h.shape
        identity = jnp.eye(count * n, dtype=self.h.dtype).reshape(count, n, -1)
        return lax.collapse(self.emit(states(self, identity), adjoint=False), 0, 2)

    def flipped(self) -> "Chain":
        """The chain that, walked the other way, is the adjoint."""
        t = self.t if self.t.ndim < self.g.ndim else adj(self.t)
        return Chain(self.h, t, self.g, self.since)

    def move(self, state: Inexact[Array, "K r"]) -> Inexact[Array, "K r"]:
        """`t @ state`, for a link."""
        return (self.t * state.T).T if self.t.ndim == 1 else self.t @ state

    def feed(self, x: Padded, adjoint: bool) -> Inexact[Array, "leaves K r"]:
        """What each leaf of x adds to the state."""
        return adjoint_product(self.g if adjoint else self.h, x)

    def emit(self, state: Inexact[Array, "... K r"], adjoint: bool) -> Array:
        """What the state adds to each leaf of a product."""
        return product(self.h if adjoint else self.g, state)


class StoredChain(eqx.Module):
    """The blocks above a matrix's leaves as a chain, with a coordinate for each stored column.

    Scans `read` it link by link, so that no copy of the storage is made.

    `parallel_qr` makes one of a single part's leaves. The `outer` depths then couple those leaves
    to other parts, and their coordinates are live at every boundary. Or it leaves those depths out:
    `columns` then describes the last of the stored columns.
    """

    Uh: Inexact[Array, "leaves K m"]
    Vh: Inexact[Array, "leaves K n"]
    leaf: Int[Array, " leaves"]
    rows: Mask
    cols: Mask
    columns: Columns = eqx.field(static=True)
    outer: int = eqx.field(static=True, default=0)
    orthonormal: ClassVar[bool] = False

    @classmethod
    def above(cls, A: Blocks) -> "AnyChain":
        if A.structure == "lower" or not A.factors:
            return Chain.empty(A.leaves)
        leaves = jnp.asarray(leaf_numbers(A.rows.count))
        return cls(A.Uh, A.Vh, leaves, A.rows.present, A.cols.present, A.columns)

    @property
    def since(self) -> tuple[int, ...]:
        return tuple(np.maximum(self.columns.depths - self.outer, 0).tolist())

    @property
    def width(self) -> int:
        return self.columns.count

    @property
    def dtype(self) -> np.dtype:
        return self.Uh.dtype

    def read(self) -> Chain:
        def masked(factor: Array, used: Array, present: Mask) -> Array:
            used = used if present is None else used & present[..., None, :]
            return adj(jnp.where(used, self._own(factor), 0))

        first, t = self.columns.in_first(self.leaf), self.columns.inside(self.leaf)[..., 0]
        g, h = masked(self.Uh, first, self.rows), masked(self.Vh, ~first, self.cols)
        return Chain(g, t.astype(g.dtype), h, self.since)

    def feed(self, x: Padded, adjoint: bool) -> Inexact[Array, "leaves K r"]:
        used = self.columns.in_first(self.leaf) == adjoint
        fed = product(self._own(self.Uh if adjoint else self.Vh), x)
        return jnp.where(used if x.ndim == self.Uh.ndim else used[..., 0], fed, 0)

    def emit(self, state: Inexact[Array, "... K r"], adjoint: bool) -> Array:
        used = self.columns.in_first(self.leaf) != adjoint
        present = self.cols if adjoint else self.rows
        vector = state.ndim < self.Uh.ndim
        state = jnp.where(used[..., 0] if vector else used, state, 0)
        y = adjoint_product(self._own(self.Vh if adjoint else self.Uh), state)
        return y if present is None else jnp.where(present if vector else present[..., None], y, 0)

    def _own(self, factor: Array) -> Array:
        return lax.slice_in_dim(factor, -self.width, None, axis=-2)


AnyChain: TypeAlias = Chain | StoredChain


def states(chain: AnyChain, x: Padded, adjoint: bool = False) -> Inexact[Array, "leaves K r"]:
    """The state that x leaves at the boundary after each leaf, or for the adjoint, before it."""
    return walk(chain, x, None, adjoint)[1]


def walk(
    chain: AnyChain, x: Padded, start: Inexact[Array, "K r"] | None, adjoint: bool = False
) -> tuple[Inexact[Array, "K r"], Inexact[Array, "leaves K r"]]:
    """The state beyond the last leaf that is visited, and the `states`, from a `start` or zero."""

    def step(state: Array, leaf: tuple[AnyChain, Array]) -> tuple[Array, Array]:
        link = leaf[0].read().flipped() if adjoint else leaf[0].read()
        return link.move(state) + leaf[1], state

    start = jnp.zeros((chain.width, *x.shape[2:]), x.dtype) if start is None else start
    return scan(step, start, (chain, chain.feed(x, adjoint)), reverse=not adjoint)


class Leaves(NamedTuple):
    """Leaves that are to be factored or solved with, for a scan to `read` one by one."""

    values: Inexact[Array, "leaves m n"]
    rows: Mask
    cols: Mask

    def read(self) -> Inexact[Array, "... m n"]:
        """Padding is zero, but for ones on the diagonal that decouple its columns from the rest."""
        D = self.values if self.rows is None else jnp.where(self.rows[..., None], self.values, 0)
        identity = jnp.eye(D.shape[-2], D.shape[-1], dtype=D.dtype)
        return D if self.cols is None else jnp.where(self.cols[..., None, :], D, identity)


class Chained(eqx.Module):
    """A matrix as its leaves, the chain above them, and the adjoint of the chain beneath them.

    The padding of the leaves may hold any finite numbers, until they are `read`.
    """

    leaves: Inexact[Array, "leaves m n"]
    upper: AnyChain
    lower: AnyChain
    rows: Axis = eqx.field(static=True)
    cols: Axis = eqx.field(static=True)

    @classmethod
    def view(cls, A: "Blocks | Chained") -> "Chained":
        """A as it is stored, without a copy."""
        if isinstance(A, Chained):
            return A
        return cls(A.leaves, StoredChain.above(A), StoredChain.above(A.H), A.rows, A.cols)

    @classmethod
    def of(cls, A: "Blocks | Chained") -> "Chained":
        """A `view`, with no more coordinates for a depth than its blocks have rows or columns."""
        return A if isinstance(A, Chained) else cls.view(with_feasible_caps(A))

    @classmethod
    def triangular(cls, leaves: Array, upper: AnyChain, axis: Axis) -> "Chained":
        """The block upper triangular matrix with square leaves and this chain."""
        return cls(leaves, upper, Chain.empty(leaves), axis, axis)

    @property
    def dtype(self) -> np.dtype:
        return self.leaves.dtype

    @property
    def H(self) -> "Chained":
        return Chained(adj(self.leaves), self.lower, self.upper, self.cols, self.rows)

    @property
    def width(self) -> int:
        return max(self.upper.width, self.lower.width)

    @property
    def pivot_leaves(self) -> Leaves:
        return Leaves(self.leaves, self.rows.present, self.cols.present)

    def read(self) -> tuple[Array, Chain, Chain]:
        """The leaves and the upper and lower chain, with zeros in their padding."""
        leaves = self.cols.clear(self.rows.clear(self.leaves).mT).mT
        return leaves, self.upper.read(), self.lower.read()

    def orthonormal_lower(self) -> Chain:
        """The lower chain, for a factorization that would be unstable in any other basis."""
        if not self.lower.orthonormal:
            raise TypeError("The lower chain must be orthonormal: `compress` the matrix first.")
        return self.lower.read()

    def to_dense(self) -> Inexact[Array, "m n"]:
        """For tests and debugging."""
        identity = self.cols.pad(jnp.eye(self.cols.size, dtype=self.dtype))
        return self.rows.unpad(self.apply(identity))

    def lower_part(self) -> "Chained":
        """Without the chain above the leaves."""
        return Chained(self.leaves, Chain.empty(self.leaves), self.lower, self.rows, self.cols)

    def with_leaves(self, leaves: Array) -> "Chained":
        return Chained(leaves, self.upper, self.lower, self.rows, self.cols)

    def map_rows(self, change: Callable[[Padded], Padded], rows: Axis) -> "Chained":
        """Apply a linear map to the rows within each leaf, which gives them the sizes `rows`."""
        leaves, a, b = self.read()
        upper, lower = a.with_g(change(a.g)), Chain(b.g, b.t, change(b.h), b.since)
        return Chained(change(leaves), upper, lower, rows, self.cols)

    def apply_blocks(self, x: Padded) -> Padded:
        """The product of the two chains with padded columns."""
        above = self.upper.emit(states(self.upper, x), adjoint=False)
        return above + self.lower.emit(states(self.lower, x, adjoint=True), adjoint=True)

    def apply(self, x: Padded) -> Padded:
        return self.rows.clear(product(self.leaves, x)) + self.apply_blocks(x)

    def apply_adjoint(self, y: Padded) -> Padded:
        return self.cols.clear(adjoint_product(self.leaves, y)) + self.H.apply_blocks(y)


def pivots(R: Blocks | Chained) -> Inexact[Array, "leaves n"]:
    """The diagonal by leaf, with ones for its padding."""
    return diagonal(R.leaves) if R.cols.even else jnp.where(R.cols.mask, diagonal(R.leaves), 1)


def substitute(
    T: Blocks | Chained, b: Padded, adjoint: bool = False, lower: bool = False, unit: bool = False
) -> Padded:
    """Solve with one triangle of T or with its adjoint. A `unit` diagonal is taken as ones."""
    T, forward = Chained.view(T), lower != adjoint

    def step(state: Array, leaf: tuple[Leaves, AnyChain, Array]) -> tuple[Array, Array]:
        D, link, b = leaf[0].read(), leaf[1], leaf[2]
        D = jnp.where(jnp.eye(len(D), dtype=bool), 1, D) if unit else D
        x = lapack.triangular_solve(D, b - link.emit(state, forward), lower=lower, adjoint=adjoint)
        moved = (link.read().flipped() if forward else link.read()).move(state)
        return moved + link.feed(x, forward), x

    chain = T.lower if lower else T.upper
    start = jnp.zeros((chain.width, b.shape[-1]), b.dtype)
    return scan(step, start, (T.pivot_leaves, chain, b), reverse=not forward)[1]
