"""Orthonormal bases whose derivatives survive zero, repeated and dependent columns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from .._tracing import precise
from . import lapack
from .arrays import adj, nonzero, widen


def resolvable(dtype: jnp.dtype) -> float:
    """The relative size of the smallest singular value that a derivative may divide by.

    1e-13 in double precision: nearer to roundoff, the noise let in outweighs the signal.
    """
    return 1e-13 if jnp.finfo(dtype).bits == 64 else 4e-6


@jax.custom_jvp
def basis(S: Inexact[Array, "... m k"], count: Int[Array, ""] | int) -> Inexact[Array, "... m k"]:
    """`count` orthonormal columns that span the first `count` columns of S, then zero columns.

    The basis stays out of trailing zero rows of S as long as `count` rows come before them. Its
    derivative holds where the rank of S is locally constant, whatever that rank is.
    """
    k = S.shape[-1]
    return widen(lapack.qr(S)[0], k) * (jnp.arange(k) < count) if S.size else S


@basis.defjvp
@precise
def _basis_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    S, count = primals
    E = basis(S, count)
    if not S.size:
        return E, tangents[0]
    # Only the span matters, so E moves at right angles to itself. Projecting before dividing keeps
    # the large components of the tangent away from the small singular values.
    outside = tangents[0] - E @ (adj(E) @ tangents[0])
    return E, outside @ _pseudoinverse(adj(E) @ S)


@jax.custom_jvp
@precise
def _pseudoinverse(a: Inexact[Array, "... k k"]) -> Inexact[Array, "... k k"]:
    u, s, v = lapack.svd(a)
    inverse = jnp.where(s <= resolvable(a.dtype) * s[..., :1], 0, 1 / nonzero(s))
    return (v * inverse[..., None, :]) @ adj(u)


@_pseudoinverse.defjvp
@precise
def _pseudoinverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, for constant rank."""
    (a,), (da,) = primals, tangents
    p = _pseudoinverse(a)
    left, right = adj(da @ p), adj(p @ da)
    return p, -p @ da @ p + p @ (left - left @ (a @ p)) + (right - (p @ a) @ right) @ p


def basis_within(
    S: Inexact[Array, "m k"], real: Bool[Array, " m"] | None, count: Int[Array, ""] | int
) -> Inexact[Array, "m k"]:
    """`basis`, kept within the `real` rows of S (None: all), of which there are at least `count`.

    The padding is moved to the end first. On dependent columns a reflector is made of noise, and
    would otherwise carry the basis into rows that do not exist.
    """
    if real is None:
        return basis(S, count)
    place = jnp.where(real, jnp.cumsum(real), jnp.sum(real) + jnp.cumsum(~real)) - 1
    return basis(jnp.zeros_like(S).at[place].set(S, unique_indices=True), count)[place]
