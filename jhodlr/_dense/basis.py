"""Orthonormal bases whose derivatives survive zero, repeated and dependent columns."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._arguments import roundoff
from .._jax.rules import custom_jvp
from .._jax.tracing import scoped
from . import lapack
from .arrays import adj, nonzero, pad_columns
from .householder import qr

# A basis follows directions down to so many roundoffs. What it leaves out of a tangent is of that
# size, and a solve amplifies it by the condition number.
_FOLLOWED = 8


def resolvable(dtype: jnp.dtype) -> float:
    """The relative size of the smallest singular value whose vectors are more than roundoff.

    1e-13 in double precision: nearer to roundoff, a projection on them lets in more than it takes.
    """
    return 1e-13 if jnp.finfo(dtype).bits == 64 else 4e-6


def basis(
    S: Inexact[Array, "m k"],
    count: Int[Array, ""] | int,
    present: Bool[Array, " m"] | None = None,
    weights: Float[Array, " k"] | None = None,
) -> Inexact[Array, "m k"]:
    """`count` orthonormal columns that span the first `count` columns of S, then zero columns.

    The derivative holds where the rank of S is locally constant, whatever that rank is.

    Args:
        S: The columns.
        count: How many vectors to keep: at most the number of rows present.
        present: Which rows are not padding. By default all are, or the padding comes last. It is
            moved there first: on dependent columns a reflector is made of noise, and would
            otherwise carry the basis into rows that do not exist.
        weights: The size of what each column of S multiplies. Only the derivative reads them, to
            tell which directions matter. Without them it would swing the basis to follow noise.
    """
    if not S.size:
        return S
    weights = jnp.ones(S.shape[1], S.real.dtype) if weights is None else lax.stop_gradient(weights)
    if present is None:
        return _basis(S, count, weights)
    place = jnp.where(present, jnp.cumsum(present), jnp.sum(present) + jnp.cumsum(~present)) - 1
    moved = jnp.zeros_like(S).at[place].set(S, unique_indices=True)
    return _basis(moved, count, weights)[place]


@custom_jvp
def _basis(S: Array, count: Array | int, weights: Array) -> Array:
    k = S.shape[1]
    return pad_columns(qr(S)[0], k) * (jnp.arange(k) < count)


@_basis.defjvp
def _basis_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    E, weights = _basis(*primals), primals[2]
    S, dS = primals[0] * weights, tangents[0] * weights
    # Only the span matters, so E moves at right angles to itself. Projecting first keeps the large
    # components of the tangent away from the small singular values, and projecting again removes
    # the roundoff that they amplify.
    dE = (dS - E @ (adj(E) @ dS)) @ _pseudoinverse(adj(E) @ S)
    return E, dE - E @ (adj(E) @ dE)


@custom_jvp
@scoped
def _pseudoinverse(a: Inexact[Array, "... k k"]) -> Inexact[Array, "... k k"]:
    u, s, v = lapack.svd(a)
    inverse = jnp.where(s <= _FOLLOWED * roundoff(a.dtype) * s[..., :1], 0, 1 / nonzero(s))
    return (v * inverse[..., None, :]) @ adj(u)


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, for constant rank."""
    (a,), (da,) = primals, tangents
    p = _pseudoinverse(a)
    left, right = adj(da @ p), adj(p @ da)
    return p, -p @ da @ p + p @ (left - left @ (a @ p)) + (right - (p @ a) @ right) @ p
