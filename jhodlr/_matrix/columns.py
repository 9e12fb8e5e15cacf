"""Which of a leaf's factor columns belongs to which depth, and sums over siblings."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.arrays import pick
from .._jax.devices import possible_parts
from .._jax.loops import scan


@dataclasses.dataclass(frozen=True)
class Columns:
    """The K columns that each leaf stores: `caps[0]` for the coarsest depth, then the next."""

    caps: tuple[int, ...]

    @property
    def count(self) -> int:
        return sum(self.caps)

    @property
    def starts(self) -> Int[np.ndarray, " depth"]:
        """The first column of each depth."""
        return np.cumsum((0, *self.caps))[:-1]

    @property
    def depths(self) -> Int[np.ndarray, " K"]:
        return np.repeat(np.arange(len(self.caps)), self.caps)

    @property
    def slots(self) -> Int[np.ndarray, " K"]:
        """The place of each column among those of its depth."""
        return np.arange(self.count) - self.starts[self.depths]

    @property
    def spans(self) -> Int[np.ndarray, " K"]:
        """The number of leaves in a sibling at each column's depth."""
        return (1 << (len(self.caps) - 1 - self.depths)).astype(np.int32)

    def of_depth(self, depth: int) -> slice:
        return slice(sum(self.caps[:depth]), sum(self.caps[: depth + 1]))

    def places(self, leaf: Int[Array, "..."]) -> Int[Array, "... K 1"]:
        """The place of a leaf within its pair of siblings, at each column's depth."""
        return leaf[..., None, None] & (2 * self.spans[:, None] - 1)

    def in_first(self, leaf: Int[Array, "..."]) -> Bool[Array, "... K 1"]:
        """Whether a leaf lies in the first sibling of its pair."""
        return self.places(leaf) < self.spans[:, None]

    def inside(self, leaf: Int[Array, "..."]) -> Bool[Array, "... K 1"]:
        """Whether a leaf is neither the first nor the last of its pair."""
        place = self.places(leaf)
        return (place > 0) & (place < 2 * self.spans[:, None] - 1)


def leaf_numbers(count: int) -> Int[np.ndarray, " leaves"]:
    return np.arange(count, dtype=np.int32)


def exchange(z: Array, spans: np.ndarray | Array) -> Array:
    """Give each leaf the sum of z over the other sibling, at the span that each entry has.

    If the leaves may lie on several devices, only one sum for each device passes between them.
    """
    parts = possible_parts(z)
    if parts in (1, len(z)) or not z.size:
        return _butterfly(z, spans)
    size = len(z) // parts
    within = jax.vmap(_butterfly, (0, None))(z.reshape(parts, size, *z.shape[1:]), spans)
    across = _butterfly(within[:, 0], spans // size)
    return jnp.where(spans < size, within, across[:, None]).reshape(z.shape)


def _butterfly(z: Array, spans: np.ndarray | Array) -> Array:
    """Entries add up pairwise until their span is reached, and then change sides."""

    @functools.partial(jax.checkpoint, prevent_cse=False)  # or another loop would store its masks
    def step(z: Array, bit: Array) -> tuple[Array, None]:
        other = pick(z, bit ^ leaf_numbers(len(z)))
        return jnp.where(bit < spans, z + other, jnp.where(bit == spans, other, z)), None

    bits = 1 << np.arange(len(z).bit_length() - 1, dtype=np.int32)
    return scan(step, z, bits)[0] if z.size else z
