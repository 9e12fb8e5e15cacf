"""Householder QR in compact WY form, `Q = I - Y T Y^H`, and its derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._tracing import Static, durable, precise
from . import lapack
from .arrays import adj, diagonal, diagonal_matrix, halvable, halvings, heighten, widen

Reduced = tuple[Inexact[Array, "m n"], Inexact[Array, " n"], Inexact[Array, "m k"]]

# OpenBLAS starts threads for a triangular solve from 32 x 32 on. Between XLA's own threaded
# products, that can make it ten times slower.
_UNTHREADED = 24


def householder(A: Inexact[Array, "m n"], B: Inexact[Array, "m k"]) -> Reduced:
    """The QR decomposition of A, with m >= n, as `(packed, tau, Q^H B)`. See `unpack`.

    No reflector is the identity. LAPACK skips a column that is already reduced (tau = 0), which
    makes T singular and the factors jump. The limit of its neighbours is tau = 2, which negates
    that row.
    """
    return durable(_householder, jnp.hstack([A, B]), Static(A.shape[1]))


def unpack(packed: Inexact[Array, "... m n"]) -> tuple[Inexact[Array, "... m n"], Array]:
    """Y and R."""
    m, n = packed.shape[-2:]
    return jnp.tril(packed, -1) + jnp.eye(m, n, dtype=packed.dtype), jnp.triu(packed[..., :n, :])


@jax.custom_jvp
def _householder(both: Array, columns: Static) -> Reduced:
    """One LAPACK call reduces A and updates B, so that `Q^H B` costs no T."""
    n, (packed, tau) = columns.value, lapack.packed_qr(both)
    skipped = (tau == 0) & (jnp.arange(len(tau)) < n)
    negated = jnp.triu(jnp.broadcast_to(widen(skipped, len(both))[:, None], both.shape))
    packed = jnp.where(negated, -packed, packed)
    rest = packed[n:, n:]
    if rest.size:  # LAPACK went on to factor what is beneath A's pivots. Zero rows must stay so.
        reflectors = lapack.reflector_product(rest[:, : len(tau) - n], tau[n:])
        rest = reflectors @ jnp.triu(rest[: len(tau) - n]) * jnp.any(both[n:] != 0, 1)[:, None]
    return packed[:, :n], jnp.where(skipped, 2, tau)[:n], jnp.vstack([packed[:n, n:], rest])


def form_T(Y: Inexact[Array, "m n"], tau: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """The upper triangular T, whose inverse `Q^H Q = I` fixes by `T^-1 + T^-H = Y^H Y`."""
    n = len(tau)
    gap = halvable(n, halvings(n, _UNTHREADED)) - n
    pivots = jnp.pad(1 / tau, (0, gap), constant_values=1)
    inverse = jnp.triu(jnp.pad(adj(Y) @ Y, (0, gap)), 1) + diagonal_matrix(pivots)
    return _invert(inverse[None])[0, :n, :n]


def _invert(a: Inexact[Array, "count n n"]) -> Inexact[Array, "count n n"]:
    """Upper triangular matrices by halves, which takes a third of the work of a solve."""
    h = a.shape[-1] // 2
    if a.shape[-1] <= _UNTHREADED:
        return lapack.triangular_inverse(a)
    first, second = jnp.split(_invert(jnp.concatenate([a[:, :h, :h], a[:, h:, h:]])), 2)
    corner = -(first @ a[:, :h, h:] @ second)
    return jnp.block([[first, corner], [jnp.zeros_like(first), second]])


def wy_tangents(Y: Array, T: Array, R: Array, dA: Array) -> tuple[Array, Array, Array]:
    """The tangents of Y, T and R for the tangent `dA` of a matrix of full column rank."""
    n = Y.shape[1]
    upper = T @ adj(Y[:n])
    Q = jnp.eye(len(Y), n, dtype=Y.dtype) - Y @ upper

    # As for any QR: Q^H dQ is skew, and dR R^-1 is upper triangular with a real diagonal.
    scaled = adj(lapack.triangular_solve(R, adj(dA), adjoint=True))
    mixed = adj(Q) @ scaled
    real_diagonal = diagonal_matrix(diagonal(mixed).real)
    growth = jnp.triu(mixed, 1) + adj(jnp.tril(mixed, -1)) + real_diagonal
    dQ = scaled - Q @ growth

    # [I; 0] - Q = Y upper is an LU factorization, whose derivative splits by triangles.
    moved = -adj(lapack.triangular_solve(upper, adj(dQ), adjoint=True))
    rate = jnp.triu(lapack.triangular_solve(Y[:n], moved[:n], lower=True))
    dY = jnp.tril(moved - Y @ rate, -1)
    dT = rate @ T - T @ adj(lapack.triangular_solve(Y[:n], dY[:n], lower=True))
    return dY, jnp.triu(dT), jnp.triu(growth @ R)


@_householder.defjvp
@precise
def _householder_jvp(primals: tuple, tangents: tuple) -> tuple[Reduced, Reduced]:
    reduced = packed, tau, _ = durable(_householder, *primals)
    (Y, R), n = unpack(packed), len(tau)
    T = form_T(Y, tau)
    dY, dT, dR = wy_tangents(Y, T, R, tangents[0][:, :n])
    _, dB = jax.jvp(
        lambda Y, T, B: B - Y @ (adj(T) @ (adj(Y) @ B)),
        (Y, T, primals[0][:, n:]),
        (dY, dT, tangents[0][:, n:]),
    )
    return reduced, (dY + heighten(dR, len(Y)), diagonal(dT), dB)
