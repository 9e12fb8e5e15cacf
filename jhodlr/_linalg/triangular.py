"""Triangular systems, with an array or a HODLR matrix on the right."""

from typing import Any, overload

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from .._arguments import MaxRank, Options, as_operand
from .._chain import algebra
from .._chain.chain import Chained
from .._chain.compression import narrow
from .._chain.doubling import deliver
from .._failure import Report, raise_if_failed
from .._matrix.blocks import Blocks, Padded, identity_leaves, on_columns
from .._matrix.hodlr import (
    HODLR,
    blocks_of,
    finish,
    options_for,
    require_inner_match,
    settle,
    stored,
)
from .._matrix.norms import rough_norm
from .._matrix.partition import require_square_leaves
from .._qr.factored import chain_width, fail_if_singular, implicit_solve
from .._qr.hqr import warn_if_lossless_is_costly
from .._tracing import kernel

_TRANS = {"N": "N", 0: "N", "T": "T", 1: "T", "C": "C", 2: "C"}


@overload
def solve_triangular(T: HODLR, B: HODLR, **options: Any) -> HODLR: ...
@overload
def solve_triangular(T: HODLR, B: ArrayLike, **options: Any) -> Array: ...
def solve_triangular(  # type: ignore[misc]
    T: HODLR,
    B: HODLR | ArrayLike,
    *,
    lower: bool = False,
    trans: str | int = "N",
    unit_diagonal: bool = False,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR | Array:
    """Solve `T X = B` by substitution, reading one triangle of T, as SciPy does.

    Args:
        T: A matrix with square leaves.
        B: A vector, an array, or a HODLR matrix with T's row partition. X is of the same kind.
        lower: Whether to read the lower triangle instead of the upper one.
        trans: "N" or 0 solves with T, "T" or 1 with its transpose, "C" or 2 with its adjoint.
        unit_diagonal: Whether to take the diagonal as ones.
        tol: For a HODLR B, the tolerance, relative to the norm of X.
        max_rank: For a HODLR B, the cap, or one per depth.
        strict: Whether a cap too small for `tol` is a failure.
    """
    require_square_leaves(stored(T, "T").rows, stored(T).cols, "solve_triangular")
    if trans not in _TRANS:
        raise ValueError(f'`trans` must be "N", "T" or "C" (or 0, 1 or 2), not {trans!r}.')
    form = bool(lower), _TRANS[trans], bool(unit_diagonal)
    if isinstance(B, HODLR):
        require_inner_match(T, B)
        options = options_for(B, tol, max_rank, strict, T)
        warn_if_lossless_is_costly("solve_triangular", stored(B), options)
        return settle("solve_triangular", _with_matrix(T, B, form, options), options)
    b = as_operand(B, "B", T.shape, 0, T.dtype)
    options_for(T, tol, max_rank, strict, b)
    x, report = _with_array(T, b, form)
    raise_if_failed("solve_triangular", report, x)
    return x


Form = tuple[bool, str, bool]


def _as_upper(T: Blocks, form: Form) -> tuple[Blocks, bool]:
    """An upper triangular R, and whether the system's matrix is `R^H` rather than R."""
    lower, trans, unit_diagonal = form
    T = T.conj() if trans == "T" else T
    R = (T.H if lower else T).restrict("upper")
    leaves = jnp.triu(R.leaves, int(unit_diagonal))
    if unit_diagonal:
        leaves += identity_leaves(R.rows, R.cols, R.dtype)
    return R.with_leaves(leaves), lower == (trans == "N")


def substitute(R: Blocks | Chained, b: Padded, adjoint: bool) -> Padded:
    """`R^-1 b` or `R^-H b` for upper triangular R, with an implicit derivative."""
    return implicit_solve(R, Chained.of(lax.stop_gradient(R)), Chained.substitute, b, adjoint)


@kernel("form")
def _with_array(T: HODLR, b: Array, form: Form) -> tuple[Array, Report]:
    R, adjoint = _as_upper(blocks_of(T, b.dtype), form)
    report = fail_if_singular(Report.on(b.dtype, T, b), R)
    return report.poison(on_columns(lambda y: substitute(R, y, adjoint), b, R.rows, R.rows)), report


@kernel("form")
def _with_matrix(T: HODLR, B: HODLR, form: Form, options: Options) -> HODLR:
    dtype = jnp.result_type(T.dtype, B.dtype)
    triangle, adjoint = _as_upper(blocks_of(T, dtype), form)
    report = fail_if_singular(Report.on(dtype, T, B), triangle)
    # The operands may have higher ranks than the solution, so their chains get twice its room.
    width = chain_width(options)
    width = None if width is None else 2 * width + 16
    R, loss_R = narrow(Chained.of(triangle), width)
    right, loss_B = narrow(Chained.of(blocks_of(B, dtype)), width)
    X = algebra.solve_lower(R.H, right) if adjoint else algebra.solve_upper(R, right)
    blocks, loss = deliver(X, options, rough_norm(X))
    return finish(blocks, report.truncated(loss.plus(loss_R.worst(loss_B)), options, T.depth))
