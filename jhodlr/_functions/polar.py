"""The polar decomposition by the QDWH iteration.

It is that of Nakatsukasa, Bai and Gygi, "Optimizing Halley's iteration for computing the matrix
polar decomposition" (2010).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.findings import Failure, Findings, judge_residual
from .._accuracy.loss import Loss, Scale
from .._accuracy.scale import departure_from_orthonormal, power_norm, residual_norm, start_vector
from .._call.driver import operation
from .._call.neighbour import at_neighbour
from .._causes import Cause
from .._chain import algebra
from .._chain.algebra import stack_on_identity, unstack
from .._chain.chain import Chained, substitute
from .._chain.compression import compress
from .._chain.triangular import chain_cholesky, definite_inverse
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero
from .._factor.qr.sweep import sweep
from .._hodlr.matrix import HODLR, layout
from .._jax.loops import in_any_member, iterate
from .._matrix.blocks import Blocks
from .._matrix.hermitian import hermitian
from .._matrix.norms import two_norm
from .._partition import no_leaf_wide
from .._ranks import MaxRank, Options, Widths
from .iteration import Fitted, first_iterate, fit, within_step

_STEPS = 6  # take singular values from [eps, 1] to 1
_CHOLESKY_LIMIT = 100  # the largest c at any `tol`, since forming I + c X^H X loses c roundoffs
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
    return _polar(A, axes=(layout(A).cols,) * 2, tol=tol, max_rank=max_rank, strict=strict)


@operation(searches=True, derivative=at_neighbour)
def _polar(A: Blocks, *, options: Options) -> tuple[tuple[Blocks, Blocks], Findings]:
    """U is the limit of QDWH, and `H = U^H A`. They must satisfy `U H = A` and `U^H U = I`."""
    norm = nonzero(lax.stop_gradient(two_norm(A)))
    start, loss = first_iterate(A, options)
    X, in_steps = unitary_factor(start, norm, options)
    U, truncated_U = to_blocks(X, options.on(A.rows, A.cols), Scale.unit(A.dtype))
    H, truncated_H, at_last = hermitian_factor(X, start, options)
    truncated, loss = truncated_U.worst(truncated_H), loss.plus(in_steps).plus(at_last)

    residual = residual_norm(lambda x, U, H, A: U(H(x)) - A(x), U, H, A) / norm
    defect = departure_from_orthonormal(U if U.rows.size >= U.cols.size else U.H)
    converged = defect <= 100 * jnp.maximum(options.tol, jnp.maximum(residual, truncated.error))
    *errors, inaccurate = judge_residual(residual, truncated, loss, options.tol)
    return (U, H), [errors, Failure(~converged, Cause.NOT_CONVERGED), inaccurate]


class _State(NamedTuple):
    X: Chained
    low: Float[Array, ""]  # a lower bound on its singular values
    loss: Loss  # the most that any step lost


def unitary_factor(A: Chained, norm: Float[Array, ""], options: Options) -> Fitted:
    """U, for an iterate of about this norm."""
    X, eps = algebra.scale(1 / (1.05 * norm), A), float(jnp.finfo(A.dtype).eps)
    limit = max(_CHOLESKY_LIMIT, min(options.tol / 100, 1e-12) / eps)

    def step(_: Array, state: _State) -> _State:
        """`X <- X (a I + b X^H X) (I + c X^H X)^-1`, whose singular values lie in `[low, 1]`."""
        X, low, earlier = state
        a, b, c = _weights(low)
        needs_qr = in_any_member(c > limit)
        X, loss = lax.cond(needs_qr, _qr_step, _cholesky_step, X, a, b, c)
        low = jnp.minimum(low * (a + b * low**2) / (1 + c * low**2), 1)
        return _State(X, low, earlier.worst(loss))

    def going(_: Array, state: _State) -> Array:
        return 1 - state.low > 5 * eps

    low = jnp.fmax(_smallest_singular_value(lax.stop_gradient(X)) / _SAFETY, eps)
    end = iterate(step, _State(X, low, Loss.relative(jnp.zeros_like(low))), _STEPS, going)
    return end.X, end.loss


def hermitian_factor(U: Chained, A: Chained, options: Options) -> tuple[Blocks, Loss, Loss]:
    """H from the lower triangle of `U^H A`, with the losses of its blocks and of its chain."""
    lower, loss = within_step(algebra.multiply(U.H, A).lower_part(), A)
    H, truncated = to_blocks(lower.with_leaves((lower.leaves + lower.H.leaves) / 2), options)
    return hermitian(H), truncated, loss


def _weights(low: Array) -> tuple[Array, Array, Array]:
    d = jnp.cbrt(4 * (1 - low**2) / low**4)
    a = jnp.sqrt(1 + d) + jnp.sqrt(2 - d + 2 * (2 - low**2) / (low**2 * jnp.sqrt(1 + d)))
    b = (a - 1) ** 2 / 4
    return a, b, a + b - 1


def _qr_step(X: Chained, a: Array, b: Array, c: Array) -> Fitted:
    """If `[X; I / sqrt(c)] = [Q1; Q2] R`, then `Q1 Q2^H = sqrt(c) X (I + c X^H X)^-1`."""
    Q = sweep(stack_on_identity(X, lax.rsqrt(c))).Q.chained()
    above, loss = within_step(Q.H.lower_part(), X)
    Q1, Q2 = unstack(Chained(Q.leaves, above.lower, Q.lower, Q.rows, Q.cols), X.rows)
    solved = algebra.multiply(Q1, Q2.H.lower_part())  # Q2 is a multiple of R^-1
    X, more = fit(algebra.combine(b / c, X, (a - b / c) * lax.rsqrt(c), solved), X.width)
    return X, loss.plus(more)


def _cholesky_step(X: Chained, a: Array, b: Array, c: Array) -> Fitted:
    gram, loss = within_step(algebra.multiply(X.H, X).lower_part(), X)
    inverse = definite_inverse(chain_cholesky(algebra.shift(c, gram)))
    X, more = fit(algebra.multiply(X, algebra.shift(a - b / c, inverse, b / c)), X.width)
    return X, loss.plus(more)


def _smallest_singular_value(X: Chained) -> Float[Array, ""]:
    """By inverse iteration with R. It is zero or NaN where there is no telling."""
    if not no_leaf_wide(X.rows, X.cols):
        if not no_leaf_wide(X.cols, X.rows):
            return jnp.zeros((), jnp.finfo(X.dtype).dtype)
        X, _ = compress(X.H, Widths())
    solve, start = partial(substitute, sweep(X).R), start_vector(X)[..., None]
    return 1 / power_norm(solve, partial(solve, adjoint=True), start)
