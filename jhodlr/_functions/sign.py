"""The sign of a matrix."""

import jax.numpy as jnp

from .._accuracy.findings import Findings, judge_residual
from .._accuracy.loss import Scale
from .._accuracy.scale import residual_norm, rough_norm
from .._call.driver import operation
from .._causes import Cause
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero
from .._hodlr.matrix import HODLR, square_layout
from .._matrix.arithmetic import scale
from .._matrix.blocks import Blocks
from .._ranks import MaxRank, Options
from .iteration import inverse
from .newton import newton, rounding_error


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


@operation(searches=True)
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
