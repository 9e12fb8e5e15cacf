"""The accuracy that sampling aims for, while it learns the matrix's scale block by block."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._accuracy.loss import Scale
from ..._accuracy.scale import extremes
from ..._arguments import roundoff
from ..._matrix.blocks import Blocks, exchange

_CHECK_ROUNDOFFS = 16  # a measured residual may be this many roundoffs of a perfect fit


def scale_of_leaves(A: Blocks, magnitudes: Float[Array, "leaves size"] | None) -> Scale:
    """A lower bound on A's scale, from its leaves' mean row sum and its diagonal's `magnitudes`."""
    D, size = lax.stop_gradient(A.leaves), max(A.shape)
    if magnitudes is None:
        return Scale.plain(jnp.maximum(jnp.abs(jnp.sum(D / size)), jnp.abs(D[:, 0]).max()))
    rest = mean_row_sum(Blocks.block_diagonal(D, A.rows, A.cols))
    least, largest = extremes(magnitudes, A.rows)
    return Scale(jnp.maximum(rest, largest), jnp.maximum(rest, least))


def mean_row_sum(A: Blocks) -> Float[Array, ""]:
    """`|sum(A) - trace(A)| / n`. For a kernel with positive entries that is nearly the norm.

    A must have square leaves, zeros in its padding, and blocks on both sides or none.
    """
    A, size = lax.stop_gradient(A), A.rows.size
    total = jnp.sum(A.leaves * (~jnp.eye(A.rows.padded_size, dtype=bool) / size).astype(A.dtype))
    if A.factors:
        u, v = (jnp.sum(x * size**-0.5, -1) for x in (A.Uh, A.Vh))
        total += jnp.vdot(u, exchange(v, A.columns.spans))
    return jnp.abs(total)


class Goal(eqx.Module):
    """What a constructor keeps while it learns the matrix's scale block by block.

    Attributes:
        leaves: The scale of the leaves alone, from below.
        peak: The norm of the largest block so far, which sets the roundoff in all of them.
        noise: The largest singular value that the matrix's noise allows to drop.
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
    def _roundoff(self) -> Float[Array, ""]:
        return roundoff(self.peak.dtype) * self.peak

    @property
    def threshold(self) -> Float[Array, ""]:
        """The singular values to drop."""
        return jnp.maximum(jnp.minimum(self.tol * self.level, self.noise), self._roundoff)

    @property
    def for_crosses(self) -> Float[Array, ""]:
        """The residual that the crosses may leave, before they are truncated."""
        return jnp.maximum(self.threshold / 4, self._roundoff)

    @property
    def attainable(self) -> Float[Array, ""]:
        """The loss that large caps would leave, as far as a check can tell."""
        return jnp.maximum(self.threshold, _CHECK_ROUNDOFFS * self._roundoff)

    def missed_by(self, dropped: Array, residual: Array) -> Bool[Array, ""]:
        """Whether any depth lost more than `tol` allows, or than larger caps would have."""
        allowed = jnp.minimum(self.tol * self.level, self.attainable)
        measurable = _CHECK_ROUNDOFFS * roundoff(self.peak.dtype) * self.level
        return jnp.any((dropped > allowed) | (residual > jnp.maximum(allowed, measurable)))
