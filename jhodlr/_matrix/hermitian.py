"""The Hermitian matrix that a lower triangle stands for, and whether a matrix is one."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.findings import Failure
from .._accuracy.scale import start_vector
from .._arguments import roundoff
from .._causes import Cause
from .._dense.arrays import adj, diagonal, length, lower_half
from .._jax.loops import only_if
from .._partition import Padded
from .blocks import Blocks


def hermitian(A: Blocks) -> Blocks:
    """The Hermitian matrix with A's lower triangle."""
    half = lower_half(A.leaves)
    return mirrored(A.restrict("lower").packed()).with_leaves(half + adj(half))


def mirrored(lower: Blocks) -> Blocks:
    """A lower triangle with the adjoints of its blocks above it. Its one array serves for both."""
    return dataclasses.replace(lower, structure="full")


def unsymmetric(A: Blocks, inherited: Float[Array, ""], tol: float) -> Failure:
    """Unless A's upper triangle is zero or the adjoint of its lower one, to its `inherited` error.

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
    truncated = 10 * A.rows.count**0.5 * inherited * jnp.maximum(size, jnp.abs(d).max())
    allowed = jnp.maximum(truncated, max(tol, np.finfo(A.dtype).eps ** 0.5) * size)

    def upper_size(A: Blocks, x: Padded) -> Array:
        return length(A.restrict("upper").apply_blocks(x)) + length(jnp.triu(A.cleared().leaves, 1))

    differs = beside_diagonal(y - A.apply_adjoint(x)) > allowed
    upper = only_if(differs, upper_size, A, x, otherwise=allowed)
    return Failure(upper > allowed, Cause.UNSYMMETRIC)
