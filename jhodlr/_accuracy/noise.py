"""A matrix's noise: the small term on its diagonal that its conditioning rests on.

Losing more than the noise ruins a solution, however little that is beside the norm. So without
`tol`, truncation keeps what is far below it, and a cap that loses it is an overflow.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import roundoff
from .._call.report import Report
from .._causes import Cause
from .._dense import lapack
from .._dense.arrays import diagonal, length, power_norm, probes
from .._dense.runs import by_slabs
from .._jax.devices import Parts
from .._jax.tracing import in_any_member, or_batched, vary_like
from .._matrix.blocks import Blocks
from .._matrix.norms import start_vector
from .._ranks import TEST_COLUMNS, Options
from .scale import Scale

Noise = Float[Array, "leaves size"]  # magnitudes of pivots, which are infinite in the padding

NOTICEABLE = 1e-2  # losing this much of the noise is an overflow, or worth a warning
_KEPT = 1e-4  # what is kept, relative to the noise
_SHARE, _FEW = 8, 4  # noise makes an eighth of a leaf's pivots small, and four at least
_ONE_DEVICE = Parts(1)


def noise_of(
    A: Blocks, options: Options, added: Array | None = None, parts: Parts = _ONE_DEVICE
) -> Noise:
    """The pivots of A's leaves, or in their place the least magnitude `added`, unless that is zero.

    A covariance's least eigenvalue is at most that of its leaves, and most of their pivots are near
    it. Given `tol`, there is no noise to keep, and it is infinite.
    """
    if not options.keeps_noise or not A.depth:
        return jnp.full((1, 1), np.inf, jnp.finfo(A.dtype).dtype)
    A = lax.stop_gradient(A)

    def pivots(leaves: Array, *_: Array) -> Noise:
        given = leaves, jnp.asarray(A.rows.mask), jnp.asarray(A.cols.mask)
        if parts.mesh is None:
            return _pivots(given)
        return parts.each(lambda given, _: (_pivots(given), ()), given)[0]

    if added is None:
        return pivots(A.leaves)
    least = jnp.abs(lax.stop_gradient(added)).min()
    given = vary_like((A.leaves, jnp.broadcast_to(least, A.leaves.shape[:2])), A.leaves, least)
    found = lax.cond(in_any_member(least == 0), pivots, lambda _, least: least, *given)
    return jnp.where(least == 0, found, least)


def _of_slab(given: tuple[Array, Array, Array]) -> Noise:
    """The pivots of leaves whose rows and columns are present where two masks say."""
    leaves, rows, cols = given
    leaves, count = jnp.where(rows[..., None] & cols[:, None], leaves, 0), min(leaves.shape[1:])
    packed = lapack.packed_lu(leaves.mT if count < leaves.shape[2] else leaves)
    return jnp.where(rows[:, :count] & cols[:, :count], jnp.abs(diagonal(packed)), np.inf)


def _pivots(given: tuple[Array, Array, Array]) -> Noise:
    """Slab by slab, the decompositions need no second copy of the leaves."""
    return by_slabs(_of_slab, given, always=True)


def _many(noise: Noise) -> Array:
    """For each leaf, how many small pivots are noise, and not stray ones."""
    count = jnp.sum(noise < np.inf, -1)
    return jnp.maximum(jnp.clip(count, 1, _FEW), count // _SHARE)


def without_strays(noise: Noise) -> Noise:
    """Each leaf's least pivot that many others do not exceed."""
    return jnp.take_along_axis(jnp.sort(noise), _many(noise)[:, None] - 1, 1)


def kept_beside(noise: Noise) -> Float[Array, ""]:
    """The singular values that this noise allows to drop."""
    return _KEPT * noise.min()


def threshold_for(scale: Scale, tol: float, noise: Noise, roundoffs: float = 2) -> Float[Array, ""]:
    """The singular values to drop, where an SVD's or other errors are so many `roundoffs`."""
    floor = roundoffs * roundoff(noise.dtype) * scale.level
    return jnp.minimum(tol * scale.level, jnp.maximum(kept_beside(noise), floor))


def fail_if_noise_is_lost(report: Report, noise: Noise | Float[Array, ""], level: Array) -> Report:
    """If caps have lost too much beside one magnitude, or beside many pivots of one leaf.

    A leaf that is singular to the roundoff of the matrix's `level` has no noise. Nor is one stray
    pivot noise: the paper's Cauchy matrices have those, and their solutions are backward stable.
    """
    noise = jnp.atleast_2d(noise)
    lost = jnp.sum(NOTICEABLE * noise < report.capped * level, -1) >= _many(noise)
    regular = noise.min(-1) > roundoff(noise.dtype) * level
    return report.fail(jnp.any(lost & regular), Cause.NOISE_LOST)


def level_if_capped(report: Report, A: Blocks) -> Float[Array, ""]:
    """Twice the norm of A's blocks, which is near its level, or zero if no cap lost anything."""

    def norm(A: Blocks, _: Array) -> Array:
        return 2 * power_norm(A.apply_blocks, A.H.apply_blocks, start_vector(A), 2)

    given = vary_like((lax.stop_gradient(A), report.capped), A, report)
    return lax.cond(or_batched(report.capped > 0), norm, lambda _, zero: zero, *given)


def fail_if_line_is_lost(report: Report, A: Blocks, norm: Float[Array, ""]) -> Report:
    """If caps have lost too much beside the norm of a small row or column of a square matrix."""

    def least_line(A: Blocks, norm: Array) -> Array:
        x = A.cols.clear(probes((A.cols.count, A.cols.padded_size, TEST_COLUMNS), A.dtype))
        sizes = length(jnp.stack([A.apply(x), A.apply_adjoint(x)]), -1) / TEST_COLUMNS**0.5
        return jnp.where(sizes > roundoff(A.dtype) * norm, sizes, np.inf).min()

    given = vary_like(lax.stop_gradient((A, norm)), A, norm)
    least = lax.cond(or_batched(report.capped > 0), least_line, lambda _, norm: norm, *given)
    return fail_if_noise_is_lost(report, least, norm)
