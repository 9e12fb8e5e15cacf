"""The compiled parts of the methods and operators of `HODLR`, none of which truncates."""

import jax.numpy as jnp
from jaxtyping import Array

from .._call.driver import Operation
from .._call.report import Report
from .._dense import arrays
from .._jax.tracing import compiled
from .._matrix import arithmetic, levels
from .._matrix.blocks import Blocks
from .._matrix.caps import with_feasible_caps
from .._matrix.entries import entries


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
    return levels.to_dense(A) * jnp.where(jnp.isnan(A.leaves).any(), jnp.nan, 1)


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


@Operation
def scale(report: Report, A: Blocks, c: Array) -> tuple[Blocks, Report]:
    return arithmetic.scale(A, c), report


@Operation
def add_diagonal(report: Report, A: Blocks, d: Array) -> tuple[Blocks, Report]:
    return arithmetic.add_diagonal(A, d), report


@Operation
def add(report: Report, A: Blocks, B: Blocks) -> tuple[Blocks, Report]:
    return with_feasible_caps(arithmetic.add(A, B)), report


@Operation
def multiply(report: Report, A: Blocks, B: Blocks) -> tuple[Blocks, Report]:
    return with_feasible_caps(arithmetic.multiply(A, B)), report


@Operation
def real_part(report: Report, A: Blocks) -> tuple[Blocks, Report]:
    return with_feasible_caps(arithmetic.real_part(A)), report


@Operation
def imaginary_part(report: Report, A: Blocks) -> tuple[Blocks, Report]:
    if A.dtype.kind != "c":
        return Blocks.block_diagonal(jnp.zeros_like(A.leaves), A.rows, A.cols), report
    return with_feasible_caps(arithmetic.real_part(arithmetic.scale(A, -1j))), report
