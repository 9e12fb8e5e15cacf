"""QR by orthogonalizing a recursive block LU decomposition, after Bebendorf."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._construct.factors import from_factors
from .._dense.arrays import adj
from .._factor.cholesky import cholesky
from .._factor.qr.hqr import hqr
from .._factor.solve import solve
from .._factor.triangular import solve_triangular
from .._hodlr.matrix import HODLR
from .._hodlr.operations import add_low_rank, matmul, truncate
from .._jax.tracing import scoped
from .._matrix.lowrank import LowRank, join
from .._options import MaxRank
from ._common import deeper, merge, settings, split


@scoped
def lu_qr(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """The LU-based QR of a square matrix. Its leading blocks must all be well conditioned.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Q, R = jhodlr.baselines.lu_qr(A, max_rank=2)
        >>> np.allclose((Q @ R).to_dense(), A.to_dense(), atol=1e-4)
        True
    """
    return _lu_qr(A, settings("lu_qr", A, tol, max_rank, strict, square=True))


def _lu_qr(A: HODLR, options: dict[str, Any]) -> tuple[HODLR, HODLR]:
    if A.depth == 0:
        qr = hqr(A)
        return from_factors([qr.Q.to_dense()], [], []), qr.R
    inner = deeper(options)
    A11, A12, A21, A22 = split(A)
    X = LowRank(A21.U, solve(A11.H, A21.V))  # A21 A11^-1
    L1, L2 = _gram_factor(A11, X.V, X.U, inner), _gram_factor(A22, X.U, X.V, inner)

    # A = [I, -X^H; X, I] diag(L1, L2)^-H times a block triangular matrix, whose diagonal recurses.
    schur = add_low_rank(A22, -X.U @ (adj(X.V) @ A12.U), A12.V, **inner)
    Q1, R1 = _lu_qr(matmul(L1.H, A11, **inner), inner)
    Q2, R2 = _lu_qr(solve_triangular(L2, schur, lower=True, **inner), inner)
    Z1, Z2 = solve_triangular(L1.H, Q1, **inner), solve_triangular(L2.H, Q2, **inner)
    corner = join(A12, LowRank(X.V, A22.H @ X.U))

    Q = merge(Z1, LowRank(-X.V, Z2.H @ X.U), LowRank(X.U, Z1.H @ X.V), Z2)
    R = merge(R1, LowRank(Z1.H @ corner.U, corner.V), None, R2)
    return truncate(Q, **options), truncate(R, **options)


def _gram_factor(like: HODLR, U: Array, V: Array, options: dict[str, Any]) -> HODLR:
    """The Cholesky factor of `I + (U V^H) (U V^H)^H`, with the partition of `like`."""
    thin = [jnp.zeros((like.shape[0], 0), like.dtype)] * like.depth
    leaves = [jnp.eye(size, dtype=like.dtype) for size in like.partition[0]]
    gram = add_low_rank(from_factors(leaves, thin, thin), U @ (adj(V) @ V), U, **options)
    return cholesky(gram, **options)
