"""What a truncation has dropped, and the scale of the matrix that this is measured against.

docs/choosing.md states these rules for users.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from .._dense.arrays import nonzero

DOMINANCE = 10  # a matrix is graded if its norm is this many times all the rest
RUINOUS = 1e-3  # no cap may then lose this much of that rest


class Scale(NamedTuple):
    """The sizes of a matrix that a truncation is measured against."""

    norm: Float[Array, ""]  # its 2-norm, which `error` is relative to
    rest: Float[Array, ""]  # `max(|A - diag(A)|, min |diag(A)|)`

    @classmethod
    def plain(cls, norm: ArrayLike) -> "Scale":
        """Of a matrix that is not graded."""
        return cls(jnp.asarray(norm), jnp.asarray(norm))

    @classmethod
    def unit(cls, dtype: DTypeLike) -> "Scale":
        return cls.plain(jnp.ones((), jnp.finfo(dtype).dtype))

    @property
    def graded(self) -> Bool[Array, ""]:
        """Whether a few huge diagonal entries make the norm."""
        return DOMINANCE * self.rest < self.norm

    @property
    def level(self) -> Float[Array, ""]:
        """What `tol` is relative to."""
        return jnp.where(self.graded, self.rest, self.norm)

    def times(self, c: Float[Array, ""]) -> "Scale":
        return Scale(self.norm * c, self.rest * c)


class Loss(NamedTuple):
    """What a truncation has dropped.

    Code that sees only blocks gives it no scale. It then has no `error`, until put `against` one.
    """

    size: Any  # its 2-norm
    at_cap: Any  # whether a cap forced this, and not the tolerance
    scale: Any = None  # the `Scale` of the matrix

    @classmethod
    def relative(cls, error: Float[Array, ""], at_cap: ArrayLike | None = None) -> "Loss":
        """A loss in units of the norm. By default, any loss at all is a cap's."""
        at_cap = error > 0 if at_cap is None else at_cap
        return cls(error, at_cap, Scale.unit(error.dtype))

    @property
    def nothing(self) -> bool:
        """Whether no truncation was even tried, so that no norm has to be computed for it."""
        return self.size is None

    @property
    def error(self) -> Float[Array, ""] | float:
        """The size, relative to the norm."""
        return 0.0 if self.nothing else self.size / nonzero(self.scale.norm)

    @property
    def ruinous(self) -> Bool[Array, ""]:
        """Whether a cap lost too much of a graded matrix, however little that is of the norm."""
        rest = self.scale.rest
        return self.at_cap & self.scale.graded & (rest > 0) & (self.size > RUINOUS * rest)

    def against(self, scale: Scale) -> "Loss":
        return self if self.nothing else self._replace(scale=scale)

    def blamed_if(self, condition: ArrayLike) -> "Loss":
        """The same loss, which is a cap's fault only under this condition."""
        return self if self.nothing else self._replace(at_cap=self.at_cap & condition)

    def plus(self, other: "Loss") -> "Loss":
        """Of two steps, one after the other."""
        return self._combine(other, jnp.add)

    def worst(self, other: "Loss") -> "Loss":
        """Of two matrices side by side."""
        return self._combine(other, jnp.maximum)

    def largest(self) -> "Loss":
        """Of a stack of losses, one for each block."""
        return jax.tree.map(jnp.max, self)

    def total(self) -> "Loss":
        """Of a stack of losses, one for each depth."""
        return self if self.nothing else self.largest()._replace(size=jnp.sum(self.size))

    def _combine(self, other: "Loss", combine: Callable[[Any, Any], Array]) -> "Loss":
        """Of two scales, the result has that of the loss which matters more."""
        if self.nothing or other.nothing:
            return other if self.nothing else self
        at_cap = self.at_cap | other.at_cap
        if self.scale is other.scale:
            return Loss(combine(self.size, other.size), at_cap, self.scale)
        first = self.ruinous | (~other.ruinous & (self.error >= other.error))
        scale = jax.tree.map(partial(jnp.where, first), self.scale, other.scale)
        return Loss(combine(self.error, other.error) * nonzero(scale.norm), at_cap, scale)


NO_LOSS = Loss(None, None)
