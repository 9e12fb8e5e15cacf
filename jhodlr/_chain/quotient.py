"""The way out for `A^-1 B`: its error is measured, and then its blocks are written."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.scale import scale_of
from .._call.report import Report, beyond_roundoff
from .._causes import Cause
from .._dense.arrays import length, nonzero, power_norm
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.norms import Operator, start_vector
from .._partition import Padded
from .._ranks import Options
from .chain import Chained
from .writing import to_blocks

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

    start = vary_like(start_vector(X)[..., None], A, B)
    return beyond_roundoff(power_norm(correction, adjoint, start, _STEPS) / nonzero(norm))


def _error_bound(A: Operator, solve: Solve) -> Float[Array, ""]:
    """Far more than the relative error of any solve, from one whose solution is known."""
    A, x = lax.stop_gradient(A), start_vector(A)[..., None]
    return beyond_roundoff(100 * length(solve(A.apply(x), False) - x))


def write_quotient(
    report: Report, X: Chained, A: Operator, B: Operator | None, solve: Solve, options: Options
) -> tuple[Blocks, Report]:
    """X's blocks. The report has what compressing A and B lost, which the solve has amplified."""
    scale = scale_of(X)
    amplified = quotient_error(X, A, B, solve, scale.norm)
    lossy = beyond_roundoff(report.error) > 0
    if B is not None:  # whose terms may cancel, as in `C - C`, through no fault of the solve
        amplified = jnp.where(lossy, amplified, jnp.minimum(amplified, _error_bound(A, solve)))
    blocks, loss = to_blocks(X, options, scale)
    cause = jnp.where(lossy, Cause.NOISE_LOST, Cause.INACCURATE)
    report = report.truncated(loss.beyond(amplified), options, X.rows.depth)
    return blocks, report.amplified(amplified, options, cause)
