"""Householder QR in compact WY form, `Q = I - Y T Y^H`, and its derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._tracing import durable, precise
from . import lapack
from .arrays import adj, diagonal, diagonal_matrix


def householder(
    a: Inexact[Array, "m n"],
) -> tuple[Inexact[Array, "m n"], Inexact[Array, " n"], Inexact[Array, "n n"]]:
    """`(Y, tau, R)` for m >= n, where no reflector is the identity.

    LAPACK skips a column that is already reduced (tau = 0), which makes T singular and the factors
    jump. The limit of its neighbours is tau = 2 with that row of R negated.
    """
    return durable(_householder, a)


@jax.custom_jvp
def _householder(a: Array) -> tuple[Array, Array, Array]:
    packed, tau = lapack.packed_qr(a)
    skipped, n = tau == 0, a.shape[1]
    Y = jnp.tril(packed, -1) + jnp.eye(*a.shape, dtype=a.dtype)
    R = jnp.triu(jnp.where(skipped[:, None], -packed[:n], packed[:n]))
    return Y, jnp.where(skipped, 2, tau), R


def inverse_of_T(Y: Inexact[Array, "m n"], tau: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """The upper triangular inverse of T, which `Q^H Q = I` fixes as `T^-1 + T^-H = Y^H Y`."""
    return jnp.triu(adj(Y) @ Y, 1) + diagonal_matrix(1 / tau)


def wy_tangents(Y: Array, T: Array, R: Array, da: Array) -> tuple[Array, Array, Array]:
    """The tangents of Y, T and R for the tangent `da` of a matrix of full column rank."""
    n = Y.shape[1]
    upper = T @ adj(Y[:n])
    Q = jnp.eye(*Y.shape, dtype=Y.dtype) - Y @ upper

    # As for any QR: Q^H dQ is skew, and dR R^-1 is upper triangular with a real diagonal.
    scaled = adj(lapack.triangular_solve(R, adj(da), adjoint=True))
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
def _householder_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    Y, tau, R = householder(*primals)
    dY, dT, dR = wy_tangents(Y, lapack.triangular_inverse(inverse_of_T(Y, tau)), R, *tangents)
    return (Y, tau, R), (dY, diagonal(dT), dR)
