"""Steps along a wide chain that leave out its dead coordinates.

Few coordinates are live at a coarse boundary, and none at the ends of the matrix. Under a wide
chain there are few leaves, so many boundaries are of these kinds. Every leaf has one boundary of
the finest depth, and the width at the other is rounded up to one of four. That makes seven programs
at most, whatever the depth.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._jax.platform import for_accelerator
from .._jax.rules import under_derivative
from .._jax.tracing import Tree, vary_like
from .chain import boundary_depths, live

_OVERHEADS = 128  # up to this width, further programs cost more than they save
_WORTHWHILE = 0.8  # at most this share of the work must be left


class LiveWidths(NamedTuple):
    """How many coordinates a step takes at the boundaries before and after its leaf."""

    width: int  # the chain's, which every step takes unless there are `cases`
    pairs: Sequence[tuple[int, int]] = ()
    cases: Int[np.ndarray, " leaves"] | None = None  # the number of each leaf's pair

    @classmethod
    def of(cls, since: tuple[int, ...], leaves: int) -> "LiveWidths":
        """For a chain whose coordinates are sorted, with the longest live first."""
        K = len(since)
        sizes = np.array([0, -(-K // 2), -(-3 * K // 4), K])
        before = sizes[np.searchsorted(sizes, live(since, boundary_depths(leaves)))]
        widths = np.stack([before, np.roll(before, -1)], 1)
        if K <= _OVERHEADS or for_accelerator() or widths.prod(1).mean() > _WORTHWHILE * K**2:
            return cls(K)
        pairs, cases = np.unique(widths, axis=0, return_inverse=True)
        return cls(K, [*map(tuple, pairs.tolist())], cases.astype(np.int32))

    def step(self, work: Callable[[int, int], Tree], case: Array | None, reads: Any) -> Tree:
        """`work(before, after)`, padded with zeros to the shapes that it has at the full width.

        A derivative takes the full width, or reverse mode would keep residuals for every pair.
        """
        whole = work(self.width, self.width)
        if case is None:
            return whole

        def padded(x: Array, full: Array) -> Array:
            return jnp.pad(x, [(0, n - k) for k, n in zip(x.shape, full.shape, strict=True)])

        def at(pair: tuple[int, int]) -> Callable[[], Tree]:
            return lambda: vary_like(jax.tree.map(padded, work(*pair), whole), reads)

        narrow = lax.stop_gradient(lax.switch(case, [*map(at, self.pairs)]))
        return under_derivative(whole, otherwise=narrow)
