"""The sizes that truncation is measured against, and the one power method that estimates them.

Its estimates of a 2-norm lie below that norm, and have no derivative.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._arguments import roundoff
from .._dense.arrays import diagonal, length, nonzero, probes
from .._jax.loops import fori_loop, scan
from .._jax.tracing import vary_like
from .._partition import Axis, Padded, Partitioned
from .loss import DOMINANCE, Scale

POWER_STEPS = 3  # a tolerance needs only the first digit of a norm

Product: TypeAlias = Callable[[Array], Array]

_CHECK_ROUNDOFFS = 16  # a measured residual may be this many roundoffs of a perfect fit
_COLUMN_ROUNDOFFS = 8  # how many of its own roundoffs a huge column may lose


class Operator(Partitioned, Protocol):
    """A matrix that multiplies padded columns."""

    def apply(self, x: Padded) -> Padded: ...
    def apply_adjoint(self, y: Padded) -> Padded: ...


def power_norm(
    apply: Product, adjoint: Product, start: Array, steps: Any = POWER_STEPS, reads: Any = ()
) -> Float[Array, ""]:
    """The norm of a linear map, given the products with it. They close over `reads`."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = apply(carry[0])
        x = lax.stop_gradient(adjoint(y / nonzero(length(y))))
        norm = length(x)
        return x / nonzero(norm), norm

    return fori_loop(0, steps, step, (start, jnp.zeros((), start.real.dtype)), reads)[1]


def start_vector(A: Partitioned) -> Inexact[Array, "leaves size"]:
    """A fixed random vector for A to multiply."""
    x = probes((A.cols.count, A.cols.padded_size, 1), A.dtype)[..., 0]
    return vary_like(A.cols.clear(x), A)


def rough_norm(A: Operator, steps: int = POWER_STEPS) -> Float[Array, ""]:
    A = lax.stop_gradient(A)
    return power_norm(A.apply, A.apply_adjoint, start_vector(A), steps)


def residual_norm(residual: Callable[..., Padded], *matrices: Operator) -> Float[Array, ""]:
    """The norm of the linear map `residual(x, *products)`, whose adjoint JAX derives.

    The products are those of the `matrices` with a vector, and x fits the last of them.
    """
    matrices = lax.stop_gradient(matrices)
    start = vary_like(start_vector(matrices[-1]), matrices)

    def apply(x: Padded) -> Padded:
        return residual(x, *(A.apply for A in matrices))

    def adjoint(y: Padded) -> Padded:
        _, transposed = jax.vjp(apply, start)
        return matrices[-1].cols.clear(jnp.conj(transposed(jnp.conj(y))[0]))

    return power_norm(apply, adjoint, start)


def departure_from_orthonormal(Q: Any) -> Float[Array, ""]:
    """`|Q^H Q - I|`, estimated from below."""
    return residual_norm(lambda x, Qh, Q: Qh(Q(x)) - x, Q.H, Q)


def scale_of(
    A: Operator, magnitudes: Array | None = None, steps: int = POWER_STEPS, enough: Any = np.inf
) -> Scale:
    """A's scale, estimated from below. The `magnitudes` of its diagonal default to its leaves'.

    Subtracting a huge diagonal would cancel all else. So the rest is the norm of the entries
    between a random half of the indices and the other half. It is needed only if the diagonal
    could dominate. If the least magnitude is more than `enough`, it stands for the whole scale.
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

        could_dominate = (DOMINANCE * least < norm) & (2 * largest > norm)
        needed = jnp.where(between_halves, could_dominate, ~(least > enough))
        found = power_norm(apply, adjoint, start, jnp.where(needed, steps, 0), reads=norm)
        return found, jnp.where(needed, found, norm)

    _, (norm, rest) = scan(estimate, least, np.array([False, True]), reads=A)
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


class Goal(eqx.Module):
    """What a constructor keeps while it learns the matrix's scale block by block."""

    leaves: Scale  # a lower bound, from the leaves alone
    peak: Float[Array, ""]  # the norm of the largest block so far, which sets the roundoff
    noise: Float[Array, ""]  # the largest singular value that the noise allows to drop
    tol: float = eqx.field(static=True)

    def including(self, block: Float[Array, ""]) -> "Goal":
        """The goal, once an off-diagonal block is known to have this norm."""
        return Goal(self.leaves, jnp.maximum(self.peak, block), self.noise, self.tol)

    @property
    def level(self) -> Float[Array, ""]:
        """What `tol` is relative to, as far as is known."""
        return Scale(*(jnp.maximum(x, self.peak) for x in self.leaves)).level

    @property
    def _roundoff(self) -> Float[Array, ""]:
        return roundoff(self.peak.dtype) * self.peak

    @property
    def threshold(self) -> Float[Array, ""]:
        """The singular values to drop."""
        return jnp.maximum(jnp.minimum(self.tol * self.level, self.noise), self._roundoff)

    @property
    def for_crosses(self) -> Float[Array, ""]:
        """The residual that the crosses may leave, before they are truncated."""
        return jnp.maximum(self.threshold / 4, self._roundoff)

    @property
    def attainable(self) -> Float[Array, ""]:
        """The loss that large caps would leave, as far as a check can tell."""
        return jnp.maximum(self.threshold, _CHECK_ROUNDOFFS * self._roundoff)

    def missed_by(self, dropped: Array, residual: Array) -> Bool[Array, ""]:
        """Whether any depth lost more than `tol` allows, or than larger caps would have."""
        allowed = jnp.minimum(self.tol * self.level, self.attainable)
        measurable = _CHECK_ROUNDOFFS * roundoff(self.peak.dtype) * self.level
        return jnp.any((dropped > allowed) | (residual > jnp.maximum(allowed, measurable)))
