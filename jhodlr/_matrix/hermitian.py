"""The Hermitian matrix that a lower triangle stands for, and whether a matrix is one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arguments import roundoff
from .._call.report import Report
from .._causes import Cause
from .._dense.arrays import adj, diagonal, length, lower_half
from .._jax.tracing import or_batched, vary_like
from .._partition import Padded
from .._ranks import Options
from .blocks import Blocks
from .norms import start_vector


class Hermitian(NamedTuple):
    """`half + half^H`, where `half` is lower triangular."""

    half: Blocks

    @classmethod
    def of(cls, A: Blocks) -> "Hermitian":
        """From A's lower triangle."""
        return cls(A.restrict("lower").with_leaves(lower_half(A.leaves)))

    @property
    def H(self) -> "Hermitian":
        return self

    def apply(self, x: Padded) -> Padded:
        return self.half.apply(x) + self.half.apply_adjoint(x)

    def blocks(self) -> Blocks:
        """As an ordinary matrix. A triangle's one array of factors serves as both U and V."""
        half = self.half.packed()
        whole = Blocks.block_diagonal(half.leaves + adj(half.leaves), half.rows, half.cols)
        return whole.with_factors(half.Uh, half.Vh, caps=half.caps)


def fail_if_unsymmetric(report: Report, A: Blocks, options: Options) -> Report:
    """Unless A's upper triangle is zero or the adjoint of its lower one, as far as A is exact.

    Sizes are Frobenius norms, from products with one vector. They leave out the diagonal, so that a
    few huge entries there hide nothing.
    """
    A = lax.stop_gradient(A)
    x, d = start_vector(A), A.rows.clear(diagonal(A.leaves))
    y = A.apply(x)

    def beside_diagonal(difference: Padded) -> Array:
        return length(jnp.maximum(jnp.abs(difference) - 4 * roundoff(A.dtype) * jnp.abs(d * x), 0))

    least = jnp.where(A.rows.mask, jnp.abs(d), np.inf).min()
    size = jnp.maximum(beside_diagonal(y - d * x), least * A.rows.size**0.5)
    # Each block may have been truncated on its own, and an inverse keeps half of its digits.
    truncated = 10 * A.rows.count**0.5 * report.inherited * jnp.maximum(size, jnp.abs(d).max())
    allowed = jnp.maximum(truncated, max(options.tol, np.finfo(A.dtype).eps ** 0.5) * size)

    def upper_size(A: Blocks, x: Padded, _: Array) -> Array:
        return length(A.restrict("upper").apply_blocks(x)) + length(jnp.triu(A.cleared().leaves, 1))

    unsymmetric = beside_diagonal(y - A.apply_adjoint(x)) > allowed
    operands = vary_like((A, x, allowed), A, allowed)
    upper = lax.cond(or_batched(unsymmetric), upper_size, lambda *given: given[2], *operands)
    return report.fail(unsymmetric & (upper > allowed), Cause.UNSYMMETRIC)
