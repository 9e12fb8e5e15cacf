"""Newton's iteration for the sign of a matrix M that is made of a few blocks.

It is `M <- (mu M + M^-1 / mu) / 2`. The scalings mu are those of Byers and Xu, which follow from
the extreme eigenvalues of the first M alone. So each step doubles the angle between an eigenvalue
and the imaginary axis, and the number of steps tells if roundoff alone has made that angle.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._arguments import roundoff
from .._call.report import Loss, Report, beyond_roundoff
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained
from .._dense.arrays import length, nonzero, probes, stack
from .._jax.tracing import scan
from .._matrix.blocks import Blocks
from .._ranks import Options, default_tol
from .drift import Sign, with_tested_tangents
from .iteration import first_iterate, fit, iterate

_MOST_STEPS = {32: 21, 64: 32}  # by precision. They reach an angle of about 1e-4 and 1e-8
_USUAL_STEPS = 12  # enough for eigenvalues of any size that are well away from the axis
_SINGULAR = 4  # an eigenvalue within this many roundoffs of the largest is zero
_NEAR = 0.1  # from this distance between M^2 and I on, convergence is quadratic
_PROBES = 8  # so many vectors do not all miss one eigenvector by a factor of `_NEAR`
_RESIDUAL = 20  # the multiple of `tol` that a result must meet


class Errors(NamedTuple):
    """What the iterates lost, and the condition number that amplifies this and roundoff."""

    lost: Float[Array, ""]
    condition: Float[Array, ""]

    @property
    def rounded(self) -> Float[Array, ""]:
        """The relative error that roundoff may leave in a result whose residual is tiny."""
        return beyond_roundoff(jnp.finfo(self.lost.dtype).eps * self.condition)


class _State(NamedTuple):
    M: Sign
    mu: Float[Array, ""]  # of the next step
    condition: Float[Array, ""]  # of the first M's worst block
    lost: Float[Array, ""]  # the most that any iterate did
    distance: Float[Array, ""]  # of M^2 from I before the last step, in the Frobenius norm
    converged: Bool[Array, ""]

    @property
    def singular(self) -> Bool[Array, ""]:
        return ~(_SINGULAR * roundoff(self.mu.dtype) * self.condition < 1)

    @property
    def patience(self) -> Float[Array, ""]:
        """Fewer steps than an eigenvalue takes that only noise has turned off the axis."""
        angle = (roundoff(self.mu.dtype) + self.lost) * self.condition
        return jnp.maximum(-jnp.log2(angle), _USUAL_STEPS)


def newton(
    report: Report,
    blocks: Sequence[Blocks],
    invert: Callable[..., Sign],
    cycles: Sequence[tuple[int, ...]],
    cause: Cause,
    options: Options,
    triangular: bool = False,
) -> tuple[Sign, Errors, Report]:
    """The blocks of the sign, their errors, and the failure if the iterates did not converge.

    Args:
        report: The call's report so far.
        blocks: Those of M, which should have a norm of about 1.
        invert: Takes the blocks of M to those of its inverse.
        cycles: Where M's eigenvalues are: `(i,)` for a block on its diagonal, and `(i, j)` for two
            that lie opposite each other.
        cause: What to report of an eigenvalue on the imaginary axis.
        options: Those of the result.
        triangular: Says that M is block triangular, with identities on the diagonal of its sign.
            Steps then amplify no error, and derivatives need no test.
    """
    first, losses = zip(*(first_iterate(A, options) for A in blocks), strict=True)
    last = _converge(first, stack(losses).max(), invert, cycles)
    M, errors = last.M, Errors(last.lost, last.condition)
    if not triangular:
        error = max(options.tol, default_tol(last.lost.dtype)) + errors.lost + errors.rounded
        M = with_tested_tangents(lambda M: _converge(M, 0.0, invert, cycles).M, first, M, error)
    found = jnp.where((last.lost > 0) & ~last.singular, Cause.UNDECIDED, cause)
    return M, errors, report.fail(~last.converged | last.singular, found)


def _converge(
    first: Sign, lost: ArrayLike, invert: Callable[..., Sign], cycles: Sequence[tuple[int, ...]]
) -> _State:
    """The last state, from an iterate that has `lost` so much."""
    precision = jnp.finfo(first[0].dtype)

    def step(number: Array, state: _State) -> tuple[_State, Array]:
        M, inverse = state.M, invert(*state.M)
        (large, distance), (small, _) = (_squares(x, cycles) for x in (M, inverse))
        spread = jnp.sqrt(large.max()) * jnp.sqrt(small.max())
        mu = jnp.where(number == 0, jnp.sqrt(spread / large.max()), state.mu)
        mu = jnp.where(distance < _NEAR, 1, mu)
        terms = zip(M, inverse, strict=True)
        averages = (fit(algebra.combine(mu / 2, X, 0.5 / mu, Y), X.width) for X, Y in terms)
        M, lost = zip(*averages, strict=True)

        root = jnp.where(number == 0, jnp.sqrt(spread), mu)
        conditions = (large * small) ** jnp.array([len(cycle) / 2 for cycle in cycles], mu.dtype)
        # The derivative lags one step behind the value. Noise may end the convergence before that.
        stalled = (state.distance < _NEAR) & (distance < _NEAR) & (2 * distance > state.distance)
        following = _State(
            M,
            mu=lax.rsqrt((root + 1 / root) / 2),
            condition=jnp.where(number == 0, conditions.max(), state.condition),
            lost=jnp.stack([state.lost, *lost]).max(),
            distance=distance,
            converged=(distance < precision.eps**0.5) | stalled,
        )
        return following, following.lost

    def going(number: Array, state: _State) -> Array:
        hopeless = state.singular | jnp.isnan(state.distance) | (number >= state.patience)
        return ~state.converged & ~hopeless

    one = jnp.ones((), precision.dtype)
    start = _State(first, one, one, one * lost, one, jnp.array(False))
    return iterate(step, start, _MOST_STEPS[precision.bits], going)[0]


def judge(
    report: Report, residual: Array, errors: Errors, written: Loss, options: Options, depth: int
) -> Report:
    """Record a relative residual. Caps are blamed if iterates lost anything, or `written` did."""
    lost = errors.lost
    unexplained = jnp.maximum(residual - 2 * written.error, 0)
    report = report.truncated(written, options, depth)
    report = report.truncated(Loss(unexplained, lost > 0), options, depth)
    attainable = _RESIDUAL * max(options.tol, default_tol(residual.dtype))
    spoiled = ~(residual <= attainable + 2 * jnp.where(written.at_cap, written.error, 0))
    report = report.fail(spoiled & (options.strict | (lost == 0)), Cause.INACCURATE)
    return report.amplified(errors.rounded, options)


def _squares(M: Sign, cycles: Sequence[tuple[int, ...]]) -> tuple[Array, Array]:
    """The spectral radii of the diagonal blocks of M^2, roughly, and its distance from I."""

    def measure(P: Chained, Q: Chained) -> tuple[Array, Array]:
        def multiply(x: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
            y = P.apply(Q.apply(x))
            return y / nonzero(length(y)), (length(y), length(y - x))

        x = Q.cols.clear(probes((Q.cols.count, Q.cols.padded_size, _PROBES), Q.dtype))
        _, (growth, change) = scan(multiply, x / _PROBES**0.5, jnp.arange(2), reads=(P, Q))
        return growth[1], change[0]

    M = lax.stop_gradient(M)
    radii, distances = zip(*(measure(M[c[0]], M[c[-1]]) for c in cycles), strict=True)
    return jnp.stack(radii), jnp.stack(distances).max()
