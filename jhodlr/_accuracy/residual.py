"""How well matrices satisfy an equation, measured on a few vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._dense.arrays import power_norm
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.norms import POWER_STEPS, start_vector
from .._partition import Padded


def residual_norm(residual: Callable[..., Padded], *matrices: Blocks) -> Float[Array, ""]:
    """The 2-norm, from below, of the linear map `residual(x, *products)`. It has no derivative.

    The products are those of the `matrices` with a vector, and x fits the last of them.
    """
    matrices = lax.stop_gradient(matrices)
    start = vary_like(start_vector(matrices[-1]), matrices)

    def apply(x: Padded) -> Padded:
        return residual(x, *(A.apply for A in matrices))

    def adjoint(y: Padded) -> Padded:
        return matrices[-1].cols.clear(jnp.conj(jax.vjp(apply, start)[1](jnp.conj(y))[0]))

    return power_norm(apply, adjoint, start, POWER_STEPS)
