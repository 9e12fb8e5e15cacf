"""The last step of `A^-1 B` for two matrices: its error is measured, and its blocks are written."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.findings import Amplified, Findings, beyond_roundoff
from .._accuracy.loss import Loss
from .._accuracy.power import Operator, power_norm, start_vector
from .._accuracy.scale import scale_of
from .._causes import Cause
from .._chain.chain import Chained
from .._chain.writing import to_blocks
from .._dense.arrays import length, nonzero
from .._matrix.blocks import Blocks
from .._options import Options
from .._partition import Padded

Solve = Callable[[Padded, bool], Padded]  # with A or, if the flag is set, with its adjoint

_STEPS = 2


def quotient_error(
    X: Chained, A: Operator, B: Operator | None, solve: Solve, norm: Float[Array, ""]
) -> Float[Array, ""]:
    """The distance from X to `A^-1 B`, over X's `norm`. No B means the identity.

    That is the size of the correction `A^-1 (B - A X)`.
    """
    X, A, B = lax.stop_gradient((X, A, B))

    def correction(x: Padded) -> Padded:
        return solve((x if B is None else B.apply(x)) - A.apply(X.apply(x)), False)

    def adjoint(y: Padded) -> Padded:
        z = solve(y, True)
        return (z if B is None else B.apply_adjoint(z)) - X.apply_adjoint(A.apply_adjoint(z))

    size = power_norm(correction, adjoint, start_vector(X)[..., None], _STEPS, reads=(A, B))
    return beyond_roundoff(size / nonzero(norm))


def write_quotient(
    X: Chained, A: Operator, B: Operator | None, solve: Solve, loss: Loss, options: Options
) -> tuple[Blocks, Findings]:
    """X's blocks and its errors. The solve has amplified roundoff, and the `loss` of A and B."""
    scale, lossy = scale_of(X), beyond_roundoff(jnp.asarray(loss.error, X.leaves.real.dtype)) > 0
    amplified = quotient_error(X, A, B, solve, scale.norm)
    if B is not None:  # whose terms may cancel, as in `C - C`, through no fault of the solve
        amplified = jnp.where(lossy, amplified, jnp.minimum(amplified, _error_bound(A, solve)))
    blocks, written = to_blocks(X, options, scale)
    cause = jnp.where(lossy, Cause.NOISE_LOST, Cause.INACCURATE)
    return blocks, [written.beyond(amplified), Amplified(amplified, cause)]


def _error_bound(A: Operator, solve: Solve) -> Float[Array, ""]:
    """Far more than the relative error of any solve, from one whose solution is known."""
    A, x = lax.stop_gradient(A), start_vector(A)[..., None]
    return beyond_roundoff(100 * length(solve(A.apply(x), False) - x))
