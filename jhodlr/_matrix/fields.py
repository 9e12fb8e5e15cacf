"""A pytree of arrays as one vector, in an order that keeps the ranks of an operator low."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._arguments import common_dtype
from .._jax.arrays import concatenate
from .._jax.tracing import scoped
from .._partition import Axis, no_leaf_wide, parse_partition

_MOST_UNEVEN = 2  # leaves that follow the parts may be this much larger than even ones


@dataclasses.dataclass(frozen=True)
class Fields:
    """The arrays of a pytree: one after the other, or `interleaved` like fields on one grid."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    interleaved: bool

    @classmethod
    def of(cls, structure: Any, interleaved: bool) -> "Fields":
        arrays, tree = jax.tree.flatten(structure)
        shapes, dtypes = zip(*((x.shape, x.dtype) for x in arrays), strict=True)
        return cls(tree, shapes, dtypes, interleaved)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def places(self) -> Float[np.ndarray, " size"]:
        """Where each entry lies in its own part, between 0 and 1."""
        return np.concatenate([(np.arange(size) + 0.5) / size for size in self.sizes])

    @property
    def _order(self) -> Int[np.ndarray, " size"]:
        return np.argsort(self.places, kind="stable")

    @scoped
    def flatten(self, pytree: Any) -> Inexact[Array, " size"]:
        x = concatenate([jnp.ravel(part) for part in self.tree.flatten_up_to(pytree)])
        return x[self._order] if self.interleaved else x

    def unflatten(self, x: Inexact[Array, " size"]) -> Any:
        x = x[np.argsort(self._order)] if self.interleaved else x
        parts = zip(jnp.split(x, np.cumsum(self.sizes)[:-1]), self.shapes, self.dtypes, strict=True)
        return self.tree.unflatten(
            (part if dtype.kind == "c" else part.real).reshape(shape).astype(dtype)
            for part, shape, dtype in parts
        )

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(*self.dtypes)


def shared_partition(rows: Fields, cols: Fields, leaf_size: int | None) -> tuple[Axis, Axis]:
    """Leaves whose rows and columns cover the same places, if QR can use those, or else even ones.

    Even leaves of two sizes drift apart along the diagonal, and ranks grow by that distance.
    """
    even = parse_partition((sum(rows.sizes), sum(cols.sizes)), leaf_size, None)
    if not rows.interleaved:
        return even
    count = even[0].count
    counts = (np.bincount((x.places * count).astype(int), minlength=count) for x in (rows, cols))
    aligned = tuple(Axis(tuple(sizes.tolist())) for sizes in counts)
    compact = all(aligned[i].padded_size <= _MOST_UNEVEN * even[i].padded_size for i in (0, 1))
    usable = no_leaf_wide(aligned[0], aligned[1]) or no_leaf_wide(aligned[1], aligned[0])
    return (aligned[0], aligned[1]) if compact and usable else even
