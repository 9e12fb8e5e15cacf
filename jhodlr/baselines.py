"""The earlier methods of the paper's section 2, in HODLR arithmetic, to compare `hqr` with.

Each returns HODLR matrices `(Q, R)` with `A = Q R`, and raises `numpy.linalg.LinAlgError` if it
breaks down. They take `tol`, `max_rank` and `strict` as constructors do, and apply them to every
intermediate result but `A^H A`. They need concrete values.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ._accuracy.findings import Failure, Findings
from ._accuracy.loss import Loss
from ._accuracy.scale import departure_from_orthonormal
from ._arguments import roundoff
from ._call.driver import operation
from ._causes import Cause
from ._construct.exact import from_factors
from ._dense import lapack
from ._dense.arrays import adj, diagonal, pad_columns
from ._factor.cholesky import cholesky, cholesky_blocks
from ._factor.inverse import solve_triangular
from ._factor.qr.hqr import hqr
from ._factor.solve import solve
from ._functions.polar import polar
from ._hodlr.matrix import HODLR, layout
from ._hodlr.operations import add_low_rank, matmul, norm, truncate
from ._jax.arrays import hstack, vstack
from ._jax.tracing import compiled, is_traced, scoped
from ._matrix import lowrank
from ._matrix.blocks import Blocks
from ._matrix.lowrank import LowRank, join
from ._partition import require_square_leaves
from ._ranks import MaxRank, cholesky_width, parse_options, require_caps

__all__ = ["cholqr", "cholqr2", "gram_schmidt_qr", "lu_qr", "polar_cholqr"]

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
    options = _settings("cholqr", A, tol, max_rank, strict)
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
    options = _settings("cholqr2", A, tol, max_rank, strict)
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
    options = _settings("polar_cholqr", A, tol, max_rank, strict)
    U, H = polar(A, **options)
    Q, R = cholqr(H, **options)
    return matmul(U, Q, **options), R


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
    options = _settings("gram_schmidt_qr", A, tol, max_rank, strict, square=True)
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
    inner = _deeper(options)
    A11, A12, A21, A22 = _split(A)
    C1, C2 = jnp.split(C, [A11.shape[1]], axis=1)

    def column(A: HODLR, B: LowRank, C: Array) -> tuple[HODLR, LowRank, Array, HODLR]:
        """One block column, whose low-rank block B joins C through an orthonormal basis."""
        B = _truncate_block(B, threshold)
        Q, rest, R = _orthonormalize(A, vstack([adj(B.V), C]), threshold, inner)
        return Q, LowRank(B.U, adj(rest[: B.cap])), rest[B.cap :], R

    Q11, Q21, Q_C1, R1 = column(A11, A21, C1)
    within_A = LowRank(Q11.H @ A12.U, A12.V), LowRank(Q21.V, A22.H @ Q21.U)
    R12 = _truncate_block(join(*within_A, LowRank(adj(Q_C1), adj(C2))), threshold)
    Q22, Q12, Q_C2, R2 = column(
        add_low_rank(A22, -Q21.U, R12.V @ (adj(R12.U) @ Q21.V), **inner),
        join(A12, LowRank(-(Q11 @ R12.U), R12.V)),
        C2 - (Q_C1 @ R12.U) @ adj(R12.V),
    )
    return _merge(Q11, Q12, Q21, Q22), hstack([Q_C1, Q_C2]), _merge(R1, R12, None, R2)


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
    return _lu_qr(A, _settings("lu_qr", A, tol, max_rank, strict, square=True))


def _lu_qr(A: HODLR, options: dict[str, Any]) -> tuple[HODLR, HODLR]:
    if A.depth == 0:
        qr = hqr(A)
        return from_factors([qr.Q.to_dense()], [], []), qr.R
    inner = _deeper(options)
    A11, A12, A21, A22 = _split(A)
    X = LowRank(A21.U, solve(A11.H, A21.V))  # A21 A11^-1
    L1, L2 = _gram_factor(A11, X.V, X.U, inner), _gram_factor(A22, X.U, X.V, inner)

    # A = [I, -X^H; X, I] diag(L1, L2)^-H times a block triangular matrix, whose diagonal recurses.
    schur = add_low_rank(A22, -X.U @ (adj(X.V) @ A12.U), A12.V, **inner)
    Q1, R1 = _lu_qr(matmul(L1.H, A11, **inner), inner)
    Q2, R2 = _lu_qr(solve_triangular(L2, schur, lower=True, **inner), inner)
    Z1, Z2 = solve_triangular(L1.H, Q1, **inner), solve_triangular(L2.H, Q2, **inner)
    corner = join(A12, LowRank(X.V, A22.H @ X.U))

    Q = _merge(Z1, LowRank(-X.V, Z2.H @ X.U), LowRank(X.U, Z1.H @ X.V), Z2)
    R = _merge(R1, LowRank(Z1.H @ corner.U, corner.V), None, R2)
    return truncate(Q, **options), truncate(R, **options)


def _gram_factor(like: HODLR, U: Array, V: Array, options: dict[str, Any]) -> HODLR:
    """The Cholesky factor of `I + (U V^H) (U V^H)^H`, with the partition of `like`."""
    thin = [jnp.zeros((like.shape[0], 0), like.dtype)] * like.depth
    leaves = [jnp.eye(size, dtype=like.dtype) for size in like.partition[0]]
    gram = add_low_rank(from_factors(leaves, thin, thin), U @ (adj(V) @ V), U, **options)
    return cholesky(gram, **options)


def _settings(
    name: str, A: HODLR, tol: float | None, max_rank: MaxRank, strict: bool, square: bool = False
) -> dict[str, Any]:
    """The keyword arguments for each operation of a baseline."""
    rows, cols = layout(A).rows, layout(A).cols
    options = parse_options(tol, max_rank, strict, rows, cols, A.dtype, is_traced(A), True)
    require_caps(options, name)
    if square:
        require_square_leaves(rows, cols, name)
    elif A.shape[0] < A.shape[1]:
        raise ValueError(f"`{name}` needs at least as many rows as columns, not shape {A.shape}.")
    return {"tol": options.tol, "max_rank": options.caps, "strict": strict}


def _deeper(options: dict[str, Any]) -> dict[str, Any]:
    """The same settings for a diagonal block."""
    caps = options["max_rank"]
    return options | {"max_rank": None if caps is None else caps[1:]}


def _split(A: HODLR) -> tuple[HODLR, LowRank, LowRank, HODLR]:
    """`(A11, A12, A21, A22)`."""
    leaves, U, V = A.to_factors()
    half = len(leaves) // 2
    m, n = (sum(sizes[:half]) for sizes in A.partition)
    return (
        from_factors(leaves[:half], [u[:m] for u in U[1:]], [v[:n] for v in V[1:]]),
        LowRank(U[0][:m], V[0][n:]),
        LowRank(U[0][m:], V[0][:n]),
        from_factors(leaves[half:], [u[m:] for u in U[1:]], [v[n:] for v in V[1:]]),
    )


def _merge(A11: HODLR, A12: LowRank | None, A21: LowRank | None, A22: HODLR) -> HODLR:
    """Undo `_split`. None is a zero block."""
    (m1, n1), (m2, n2) = A11.shape, A22.shape

    def zero(m: int, n: int) -> LowRank:
        return LowRank(jnp.zeros((m, 0), A11.dtype), jnp.zeros((n, 0), A11.dtype))

    def stack(top: Array, bottom: Array) -> Array:
        cap = max(top.shape[1], bottom.shape[1])
        return vstack([pad_columns(top, cap), pad_columns(bottom, cap)])

    A12, A21 = zero(m1, n2) if A12 is None else A12, zero(m2, n1) if A21 is None else A21
    (leaves1, U1, V1), (leaves2, U2, V2) = A11.to_factors(), A22.to_factors()
    U = list(map(stack, [A12.U, *U1], [A21.U, *U2]))
    V = list(map(stack, [A21.V, *V1], [A12.V, *V2]))
    return from_factors([*leaves1, *leaves2], U, V)
