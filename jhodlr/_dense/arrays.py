"""Small operations on stacks of matrices, whose last two axes are rows and columns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int, Shaped

from .._jax.arrays import concatenate, fused_sum, pick, strided


def adj(x: Inexact[Array, "... m n"]) -> Inexact[Array, "... n m"]:
    """The conjugate transpose."""
    return jnp.conj(x).mT


def quadrants(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The matrices `[[a, b], [c, d]]`."""
    return concatenate([concatenate([a, b], -1), concatenate([c, d], -1)], -2)


def halvings(n: int, limit: int) -> int:
    """How often n must be halved, rounding up, to be at most `limit`."""
    return (-(-n // limit) - 1).bit_length()


def pad_columns(x: Inexact[Array, "... k"], count: int) -> Inexact[Array, "... count"]:
    """Append zero columns, up to `count` in all."""
    if x.shape[-1] == count:
        return x
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count - x.shape[-1])])


def diagonal(x: Inexact[Array, "... n n"]) -> Inexact[Array, "... n"]:
    """A strided slice, which unlike `jnp.diagonal` needs no indices."""
    m, n = x.shape[-2:]
    return strided(lax.collapse(x[..., : min(m, n), :], x.ndim - 2), 0, n + 1, -1)


def diagonal_matrix(d: Array) -> Array:
    return jnp.where(np.eye(d.shape[-1], dtype=bool), d[..., None, :], 0)


def lower_half(x: Inexact[Array, "... n n"]) -> Inexact[Array, "... n n"]:
    """The lower triangle with half the diagonal. Adding its adjoint restores a Hermitian x."""
    return x * (jnp.tri(x.shape[-1], dtype=x.dtype) - jnp.eye(x.shape[-1], dtype=x.dtype) / 2)


def take_rows(
    x: Shaped[Array, "leaves m ..."], source: Int[np.ndarray, "leaves p"]
) -> Shaped[Array, "leaves p ..."]:
    """Row i of each matrix is its row `source[i]`, or zero where that is negative."""
    taken = jax.vmap(pick)(x, np.maximum(source, 0))
    return jnp.where(jnp.expand_dims(source < 0, range(2, x.ndim)), 0, taken)


def pad_rows(x: Inexact[Array, "... m k"], count: int) -> Inexact[Array, "... count k"]:
    """Append zero rows, up to `count` in all."""
    return pad_columns(x.mT, count).mT


def block_diagonal(a: Array, b: Array) -> Array:
    shifted = jnp.pad(b, [(0, 0)] * (b.ndim - 1) + [(a.shape[-1], 0)])
    return concatenate([pad_columns(a, shifted.shape[-1]), shifted], -2)


def nonzero(x: Array) -> Array:
    """`x` with ones for its zeros, to divide by."""
    return jnp.where(x == 0, 1, x)


def product(a: Inexact[Array, "... m n"], x: Array) -> Array:
    """`a @ x`, also for a stack of vectors, which lack the axis of columns."""
    return a @ x if x.ndim == a.ndim else jnp.matvec(a, x)


def adjoint_product(a: Inexact[Array, "... m n"], x: Array) -> Array:
    """`a^H @ x`, without a transposed copy of a."""
    return adj(adj(x) @ a) if x.ndim == a.ndim else jnp.conj(jnp.vecmat(x, a))


def length(
    x: Inexact[Array, "..."], axis: int | None = None, total: Callable[[Array], Array] | None = None
) -> Float[Array, "..."]:
    """The Euclidean norm in one pass, after Blue. It has no derivative.

    Large and small entries are also summed scaled, in case the plain squares overflow or vanish.
    If a vector lies in pieces, `total` adds up their sums.
    """
    size, bits = jnp.abs(lax.stop_gradient(x)), jnp.finfo(x.dtype).maxexp
    scale, least = 2.0 ** (11 * bits // 16), 2.0 ** (-3 * bits // 4)
    parts = size, jnp.where(size > 1, size / scale, 0), jnp.where(size < 1, size * scale, 0)
    axes = range(x.ndim) if axis is None else [axis % x.ndim]
    sums = fused_sum([part**2 for part in parts], *axes)
    plain, high, low = sums if total is None else jnp.unstack(total(jnp.stack(sums, -1)), axis=-1)
    root = jnp.sqrt(jnp.where(plain == np.inf, high, jnp.where(plain < least, low, plain)))
    return root * jnp.where(plain == np.inf, scale, jnp.where(plain < least, 1 / scale, 1))


def probes(shape: tuple[int, ...], dtype: DTypeLike, seed: int | Array = 0) -> Array:
    """Fixed pseudorandom numbers of mean 0 and variance 1, for sketches and start vectors.

    Each is a hash of its index, so a wider array extends a narrower one, and no setting of
    `jax.random` changes a result. The hash also compiles and runs far faster than Threefry.
    """
    bits = jnp.asarray(seed).astype(jnp.uint32)
    for axis in range(len(shape)):
        index = lax.broadcasted_iota("uint32", shape, axis)
        bits = _scramble(bits + jnp.uint32(0x9E3779B9)) + index
    uniform = (_scramble(bits) >> 8).astype(jnp.finfo(dtype).dtype) + 0.5
    return ((uniform * 2.0**-23 - 1) * 3**0.5).astype(dtype)


def _scramble(bits: Array) -> Array:
    """The finalizer of MurmurHash3: each input bit flips about half of the output bits."""
    for shift, multiplier in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)
