"""The polar decomposition by the QDWH iteration of Nakatsukasa, Bai and Gygi."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.residual import residual_norm
from .._accuracy.scale import Scale
from .._call.driver import Operation
from .._call.report import Loss, Report
from .._call.search import search_caps
from .._causes import Cause
from .._chain import algebra, definite
from .._chain.chain import Chained, substitute
from .._chain.compression import compress_chains
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero, power_norm
from .._factor.qr.sweep import sweep
from .._hodlr.matrix import HODLR, layout, options_for, with_room
from .._jax.tracing import in_any_member
from .._matrix.blocks import Blocks
from .._matrix.hermitian import Hermitian
from .._matrix.norms import POWER_STEPS, departure, start_vector, two_norm
from .._matrix.stacking import stack_on_identity, unstack
from .._partition import no_leaf_wide
from .._ranks import MaxRank, Options, Widths
from .iteration import Fitted, first_iterate, fit, iterate, within_step

_STEPS = 6  # take singular values from [eps, 1] to 1
_CHOLESKY_LIMIT = 100  # forming I + c X^H X loses c roundoffs. So many are allowed at any `tol`
_SAFETY = 4  # the smallest singular value is estimated from above


def polar(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """`A = U H`, where U has orthonormal columns (rows, if A is wide) and H is semidefinite.

    It takes three to six steps. While the iterate is ill conditioned they use the QR decomposition
    of a tall HODLR matrix, and then the Cholesky decomposition. It fails if A is singular to
    working precision.

    Args:
        A: A matrix of full rank.
        tol: The relative tolerance: by default 1e-10 in double precision and 1e-5 in single.
        max_rank: The cap on U and H, or one per depth. Iterates get about twice as much. Without it
            the caps are what `tol` needs, which is possible only outside `jit`, `vmap` and `grad`.
        strict: Whether a cap too small for `tol` is a failure.

    Returns:
        `(U, H)`, with the shape of A and n x n.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> U, H = jhodlr.polar(-A, max_rank=2)
        >>> np.allclose(U.diagonal(), -1), np.allclose(H.diagonal(), 2)
        (True, True)
    """
    cols = layout(A).cols
    options = options_for(A, tol, max_rank, strict, shape=(A.shape[1],) * 2, truncates=True)
    A = with_room(A)
    return search_caps("polar", lambda at: _polar.attempt(A, options=at), cols, cols, options)


@Operation
def _polar(report: Report, A: Blocks, *, options: Options) -> tuple[tuple[Blocks, Blocks], Report]:
    norm = nonzero(lax.stop_gradient(two_norm(A)))
    start, loss = first_iterate(A, options)
    X, lost = unitary_factor(start, norm, options)
    U, loss_U = to_blocks(X, options, Scale.plain(1.0))
    H, loss_H, also_lost = hermitian_factor(X, start, options)
    report = report.truncated(loss_U.worst(loss_H), options, A.depth)

    missed = residual_norm(lambda x, U, H, A: U(H(x)) - A(x), U, H, A) / norm
    beyond_writing = jnp.maximum(missed - loss_U.error - loss_H.error, 0)
    report = report.truncated(Loss(beyond_writing, loss + lost + also_lost > 0), options, A.depth)
    defect = departure(U if U.rows.size >= U.cols.size else U.H)
    converged = defect <= 100 * jnp.maximum(options.tol, report.error)
    return (U, H), report.fail(~converged, Cause.NOT_CONVERGED)


def unitary_factor(A: Chained, norm: Float[Array, ""], options: Options) -> Fitted:
    """U, for an iterate of about this norm."""
    X, eps = algebra.scale(1 / (1.05 * norm), A), float(jnp.finfo(A.dtype).eps)
    limit = max(_CHOLESKY_LIMIT, min(options.tol / 100, 1e-12) / eps)

    def step(_: Array, state: tuple[Chained, Array]) -> tuple[tuple[Chained, Array], Array]:
        """`X <- X (a I + b X^H X) (I + c X^H X)^-1`, whose singular values lie in `[low, 1]`."""
        X, low = state
        a, b, c = _weights(low)
        needs_qr = in_any_member(c > limit)
        X, lost = lax.cond(needs_qr, _qr_step, _cholesky_step, X, a, b, c)
        return (X, jnp.minimum(low * (a + b * low**2) / (1 + c * low**2), 1)), lost

    def going(_: Array, state: tuple[Chained, Array]) -> Array:
        return 1 - state[1] > 5 * eps

    low = jnp.fmax(_smallest_singular_value(lax.stop_gradient(X)) / _SAFETY, eps)
    (U, _), losses = iterate(step, (X, low), _STEPS, going)
    return U, losses.max()


def hermitian_factor(U: Chained, A: Chained, options: Options) -> tuple[Blocks, Loss, Array]:
    """H from the lower triangle of `U^H A`, what writing it lost, and what its chain did."""
    lower, lost = within_step(algebra.multiply(U.H, A).lower_part(), A)
    H, loss = to_blocks(lower.with_leaves((lower.leaves + lower.H.leaves) / 2), options)
    return Hermitian.of(H).blocks(), loss, lost


def _weights(low: Array) -> tuple[Array, Array, Array]:
    d = jnp.cbrt(4 * (1 - low**2) / low**4)
    a = jnp.sqrt(1 + d) + jnp.sqrt(2 - d + 2 * (2 - low**2) / (low**2 * jnp.sqrt(1 + d)))
    b = (a - 1) ** 2 / 4
    return a, b, a + b - 1


def _qr_step(X: Chained, a: Array, b: Array, c: Array) -> Fitted:
    """If `[X; I / sqrt(c)] = [Q1; Q2] R`, then `Q1 Q2^H = sqrt(c) X (I + c X^H X)^-1`."""
    Q = sweep(stack_on_identity(X, lax.rsqrt(c))).Q.chained()
    above, lost = within_step(Q.H.lower_part(), X)
    Q1, Q2 = unstack(Chained(Q.leaves, above.lower, Q.lower, Q.rows, Q.cols), X.rows)
    solved = algebra.multiply(Q1, Q2.H.lower_part())  # Q2 is a multiple of R^-1
    X, also_lost = fit(algebra.combine(b / c, X, (a - b / c) * lax.rsqrt(c), solved), X.width)
    return X, lost + also_lost


def _cholesky_step(X: Chained, a: Array, b: Array, c: Array) -> Fitted:
    gram, lost = within_step(algebra.multiply(X.H, X).lower_part(), X)
    inverse = definite.inverse(definite.cholesky(algebra.shift(c, gram)))
    X, also_lost = fit(algebra.multiply(X, algebra.shift(a - b / c, inverse, b / c)), X.width)
    return X, lost + also_lost


def _smallest_singular_value(X: Chained) -> Float[Array, ""]:
    """By inverse iteration with R. It is zero or NaN where there is no telling."""
    if not no_leaf_wide(X.rows, X.cols):
        if not no_leaf_wide(X.cols, X.rows):
            return jnp.zeros((), jnp.finfo(X.dtype).dtype)
        X, _ = compress_chains(X.H, Widths())
    solve, start = functools.partial(substitute, sweep(X).R), start_vector(X)[..., None]
    return 1 / power_norm(solve, functools.partial(solve, adjoint=True), start, POWER_STEPS)
