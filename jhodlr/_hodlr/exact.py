"""The compiled parts of the methods and operators of `HODLR`, none of which truncates."""

import jax.numpy as jnp
from jaxtyping import Array

from .._accuracy.loss import NO_LOSS, Loss
from .._call.driver import operation
from .._dense import arrays
from .._jax.nans import nan_if
from .._jax.tracing import compiled
from .._matrix import arithmetic, levels
from .._matrix.blocks import Blocks
from .._matrix.entries import entries
from .._matrix.truncation import with_feasible_caps


@compiled
def ranks(A: Blocks) -> Array:
    return A.columns_in_use().max(0) if A.factors else jnp.zeros(A.depth, int)


@compiled
def diagonal(A: Blocks) -> Array:
    return A.rows.unpad(arrays.diagonal(A.leaves))


@compiled
def trace(A: Blocks) -> Array:
    index = jnp.arange(min(A.shape))
    return jnp.sum(diagonal(A) if A.rows == A.cols else entries(A, index, index))


@compiled
def to_dense(A: Blocks) -> Array:
    # After a failure every entry is NaN, also in blocks that are not stored.
    return nan_if(jnp.isnan(A.leaves).any(), levels.to_dense(A))


@compiled
def factors(A: Blocks) -> tuple[list[Array], list[Array]]:
    U, V = levels.to_levels(A)
    return list(map(A.rows.unpad, U)), list(map(A.cols.unpad, V))


@compiled
def apply(A: Blocks, x: Array) -> Array:
    return A @ x


@compiled
def apply_from_left(A: Blocks, x: Array) -> Array:
    return (A.T @ x.T).T


@operation(returns="same caps")
def scale(A: Blocks, c: Array) -> tuple[Blocks, Loss]:
    return arithmetic.scale(A, c), NO_LOSS


@operation(returns="same caps")
def add_diagonal(A: Blocks, d: Array) -> tuple[Blocks, Loss]:
    return arithmetic.add_diagonal(A, d), NO_LOSS


@operation()
def add(A: Blocks, B: Blocks) -> tuple[Blocks, Loss]:
    return with_feasible_caps(arithmetic.add(A, B)), NO_LOSS


@operation()
def multiply(A: Blocks, B: Blocks) -> tuple[Blocks, Loss]:
    return with_feasible_caps(arithmetic.multiply(A, B)), NO_LOSS


@operation()
def real(A: Blocks) -> tuple[Blocks, Loss]:
    return with_feasible_caps(arithmetic.real_part(A)), NO_LOSS


@operation()
def imag(A: Blocks) -> tuple[Blocks, Loss]:
    if A.dtype.kind != "c":
        return Blocks.block_diagonal(jnp.zeros_like(A.leaves), A.rows, A.cols), NO_LOSS
    return with_feasible_caps(arithmetic.real_part(arithmetic.scale(A, -1j))), NO_LOSS
