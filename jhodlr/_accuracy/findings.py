"""What an operation may have to tell beside its `Loss`. The driver judges all of it, in order."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._causes import Cause
from .._jax.nans import all_finite
from .._ranks import default_tol
from .loss import Loss
from .noise import Noise

_RESIDUAL_TOLS = 20  # the multiple of `tol` that a result must meet
NO_DIGIT = 0.25  # a relative error that makes a result worthless


class Failure(NamedTuple):
    """The call fails with this `Cause` if the `condition` holds."""

    condition: ArrayLike
    cause: ArrayLike


class Amplified(NamedTuple):
    """A relative error that the problem's conditioning adds. It fails if that leaves no digit."""

    error: Float[Array, ""]
    cause: ArrayLike = Cause.INACCURATE


class Attainable(NamedTuple):
    """What a constructor would lose with larger caps, which tells a search whether to go on."""

    threshold: Float[Array, ""]  # the singular values that it means to drop at each depth
    floor: ArrayLike = 0  # a loss up to this size is noise in its input


Findings: TypeAlias = Loss | Failure | Amplified | Noise | Attainable | list["Findings"]


def not_finite(*arrays: Any) -> Failure:
    return Failure(~all_finite(arrays), Cause.NOT_FINITE)


def beyond_roundoff(error: Float[Array, ""]) -> Float[Array, ""]:
    """A relative error, or zero below eps^(3/4), which roundoff leaves on any ordinary problem."""
    return jnp.where(error < jnp.finfo(error.dtype).eps ** 0.75, 0, error)


def is_explained(residual: Float[Array, ""], loss: Loss, attainable: float) -> Bool[Array, ""]:
    """Whether a relative residual is what is `attainable`, plus twice what a cap has dropped."""
    by_cap = 0 if loss.nothing else jnp.where(loss.at_cap, loss.error, 0)
    return residual <= attainable + 2 * by_cap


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
