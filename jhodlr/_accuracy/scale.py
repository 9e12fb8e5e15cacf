"""Estimates of a matrix's `Scale`, and weights that protect the rest of a graded matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arguments import roundoff
from .._dense.arrays import diagonal, nonzero
from .._jax.loops import scan
from .._partition import Axis, Padded
from .loss import DOMINANCE, Scale
from .power import POWER_STEPS, Operator, power_norm, rough_norm, start_vector

_COLUMN_ROUNDOFFS = 8  # how many of its own roundoffs a huge column may lose


def scale_of(A: Operator, magnitudes: Array | None = None, steps: int = POWER_STEPS) -> Scale:
    """A's scale, estimated from below. The `magnitudes` of its diagonal default to its leaves'.

    Subtracting a huge diagonal would cancel all else. So the rest is the norm of the entries
    between a random half of the indices and the other half. It is needed only if the diagonal
    could dominate.
    """
    if A.rows != A.cols:
        return Scale.plain(rough_norm(A, steps))
    A, start = lax.stop_gradient(A), start_vector(A)
    least, largest = extremes(_diagonal_sizes(A) if magnitudes is None else magnitudes, A.rows)

    def estimate(norm: Array, between_halves: Array) -> tuple[Array, Array]:
        half = jnp.where(between_halves, start.real, 0)

        def apply(x: Padded) -> Padded:
            return jnp.where(half <= 0, A.apply(jnp.where(half >= 0, x, 0)), 0)

        def adjoint(y: Padded) -> Padded:
            return jnp.where(half >= 0, A.apply_adjoint(y), 0)

        needed = ~between_halves | ((DOMINANCE * least < norm) & (2 * largest > norm))
        found = power_norm(apply, adjoint, start, jnp.where(needed, steps, 0), reads=norm)
        return found, jnp.where(needed, found, norm)

    _, (norm, rest) = scan(estimate, jnp.zeros_like(least), np.array([False, True]), reads=A)
    return Scale(norm, jnp.maximum(rest, least))


def extremes(x: Float[Array, "leaves size"], axis: Axis) -> tuple[Array, Array]:
    """The least and the largest of these magnitudes."""
    x = lax.stop_gradient(x)
    return x.min(where=axis.present, initial=np.inf), x.max(where=axis.present, initial=0)


def _diagonal_sizes(A: Any) -> Float[Array, "leaves size"]:
    return jnp.abs(diagonal(lax.stop_gradient(A.leaves)))


def column_weights(A: Operator, scale: Scale, tol: float) -> Float[Array, "leaves size"]:
    """Weights for the columns of A or R, which keep the roundoff of huge ones out of the others.

    A truncated column then keeps what exceeds `tol * scale.level`, or a few of its own roundoffs.
    """
    largest = scale.level * max(tol / (_COLUMN_ROUNDOFFS * roundoff(A.dtype)), 1)
    sizes = A.cols.clear(_diagonal_sizes(A))
    return jnp.where((sizes > largest) & scale.graded, nonzero(largest) / sizes, 1)


def pivot_weights(L: Operator, scale: Scale) -> Float[Array, "leaves size"]:
    """Weights for the columns of a graded Cholesky factor, which A multiplies by their pivots."""
    sizes = L.cols.clear(_diagonal_sizes(L)) / nonzero(scale.level)
    return jnp.where(scale.graded, jnp.maximum(sizes, 1), 1)
