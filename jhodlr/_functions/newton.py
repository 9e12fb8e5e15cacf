"""Newton's iteration for the sign of a matrix M that is made of a few blocks.

It is `M <- (mu M + M^-1 / mu) / 2`. The scalings mu are those of Byers and Xu, which follow from
the extreme eigenvalues of the first M alone. Each step then doubles the angle between an eigenvalue
and the imaginary axis. So too many steps mean that this angle is no larger than the errors.
"""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._accuracy.findings import NO_DIGIT, Amplified, Failure, beyond_roundoff
from .._accuracy.loss import Loss
from .._accuracy.scale import power_norm, rough_norm, start_vector
from .._arguments import roundoff
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained
from .._dense.arrays import length, probes
from .._jax.loops import iterate, only_if
from .._jax.nans import nan_if
from .._jax.rules import tangent_rule
from .._jax.tracing import Static, vary_like
from .._matrix.blocks import Blocks
from .._partition import Padded
from .._ranks import Options, default_tol
from .iteration import first_iterate, fit

_MOST_STEPS = {32: 21, 64: 32}  # by precision. They reach an angle of about 1e-4 and 1e-8
_USUAL_STEPS = 12  # enough for eigenvalues of any size that are well away from the axis
_SINGULAR = 4  # an eigenvalue within this many roundoffs of the largest is zero
_NEAR = 0.1  # from this distance between M^2 and I on, convergence is quadratic
_PROBES = 8  # enough random vectors to have a fair share of every eigenvector

Sign = tuple[Chained, ...]  # the blocks of M

_HARMLESS = 500  # up to this `|M|^2`, no test is needed. Errors have grown from 1,000 on
_ALLOWED = 100  # a derivative may have so many times the error of its value


class Converged(NamedTuple):
    """The end of Newton's iteration."""

    M: Sign
    loss: Loss  # the most that any iterate lost
    condition: Float[Array, ""]  # of the first M's worst block, which amplifies that and roundoff
    failure: Failure


def rounding_error(condition: Float[Array, ""]) -> Amplified:
    """What roundoff may leave in a result of this condition, although its residual is tiny."""
    return Amplified(beyond_roundoff(jnp.finfo(condition.dtype).eps * condition))


class _State(NamedTuple):
    M: Sign
    mu: Float[Array, ""]  # of the next step
    condition: Float[Array, ""]
    loss: Loss
    distance: Float[Array, ""]  # of M^2 from I before the last step, in the Frobenius norm
    converged: Bool[Array, ""]

    @property
    def singular(self) -> Bool[Array, ""]:
        return ~(_SINGULAR * roundoff(self.mu.dtype) * self.condition < 1)

    @property
    def patience(self) -> Float[Array, ""]:
        """The most steps. An eigenvalue that only errors have moved off the axis takes more."""
        angle = (roundoff(self.mu.dtype) + self.loss.error) * self.condition
        return jnp.maximum(-jnp.log2(angle), _USUAL_STEPS)


def newton(
    blocks: Sequence[Blocks],
    invert: Callable[..., Sign],
    cycles: Sequence[tuple[int, ...]],
    cause: Cause,
    options: Options,
    triangular: bool = False,
) -> Converged:
    """The blocks of the sign of M.

    Args:
        blocks: Those of M, which should have a norm of about 1.
        invert: Takes the blocks of M to those of its inverse.
        cycles: Where M's eigenvalues are: `(i,)` for a block on its diagonal, and `(i, j)` for two
            that lie opposite each other.
        cause: What to report of an eigenvalue on the imaginary axis.
        options: Those of the result.
        triangular: Says that M is block triangular, with identities on the diagonal of its sign.
            Steps then amplify no error, and derivatives need no test.
    """
    first, losses = zip(*(first_iterate(A, options, blocks) for A in blocks), strict=True)
    last = _converge(first, invert, cycles, *losses)
    M, loss, condition = last.M, last.loss, last.condition
    if not triangular:
        tol = max(options.tol, default_tol(condition.dtype))
        error = tol + loss.error + rounding_error(condition).error
        M = with_tested_tangents(lambda M: _converge(M, invert, cycles).M, first, M, error)
    found = jnp.where(loss.at_cap & ~last.singular, Cause.UNDECIDED, cause)
    return Converged(M, loss, condition, Failure(~last.converged | last.singular, found))


def _converge(
    first: Sign, invert: Callable[..., Sign], cycles: Sequence[tuple[int, ...]], *losses: Loss
) -> _State:
    """The last state, from an iterate whose blocks have these `losses`."""
    precision = jnp.finfo(first[0].dtype)

    def step(number: Array, state: _State) -> _State:
        M, inverse = state.M, invert(*state.M)
        large, small = _squared_radii(M, cycles), _squared_radii(inverse, cycles)
        distance = _distance_from_sign(M, cycles)
        ratio = jnp.sqrt(large.max()) * jnp.sqrt(small.max())
        mu = jnp.where(number == 0, jnp.sqrt(ratio / large.max()), state.mu)
        mu = jnp.where(distance < _NEAR, 1, mu)
        terms = zip(M, inverse, strict=True)
        averages = (fit(algebra.combine(mu / 2, X, 0.5 / mu, Y), X.width) for X, Y in terms)
        M, losses = zip(*averages, strict=True)

        root = jnp.where(number == 0, jnp.sqrt(ratio), mu)
        conditions = (large * small) ** jnp.array([len(cycle) / 2 for cycle in cycles], mu.dtype)
        # The test reads the distance before this step, since the derivative converges a step later
        # than the value. Roundoff may stall it first.
        stalled = (state.distance < _NEAR) & (distance < _NEAR) & (2 * distance > state.distance)
        return _State(
            M,
            mu=lax.rsqrt((root + 1 / root) / 2),
            condition=jnp.where(number == 0, conditions.max(), state.condition),
            loss=functools.reduce(Loss.worst, losses, state.loss),
            distance=distance,
            converged=(distance < precision.eps**0.5) | stalled,
        )

    def going(number: Array, state: _State) -> Array:
        hopeless = state.singular | jnp.isnan(state.distance) | (number >= state.patience)
        return ~state.converged & ~hopeless

    one = jnp.ones((), precision.dtype)
    loss = functools.reduce(Loss.worst, losses, Loss.relative(0 * one))
    start = _State(first, one, one, loss, one, jnp.array(False))
    return iterate(step, start, _MOST_STEPS[precision.bits], going)


def _squared_radii(M: Sign, cycles: Sequence[tuple[int, ...]]) -> Float[Array, " cycles"]:
    """The spectral radii of the diagonal blocks of M^2, roughly."""
    return jnp.stack([power_norm(lambda x: x, *_square(M, cycle), steps=2) for cycle in cycles])


def _distance_from_sign(M: Sign, cycles: Sequence[tuple[int, ...]]) -> Float[Array, ""]:
    """The Frobenius norm of `M^2 - I`, roughly, in the worst of its diagonal blocks."""
    squares = (_square(M, cycle) for cycle in cycles)
    return jnp.stack([length(multiply(x) - x) for multiply, x in squares]).max()


def _square(M: Sign, cycle: tuple[int, ...]) -> tuple[Callable[[Padded], Padded], Padded]:
    """The product with one diagonal block of M^2, and random columns for it."""
    P, Q = lax.stop_gradient((M[cycle[0]], M[cycle[-1]]))
    x = Q.cols.clear(probes((Q.cols.count, Q.cols.padded_size, _PROBES), Q.dtype)) / _PROBES**0.5
    return lambda x: P.apply(Q.apply(x)), vary_like(x, P, Q)


def with_tested_tangents(
    converge: Callable[[Sign], Sign], first: Sign, last: Sign, error: Float[Array, ""]
) -> Sign:
    """`last`, which is `converge(first)` to this relative error. Its tangents are NaN if wrong.

    A chain holds only tangents that keep its ranks, so each step drops a little of a tangent, an
    error E. The next one maps E to `(E - M^-1 E M^-1) / 2`. If M has a large norm, E grows with
    every step although the value converges. That growth is the same for all tangents. So it is
    measured on one whose true derivative is known: a diagonal similarity, which commutes with the
    steps. Only derivatives run this test.
    """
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
