"""The compiled parts of the methods and operators of `HODLR`, none of which truncates."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._accuracy.loss import NO_LOSS, Loss
from .._call.driver import Operation
from .._dense import arrays
from .._jax.nans import nan_if
from .._jax.tracing import compiled
from .._matrix import arithmetic
from .._matrix.blocks import Blocks
from .._matrix.entries import entries
from .._matrix.tiles import dense_of, to_levels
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
    return nan_if(jnp.isnan(A.leaves).any(), dense_of(A))


@compiled
def factors(A: Blocks) -> tuple[list[Array], list[Array]]:
    U, V = to_levels(A)
    return list(map(A.rows.unpad, U)), list(map(A.cols.unpad, V))


@compiled
def apply(A: Blocks, x: Array, *, from_left: bool = False) -> Array:
    return (A.T @ x.T).T if from_left else A @ x


def _exact(function: Callable[..., Blocks], same_caps: bool = False) -> Operation:
    """The operation of some exact arithmetic, whose caps grow no larger than their blocks."""

    @functools.wraps(function)
    def compute(*operands: Any) -> tuple[Blocks, Loss]:
        result = function(*operands)
        return result if same_caps else with_feasible_caps(result), NO_LOSS

    return Operation(compute, "same caps" if same_caps else "matrices")


scale = _exact(arithmetic.scale, same_caps=True)
add_diagonal = _exact(arithmetic.add_diagonal, same_caps=True)
add, multiply = _exact(arithmetic.add), _exact(arithmetic.multiply)
real, imag = _exact(arithmetic.real), _exact(arithmetic.imag)
