"""Public functions of HODLR matrices that need no factorization."""

from typing import Literal

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._arguments import MaxRank, Options, as_operand
from .._dense.arrays import length
from .._failure import Report, raise_if_failed
from .._tracing import kernel
from . import arithmetic
from .hodlr import HODLR, blocks_of, finish, options_for, require_inner_match, settle, stored
from .norms import column_norms, two_norm
from .truncation import fit, recompress, warn_if_larger_than_dense


def truncate(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """Recompress A: drop every singular value of a block below `tol` times the norm of A.

    The result is within `depth * tol` of A, and the left factor of each block is orthonormal.
    Derivatives pass on only what lies within the rank kept.

    Args:
        A: The matrix.
        tol: The relative tolerance: by default 1e-10 in double precision and 1e-5 in single.
        max_rank: The cap, or one per depth. Without it, caps shrink to what `tol` needs, or stay
            A's while traced.
        strict: Whether a cap too small for `tol` is a failure.
    """
    options = options_for(A, tol, max_rank, strict, compresses=True)
    return settle("truncate", _truncate(A, options), options)


@kernel()
def _truncate(A: HODLR, options: Options) -> HODLR:
    blocks, loss = recompress(blocks_of(A), options)
    return finish(blocks, Report.on(A.dtype, A).truncated(loss, options, A.depth))


def matmul(
    A: HODLR, B: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The product of two HODLR matrices. Without `tol` or `max_rank` it is `A @ B`, and exact.

    Args:
        A: A matrix whose column partition is B's row partition.
        B: The right factor.
        tol: The tolerance, relative to the norm of the product.
        max_rank: The cap, or one per depth.
        strict: Whether a cap too small for `tol` is a failure.
    """
    require_inner_match(A, B)
    options = options_for(A, tol, max_rank, strict, B, shape=(A.shape[0], B.shape[1]))
    if options.caps is None:
        caps = arithmetic.product_caps(stored(A), stored(B))
        warn_if_larger_than_dense("matmul", stored(A), caps)
    return settle("matmul", _matmul(A, B, options), options)


@kernel()
def _matmul(A: HODLR, B: HODLR, options: Options) -> HODLR:
    dtype = jnp.result_type(A.dtype, B.dtype)
    blocks, loss = fit(arithmetic.multiply(blocks_of(A, dtype), blocks_of(B, dtype)), options)
    return finish(blocks, Report.on(dtype, A, B).truncated(loss, options, A.depth))


def add_low_rank(
    A: HODLR,
    U: ArrayLike,
    V: ArrayLike,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """`A + U V^H`. Without `tol` or `max_rank` it is exact, and the caps grow by U's width.

    Args:
        A: An m x n matrix.
        U: An m x p array, or a vector.
        V: An n x p array, or a vector.
        tol: The tolerance, relative to the norm of the sum.
        max_rank: The cap, or one per depth.
        strict: Whether a cap too small for `tol` is a failure.
    """
    shape = stored(A).shape
    U, V = as_operand(U, "U", shape, 0, A.dtype), as_operand(V, "V", shape, 1, A.dtype)
    U, V = (x if x.ndim == 2 else x[:, None] for x in (U, V))
    if U.shape[1] != V.shape[1]:
        raise ValueError(f"U and V must have as many columns, not shapes {U.shape} and {V.shape}.")
    options = options_for(A, tol, max_rank, strict, U, V)
    return settle("add_low_rank", _add_low_rank(A, U, V, options), options)


@kernel()
def _add_low_rank(A: HODLR, U: Array, V: Array, options: Options) -> HODLR:
    dtype = jnp.result_type(U, V)
    blocks = blocks_of(A, dtype)
    rows, cols = blocks.rows, blocks.cols
    update = arithmetic.outer(rows.pad(U), cols.pad(V), rows, cols).astype(dtype)
    blocks, loss = fit(arithmetic.add(blocks, update), options)
    return finish(blocks, Report.on(dtype, A, U, V).truncated(loss, options, A.depth))


def norm(A: HODLR, ord: Literal[2, "fro"] = 2) -> Float[Array, ""]:
    """The 2-norm of A, estimated from below by 40 Lanczos steps, or its exact Frobenius norm.

    Args:
        A: The matrix.
        ord: 2 or "fro".
    """
    stored(A)
    if ord not in (2, "fro"):
        raise ValueError(f'`ord` must be 2 or "fro", not {ord!r}.')
    value, report = _norm(A, ord)
    raise_if_failed("norm", report, value)
    return value


@kernel("ord")
def _norm(A: HODLR, ord: Literal[2, "fro"]) -> tuple[Array, Report]:
    blocks, report = blocks_of(A), Report.on(A.dtype, A)
    return report.poison(two_norm(blocks) if ord == 2 else length(column_norms(blocks))), report
