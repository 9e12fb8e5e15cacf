"""The square root of a matrix."""

import jax.numpy as jnp
from jax import lax

from .._accuracy.residual import residual_norm
from .._call.driver import Operation
from .._call.report import Loss, Report, all_finite
from .._causes import Cause
from .._chain import definite
from .._chain.chain import pivots
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero
from .._factor.pivots import pivot_sizes
from .._hodlr.matrix import HODLR, layout
from .._matrix.arithmetic import identity, scale
from .._matrix.blocks import Blocks
from .._matrix.hermitian import Hermitian, fail_if_unsymmetric
from .._matrix.norms import rough_norm, two_norm
from .._partition import require_square_leaves
from .._ranks import MaxRank, Options
from .iteration import first_iterate, fit, inverse, run
from .newton import Errors, judge, newton
from .polar import hermitian_factor, unitary_factor

_Root = tuple[Blocks, Loss, Errors, Report]  # with what writing it lost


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
    require_square_leaves(layout(A).rows, layout(A).cols, "sqrtm")
    return run(
        "sqrtm", _sqrtm, A, hermitian=bool(hermitian), tol=tol, max_rank=max_rank, strict=strict
    )


@Operation
def _sqrtm(
    report: Report, A: Blocks, *, hermitian: bool, options: Options
) -> tuple[Blocks, Report]:
    if hermitian:
        report, A = fail_if_unsymmetric(report, A, options), Hermitian.of(A).blocks()
    norm = nonzero(rough_norm(A))
    A = scale(A, 1 / norm)
    X, written, errors, report = (_by_polar if hermitian else _by_sign)(report, A, options)
    residual = residual_norm(lambda x, X, A: X(X(x)) - A(x), X, A) / rough_norm(X) ** 2
    return scale(X, jnp.sqrt(norm)), judge(report, residual, errors, written, options, A.depth)


def _by_sign(report: Report, A: Blocks, options: Options) -> _Root:
    """After Denman and Beavers: the sign of `[[0, A], [I, 0]]` is `[[0, X], [X^-1, 0]]`."""
    (X, _), (lost, condition), report = newton(
        report,
        [A, identity(A.rows, A.dtype)],
        lambda Y, Z: (inverse(Z), inverse(Y)),
        [(0, 1)],
        Cause.NEGATIVE_AXIS,
        options,
    )
    return *to_blocks(X, options), Errors(lost, jnp.sqrt(condition)), report


def _by_polar(report: Report, A: Blocks, options: Options) -> _Root:
    """If `A = R^H R` and `R = U X`, then `A = X X`."""
    start, lost = first_iterate(A, options)
    L = definite.cholesky(start)
    cause = jnp.where(lost > 0, Cause.UNDECIDED, Cause.NOT_POSITIVE)
    report = report.fail(~all_finite(pivots(L)), cause)
    R, _ = fit(L.H, start.width)
    U, in_steps = unitary_factor(R, jnp.sqrt(two_norm(lax.stop_gradient(A))), options)
    X, written, at_last = hermitian_factor(U, R, options)
    return X, written, Errors(lost + in_steps + at_last, 1 / pivot_sizes(L).min()), report
