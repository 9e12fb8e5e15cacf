"""Triangular systems, with an array or a HODLR matrix on the right."""

from functools import partial
from typing import Any, NamedTuple, overload

from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from .._accuracy.findings import Findings
from .._accuracy.loss import NO_LOSS
from .._arguments import as_operand, as_trans
from .._call.driver import operation
from .._chain.chain import Chained, substitute
from .._chain.compression import compress
from .._chain.substitution import solve_lower, solve_upper
from .._hodlr.matrix import HODLR, layout, require_inner_match, square_layout
from .._matrix.blocks import Blocks
from .._partition import on_columns
from .._ranks import MaxRank, Options, Widths, operand_width
from .base import with_trans
from .derivatives import solve_triangle, with_triangular_leaves
from .inverse import quotient_error
from .pivots import singular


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
    square_layout(T, "solve_triangular", "T")
    form = _Form(bool(lower), as_trans(trans), bool(unit_diagonal))
    options = {"name": "solve_triangular", "tol": tol, "max_rank": max_rank, "strict": strict}
    if isinstance(B, HODLR):
        require_inner_match(T, B, "solve")
        return _with_matrix(T, B, axes=(layout(B).rows, layout(B).cols), form=form, **options)
    return _with_array(T, as_operand(B, "B", T.shape, 0, T.dtype), form=form, **options)


class _Form(NamedTuple):
    lower: bool
    trans: str
    unit: bool


@operation(returns="arrays")
def _with_array(T: Blocks, b: Array, *, form: _Form, options: Options) -> tuple[Array, Findings]:
    """The options are only checked, since nothing is truncated."""
    T = T.restrict("lower" if form.lower else "upper")

    def solve(b: Array, adjoint: bool) -> Array:
        substitute = partial(solve_triangle, T, adjoint=adjoint, lower=form.lower, unit=form.unit)
        return on_columns(substitute, b, T.rows, T.rows)

    return with_trans(solve, b, form.trans), NO_LOSS if form.unit else singular(T)


@operation(on_chains=True)
def _with_matrix(
    T: Blocks, B: Blocks, *, form: _Form, options: Options
) -> tuple[Chained, Findings]:
    T = T.conj() if form.trans == "T" else T
    upper = with_triangular_leaves((T.H if form.lower else T).restrict("upper"), False, form.unit)
    widths = Widths(operand_width(options), operand_width(options))
    R, loss_R = compress(upper, widths, orthonormal=False)
    right, loss_B = compress(B, widths, orthonormal=False)
    forward, loss = form.lower == (form.trans == "N"), loss_R.worst(loss_B)
    X = solve_lower(R.H, right) if forward else solve_upper(R, right)

    def solve(b: Array, adjoint: bool) -> Array:
        return substitute(lax.stop_gradient(R), b, adjoint != forward)

    error = quotient_error(X, upper.H if forward else upper, B, solve, loss)
    return X, [loss, singular(upper), error]
