"""How much of a tangent may be dropped, and the test that makes it NaN if more was.

Truncating a matrix to a relative `error` drops some tens of times that of its tangent, even where
no rank changes. The limits lie well above that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from .._dense.arrays import length
from .._jax.modes import forward_test
from .._jax.moving import Moving, with_rule
from .._jax.tracing import Tree
from .._ranks import Options, default_tol
from .scale import start_vector

_MARGIN = 100


def tolerance(options: Options, error: ArrayLike, dtype: DTypeLike) -> Float[Array, ""]:
    """The error that the limits are derived from, for a result that has this `error`."""
    least = max(options.tol, default_tol(dtype))
    return lax.stop_gradient(jnp.fmax(jnp.asarray(error, jnp.finfo(dtype).dtype), least))


def noticed(error: ArrayLike) -> Float[Array, ""]:
    """Beyond this share of a tangent, a rank changes. By default it is 1e-6."""
    return jnp.maximum(error**0.6, _MARGIN * error)


def refused(error: ArrayLike) -> Float[Array, ""]:
    """A derivative that has lost this share is NaN. By default it is 1e-5."""
    return jnp.maximum(error**0.5, _MARGIN * error)


class Compared(NamedTuple):
    """A matrix's product with a random vector, and what a truncation with this `error` drops."""

    whole: Array
    dropped: Array
    error: Float[Array, ""]
    noise: ArrayLike  # a tangent this small beside the value may be made of errors

    def drops(self, change: "Compared", limit: Callable = refused) -> Bool[Array, ""]:
        """Whether a tangent of this has lost more than the `limit` allows."""
        floor = self.noise * length(self.whole)
        return length(change.dropped) > limit(self.error) * length(change.whole) + floor


def nan_if_dropped(
    changes: Tree, compare: Callable[[Any], Compared], given: Moving, tangents: list[Array]
) -> Tree:
    """A truncation's `changes`, but NaN in forward mode if it drops much of these tangents."""
    zero = forward_test(compare, Compared.drops, given, tangents)
    return jax.tree.map(lambda x: x + zero.astype(x.dtype), changes)


def watched(exact: Any, kept: Any, error: ArrayLike) -> Any:
    """`kept`, which has the leaves of `exact`, and lacks this relative error of its blocks.

    In forward mode, its tangent is NaN if it lacks much more of theirs. One that is tiny beside
    the value passes: when Newton's iterate has converged, its tangent is still a step behind. So
    callers keep theirs `in_proportion`.
    """

    def compare(given: tuple) -> Compared:
        exact, kept, error = given
        x, error = start_vector(exact), jnp.fmax(error, default_tol(kept.dtype))
        noise = jnp.maximum(error, jnp.finfo(kept.dtype).eps ** 0.5)
        return Compared(exact.apply(x), exact.apply_blocks(x) - kept.apply_blocks(x), error, noise)

    def rule(given: Moving, tangents: list[Array]) -> tuple[Array, Array]:
        change = given.at(tangents, jnp.zeros_like)[1].leaves
        return watched(*given.tree).leaves, nan_if_dropped(change, compare, given, tangents)

    error = lax.stop_gradient(jnp.asarray(error, jnp.finfo(kept.dtype).dtype))
    return kept.with_leaves(with_rule(lambda x: x[1].leaves, rule, (exact, kept, error)))
