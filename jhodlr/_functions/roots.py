"""The square root of a matrix, and its sign, which is a square root of the identity."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._accuracy.findings import Failure, Findings, judge_residual
from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._accuracy.scale import residual_norm, rough_norm
from .._call.driver import operation
from .._call.neighbour import at_neighbour
from .._causes import Cause
from .._chain.chain import pivots
from .._chain.triangular import chain_cholesky
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero
from .._factor.base import pivot_sizes
from .._hodlr.matrix import HODLR, square_layout
from .._jax.nans import all_finite
from .._matrix.arithmetic import identity, scale
from .._matrix.blocks import Blocks
from .._matrix.hermitian import hermitian, unsymmetric
from .._matrix.norms import two_norm
from .._ranks import MaxRank, Options
from .iteration import first_iterate, fit, inverse
from .newton import Converged, newton, rounding_error
from .polar import hermitian_factor, unitary_factor


def signm(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The matrix S with A's eigenvectors, and the signs of the real parts of its eigenvalues.

    `(I - S) / 2` projects on the invariant subspace of the left half plane. For Hermitian A it is
    the U of `polar`, which is more accurate if A is ill conditioned.

    Args:
        A: A matrix with square leaves, and no eigenvalue on the imaginary axis.
        tol: The tolerance, relative to the norm of the result.
        max_rank: As for `polar`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)  # eigenvalues 0.4, 1.4, 2.6, 3.6
        >>> np.allclose(jhodlr.signm(A.add_diagonal(-1), max_rank=2).trace(), 3 - 1)
        True
    """
    square_layout(A, "signm")
    return _signm(A, tol=tol, max_rank=max_rank, strict=strict)


@operation(searches=True, derivative=at_neighbour)
def _signm(A: Blocks, *, options: Options) -> tuple[Blocks, Findings]:
    """The limit of `X <- (X + X^-1) / 2` from A. It must satisfy `S S = I` and `S A = A S`."""
    A = scale(A, 1 / nonzero(rough_norm(A)))
    end = newton([A], lambda X: (inverse(X),), [(0,)], Cause.IMAGINARY_AXIS, options)
    norm = rough_norm(end.M[0])
    S, truncated = to_blocks(end.M[0], options, Scale.plain(norm))
    squared = residual_norm(lambda x, S: S(S(x)) - x, S) / norm**2
    commuted = residual_norm(lambda x, S, A: S(A(x)) - A(S(x)), S, A) / norm
    errors = judge_residual(jnp.maximum(squared, commuted), truncated, end.loss, options.tol)
    return S, [end.failure, errors, rounding_error(end.condition)]


def sqrtm(
    A: HODLR,
    *,
    hermitian: bool = False,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """The X with `X X = A` whose eigenvalues lie in the right half plane. It is real if A is.

    Args:
        A: A matrix with square leaves, and no eigenvalue that is zero or negative.
        hermitian: Says that A is positive definite, or the lower triangle of such a matrix. Pass it
            whenever that holds: without it, an ill-conditioned covariance needs far larger caps,
            and from a condition number of about 1e8 on it fails.
        tol: The tolerance, relative to the norm of the result.
        max_rank: As for `polar`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> X = jhodlr.sqrtm(A, hermitian=True, max_rank=2)
        >>> np.allclose((X @ X).to_dense(), A.to_dense(), atol=1e-4)
        True
    """
    square_layout(A, "sqrtm")
    return _sqrtm(A, is_hermitian=bool(hermitian), tol=tol, max_rank=max_rank, strict=strict)


@operation(searches=True, derivative=at_neighbour)
def _sqrtm(
    A: Blocks, *, is_hermitian: bool, options: Options, inherited: Array
) -> tuple[Blocks, Findings]:
    checked = unsymmetric(A, inherited, options.tol) if is_hermitian else NO_LOSS
    A = hermitian(A) if is_hermitian else A
    norm = nonzero(rough_norm(A))
    A = scale(A, 1 / norm)
    X, truncated, end = (_by_polar if is_hermitian else _by_sign)(A, options)
    residual = residual_norm(lambda x, X, A: X(X(x)) - A(x), X, A) / rough_norm(X) ** 2
    errors = judge_residual(residual, truncated, end.loss, options.tol)
    return scale(X, jnp.sqrt(norm)), [checked, end.failure, errors, rounding_error(end.condition)]


def _by_sign(A: Blocks, options: Options) -> tuple[Blocks, Loss, Converged]:
    """After Denman and Beavers: the sign of `[[0, A], [I, 0]]` is `[[0, X], [X^-1, 0]]`."""
    M, cause = [A, identity(A.rows, A.dtype)], Cause.NEGATIVE_AXIS
    end = newton(M, lambda Y, Z: (inverse(Z), inverse(Y)), [(0, 1)], cause, options)
    return *to_blocks(end.M[0], options), end._replace(condition=jnp.sqrt(end.condition))


def _by_polar(A: Blocks, options: Options) -> tuple[Blocks, Loss, Converged]:
    """If `A = R^H R` and `R = U X`, then `A = X X`."""
    start, loss = first_iterate(A, options)
    L = chain_cholesky(start)
    cause = jnp.where(loss.at_cap, Cause.UNDECIDED, Cause.NOT_POSITIVE)
    R, _ = fit(L.H, start.width)
    U, in_steps = unitary_factor(R, jnp.sqrt(two_norm(lax.stop_gradient(A))), options)
    X, truncated, at_last = hermitian_factor(U, R, options)
    loss, indefinite = loss.plus(in_steps).plus(at_last), Failure(~all_finite(pivots(L)), cause)
    return X, truncated, Converged((U,), loss, 1 / pivot_sizes(L).min(), indefinite)
