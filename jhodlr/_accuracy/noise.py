"""A matrix's noise: the small term on its diagonal that its conditioning rests on.

Losing more than the noise ruins a solution, however little that is beside the norm. So without
`tol`, truncation keeps what is far below it, and a cap that loses it is an overflow. The noise is
read from pivots: a covariance's least eigenvalue is at most that of its leaves, and most of their
pivots are near it.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import diagonal, length, probes
from .._dense.runs import by_slabs
from .._jax.arrays import hstack
from .._jax.devices import Parts
from .._jax.loops import only_if
from .._ranks import TEST_COLUMNS, Options
from .loss import Scale
from .scale import Operator, power_norm, start_vector

PivotSizes: TypeAlias = Float[Array, "leaves size"]  # with infinity in the padding

NOTICEABLE = 1e-2  # losing this much of the noise is an overflow, or worth a warning
_KEPT = 1e-4  # what is kept, relative to the noise
_SHARE, _FEW = 8, 4  # noise makes an eighth of a leaf's pivots small, and four at least
_ONE_DEVICE = Parts(1)


class Noise(NamedTuple):
    """A finding: all that caps have dropped, also in earlier calls, must be far below this."""

    sizes: PivotSizes | Float[Array, ""]  # the pivots of each leaf, or a single magnitude
    level: Any  # the size of the matrix. Or its `Blocks`, which are measured only if needed

    def is_lost(self, capped: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether this relative loss is noticeable beside many pivots of one leaf.

        A leaf that is singular to roundoff has no noise. Nor is one stray pivot noise: the paper's
        Cauchy matrices have those, and their solutions are backward stable.
        """
        sizes, level = jnp.atleast_2d(self.sizes), self.level
        if not isinstance(level, Array):
            level = only_if(capped > 0, _level_of_blocks, level, otherwise=capped)
        lost = jnp.sum(NOTICEABLE * sizes < capped * level, -1) >= _many(sizes)
        regular = sizes.min(-1) > roundoff(sizes.dtype) * level
        return jnp.any(lost & regular)


def _level_of_blocks(A: Any) -> Float[Array, ""]:
    """Twice the norm of the off-diagonal blocks is near the level of a whole matrix."""
    return 2 * power_norm(A.apply_blocks, A.H.apply_blocks, start_vector(A), 2)


def leaf_pivots(
    A: Any, options: Options, added: Array | None = None, parts: Parts = _ONE_DEVICE
) -> PivotSizes:
    """The LU pivots of A's leaves. Given `tol`, no noise is kept, and they are infinite.

    If noise was `added` to the diagonal, its least magnitude stands for them, unless that is zero.
    """
    if not options.keeps_noise or not A.depth:
        return jnp.full((1, 1), np.inf, jnp.finfo(A.dtype).dtype)

    def pivots(leaves: Array) -> PivotSizes:
        given = leaves, jnp.asarray(A.rows.mask), jnp.asarray(A.cols.mask)
        if parts.mesh is None:
            return _lu_pivots(given)
        return parts.each(lambda given, _: (_lu_pivots(given), ()), given)[0]

    def telling_pivots(leaves: Array) -> PivotSizes:
        """The two of each leaf that the rules read. XLA is slow to fold a larger constant."""
        found = pivots(leaves)
        return hstack([found.min(1, keepdims=True), without_strays(found)])

    if added is None:
        return pivots(lax.stop_gradient(A.leaves))
    least = jnp.abs(lax.stop_gradient(added)).min()
    known = jnp.broadcast_to(least, (len(A.leaves), 2))
    return only_if(least == 0, telling_pivots, A.leaves, otherwise=known, in_batches=True)


def _lu_pivots(leaves_and_masks: tuple[Array, Array, Array]) -> PivotSizes:
    def of_slab(slab: tuple[Array, Array, Array]) -> PivotSizes:
        leaves, rows, cols = slab
        leaves, count = jnp.where(rows[..., None] & cols[:, None], leaves, 0), min(leaves.shape[1:])
        packed, _ = lapack.packed_lu(leaves.mT if count < leaves.shape[2] else leaves)
        return jnp.where(rows[:, :count] & cols[:, :count], jnp.abs(diagonal(packed)), np.inf)

    return by_slabs(of_slab, leaves_and_masks, always=True)  # which makes no copy of all leaves


def _many(pivots: PivotSizes) -> Int[Array, " leaves"]:
    """For each leaf, how many pivots must be small before they count as noise."""
    count = jnp.sum(pivots < np.inf, -1)
    return jnp.maximum(jnp.clip(count, 1, _FEW), count // _SHARE)


def without_strays(pivots: PivotSizes) -> PivotSizes:
    """For each leaf, its smallest pivot that is not a stray one."""
    return jnp.take_along_axis(jnp.sort(pivots), _many(pivots)[:, None] - 1, 1)


def noise_threshold(pivots: PivotSizes) -> Float[Array, ""]:
    """The singular values that this noise allows to drop."""
    return _KEPT * pivots.min()


def threshold_for(scale: Scale, tol: float, pivots: PivotSizes, roundoffs: float = 2) -> Array:
    """The singular values to drop: below `tol` and the noise, or below so many `roundoffs`."""
    floor = roundoffs * roundoff(pivots.dtype) * scale.level
    return jnp.minimum(tol * scale.level, jnp.maximum(noise_threshold(pivots), floor))


def smallest_line(A: Operator, norm: Float[Array, ""]) -> Float[Array, ""]:
    """About the least norm of a square matrix's rows and columns, but for those at roundoff."""
    x = A.cols.clear(probes((A.cols.count, A.cols.padded_size, TEST_COLUMNS), A.dtype))
    sizes = length(jnp.stack([A.apply(x), A.apply_adjoint(x)]), -1) / TEST_COLUMNS**0.5
    return jnp.where(sizes > roundoff(A.dtype) * norm, sizes, np.inf).min()
