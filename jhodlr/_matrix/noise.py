"""A matrix's noise: the small term on its diagonal that its conditioning rests on.

Losing more than the noise ruins a solution, however little that is beside the norm. So without
`tol`, constructors keep what is far below it, and a cap that loses it is an overflow.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import diagonal
from .._devices import Parts
from .._failure import Cause, Report
from .._ranks import Options
from .._tracing import in_any_member, vary_like
from .accuracy import Scale, scale_of
from .blocks import Blocks
from .norms import Operator

NOTICEABLE = 1e-2  # losing this much of the noise is an overflow, or worth a warning
_KEPT = 1e-4  # what is kept, relative to the noise
_ONE_DEVICE = Parts(1)


def noise_of(
    A: Blocks, options: Options, added: Array | None = None, parts: Parts = _ONE_DEVICE
) -> Float[Array, ""]:
    """The least magnitude `added` to the diagonal, or else the least pivot of A's leaves.

    A covariance's least eigenvalue is at most that of its leaves, and their pivots are near it.
    Given `tol`, there is no noise to keep, and it is infinite.
    """
    if not options.keeps_noise or not A.depth:
        return jnp.full((), np.inf, jnp.finfo(A.dtype).dtype)
    A = lax.stop_gradient(A.H if A.shape[0] < A.shape[1] else A)
    real_pivots = (
        np.arange(min(A.leaves.shape[1:])) < np.minimum(A.rows.sizes, A.cols.sizes)[:, None]
    )

    def least_pivot(leaves: Array, _: Array | None) -> Array:
        if parts.mesh is None:
            packed = lapack.packed_lu(leaves)
        else:
            packed, _ = parts.each(lambda leaves, _: (lapack.packed_lu(leaves), ()), leaves)
        return jnp.min(jnp.where(real_pivots, jnp.abs(diagonal(packed)), np.inf))

    if added is None:
        return least_pivot(A.leaves, None)
    least = jnp.abs(lax.stop_gradient(added)).min()
    given = vary_like((A.leaves, least), A, least)
    pivot = lax.cond(in_any_member(least == 0), least_pivot, lambda _, least: least, *given)
    return jnp.where(least == 0, pivot, least)


def kept_beside(noise: Float[Array, ""]) -> Float[Array, ""]:
    """The singular values that this noise lets a constructor drop."""
    return _KEPT * noise


def threshold(scale: Scale, tol: float, noise: Array, roundoffs: float) -> Float[Array, ""]:
    """The singular values to drop, for a constructor whose own errors are so many `roundoffs`."""
    floor = roundoffs * roundoff(noise.dtype) * scale.level
    return jnp.minimum(tol * scale.level, jnp.maximum(kept_beside(noise), floor))


def fail_if_noise_is_lost(report: Report, noise: Array, level: Array) -> Report:
    """For a matrix of this `level`. Noise below its roundoff is none."""
    lost = report.capped * level > NOTICEABLE * noise
    return report.fail(lost & (noise > roundoff(noise.dtype) * level), Cause.NOISE_LOST)


def level_if_capped(report: Report, A: Operator) -> Float[Array, ""]:
    """A's level. Where no cap has lost anything it is not needed, and no product is made."""
    return scale_of(A, enough=jnp.where(report.capped > 0, np.inf, -1)).level
