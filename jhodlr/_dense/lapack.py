"""Every LAPACK call of the library, made safe to batch and safe on Inf.

All but `lu` take stacks of matrices. `triangular_solve`, `cholesky` and `lu` are differentiable.
The others are for values whose gradient was stopped, or that have a derivative rule of their own.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._jax.arrays import stack
from .._jax.loops import in_turn_unless, one_at_a_time, only_if
from .._jax.nans import all_finite
from .._jax.platform import for_accelerator
from .._jax.rules import custom_jvp, linear_solve, tangent_rule
from .._jax.tracing import compiled, scoped
from .arrays import adj, diagonal, lower_half, nonzero, quadrants

GROUP = 128  # a GPU factors so many small matrices in the time of one
_ENTRIES_PER_MEMBER = 1024  # the two ways to make a batch of QRs break even there, on an H100

# Beyond this size, cuSOLVER's SVD takes a batch one by one, and errs by hundreds of roundoffs.
_LARGEST_JACOBI = 32
_CHECKED = 64  # the roundoffs by which an entry may be off in the test of another SVD


def qr_batch_pays(count: int, m: int, n: int) -> bool:
    """Whether a GPU factors so many matrices faster at once than in turn.

    A batch gives each matrix one block of threads, and so takes seconds for a few large ones.
    """
    return count * _ENTRIES_PER_MEMBER >= m * n


@functools.partial(in_turn_unless, qr_batch_pays)
@one_at_a_time
def packed_qr(a: Inexact[Array, "... m n"]) -> tuple[Inexact[Array, "... m n"], Array]:
    """Householder QR as LAPACK packs it: R, the reflectors beneath it, and their `tau`."""
    transposed, tau = jnp.linalg.qr(a, mode="raw")
    return transposed.mT, tau


@functools.partial(in_turn_unless, qr_batch_pays)
@one_at_a_time
def qr(a: Inexact[Array, "... m n"]) -> tuple[Inexact[Array, "... m k"], Inexact[Array, "... k n"]]:
    """The economy-size QR decomposition."""
    q, r = jnp.linalg.qr(a)
    return q, r


def svd(a: Inexact[Array, "... m n"]) -> tuple[Array, Float[Array, "... k"], Array]:
    """`(u, s, v)` with `a = u diag(s) v^H`. LAPACK can hang on Inf, so it never sees one."""
    finite = all_finite(a, a.ndim - 2)[..., None, None]
    by_eigh = for_accelerator() and max(a.shape[-2:]) > _LARGEST_JACOBI and a.size
    u, s, v = (_checked_svd if by_eigh else _svd)(jnp.where(finite, a, 0))
    return u, jnp.where(finite[..., 0], s, jnp.nan), v


@one_at_a_time
def _svd(a: Array) -> tuple[Array, Array, Array]:
    u, s, vh = jnp.linalg.svd(a, full_matrices=False)
    return u, s, adj(vh)


_eigh = one_at_a_time(lambda a: lax.linalg.eigh(a, symmetrize_input=False))


@scoped
def _checked_svd(a: Inexact[Array, "... m n"]) -> tuple[Array, Array, Array]:
    """`_svd_by_eigh`, unless it fails its test, as it can on a GPU for degenerate matrices."""
    scale = nonzero(jnp.abs(a).max((-2, -1), keepdims=True))
    a, identity = a / scale, jnp.eye(min(a.shape[-2:]), dtype=a.dtype)
    u, s, v = found = _svd_by_eigh(a)
    residual = (u * s[..., None, :] @ adj(v) - a) / nonzero(s[..., :1, None])
    errors = residual, adj(u) @ u - identity, adj(v) @ v - identity
    right = stack([jnp.all(jnp.abs(x) <= _CHECKED * jnp.finfo(a.dtype).eps) for x in errors]).all()
    u, s, v = only_if(~right, _svd, a, otherwise=found, in_batches="on one device")
    return u, s * scale[..., 0], v


def _svd_by_eigh(a: Inexact[Array, "... m n"]) -> tuple[Array, Array, Array]:
    """From the eigenpairs `([u; v], s)` of `[[0, a], [a^H, 0]]`, which a GPU finds in one batch.

    Columns i and j of u are orthogonal only to `eps s[0] / (s[i] + s[j])`. A QR decomposition mends
    the one of the smaller s, and so changes the product by no more than roundoff. As in LAPACK,
    trailing rows and columns of zeros stay exact.
    """
    m, n = a.shape[-2:]
    if m < n:
        return _svd_by_eigh(adj(a))[::-1]
    if m > n:
        Q, R = qr(a)
        u, s, v = _svd_by_eigh(R)
        return Q @ u, s, v
    vectors, values = _eigh(quadrants(jnp.zeros_like(a), a, adj(a), jnp.zeros_like(a)))
    vectors, values = (x[..., n:][..., ::-1] for x in (vectors, values))
    used = stack([jnp.any(a != 0, axis) for axis in (-1, -2)])
    Q, R = qr(stack(jnp.split(vectors, 2, -2)) * used[..., None])
    u, v = Q * nonzero(jnp.sign(diagonal(R)))[..., None, :]
    within_rank = jnp.arange(n) < used.sum(-1, keepdims=True).min(0)
    return u, jnp.where(within_rank, jnp.maximum(values, 0), 0), v


def host_rank(a: np.ndarray, threshold: float) -> int:
    """How many singular values of a finite array exceed the threshold. It compiles nothing."""
    return int(np.linalg.matrix_rank(a, threshold))


@functools.cache
def _substitution(lower: bool, transpose: bool) -> Callable[[Array, Array], Array]:
    """LAPACK reads by columns, so the transpose of `a` is what it can take without a copy."""
    options = {"left_side": True, "lower": not lower, "transpose_a": not transpose}
    return one_at_a_time(lambda a, b: lax.linalg.triangular_solve(a.mT, b, **options))


@compiled
def triangular_solve(
    a: Inexact[Array, "... n n"],
    b: Inexact[Array, "... n k"],
    *,
    lower: bool = False,
    adjoint: bool = False,
) -> Inexact[Array, "... n k"]:
    """Solve `a x = b`, or `a^H x = b`, reading one triangle of `a`."""
    if b.size == 0:
        return b

    def multiply(a: Array, x: Array) -> Array:
        triangle = jnp.tril(a) if lower else jnp.triu(a)
        return (triangle.mT if adjoint else triangle) @ x

    # A call made one at a time cannot be transposed, so JAX is told its transpose.
    solves = _substitution(lower, adjoint), _substitution(lower, not adjoint)
    return linear_solve(jnp.conj(a) if adjoint else a, b, multiply, *solves)


def triangular_inverse(a: Inexact[Array, "... n n"], *, lower: bool = False) -> Array:
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return triangular_solve(a, identity, lower=lower)


_potrf = one_at_a_time(lambda a: lax.linalg.cholesky(a, symmetrize_input=False))


@custom_jvp
def cholesky(a: Inexact[Array, "... n n"]) -> Inexact[Array, "... n n"]:
    """The lower Cholesky factor from the lower triangle of `a`, or NaN if there is none."""
    return _potrf(a)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    half = lower_half(tangents[0])
    left = triangular_solve(factor, half + adj(half), lower=True)
    rate = triangular_solve(factor, adj(left), lower=True)
    # The solves' errors aren't Hermitian, and one triangle alone would spoil Schur complements.
    return factor, factor @ lower_half((rate + adj(rate)) / 2)


def lu(a: Inexact[Array, "n n"]) -> tuple[Int[Array, " n"], Array, Array]:
    """`(order, L, U)` with `a[order] = L U`, by partial pivoting."""
    packed, order = packed_lu(lax.stop_gradient(a))
    unit = jnp.tril(packed, -1) + jnp.eye(len(a), dtype=a.dtype)
    return order, *_follow_lu((unit, jnp.triu(packed)), a[order])


# L and U of partial pivoting in one array, and the order of the rows.
packed_lu = one_at_a_time(lambda a: lax.linalg.lu(a)[::2])


@tangent_rule
def _follow_lu(factors: tuple[Array, Array], a: Array, tangents: tuple) -> tuple[Array, Array]:
    """`L^-1 da U^-1` splits by triangles into `L^-1 dL` and `dU U^-1`."""
    L, U = factors
    left = triangular_solve(L, tangents[1], lower=True)
    rate = adj(triangular_solve(U, adj(left), adjoint=True))
    return L @ jnp.tril(rate, -1), jnp.triu(rate) @ U
