"""Stacks of tall matrices, whole or cut into tiles.

The blocks of every depth are runs of consecutive leaves, and only the length of a run differs. With
that length a traced value, a single loop serves all depths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._jax.arrays import FORWARD, IN_BOUNDS, by_rows, fused_sum, hstack, pick, put, vstack
from .._jax.loops import in_any_local_member, scan, while_loop
from .._jax.platform import for_accelerator
from .._jax.tracing import Tree, vary_like
from . import lapack
from .arrays import adj, halvings, length, pad_columns, pad_rows
from .householder import triangular_factor

_SLAB, _MANY_SLABS = 2**16, 32  # entries that a core's cache holds, and how many are worth a loop

_GROUP, _BATCHED = 64, 32  # matrices in one call, and the largest that cuSOLVER takes at once
_NARROW, _BROAD = 8, 64  # the terms in a strip that is summed in one pass, and in a matrix product


def by_slabs(function: Callable[[Any], Any], stacks: Any, always: bool = False) -> Any:
    """A function of stacks of 2^k tiles that treats each tile alone.

    Huge stacks go slab by slab, and others if `always`. Otherwise each step passes through main
    memory, and each product asks the system for fresh pages. An accelerator takes all at once.
    """
    first = jax.tree.leaves(stacks)[0]
    count = min(len(first), 1 << halvings(first.size, _SLAB))
    if for_accelerator() or (count <= _MANY_SLABS and not always):
        return function(stacks)
    slabs = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), stacks)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), lax.map(function, slabs))


class Stack(eqx.Module):
    """Each entry of an array is a whole matrix."""

    def sum(self, x: Array) -> Array:
        """The total over each matrix's tiles."""
        return x

    def lengths(self, x: Inexact[Array, "... m k"]) -> Float[Array, "... k"]:
        """The Euclidean norms of the columns."""
        return length(x, -2, self.sum)

    def qr(self, x: Inexact[Array, "... m k"]) -> tuple[Callable[[Array], Array], Array]:
        """The product with Q, and R. They have no derivative."""
        Q, R = lapack.qr(x)
        return lambda c: Q @ c, R

    def once(self, function: Callable[..., Any], *xs: Array) -> Any:
        """Apply a function to arrays that hold one entry for each matrix. It has no derivative."""
        return function(*xs)


class Runs(Stack):
    """Each matrix is `size` tiles in a row. A quantity of a whole matrix is repeated for each."""

    size: Int[Array, ""]
    first: Int[Array, " tiles"]  # the first tile of each tile's run

    @staticmethod
    def of(size: Int[Array, ""], tiles: int) -> "Runs":
        kind = _BatchedRuns if for_accelerator() else Runs
        return kind(size, -size & np.arange(tiles, dtype=size.dtype))

    def sum(self, x: Array) -> Array:
        """Adds each run into its first tile, and copies the total back to all of them."""
        others = jnp.where(self.first == self._tiles, len(x), self.first)
        return pick(x.at[others].add(x, mode="drop", wrap_negative_indices=False), self.first)

    def max(self, x: Array) -> Array:
        return pick(x.at[self.first].max(x, indices_are_sorted=True, **IN_BOUNDS), self.first)

    def qr(self, x: Inexact[Array, "tiles m k"]) -> tuple[Callable[[Array], Array], Array]:
        def factor(tile: Array, R: Array) -> tuple[Array, tuple[Array, Array]]:
            Q, R = lapack.qr(vstack([tile, R]))
            return R, (Q.T, R)

        (Q, R), m = self._absorb(factor, x), x.shape[1]

        def times(c: Array) -> Array:
            def step(carried: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                Qt, c, index = tile
                product = jnp.where((index + 1) & (self.size - 1), carried, c.T) @ Qt
                return product[:, m:], product[:, :m]

            tiles = Q, jnp.broadcast_to(c, (len(x), *c.shape[-2:])), self._tiles
            return scan(step, jnp.zeros(c.shape[:-3:-1], c.dtype), tiles, reverse=True)[1].mT

        return times, R

    def triangular_factor(self, x: Inexact[Array, "tiles m k"]) -> Inexact[Array, "tiles k k"]:
        """R of each matrix, at its last tile, where `once` reads it. Its rows are in reverse.

        So leading columns of zeros in x become trailing rows of zeros, which an SVD keeps exact.
        """

        def factor(tile: Array, R: Array) -> tuple[Array, Array]:
            R = triangular_factor(vstack([R, tile]))
            return R, R[::-1]

        return self._absorb(factor, x)

    def _absorb(self, factor: Callable[[Array, Array], tuple[Array, Any]], x: Array) -> Any:
        """Factor each tile with the R of those before it. The loop runs on transposes."""

        def step(R: Array, tile: tuple[Array, Array]) -> tuple[Array, Any]:
            return factor(tile[0].T, jnp.where(tile[1] & (self.size - 1), R, 0))

        return scan(step, jnp.zeros((x.shape[2],) * 2, x.dtype), (x.mT, self._tiles))[1]

    def once(self, function: Callable[..., Any], *xs: Array) -> Any:
        def fill(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            last, results = carry
            found = function(*(pick(x, last) for x in xs))
            return last + self.size, jax.tree.map(lambda a, b: put(a, last, b), results, found)

        start, tiles = (self.size - 1, self._zeros(function, xs)), len(self.first)
        _, results = lax.while_loop(lambda carry: carry[0] < tiles, fill, start)
        last = self.first + self.size - 1  # losses stay at that tile alone, with zeros elsewhere
        return jax.tree.map(lambda x: x if x.ndim == 1 else pick(x, last), results)

    def _zeros(self, function: Callable[..., Any], xs: tuple[Array, ...]) -> Any:
        """Room for a result of the function at each tile."""
        shapes, tiles = jax.eval_shape(function, *(x[0] for x in xs)), len(self.first)
        return vary_like(jax.tree.map(lambda x: jnp.zeros((tiles, *x.shape), x.dtype), shapes), xs)

    @property
    def _tiles(self) -> Int[np.ndarray, " tiles"]:
        return np.arange(len(self.first), dtype=self.size.dtype)


class _BatchedRuns(Runs):
    """The same for an accelerator: each LAPACK call takes many tiles, or many matrices."""

    def qr(self, x: Inexact[Array, "tiles m k"]) -> tuple[Callable[[Array], Array], Array]:
        """Each tile is factored, and then each R with its neighbour's, up to the whole run."""
        k, tiles = x.shape[2], self._tiles

        def join(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            bit, C, R = state
            Q, R = lapack.qr(hstack([pick(R, tiles & -2 * bit), pick(R, tiles & -2 * bit | bit)]))
            return 2 * bit, C @ jnp.where((tiles & bit)[:, None, None], Q[:, k:], Q[:, :k]), R

        Q, R = lapack.qr(pad_rows(x, max(x.shape[1], k)))
        identity = jnp.broadcast_to(jnp.eye(k, dtype=x.dtype), R.shape)
        start = jnp.ones_like(self.size), identity, R
        _, C, R = while_loop(lambda state: state[0] < self.size, join, start)
        return lambda c: Q[:, : x.shape[1]] @ (C @ c), R

    def triangular_factor(self, x: Inexact[Array, "tiles m k"]) -> Inexact[Array, "tiles k k"]:
        return self.qr(jnp.pad(x, [(0, 0), (x.shape[2], 0), (0, 0)]))[1][:, ::-1]

    def once(self, function: Callable[..., Any], *xs: Array) -> Any:
        """Matrices go in groups, of which the last is filled up with repeats."""
        tiles = len(self.first)
        group = np.arange(min(tiles, _GROUP if xs[0].shape[-1] <= _BATCHED else 1), dtype=np.int32)

        def fill(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            number, results = carry
            last = ((number + group + 1) * self.size - 1) % tiles
            found = jax.vmap(function)(*(pick(x, last) for x in xs))
            return number + len(group), jax.tree.map(lambda a, b: put(a, number, b), results, found)

        start = jnp.zeros_like(self.size), self._zeros(function, xs)
        _, results = lax.while_loop(lambda carry: carry[0] * self.size < tiles, fill, start)
        results = jax.tree.map(lambda x: pick(x, self.first // self.size), results)
        once = self.first == self._tiles  # losses count for one tile alone
        return jax.tree.map(lambda x: x * once if x.ndim == 1 else x, results)


WHOLE = Stack()


class Strip(NamedTuple):
    """The last few terms before `end`."""

    end: Int[Array, ""] | int
    width: int

    @property
    def start(self) -> Int[Array, ""]:
        return jnp.maximum(self.end - self.width, 0)

    def of(self, x: Array, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(x, self.start, self.width, axis, **FORWARD)

    def product(
        self, a: Inexact[Array, "width tiles m"], b: Inexact[Array, "width tiles n"]
    ) -> Inexact[Array, "tiles m n"]:
        """`a @ b` over the strip's terms, which are fewer than its width if it is the first."""
        a = jnp.where(lax.broadcasted_iota(np.int32, a.shape, 0) < self.end, a, 0)
        if min(self.width, a.shape[2]) > _NARROW:
            return by_rows(jnp.moveaxis(a, 0, 2)) @ by_rows(b.swapaxes(0, 1))
        return fused_sum(a[..., None] * b[:, :, None], 0)


def strip_width(capacity: int, lines: int) -> int:
    """For work that makes so many lines at once. Products pay if those and the terms are many."""
    if for_accelerator():  # where each test of a loop has to wait
        return capacity
    return _BROAD if capacity > _BROAD and lines > _NARROW else min(capacity, _NARROW)


def fold_strips(
    step: Callable[[Tree, Strip], Tree],
    start: Tree,
    used: Array,
    capacity: int,
    width: int,
    reads: Any,
) -> Tree:
    """Take `step` over the first `used` of `capacity` terms. It closes over `reads`."""
    if capacity <= width:
        return step(start, Strip(capacity, capacity))

    def take(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        end, total = state
        return end - width, step(total, Strip(end, width))

    return while_loop(lambda state: state[0] > 0, take, (used, start), reads)[1]


def at_size(work: Callable[[int], Tree], used: Int[Array, ""], capacity: int, reads: Any) -> Tree:
    """`work(size)` for a size from `used` to `capacity`, whose results must not depend on it.

    One cap for all depths is far too large for most of them. So a large one has three programs.
    """
    if capacity <= _BROAD or for_accelerator():
        return work(capacity)
    sizes = capacity // 3, 2 * capacity // 3, capacity
    index = sum(in_any_local_member(used > size).astype(np.int32) for size in sizes[:-1])
    return lax.switch(index, [lambda k=k: vary_like(work(k), reads, used) for k in sizes])


def lower_grams(
    adjoints: tuple[Inexact[Array, "k tiles _"], ...], used: Int[Array, ""], runs: Runs
) -> Inexact[Array, "tiles 2 k k"]:
    """The lower triangles of `x @ adj(x)`, square by square. Rows from `used` on must be zero."""
    k, tiles, _ = adjoints[0].shape
    size = max(x.shape[2] for x in adjoints)
    width = k if for_accelerator() else min(k, _NARROW * -(-k // 32))
    corners = width * jnp.asarray(np.transpose(np.tril_indices(-(-k // width) + 1)), np.int32)

    def add_square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, grams = state
        corner = lax.dynamic_index_in_dim(corners, number, keepdims=False, **FORWARD)

        def rows(start: Array) -> Array:
            strips = (lax.dynamic_slice_in_dim(x, start, width, **FORWARD) for x in adjoints)
            return jnp.stack([pad_columns(x.swapaxes(0, 1), size) for x in strips], 1)

        squares = by_slabs(lambda pair: pair[0] @ adj(pair[1]), [rows(start) for start in corner])
        place = np.int32(0), np.int32(0), *corner
        return number + 1, lax.dynamic_update_slice(grams, runs.sum(squares), place, **FORWARD)

    empty = jnp.int32(0), jnp.zeros((tiles, len(adjoints), k, k), adjoints[0].dtype)
    return while_loop(lambda state: corners[state[0], 0] < used, add_square, empty, adjoints)[1]
