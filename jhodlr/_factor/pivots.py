"""The failures that the pivots of a triangular factor tell of."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._accuracy.noise import Noise, fail_if_noise_is_lost
from .._accuracy.scale import scale_of
from .._arguments import roundoff
from .._call.report import Report
from .._causes import Cause
from .._chain.chain import pivots, substitute
from .._dense.arrays import power_norm
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.norms import column_norms, start_vector
from .._partition import Axis, Padded
from .implicit import Matrix


def pivot_sizes(R: Matrix, axis: Axis | None = None) -> Noise:
    """Their magnitudes, with infinity for the padding of R's columns or of another `axis`."""
    sizes, axis = jnp.abs(lax.stop_gradient(pivots(R))), axis or R.cols
    return sizes if axis.even else jnp.where(axis.mask, sizes, np.inf)


def fail_if_singular(report: Report, R: Matrix) -> Report:
    """As in LAPACK, only a pivot that is exactly zero is a failure."""
    return report.fail(pivot_sizes(R).min() == 0, Cause.SINGULAR)


def fail_if_unsolvable(report: Report, R: Matrix, level: Float[Array, ""]) -> Report:
    """If R is singular, or a cap has lost too much beside its pivots, given A's `level`."""
    return fail_if_noise_is_lost(fail_if_singular(report, R), pivot_sizes(R), level)


def column_roundoffs(A: Blocks) -> Float[Array, "leaves n"]:
    """The rounding error that QR leaves in each column, which grows like the root of m."""
    return roundoff(A.dtype) * math.sqrt(A.rows.size) * column_norms(lax.stop_gradient(A))


def fail_if_rank_deficient(
    report: Report, A: Blocks, R: Matrix, error: ArrayLike, wanted: ArrayLike = True
) -> Report:
    """If changes as small as its errors can make A's columns dependent, and the test is `wanted`.

    With D for the error of each column, that is `|D R^-1| >= 1`. Pivots alone need not show it.
    `error` is the relative one of this call, beside those that A has inherited.
    """
    A, R = lax.stop_gradient((A, R))
    scale = scale_of(A)
    rounded = jnp.minimum(column_roundoffs(A), 2 * roundoff(A.dtype) * scale.norm)
    D = A.cols.clear(rounded + error * scale.norm + report.inherited * scale.level)[..., None]

    def solve(y: Padded) -> Padded:
        return D * substitute(R, y)

    def solve_adjoint(x: Padded) -> Padded:
        return substitute(R, D * x, adjoint=True)

    amplified = power_norm(solve, solve_adjoint, vary_like(start_vector(A)[..., None], D, R), 1)
    return report.fail(wanted & ~(amplified < 1), Cause.RANK_DEFICIENT)
