"""QR by recursive block Gram-Schmidt, after Benner and Mach."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._accuracy.findings import Failure
from .._call.driver import operation
from .._causes import Cause
from .._construct.factors import from_factors
from .._dense import lapack
from .._dense.arrays import adj, diagonal
from .._hodlr.matrix import HODLR
from .._hodlr.operations import add_low_rank, norm, truncate
from .._jax.arrays import hstack, vstack
from .._jax.tracing import compiled, is_traced, scoped
from .._matrix import lowrank
from .._matrix.lowrank import LowRank, join
from .._options import MaxRank
from ._common import deeper, merge, settings, split


@scoped
def gram_schmidt_qr(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """Block Gram-Schmidt on a square matrix. It loses orthogonality at least like cond(A).

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Q, R = jhodlr.baselines.gram_schmidt_qr(A, max_rank=2)
        >>> np.allclose((Q @ R).to_dense(), A.to_dense(), atol=1e-4)
        True
    """
    options = settings("gram_schmidt_qr", A, tol, max_rank, strict, square=True)
    void = jnp.zeros((0, A.shape[1]), A.dtype)
    Q, _, R = _orthonormalize(A, void, options["tol"] * norm(A), options)
    return truncate(Q, **options), truncate(R, **options)


def _orthonormalize(
    A: HODLR, C: Array, threshold: Array, options: dict[str, Any]
) -> tuple[HODLR, Array, HODLR]:
    """`[A; C] = [Q; Q_C] R`, where C holds all other rows of these columns, compressed."""
    if A.depth == 0:
        n = A.shape[0]
        Q, R = _leaf_qr(vstack([A.to_dense(), C]), name="gram_schmidt_qr")
        return from_factors([Q[:n]], [], []), Q[n:], from_factors([R], [], [])
    inner = deeper(options)
    A11, A12, A21, A22 = split(A)
    C1, C2 = jnp.split(C, [A11.shape[1]], axis=1)

    def column(A: HODLR, B: LowRank, C: Array) -> tuple[HODLR, LowRank, Array, HODLR]:
        """One block column, whose low-rank block B joins C through an orthonormal basis."""
        B = _truncate_block(B, threshold)
        Q, rest, R = _orthonormalize(A, vstack([adj(B.V), C]), threshold, inner)
        return Q, LowRank(B.U, adj(rest[: B.cap])), rest[B.cap :], R

    Q11, Q21, Q_C1, R1 = column(A11, A21, C1)
    terms = (
        LowRank(Q11.H @ A12.U, A12.V),
        LowRank(Q21.V, A22.H @ Q21.U),
        LowRank(adj(Q_C1), adj(C2)),
    )
    R12 = _truncate_block(join(*terms), threshold)
    Q22, Q12, Q_C2, R2 = column(
        add_low_rank(A22, -Q21.U, R12.V @ (adj(R12.U) @ Q21.V), **inner),
        join(A12, LowRank(-(Q11 @ R12.U), R12.V)),
        C2 - (Q_C1 @ R12.U) @ adj(R12.V),
    )
    return merge(Q11, Q12, Q21, Q22), hstack([Q_C1, Q_C2]), merge(R1, R12, None, R2)


@operation(returns="arrays")
def _leaf_qr(M: Array) -> tuple[tuple[Array, Array], Failure]:
    Q, R = lapack.qr(M)
    return (Q, R), Failure(jnp.any(diagonal(R) == 0), Cause.SINGULAR)


def _truncate_block(block: LowRank, threshold: Array) -> LowRank:
    """The block without its singular values up to `threshold`, and with an orthonormal U."""
    U, V = _singular_vectors(block, threshold)
    rank = block.cap if is_traced(V) else int(jnp.any(V != 0, 0).sum())
    return LowRank(U[:, :rank], V[:, :rank])


@compiled
def _singular_vectors(block: LowRank, threshold: Array) -> LowRank:
    return lowrank.truncate(block, block.cap, threshold)[0]
