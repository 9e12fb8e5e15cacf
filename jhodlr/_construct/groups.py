"""Blocks as runs of consecutive leaves, whose length is a traced value.

With the blocks of each depth in this one shape, a single scan serves all depths. Written out for
each depth, the cross approximation took four times as long to compile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped


class Groups(NamedTuple):
    """Runs of `size` leaves. What belongs to a run as a whole is repeated for each of its leaves.

    A position is `leaf * width + place`, counted over all leaves.
    """

    size: Int[Array, ""]
    first: Int[Array, " leaves"]  # the first leaf of each leaf's run

    @classmethod
    def of(cls, size: Int[Array, ""], leaves: int) -> "Groups":
        return cls(size, jnp.arange(leaves, dtype=size.dtype) & -size)

    def sum(self, x: Shaped[Array, "leaves ..."]) -> Shaped[Array, "leaves ..."]:
        return jax.ops.segment_sum(x, self.first, len(x), indices_are_sorted=True)[self.first]

    def max(self, x: Shaped[Array, "leaves ..."]) -> Shaped[Array, "leaves ..."]:
        return jax.ops.segment_max(x, self.first, len(x), indices_are_sorted=True)[self.first]

    def argmax(self, x: Float[Array, "leaves width"]) -> tuple[Int[Array, " leaves"], Array]:
        """The position of each run's largest entry, and that entry."""
        leaf, place = jnp.arange(len(x)), jnp.argmax(x, 1)
        largest = self.max(x[leaf, place])
        return self.max(jnp.where(x[leaf, place] < largest, 0, leaf * x.shape[1] + place)), largest

    def sort(
        self, key: Float[Array, "leaves width"], real: Bool[Array, "leaves width"]
    ) -> Int[Array, "leaves width"]:
        """The positions of each run by increasing key, with those that are not real last."""
        run = (2 * self.first[:, None] + ~real).ravel()
        return lax.sort((run, key.ravel(), jnp.arange(key.size)), num_keys=2)[2].reshape(key.shape)


def positions(x: Shaped[Array, "leaves width"]) -> Int[Array, "leaves width"]:
    return jnp.arange(x.size).reshape(x.shape)


def at(x: Shaped[Array, "leaves width ..."], position: Int[Array, "..."]) -> Array:
    return x.reshape(len(x) * x.shape[1], *x.shape[2:])[position]
