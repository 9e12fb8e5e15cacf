"""QR from the Cholesky decomposition of `A^H A`, after Lintner."""

from .._arguments import MaxRank, roundoff
from .._failure import Cause, Report
from .._linalg.cholesky import cholesky
from .._linalg.polar import polar
from .._linalg.triangular import solve_triangular
from .._matrix.hodlr import HODLR, blocks_of, finish, settle
from .._matrix.norms import departure
from .._matrix.operations import matmul
from .._tracing import kernel
from ._common import settings

_COLLAPSED = 0.9


def cholqr(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """CholQR: `A^H A = R^H R`, then `Q = A R^-1`. It loses orthogonality like cond(A)^2."""
    options = settings("cholqr", A, tol, max_rank, strict)
    # A^H A has the squares of A's singular values. Truncating it at tol would make the method break
    # down long before roundoff does.
    gram = matmul(A.H, A, tol=max(options["tol"] ** 2, 8 * roundoff(A.dtype)))
    L = cholesky(gram, **options)
    Q = solve_triangular(L, A.H, lower=True, **options).H
    return settle("cholqr", _unless_collapsed(Q)), L.H


@kernel()
def _unless_collapsed(Q: HODLR) -> HODLR:
    """A pivot lost to roundoff may come out positive. Q then loses rank: a breakdown too."""
    blocks, report = blocks_of(Q), Report.on(Q.dtype, Q)
    report = report.fail(departure(blocks) > _COLLAPSED, Cause.NOT_POSITIVE)
    return finish(blocks, Report(Q.error, report.cause))


def cholqr2(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """CholQR, and CholQR again on its Q. That restores orthogonality if the first one completes."""
    options = settings("cholqr2", A, tol, max_rank, strict)
    Q, first = cholqr(A, **options)
    Q, second = cholqr(Q, **options)
    return Q, matmul(second, first, **options)


def polar_cholqr(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """`A = U H` by `polar`, then `H = Q R` by CholQR, so that `A = (U Q) R`."""
    options = settings("polar_cholqr", A, tol, max_rank, strict)
    U, H = polar(A, **options)
    Q, R = cholqr(H, **options)
    return matmul(U, Q, **options), R
