"""Every LAPACK call of the library, made safe to batch and safe on Inf.

All functions take stacks of matrices. `triangular_solve` and `cholesky` are differentiable. The
others are for values whose gradient was stopped, or that have a derivative rule of their own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Inexact, Int

from .._tracing import precise, vary_like
from .arrays import adj

# On the CPU, jaxlib 0.10.2 spreads a batched call over XLA's thread pool and waits for it there.
# Two independent calls then hold all threads and hang. 0.12.1 is the first release seen not to.
_BATCHES_HANG = jaxlib.version.__version_info__ < (0, 12, 1)


def _safely(call: Callable[..., Any]) -> Callable[..., Any]:
    """Where batches can hang, make `call` on one matrix at a time, also under a user's `vmap`."""
    if not _BATCHES_HANG:
        return call

    def one_at_a_time(*stacks: Array) -> Any:
        batch = stacks[0].shape[:-2]
        if not batch:
            return sequential_vmap(call)(*stacks)
        return lax.map(lambda matrices: one_at_a_time(*matrices), stacks)

    return jax.jit(lambda *stacks: lax.platform_dependent(*stacks, cpu=one_at_a_time, default=call))


@_safely
def packed_qr(a: Inexact[Array, "... m n"]) -> tuple[Inexact[Array, "... m n"], Array]:
    """Householder QR as LAPACK packs it: R, the reflectors beneath it, and their `tau`."""
    transposed, tau = jnp.linalg.qr(a, mode="raw")
    return transposed.mT, tau


@_safely
def qr(a: Inexact[Array, "... m n"]) -> tuple[Inexact[Array, "... m k"], Inexact[Array, "... k n"]]:
    """The economy-size QR decomposition."""
    q, r = jnp.linalg.qr(a)
    return q, r


def triangular_factor(a: Inexact[Array, "... m n"]) -> Inexact[Array, "... k n"]:
    """R of the QR decomposition alone."""
    return jnp.triu(packed_qr(a)[0][..., : a.shape[-1], :])


@_safely
def lu(a: Inexact[Array, "... m n"]) -> tuple[Inexact[Array, "... m n"], Int[Array, "... m"]]:
    """The packed factors of `a[order] = L U` by partial pivoting, and that order."""
    packed, _, order = lax.linalg.lu(a)
    return packed, order


@_safely
def svd(a: Inexact[Array, "... m n"]) -> tuple[Array, Float[Array, "... k"], Array]:
    """`(u, s, v)` with `a = u diag(s) v^H`. LAPACK can hang on Inf, so it never sees one."""
    finite = jnp.all(jnp.isfinite(a), axis=(-2, -1), keepdims=True)
    u, s, vh = jnp.linalg.svd(jnp.where(finite, a, 0), full_matrices=False)
    return u, jnp.where(finite[..., 0], s, jnp.nan), adj(vh)


@functools.cache
def _substitution(lower: bool, transpose: bool) -> Callable[[Array, Array], Array]:
    options = {"left_side": True, "lower": lower, "transpose_a": transpose}
    return _safely(lambda a, b: lax.linalg.triangular_solve(a, b, **options))


@precise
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
    a = jnp.conj(a) if adjoint else a

    def multiply(x: Array) -> Array:
        triangle = jnp.tril(a) if lower else jnp.triu(a)
        return (triangle.mT if adjoint else triangle) @ x

    # A call made one at a time cannot be transposed, so JAX is told its transpose.
    return lax.custom_linear_solve(
        multiply,
        vary_like(b, a),
        lambda _, x: _substitution(lower, adjoint)(a, x),
        lambda _, x: _substitution(lower, not adjoint)(a, x),
    )


def triangular_inverse(a: Inexact[Array, "... n n"], *, lower: bool = False) -> Array:
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return triangular_solve(a, identity, lower=lower)


_cholesky = _safely(lambda a: lax.linalg.cholesky(a, symmetrize_input=False))


@jax.custom_jvp
def cholesky(a: Inexact[Array, "... n n"]) -> Inexact[Array, "... n n"]:
    """The lower Cholesky factor from the lower triangle of `a`, or NaN if there is none."""
    return _cholesky(a)


@cholesky.defjvp
@precise
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    n, dtype = factor.shape[-1], factor.dtype
    halved = jnp.tri(n, dtype=dtype) - jnp.eye(n, dtype=dtype) / 2  # lower triangle, half diagonal
    half = tangents[0] * halved
    left = triangular_solve(factor, half + adj(half), lower=True)
    return factor, factor @ (triangular_solve(factor, adj(left), lower=True) * halved)
