"""What an operation may have to tell beside its `Loss`. The driver judges all of it, in order."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._causes import Cause
from .._jax.nans import all_finite
from .loss import Loss
from .noise import Noise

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
    """What a constructor would lose with larger caps, which tells a search whether to go on.

    Attributes:
        threshold: The singular values that it means to drop at each depth.
        floor: A loss up to this size is noise in its input.
    """

    threshold: Float[Array, ""]
    floor: ArrayLike = 0


Findings: TypeAlias = Loss | Failure | Amplified | Noise | Attainable | list["Findings"]


def not_finite(*arrays: Any) -> Failure:
    return Failure(~all_finite(arrays), Cause.NOT_FINITE)


def beyond_roundoff(error: Float[Array, ""]) -> Float[Array, ""]:
    """A relative error, or zero below eps^(3/4), which roundoff leaves on any ordinary problem."""
    return jnp.where(error < jnp.finfo(error.dtype).eps ** 0.75, 0, error)
