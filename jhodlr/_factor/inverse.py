"""`inv` and `solve_triangular`, and all solves whose right side is a HODLR matrix."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, overload

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool
from numpy.linalg import LinAlgError

from .._accuracy.findings import Amplified, Findings, beyond_roundoff
from .._accuracy.loss import NO_LOSS, Loss
from .._accuracy.scale import Operator, power_norm, rough_norm, scale_of, start_vector
from .._arguments import as_operand, as_trans, roundoff
from .._call.driver import operation
from .._call.neighbour import at_neighbour
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained, substitute
from .._chain.compression import compress
from .._chain.triangular import definite_inverse, solve_lower, solve_upper
from .._chain.writing import to_blocks
from .._dense import lapack
from .._dense.arrays import adj, length, nonzero
from .._hodlr.matrix import HODLR, for_product, layout, square_layout
from .._jax.nans import all_finite
from .._jax.tracing import compiled, without_debugging
from .._matrix.blocks import Blocks
from .._matrix.hermitian import hermitian
from .._matrix.leaves import depth_for, merged
from .._partition import Padded, on_columns
from .._ranks import (
    FACTOR_ROOM,
    MaxRank,
    Options,
    Widths,
    chain_width,
    operand_width,
    sweep_widths,
)
from .base import (
    pivot_sizes,
    singular,
    solve_triangle,
    unsolvable,
    with_trans,
    with_triangular_leaves,
)
from .definite import cho_solve, factor_chain, indefinite
from .qr.sweep import sweep

_STEPS = 2


def inv(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The inverse. It is stable for any invertible A, whatever its leaves are.

    Its `error` is measured, and so includes what the condition number makes of roundoff. It is a
    failure if that leaves no digit. To apply the inverse to arrays, `solve` is faster.

    Args:
        A: A matrix with square leaves.
        tol: The tolerance, relative to the norm of the inverse.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.inv(A)[0], [0.8, 0.6, 0.4, 0.2])
        True
    """
    square_layout(A, "inv")
    call = _inv.start(A, tol=tol, max_rank=max_rank, strict=strict)
    if _suits_cholesky(layout(call.operands[0]), call.options):  # QR decides whatever that fails on
        with contextlib.suppress(LinAlgError), without_debugging():
            return call._replace(operation=_definite_inv).finish()
    return call.finish()


@operation(on_chains=True, derivative=at_neighbour)
def _inv(A: Blocks, *, options: Options) -> tuple[Chained, Findings]:
    widths = sweep_widths(chain_width(options, FACTOR_ROOM))
    M = merged(A, _depth(options, widths.lower, A))
    chained, loss = compress(M, widths)
    factors = sweep(chained)
    X = factors.inverse()
    pivots = unsolvable(A, pivot_sizes(factors.R, A.cols))
    return X, [loss, pivots, quotient_error(X, M, None, factors.solver(), loss)]


def _suits_cholesky(A: Blocks, options: Options) -> bool:
    """Whether A is concrete, of high rank, and seems to be a covariance."""
    worthwhile = options.adaptive and _depth(options, None, A) < A.depth
    with without_debugging():
        return worthwhile and A.structure == "full" and bool(_seems_definite(A))


@compiled
def _seems_definite(A: Blocks) -> Bool[Array, ""]:
    """Whether A is Hermitian as it is stored, and each of its leaves is positive definite."""
    D = Chained.view(A).pivot_leaves.read()
    symmetric = jnp.abs(D - adj(D)) <= roundoff(D.dtype) * jnp.abs(D)
    return symmetric.all() & jnp.array_equal(A.Uh, A.Vh) & all_finite(lapack.cholesky(D))


@operation()
def _definite_inv(A: Blocks, *, options: Options) -> tuple[Blocks, Findings]:
    """`L^-H L^-1`, whose chain is no wider than A's, and of which one triangle is written."""
    L, _ = factor_chain(A, _depth(options, None, A), None)
    X = definite_inverse(L)
    error = quotient_error(X, merged(A, L.rows.depth), None, lambda b, _: cho_solve(L, b), NO_LOSS)
    lower, loss = to_blocks(X.lower_part(), options, scale_of(X))
    pivots = unsolvable(A, pivot_sizes(L, A.cols) ** 2)
    return hermitian(lower), [indefinite(L), pivots, error, loss]


def solve_for_matrix(A: HODLR, B: HODLR, *sources: HODLR, **options: Any) -> HODLR:
    """`A^-1 B`, for A with square leaves. It also fails if one of the `sources` has."""
    A, B = for_product(A, B, "solve")
    return _solve(A, B, *sources, axes=(layout(B).rows, layout(B).cols), **options)


@operation(on_chains=True, derivative=at_neighbour)
def _solve(A: Blocks, B: Blocks, *_: Blocks, options: Options) -> tuple[Chained, Findings]:
    width = operand_width(options)
    depth = _depth(options, width, A, B)
    M, B = merged(A, depth), merged(B, depth)
    chained, loss_A = compress(M, sweep_widths(width))
    right, loss_B = compress(B, Widths(width, width), orthonormal=False)
    Q, R = factors = sweep(chained)
    X, loss = solve_upper(R, algebra.multiply(Q.chained().H, right)), loss_A.worst(loss_B)
    pivots = unsolvable(A, pivot_sizes(R, A.cols))
    return X, [loss, pivots, quotient_error(X, M, B, factors.solver(), loss)]


def _depth(options: Options, width: int | None, *matrices: Blocks) -> int:
    """A quotient's chains are wider than its operands', so they suit larger leaves."""
    truncates = options.adaptive or options.caps is not None
    return depth_for(*matrices, width=width, exact=not truncates, growth=2 if truncates else 1)


def quotient_error(
    X: Chained, A: Operator, B: Operator | None, solve: Callable[[Padded, bool], Padded], loss: Loss
) -> Amplified:
    """The relative distance from X to `A^-1 B`, which is the size of `A^-1 (B - A X)`.

    No B means the identity. `solve(b, adjoint)` is with A, and `loss` is what A and B have lost.
    """
    X, A, B = lax.stop_gradient((X, A, B))

    def correction(x: Padded) -> Padded:
        return solve((x if B is None else B.apply(x)) - A.apply(X.apply(x)), False)

    def adjoint(y: Padded) -> Padded:
        z = solve(y, True)
        return (z if B is None else B.apply_adjoint(z)) - X.apply_adjoint(A.apply_adjoint(z))

    size = power_norm(correction, adjoint, start_vector(X)[..., None], _STEPS, reads=(A, B))
    error = beyond_roundoff(size / nonzero(rough_norm(X)))
    lossy = beyond_roundoff(jnp.asarray(loss.error, size.dtype)) > 0
    if B is not None:
        # B's terms may cancel, as in `C - C`, through no fault of the solve. A solve whose solution
        # is known bounds what roundoff can do.
        x = start_vector(A)[..., None]
        bound = beyond_roundoff(100 * length(solve(A.apply(x), False) - x))
        error = jnp.where(lossy, error, jnp.minimum(error, bound))
    return Amplified(error, jnp.where(lossy, Cause.NOISE_LOST, Cause.INACCURATE))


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
        B: A vector, an array, or a HODLR matrix whose rows nearly nest with T's. So is X.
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
        T, B = for_product(T, B, "solve")
        return _for_matrix(T, B, axes=(layout(B).rows, layout(B).cols), form=form, **options)
    return _for_array(T, as_operand(B, "B", T.shape, 0, T.dtype), form=form, **options)


class _Form(NamedTuple):
    lower: bool
    trans: str
    unit: bool


@operation(returns="arrays")
def _for_array(T: Blocks, b: Array, *, form: _Form, options: Options) -> tuple[Array, Findings]:
    """The options are only checked, since nothing is truncated."""
    T = T.restrict("lower" if form.lower else "upper")

    def solve(b: Array, adjoint: bool) -> Array:
        substitute = partial(solve_triangle, T, adjoint=adjoint, lower=form.lower, unit=form.unit)
        return on_columns(substitute, b, T.rows, T.rows)

    return with_trans(solve, b, form.trans), NO_LOSS if form.unit else singular(pivot_sizes(T))


@operation(on_chains=True, derivative=at_neighbour)
def _for_matrix(T: Blocks, B: Blocks, *, form: _Form, options: Options) -> tuple[Chained, Findings]:
    T = T.conj() if form.trans == "T" else T
    upper = with_triangular_leaves((T.H if form.lower else T).restrict("upper"), False, form.unit)
    widths = Widths(operand_width(options), operand_width(options))
    depth = _depth(options, widths.lower, upper, B)
    upper, B = merged(upper, depth), merged(B, depth)
    R, loss_R = compress(upper, widths, orthonormal=False)
    right, loss_B = compress(B, widths, orthonormal=False)
    forward, loss = form.lower == (form.trans == "N"), loss_R.worst(loss_B)
    X = solve_lower(R.H, right) if forward else solve_upper(R, right)

    def solve(b: Array, adjoint: bool) -> Array:
        return substitute(lax.stop_gradient(R), b, adjoint != forward)

    error = quotient_error(X, upper.H if forward else upper, B, solve, loss)
    return X, [loss, singular(pivot_sizes(upper)), error]
