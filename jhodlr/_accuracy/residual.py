"""How well results satisfy their equation, and what follows from that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._causes import Cause
from .._jax.varying import vary_like
from .._options import default_tol
from .._partition import Padded
from .findings import Failure, Findings
from .loss import Loss
from .power import Operator, power_norm, start_vector

_RESIDUAL_TOLS = 20  # the multiple of `tol` that a result must meet


def residual_norm(residual: Callable[..., Padded], *matrices: Operator) -> Float[Array, ""]:
    """The 2-norm of the linear map `residual(x, *products)`, estimated from below.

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


def is_explained(residual: Float[Array, ""], loss: Loss, attainable: float) -> Bool[Array, ""]:
    """Whether a relative residual is what is `attainable`, plus twice what a cap has dropped."""
    return residual <= attainable + (
        0 if loss.nothing else jnp.where(loss.at_cap, 2 * loss.error, 0)
    )


def judge_residual(
    residual: Float[Array, ""], truncated: Loss, in_steps: Loss, tol: float
) -> list[Findings]:
    """Who is to blame for the relative residual of an iteration's result.

    What the result lost when it was `truncated` explains twice its size. The rest is blamed on the
    caps if iterates lost anything `in_steps`, and otherwise on roundoff, of which too much fails.
    """
    unexplained = jnp.maximum(residual - 2 * truncated.error, 0)
    attainable = _RESIDUAL_TOLS * max(tol, default_tol(residual.dtype))
    by_steps = in_steps.at_cap & jnp.isfinite(residual)
    spoiled = ~(is_explained(residual, truncated, attainable) | by_steps)
    blamed = Loss.relative(unexplained, in_steps.at_cap)
    return [truncated, blamed, Failure(spoiled, Cause.INACCURATE)]
