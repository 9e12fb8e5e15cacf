"""Stacks of tall matrices, whole or cut into tiles.

The blocks of every depth are runs of consecutive leaves, and only the length of a run differs. With
that length a traced value, a single loop serves all depths.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._jax.arrays import IN_BOUNDS, hstack, pick, put, vstack
from .._jax.loops import scan, while_loop
from .._jax.platform import for_accelerator
from .._jax.tracing import vary_like
from . import lapack
from .arrays import halvings, length, pad_rows
from .householder import triangular_factor

_SLAB, _MANY_SLABS = 2**16, 32  # entries that a core's cache holds, and how many are worth a loop
_BATCHED = 128  # larger matrices keep a GPU too busy for repeats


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
        together = min(tiles, lapack.GROUP) if xs[0].shape[-1] <= _BATCHED else 1
        group = np.arange(together, dtype=np.int32)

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
