"""A test of the derivative of Newton's iteration, which makes it NaN where it would be wrong.

A chain holds only tangents that keep its ranks, so each step drops a little of a tangent's error
E. The next one maps E to `(E - M^-1 E M^-1) / 2`. If M has a large norm, the two feed each other,
and the error grows with every step although the value converges. That growth is the same for all
tangents. So it is measured on one whose true derivative is known: a diagonal similarity, which
commutes with the steps.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.findings import NO_DIGIT
from .._accuracy.power import rough_norm, start_vector
from .._chain.chain import Chained
from .._dense.arrays import length, probes
from .._jax.loops import only_if
from .._jax.nans import nan_if
from .._jax.rules import tangent_rule
from .._jax.tracing import Static
from .iteration import fit

Sign = tuple[Chained, ...]  # the blocks of M

_HARMLESS = 500  # the square of a sign's norm. Errors have been seen to grow from 1,000 on
_ALLOWED = 100  # a derivative may have so many times the error of its value


def with_tested_tangents(
    converge: Callable[[Sign], Sign], first: Sign, last: Sign, error: Float[Array, ""]
) -> Sign:
    """`last`, which is `converge(first)` to this relative error. Only derivatives run the test."""
    return _tested(last, *lax.stop_gradient((first, error)), Static(converge))


@tangent_rule
def _tested(last: Sign, first: Sign, error: Array, converge: Static, tangents: tuple) -> Sign:
    gain = rough_norm(last[0]) * rough_norm(last[-1])
    measure, zero = partial(_drift, converge.value), jnp.zeros_like(gain)
    drift = only_if(~(gain <= _HARMLESS), measure, first, otherwise=zero, in_batches=True)
    allowed = jnp.minimum(_ALLOWED * (error + jnp.finfo(gain.dtype).eps * gain), NO_DIGIT)
    return nan_if(~(drift <= allowed), tangents[0])


def _drift(converge: Callable[[Sign], Sign], first: Sign) -> Float[Array, ""]:
    """The relative slope of `exp(-t D) converge(exp(t D) M exp(-t D)) exp(t D)`, in truth zero."""

    def there_and_back(t: Array) -> Array:
        X, *_ = converge(tuple(fit(_similar(X, t), X.width)[0] for X in first))
        return _similar(X, -t).apply(start_vector(X)[..., None])

    zero = jnp.zeros((), jnp.finfo(first[0].dtype).dtype)
    value, slope = jax.jvp(there_and_back, (zero,), (zero + 1,))
    return length(slope) / length(value)


def _similar(X: Chained, t: Float[Array, ""]) -> Chained:
    """`exp(t D) X exp(-t D)`, for a fixed random diagonal D."""
    scales = jnp.exp(t * probes((*X.leaves.shape[:2], 1), t.dtype))
    return X.map_rows(lambda x: x * scales, X.rows).H.map_rows(lambda x: x / scales, X.cols).H
