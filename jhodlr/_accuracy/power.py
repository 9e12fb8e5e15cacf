"""Estimates of 2-norms by the power method. They lie below the norm, and have no derivative."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._dense.arrays import length, nonzero, probes
from .._jax.loops import fori_loop
from .._jax.tracing import vary_like
from .._partition import Padded, Partitioned

POWER_STEPS = 3  # a tolerance needs only the first digit of a norm

Product: TypeAlias = Callable[[Array], Array]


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


def departure_from_orthonormal(Q: Operator) -> Float[Array, ""]:
    """`|Q^H Q - I|`, estimated from below."""
    Q = lax.stop_gradient(Q)

    def defect(x: Padded) -> Padded:
        return Q.apply_adjoint(Q.apply(x)) - x

    return power_norm(defect, defect, start_vector(Q))
