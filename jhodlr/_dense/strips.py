"""Work on the first few of many stored terms, whose cost follows the number in use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._jax.arrays import FORWARD, by_rows, fused_sum
from .._jax.loops import in_any_local_member, while_loop
from .._jax.platform import for_accelerator
from .._jax.tracing import Tree, vary_like
from .arrays import adj, pad_columns
from .runs import Runs, by_slabs

_NARROW, _BROAD = 8, 64  # the terms in a strip that is summed in one pass, and in a matrix product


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
    # Without a checkpoint, reverse mode would set aside the residuals of every size.
    branches = [jax.checkpoint(lambda k=k: vary_like(work(k), reads, used)) for k in sizes]
    return lax.switch(index, branches)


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
