"""Sums over a few terms at a time, so that their cost follows a traced rank and not the cap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._jax.arrays import FORWARD, fused_sum
from .._jax.loops import while_loop
from .._jax.tracing import Tree
from .arrays import adj, pad_columns
from .runs import Runs, by_slabs

_WIDTH = 8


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
        return fused_sum(a[..., None] * b[:, :, None], 0)


def fold_strips(
    step: Callable[[Tree, Strip], Tree],
    start: Tree,
    used: Int[Array, ""],
    capacity: int,
    reads: Any,
) -> Tree:
    """Take `step` over the first `used` of `capacity` terms. It closes over `reads`."""
    if capacity <= _WIDTH:
        return step(start, Strip(capacity, capacity))

    def take(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        end, total = state
        return end - _WIDTH, step(total, Strip(end, _WIDTH))

    return while_loop(lambda state: state[0] > 0, take, (used, start), reads)[1]


def lower_grams(
    adjoints: tuple[Inexact[Array, "k tiles _"], ...], used: Int[Array, ""], runs: Runs
) -> Inexact[Array, "tiles 2 k k"]:
    """The lower triangles of `x @ adj(x)`, square by square. Rows from `used` on must be zero."""
    k, tiles, _ = adjoints[0].shape
    size = max(x.shape[2] for x in adjoints)
    width = min(k, _WIDTH * -(-k // 32))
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
