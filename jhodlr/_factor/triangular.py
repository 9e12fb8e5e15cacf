"""Triangular systems, with an array or a HODLR matrix on the right."""

from typing import Any, NamedTuple, overload

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from .._arguments import as_operand
from .._call.driver import Operation
from .._call.report import Report
from .._chain.chain import substitute
from .._chain.compression import compress_if_wider
from .._chain.quotient import write_quotient
from .._chain.substitution import solve_lower, solve_upper
from .._hodlr.matrix import HODLR, layout, options_for, require_inner_match, with_room
from .._matrix.blocks import Blocks
from .._partition import on_columns, require_square_leaves
from .._ranks import MaxRank, Options, operand_width, warn_if_chains_are_costly
from .implicit import solve_triangle, with_triangular_leaves
from .pivots import fail_if_singular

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

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.solve_triangular(A, np.full(4, 16.0), lower=True), [8, 12, 14, 15])
        True
    """
    require_square_leaves(layout(T, "T").rows, layout(T).cols, "solve_triangular")
    if trans not in _TRANS:
        raise ValueError(f'`trans` must be "N", "T" or "C" (or 0, 1 or 2), not {trans!r}.')
    form = _Form(bool(lower), _TRANS[trans], bool(unit_diagonal))
    if isinstance(B, HODLR):
        require_inner_match(T, B, "solve")
        options = options_for(B, tol, max_rank, strict, T)
        warn_if_chains_are_costly("solve_triangular", layout(B), options)
        T, B = with_room(T, options), with_room(B, options)
        return _with_matrix("solve_triangular", T, B, form=form, options=options)
    b = as_operand(B, "B", T.shape, 0, T.dtype)
    options_for(T, tol, max_rank, strict, b)
    return _with_array("solve_triangular", with_room(T), b, form=form)


class _Form(NamedTuple):
    lower: bool
    trans: str
    unit: bool


@Operation
def _with_array(report: Report, T: Blocks, b: Array, *, form: _Form) -> tuple[Array, Report]:
    T = T.restrict("lower" if form.lower else "upper")
    conj = jnp.conj if form.trans == "T" else jnp.asarray

    def solve(b: Array) -> Array:
        return conj(solve_triangle(T, conj(b), form.trans != "N", form.lower, form.unit))

    report = report if form.unit else fail_if_singular(report, T)
    return on_columns(solve, b, T.rows, T.rows), report


@Operation
def _with_matrix(
    report: Report, T: Blocks, B: Blocks, *, form: _Form, options: Options
) -> tuple[Blocks, Report]:
    T = T.conj() if form.trans == "T" else T
    triangle = with_triangular_leaves(
        (T.H if form.lower else T).restrict("upper"), False, form.unit
    )
    R, loss_R = compress_if_wider(triangle, operand_width(options))
    right, loss_B = compress_if_wider(B, operand_width(options))
    forward = form.lower == (form.trans == "N")
    X = solve_lower(R.H, right) if forward else solve_upper(R, right)
    report = fail_if_singular(report.truncated(loss_R.worst(loss_B), options, T.depth), triangle)

    def solve(b: Array, adjoint: bool) -> Array:
        return substitute(lax.stop_gradient(R), b, adjoint != forward)

    return write_quotient(report, X, triangle.H if forward else triangle, B, solve, options)
