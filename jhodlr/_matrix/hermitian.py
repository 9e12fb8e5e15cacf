"""The Hermitian matrix that a lower triangle stands for."""

from typing import NamedTuple

import jax.numpy as jnp

from .blocks import Blocks
from .partition import Padded


class Hermitian(NamedTuple):
    """`half + half^H`, where `half` is lower triangular."""

    half: Blocks

    @classmethod
    def of(cls, A: Blocks) -> "Hermitian":
        """From A's lower triangle."""
        size = A.rows.padded_size
        weights = jnp.tri(size, dtype=A.dtype) - jnp.eye(size, dtype=A.dtype) / 2
        return cls(A.restrict("lower").with_leaves(A.leaves * weights))

    @property
    def H(self) -> "Hermitian":
        return self

    def apply(self, x: Padded) -> Padded:
        return self.half.apply(x) + self.half.apply_adjoint(x)
