"""QR from the Cholesky decomposition of `A^H A`, after Lintner."""

from jaxtyping import Array

from .._arguments import roundoff
from .._call.driver import Operation
from .._call.report import Report
from .._causes import Cause
from .._factor.cholesky import cholesky_without_warning
from .._factor.triangular import solve_triangular
from .._functions.polar import polar
from .._hodlr.matrix import HODLR
from .._hodlr.operations import matmul
from .._matrix.blocks import Blocks
from .._matrix.norms import departure
from .._ranks import MaxRank
from ._common import settings

_COLLAPSED = 0.9


def cholqr(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """CholQR: `A^H A = R^H R`, then `Q = A R^-1`. It loses orthogonality like cond(A)^2.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Q, R = jhodlr.baselines.cholqr(A, max_rank=2)
        >>> np.allclose((Q @ R).to_dense(), A.to_dense(), atol=1e-4)
        True
    """
    options = settings("cholqr", A, tol, max_rank, strict)
    # A^H A has the squares of A's singular values. Truncating it at tol would make the method break
    # down long before roundoff does.
    gram = matmul(A.H, A, tol=max(options["tol"] ** 2, 8 * roundoff(A.dtype)))
    L, _ = cholesky_without_warning(gram, **options)
    Q = solve_triangular(L, A.H, lower=True, **options).H
    return _unless_collapsed("cholqr", Q, Q.error), L.H


@Operation
def _unless_collapsed(report: Report, Q: Blocks, error: Array) -> tuple[Blocks, Report]:
    """A pivot lost to roundoff may come out positive. Q then loses rank: a breakdown too."""
    report = report.fail(departure(Q) > _COLLAPSED, Cause.NOT_POSITIVE)
    return Q, report.replace(error=error.real)


def cholqr2(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """CholQR, and CholQR again on its Q. That restores orthogonality if the first one completes.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Q, R = jhodlr.baselines.cholqr2(A, max_rank=2)
        >>> np.allclose((Q @ R).to_dense(), A.to_dense(), atol=1e-4)
        True
    """
    options = settings("cholqr2", A, tol, max_rank, strict)
    Q, first = cholqr(A, **options)
    Q, second = cholqr(Q, **options)
    return Q, matmul(second, first, **options)


def polar_cholqr(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """`A = U H` by `polar`, then `H = Q R` by CholQR, so that `A = (U Q) R`.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Q, R = jhodlr.baselines.polar_cholqr(A, max_rank=2)
        >>> np.allclose((Q @ R).to_dense(), A.to_dense(), atol=1e-4)
        True
    """
    options = settings("polar_cholqr", A, tol, max_rank, strict)
    U, H = polar(A, **options)
    Q, R = cholqr(H, **options)
    return matmul(U, Q, **options), R
