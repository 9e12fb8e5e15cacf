"""QR from the Cholesky decomposition of `A^H A`, after Lintner."""

import dataclasses

from jaxtyping import Array

from .._accuracy.findings import Failure, Findings
from .._accuracy.loss import Loss
from .._accuracy.residual import departure_from_orthonormal
from .._arguments import roundoff
from .._call.driver import operation
from .._causes import Cause
from .._factor.cholesky import cholesky_blocks
from .._factor.triangular import solve_triangular
from .._functions.polar import polar
from .._hodlr.matrix import HODLR
from .._hodlr.operations import matmul
from .._matrix.blocks import Blocks
from .._options import MaxRank
from .._ranks import cholesky_width
from ._common import settings

_COLLAPSED = 0.9

_quiet_cholesky = dataclasses.replace(cholesky_blocks, caution=None)  # Q shows what L is worth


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
    call = _quiet_cholesky.start(gram, name="cholesky", **options)
    L = call.finish(width=cholesky_width(gram.max_rank, call.options))
    Q = solve_triangular(L, A.H, lower=True, **options).H
    return _unless_collapsed(Q, Q.error, name="cholqr"), L.H


@operation()
def _unless_collapsed(Q: Blocks, error: Array) -> tuple[Blocks, Findings]:
    """A pivot lost to roundoff may come out positive. Q then loses rank: a breakdown too."""
    collapsed = Failure(departure_from_orthonormal(Q) > _COLLAPSED, Cause.NOT_POSITIVE)
    return Q, [collapsed, Loss.relative(error.real)]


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
