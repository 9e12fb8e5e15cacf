"""Chains, matrices made of them, and their products and solves with arrays."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from .._dense import lapack
from .._dense.arrays import adj, diagonal_matrix
from .._matrix.arithmetic import cut
from .._matrix.blocks import Blocks, Padded, by_leaf, with_unit_padding
from .._matrix.partition import Axis
from .._tracing import scan


def step_forward(t: Array, state: Inexact[Array, "K r"]) -> Inexact[Array, "K r"]:
    """`t^H @ state` for one leaf, where t is a matrix or a real diagonal."""
    return t[:, None] * state if t.ndim == 1 else adj(t) @ state


def step_back(t: Array, state: Inexact[Array, "K r"]) -> Inexact[Array, "K r"]:
    """`t @ state` for one leaf."""
    return t[:, None] * state if t.ndim == 1 else t @ state


def boundary_depths(leaves: int) -> Int[np.ndarray, " leaves"]:
    """The depth at which each leaf parts from the one before it, and -1 for the first leaf."""
    index = np.arange(leaves) | leaves
    return leaves.bit_length() - 2 - np.bitwise_count((index & -index) - 1).astype(int)


class Chain(eqx.Module):
    """A strictly block upper triangular matrix: block (i, j) is `g[i] t[i+1] ... t[j-1] h[j]^H`.

    The K columns of g and h are the state that crosses each boundary between leaves. Coordinate c
    is live at boundaries of depth `since[c]` and deeper, and exactly zero at the coarser ones. That
    is what bounds the rank of a HODLR block by the number of coordinates live at its depth.
    """

    g: Inexact[Array, "leaves m K"]
    t: Inexact[Array, "leaves K K"] | Inexact[Array, "leaves K"]
    h: Inexact[Array, "leaves n K"]
    since: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def empty(cls, leaves: Array) -> "Chain":
        """The zero matrix, to go beside these leaves."""
        return cls(leaves[:, :, :0], leaves[:, :0, :0], leaves.mT[:, :, :0], ())

    @classmethod
    def above(cls, A: Blocks) -> "Chain":
        """The blocks above A's leaves. Each column of each depth's factors is one coordinate."""
        if A.part == "lower" or not any(A.caps):
            return cls.empty(A.leaves)
        since = np.repeat(np.arange(A.depth), A.caps)
        half = jnp.asarray(1 << (A.depth - 1 - since), jnp.int32)  # leaves in each sibling
        place = jnp.arange(A.rows.count, dtype=jnp.int32)[:, None] & (2 * half - 1)
        full = A.restrict("full")
        g = jnp.concatenate([by_leaf(U, A.rows) for U in full.U], -1)
        h = jnp.concatenate([by_leaf(V, A.cols) for V in full.V], -1)
        if A.part == "full":
            g, h = g * (place < half)[:, None], h * (place >= half)[:, None]
        inside = (place > 0) & (place < 2 * half - 1)
        return cls(g, inside.astype(A.dtype), h, tuple(since.tolist()))

    @property
    def width(self) -> int:
        return len(self.since)

    @property
    def transitions(self) -> Inexact[Array, "leaves K K"]:
        """t as full matrices."""
        return diagonal_matrix(self.t) if self.t.ndim == 2 else self.t

    def live(self, depth: int | np.ndarray) -> np.ndarray:
        """The number of coordinates live at boundaries of a depth."""
        return np.searchsorted(np.sort(self.since), depth, side="right")

    def sorted(self) -> "Chain":
        """The same matrix, with the live coordinates first at every boundary."""
        order = np.argsort(self.since, kind="stable")
        if np.array_equal(order, np.arange(self.width)):
            return self
        t = self.transitions[:, order][:, :, order]
        return Chain(self.g[..., order], t, self.h[..., order], tuple(sorted(self.since)))

    def states_after(self, x: Padded) -> Inexact[Array, "leaves K r"]:
        """For each leaf, the state that x leaves at the boundary after it, walking back."""
        return _accumulate(step_back, self.t, adj(self.h) @ x, reverse=True)

    def states_before(self, y: Padded) -> Inexact[Array, "leaves K r"]:
        """For each leaf, the state of the adjoint that y leaves at the boundary before it."""
        return _accumulate(step_forward, self.t, adj(self.g) @ y, reverse=False)

    def apply(self, x: Padded) -> Padded:
        return self.g @ self.states_after(x)

    def apply_adjoint(self, y: Padded) -> Padded:
        return self.h @ self.states_before(y)


def _accumulate(move: Callable[[Array, Array], Array], t: Array, z: Array, reverse: bool) -> Array:
    def step(state: Array, leaf: tuple[Array, Array]) -> tuple[Array, Array]:
        return move(leaf[0], state) + leaf[1], state

    return scan(step, jnp.zeros(z.shape[1:], z.dtype), (t, z), reverse)[1] if z.size else z


class Chained(eqx.Module):
    """A matrix as its leaves, the chain above them, and the adjoint of the chain beneath them."""

    leaves: Inexact[Array, "leaves m n"]
    upper: Chain
    lower: Chain
    rows: Axis = eqx.field(static=True)
    cols: Axis = eqx.field(static=True)

    @classmethod
    def of(cls, A: "Blocks | Chained") -> "Chained":
        if isinstance(A, Chained):
            return A
        A = cut(A)
        return cls(A.leaves, Chain.above(A), Chain.above(A.H), A.rows, A.cols)

    @classmethod
    def triangular(cls, leaves: Array, upper: Chain, axis: Axis) -> "Chained":
        """The block upper triangular matrix with square leaves and this chain."""
        return cls(leaves, upper, Chain.empty(leaves), axis, axis)

    @property
    def dtype(self) -> np.dtype:
        return self.leaves.dtype

    @property
    def H(self) -> "Chained":
        return Chained(adj(self.leaves), self.lower, self.upper, self.cols, self.rows)

    def with_leaves(self, leaves: Array) -> "Chained":
        return Chained(leaves, self.upper, self.lower, self.rows, self.cols)

    def map_rows(self, change: Callable[[Padded], Padded], rows: Axis) -> "Chained":
        """Apply a linear map to the rows within each leaf, which gives them the sizes `rows`."""
        upper = eqx.tree_at(lambda chain: chain.g, self.upper, change(self.upper.g))
        lower = eqx.tree_at(lambda chain: chain.h, self.lower, change(self.lower.h))
        return Chained(change(self.leaves), upper, lower, rows, self.cols)

    def apply(self, x: Padded) -> Padded:
        return self.leaves @ x + self.upper.apply(x) + self.lower.apply_adjoint(x)

    def substitute(self, b: Padded, adjoint: bool = False) -> Padded:
        """Solve with the upper triangle of this matrix, or with the adjoint of that triangle."""

        def step(state: Array, leaf: tuple[Array, ...]) -> tuple[Array, Array]:
            D, g, t, h, b = leaf
            move, into, out_of = (step_forward, g, h) if adjoint else (step_back, h, g)
            x = lapack.triangular_solve(D, b - out_of @ state, adjoint=adjoint)
            return move(t, state) + adj(into) @ x, x

        chain, start = self.upper, jnp.zeros((self.upper.width, b.shape[-1]), b.dtype)
        leaves = with_unit_padding(self.leaves, self.cols), chain.g, chain.t, chain.h, b
        return scan(step, start, leaves, reverse=not adjoint)[1]
