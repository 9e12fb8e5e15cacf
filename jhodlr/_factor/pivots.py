"""The failures that the pivots of a triangular factor tell of."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._accuracy.findings import Failure, Findings
from .._accuracy.noise import Noise, PivotSizes
from .._accuracy.power import power_norm, start_vector
from .._accuracy.scale import scale_of
from .._arguments import roundoff
from .._causes import Cause
from .._chain.chain import pivots, substitute
from .._matrix.blocks import Blocks
from .._matrix.norms import column_norms
from .._partition import Axis, Padded
from .derivatives import Matrix


def pivot_sizes(R: Matrix, axis: Axis | None = None) -> PivotSizes:
    """Their magnitudes, with infinity for the padding of R's columns or of another `axis`."""
    sizes, axis = jnp.abs(lax.stop_gradient(pivots(R))), axis or R.cols
    return sizes if axis.even else jnp.where(axis.mask, sizes, np.inf)


def singular(R: Matrix) -> Failure:
    """As in LAPACK, only a pivot that is exactly zero is a failure."""
    return Failure(pivot_sizes(R).min() == 0, Cause.SINGULAR)


def unsolvable(A: Blocks, R: Matrix) -> Findings:
    """If A's triangular factor is singular, or a cap has lost too much beside its pivots."""
    return [singular(R), Noise(pivot_sizes(R), A)]


def column_roundoffs(A: Blocks) -> Float[Array, "leaves n"]:
    """The rounding error that QR leaves in each column, which grows like the root of m."""
    return roundoff(A.dtype) * math.sqrt(A.rows.size) * column_norms(lax.stop_gradient(A))


def is_rank_deficient(
    A: Blocks, R: Matrix, inherited: Float[Array, ""], error: ArrayLike = 0
) -> Bool[Array, ""]:
    """Whether changes as small as its errors can make A's columns dependent.

    With D for the error of each column, that is `|D R^-1| >= 1`. Pivots alone need not show it.
    `error` is the relative one of this call, beside what A has `inherited`.
    """
    A, R = lax.stop_gradient((A, R))
    scale = scale_of(A)
    rounded = jnp.minimum(column_roundoffs(A), 2 * roundoff(A.dtype) * scale.norm)
    D = A.cols.clear(rounded + error * scale.norm + inherited * scale.level)[..., None]

    def solve(y: Padded) -> Padded:
        return D * substitute(R, y)

    def solve_adjoint(x: Padded) -> Padded:
        return substitute(R, D * x, adjoint=True)

    amplified = power_norm(solve, solve_adjoint, start_vector(A)[..., None], 1, reads=(D, R))
    return ~(amplified < 1)
