"""What a truncation must keep where `tol` times the norm is too coarse.

docs/choosing.md states these rules for users. Everything that truncates takes them from here, and
from `noise.py`. `cautions.py` warns where they did not suffice.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._arguments import roundoff
from .._call.report import Loss
from .._dense.arrays import diagonal, length, nonzero
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.columns import exchange
from .._matrix.norms import POWER_STEPS, Operator, rough_norm, start_vector
from .._partition import Axis

DOMINANCE = 10  # a diagonal is huge if the norm is this many times all the rest
RUINOUS = 1e-3  # no cap may then lose this much of that rest
_CHECK_ROUNDOFFS = 16  # a measured residual may be this many roundoffs of a perfect fit
_COLUMN_ROUNDOFFS = 8  # how many of its own roundoffs a huge column may lose


class Scale(NamedTuple):
    """The sizes of a matrix that a truncation is measured against.

    Attributes:
        norm: Its 2-norm, which `error` is relative to.
        rest: The larger of its 2-norm without the diagonal and the least magnitude on it.
    """

    norm: Float[Array, ""]
    rest: Float[Array, ""]

    @classmethod
    def plain(cls, norm: ArrayLike) -> "Scale":
        return cls(*(jnp.asarray(norm),) * 2)

    @property
    def graded(self) -> Bool[Array, ""]:
        """Whether a few huge diagonal entries make the norm."""
        return DOMINANCE * self.rest < self.norm

    @property
    def level(self) -> Float[Array, ""]:
        """What `tol` is relative to."""
        return jnp.where(self.graded, self.rest, self.norm)

    def over(self, size: Float[Array, ""]) -> "Scale":
        """For a factor that is multiplied by another of this size."""
        return Scale(self.norm / nonzero(size), self.rest / nonzero(size))

    def relative(self, loss: Loss) -> Loss:
        """An absolute loss as a report takes it."""
        if loss.nothing:
            return loss
        ruinous = self.graded & (self.rest > 0) & loss.at_cap & (loss.error > RUINOUS * self.rest)
        return Loss(loss.error / nonzero(self.norm), loss.at_cap, ruinous)


def scale_of(
    A: Operator,
    magnitudes: Array | None = None,
    steps: int = POWER_STEPS,
    enough: Array | None = None,
    plausible: Array | None = None,
    known: Array | None = None,
) -> Scale:
    """Estimates from below. The `magnitudes` of the diagonal are by default those of A's leaves.

    Subtracting a huge diagonal would cancel all else. So the rest is taken from the entries between
    a random half of the indices and the other half, and only if the diagonal could dominate.
    If its least magnitude is more than `enough`, that stands for both, and no product is made.
    A `plausible` norm ends the search, be it `known` beforehand, and then that stands for both.
    """
    if A.rows != A.cols:
        return Scale.plain(rough_norm(A, steps))
    A, start = lax.stop_gradient(A), start_vector(A)
    least, largest = _extremes(_diagonal_sizes(A) if magnitudes is None else magnitudes, A.rows)

    def wanted(state: tuple) -> Array:
        norm = state[2].norm
        going = state[0] < steps + steps * ((DOMINANCE * least < norm) & (2 * largest > norm))
        if plausible is not None:
            going &= (norm < plausible) | (state[0] == 0 if known is None else False)
        return going if enough is None else going & ~(least > enough)

    def step(state: tuple) -> tuple:
        """Of the power method: on all of A, and then from the positive half of `start`."""
        number, x, scale = state
        half = jnp.where(number < steps, 0, start.real)
        y = A.apply(jnp.where(half >= 0, jnp.where(number == steps, start, x), 0))
        y = jnp.where(half <= 0, y, 0)
        x = jnp.where(half >= 0, A.apply_adjoint(y / nonzero(length(y))), 0)
        size = length(x)
        norm = jnp.where(number < steps, size, scale.norm)
        return number + 1, x / nonzero(size), Scale(norm, size)

    first = jnp.int32(0), start, Scale.plain(least if known is None else known)
    norm, rest = lax.while_loop(wanted, step, vary_like(first, A))[2]
    return Scale(norm, jnp.maximum(rest, least))


def scale_of_leaves(A: Blocks, magnitudes: Float[Array, "leaves size"] | None) -> Scale:
    """Rougher estimates from below, by the mean sum of a row and by the diagonal's `magnitudes`."""
    D, size = lax.stop_gradient(A.leaves), max(A.shape)
    if magnitudes is None:
        return Scale.plain(jnp.maximum(jnp.abs(jnp.sum(D / size)), jnp.abs(D[:, 0]).max()))
    rest = mean_row_sum(Blocks.block_diagonal(D, A.rows, A.cols))
    least, largest = _extremes(magnitudes, A.rows)
    return Scale(jnp.maximum(rest, largest), jnp.maximum(rest, least))


def mean_row_sum(A: Blocks) -> Float[Array, ""]:
    """Its magnitude, without the diagonal. For a positive kernel that is nearly the norm.

    A must have square leaves, zeros in its padding, and blocks on both sides or none.
    """
    A, size = lax.stop_gradient(A), A.rows.size
    total = jnp.sum(A.leaves * (~jnp.eye(A.rows.padded_size, dtype=bool) / size).astype(A.dtype))
    if A.factors:
        u, v = (jnp.sum(x * size**-0.5, -1) for x in (A.Uh, A.Vh))
        total += jnp.vdot(u, exchange(v, A.columns.spans))
    return jnp.abs(total)


def _extremes(x: Float[Array, "leaves size"], axis: Axis) -> tuple[Array, Array]:
    """The least and the largest of these magnitudes, in one pass."""
    x, neutral = lax.stop_gradient(x), tuple(np.array([np.inf, 0], x.dtype))
    both = tuple(x if axis.even else jnp.where(axis.mask, x, fill) for fill in neutral)
    return lax.reduce(
        both, neutral, lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), (0, 1)
    )


def _diagonal_sizes(A: Any) -> Float[Array, "leaves size"]:
    return jnp.abs(diagonal(lax.stop_gradient(A.leaves)))


def column_weights(A: Operator, scale: Scale, tol: float) -> Float[Array, "leaves size"]:
    """What to multiply the columns of A or R by, so that huge ones leave the rest above roundoff.

    Each column then keeps what exceeds `tol * scale.level`, or a few of its own roundoffs.
    """
    largest = scale.level * max(tol / (_COLUMN_ROUNDOFFS * roundoff(A.dtype)), 1)
    sizes = A.cols.clear(_diagonal_sizes(A))
    return jnp.where((sizes > largest) & scale.graded, nonzero(largest) / sizes, 1)


def pivot_weights(L: Operator, scale: Scale) -> Float[Array, "leaves size"]:
    """What to multiply the columns of a Cholesky factor by: in A, each meets its own pivot."""
    sizes = L.cols.clear(_diagonal_sizes(L)) / nonzero(scale.level)
    return jnp.where(scale.graded, jnp.maximum(sizes, 1), 1)


class Goal(eqx.Module):
    """What a constructor keeps while it learns the matrix's scale block by block.

    Attributes:
        leaves: The scale of the leaves alone, from below.
        peak: The same for the norm of the largest block, which sets the roundoff in all of them.
        noise: A further threshold, which the noise asks for.
    """

    leaves: Scale
    peak: Float[Array, ""]
    noise: Float[Array, ""]
    tol: float = eqx.field(static=True)

    def including(self, block: Float[Array, ""]) -> "Goal":
        """The goal, once an off-diagonal block is known to have this norm."""
        return Goal(self.leaves, jnp.maximum(self.peak, block), self.noise, self.tol)

    @property
    def level(self) -> Float[Array, ""]:
        """What `tol` is relative to, as far as is known."""
        return Scale(*(jnp.maximum(x, self.peak) for x in self.leaves)).level

    @property
    def plausible_norm(self) -> Float[Array, ""]:
        """An estimate of the norm below this may have missed what the leaves or a block show."""
        return 2 * jnp.maximum(self.leaves.norm, self.peak)

    @property
    def _roundoff(self) -> Float[Array, ""]:
        return roundoff(self.peak.dtype) * self.peak

    @property
    def threshold(self) -> Float[Array, ""]:
        """The singular values to drop."""
        return jnp.maximum(jnp.minimum(self.tol * self.level, self.noise), self._roundoff)

    @property
    def for_crosses(self) -> Float[Array, ""]:
        """The residual that sampling may leave beside them."""
        return jnp.maximum(self.threshold / 4, self._roundoff)

    @property
    def attainable(self) -> Float[Array, ""]:
        """The loss that enough room would leave, as far as a check can tell."""
        return jnp.maximum(self.threshold, _CHECK_ROUNDOFFS * self._roundoff)

    def missed_by(self, dropped: Array, residual: Array) -> Bool[Array, ""]:
        """Whether any depth lost more than `tol` allows, or than enough room would have."""
        allowed = jnp.minimum(self.tol * self.level, self.attainable)
        measurable = _CHECK_ROUNDOFFS * roundoff(self.peak.dtype) * self.level
        return jnp.any((dropped > allowed) | (residual > jnp.maximum(allowed, measurable)))
