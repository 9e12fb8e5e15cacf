"""Small operations on stacks of matrices, whose last two axes are rows and columns."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from .._jax.devices import with_automatic_axes
from .._jax.tracing import Tree, scan, unless_differentiated, vary_like

FORWARD = {"allow_negative_indices": False}  # for dynamic slices, as the next is for `x.at`
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def adj(x: Inexact[Array, "... m n"]) -> Inexact[Array, "... n m"]:
    """The conjugate transpose."""
    return jnp.conj(x).mT


def concatenate(parts: Iterable[Array], axis: int = 0) -> Array:
    """`jnp.concatenate`, leaving out the parts that are empty along the axis.

    XLA's simplifier can loop on a slice at such a part. In a process with a single core it then
    skips the rest of the program, whose LAPACK calls fail to compile.
    """
    parts = list(parts)
    kept = vary_like([x for x in parts if x.shape[axis]] or parts[:1])
    return vary_like(jnp.concatenate(kept, axis, jnp.result_type(*parts)), parts)


def stack(parts: Iterable[Array], axis: int = 0) -> Array:
    """On an explicit mesh, `jnp.stack` fails if a batch shares some of the parts but not all."""
    return concatenate((jnp.expand_dims(x, axis) for x in parts), axis)


def vstack(parts: Sequence[Array]) -> Array:
    return concatenate(x[None] if x.ndim == 1 else x for x in parts)


def hstack(parts: Sequence[Array]) -> Array:
    return concatenate(parts, min(parts[0].ndim - 1, 1))


def quadrants(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The matrices `[[a, b], [c, d]]`."""
    return concatenate([concatenate([a, b], -1), concatenate([c, d], -1)], -2)


def by_rows(x: Array) -> Array:
    """x, stored row by row. Otherwise XLA folds a transpose into the product beside it.

    On the CPU, a small product with a transposed left factor takes up to three times as long.
    The barrier is flat, since XLA would choose a layout for a matrix there, and copy it twice.
    """
    if not x.size:  # on an explicit mesh, JAX cannot reshape a batch of these
        return x
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


def halvings(n: int, limit: int) -> int:
    """How often n must be halved, rounding up, to be at most `limit`."""
    return (-(-n // limit) - 1).bit_length()


def halvable(n: int, levels: int) -> int:
    """The least size from n on that can be halved exactly `levels` times."""
    return -(-n >> levels) << levels


def pad_columns(x: Inexact[Array, "... k"], count: int) -> Inexact[Array, "... count"]:
    """Append zero columns, up to `count` in all."""
    if x.shape[-1] == count:
        return x
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count - x.shape[-1])])


def diagonal(x: Inexact[Array, "... n n"]) -> Inexact[Array, "... n"]:
    """A strided slice, which unlike `jnp.diagonal` needs no indices."""
    m, n = x.shape[-2:]
    return lax.slice_in_dim(lax.collapse(x, x.ndim - 2), 0, min(m * n, n * n), n + 1, -1)


def diagonal_matrix(d: Array) -> Array:
    return jnp.where(np.eye(d.shape[-1], dtype=bool), d[..., None, :], 0)


def lower_half(x: Inexact[Array, "... n n"]) -> Inexact[Array, "... n n"]:
    """The lower triangle with half the diagonal. Adding its adjoint restores a Hermitian x."""
    return x * (jnp.tri(x.shape[-1], dtype=x.dtype) - jnp.eye(x.shape[-1], dtype=x.dtype) / 2)


def take_rows(
    x: Inexact[Array, "leaves m k"], source: Int[np.ndarray, "leaves p"]
) -> Inexact[Array, "leaves p k"]:
    """Row i of each matrix is its row `source[i]`, or zero where that is negative."""
    taken = x[np.arange(len(x))[:, None], np.maximum(source, 0)]
    return jnp.where(source[..., None] < 0, 0, taken)


def pick(x: Array, index: Int[Array, "..."] | tuple) -> Array:
    """`x[index]` for an index that is known to be in bounds, which compiles to far less."""
    return with_automatic_axes(lambda x, index: x.at[index].get(**IN_BOUNDS), x, index)


def put(x: Array, index: Int[Array, ""], entry: Array) -> Array:
    """x with `entry` at this index, or with several entries from it on. It must be in bounds."""
    return lax.dynamic_update_index_in_dim(x, entry, index, 0, **FORWARD)


def overwrite(
    step: Callable[[Any, Tree, Any], tuple[Any, Tree]],
    start: Any,
    old: Tree,
    xs: Any,
    reverse: bool = False,
) -> tuple[Any, Tree]:
    """A scan over `old` and `xs`, with its outputs in the memory of `old` if nothing else needs it.

    Fresh memory takes a CPU longer than a product does. Derivatives follow the plain scan.
    """

    def in_place(carry: tuple[Any, Tree], given: tuple[Any, Tree, Any]) -> tuple[tuple, Tree]:
        (state, arrays), (i, slices, x) = carry, given
        stored = jax.tree.map(partial(pick, index=i), arrays)
        state, new = step(state, unless_differentiated(stored, slices), x)
        return (state, jax.tree.map(lambda a, b: put(a, i, b), arrays, lax.stop_gradient(new))), new

    numbers = np.arange(len(jax.tree.leaves(old)[0]), dtype=np.int32)
    start = start, lax.stop_gradient(old)
    (end, written), stacked = scan(in_place, start, (numbers, old, xs), reverse)
    return end, unless_differentiated(written, stacked)


def scan_after(
    cue: Array, step: Callable[[Any, Any], Any], start: Any, xs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """A scan whose outputs wait for the scalar `cue`, and so reuse the scratch of what made that.

    XLA would set them aside when the program begins.
    """
    shapes = jax.eval_shape(lambda: scan(step, start, xs)[1])
    old = jax.tree.map(lambda x: jnp.full(x.shape, lax.stop_gradient(cue), x.dtype), shapes)
    return overwrite(lambda state, _, x: step(state, x), start, old, xs, reverse)


def pad_rows(x: Inexact[Array, "... m k"], count: int) -> Inexact[Array, "... count k"]:
    """Append zero rows, up to `count` in all."""
    return pad_columns(x.mT, count).mT


def block_diagonal(a: Array, b: Array) -> Array:
    shifted = jnp.pad(b, [(0, 0)] * (b.ndim - 1) + [(a.shape[-1], 0)])
    return concatenate([pad_columns(a, shifted.shape[-1]), shifted], -2)


def short_sum(x: Inexact[Array, "... k"]) -> Inexact[Array, "..."]:
    """Along the last axis. On the CPU, a few terms add up ten times faster than they reduce."""
    return reduce(lax.add, jnp.unstack(x, axis=-1)) if 0 < x.shape[-1] <= 8 else x.sum(-1)


def fused_sum(x: Array, *axes: int) -> Array:
    """A sum in one pass with whatever makes its terms.

    On the CPU, XLA gives a plain sum to a library, or makes a batched product of it. For short axes
    either takes several times as long.
    """
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: a - -b, axes)


def reduce_each(*pairs: tuple[Callable, Array], axis: int) -> list[Array]:
    """Reduce arrays of one shape, from zero and each by its operation, in one fusion.

    Only integers are vectorized, so other arrays should be small and cheap to compute.
    """
    operations, arrays = zip(*pairs, strict=True)

    def combine(a: tuple, b: tuple) -> tuple:
        return tuple(f(x, y) for f, x, y in zip(operations, a, b, strict=True))

    return lax.reduce(arrays, tuple(np.zeros((), x.dtype) for x in arrays), combine, [axis])


def nonzero(x: Array) -> Array:
    """`x` with ones for its zeros, to divide by."""
    return jnp.where(x == 0, 1, x)


def product(a: Inexact[Array, "... m n"], x: Array) -> Array:
    """`a @ x`, also for a stack of vectors, which lack the axis of columns."""
    return a @ x if x.ndim == a.ndim else jnp.matvec(a, x)


def adjoint_product(a: Inexact[Array, "... m n"], x: Array) -> Array:
    """`a^H @ x`, without a transposed copy of a."""
    return adj(adj(x) @ a) if x.ndim == a.ndim else jnp.conj(jnp.vecmat(x, a))


def length(x: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The Euclidean norm in one pass, after Blue. It has no derivative.

    Large and small entries are also summed scaled, in case the plain squares overflow or vanish.
    """
    size, bits = jnp.abs(lax.stop_gradient(x)), jnp.finfo(x.dtype).maxexp
    scale, least = 2.0 ** (11 * bits // 16), 2.0 ** (-3 * bits // 4)
    parts = size, jnp.where(size > 1, size / scale, 0), jnp.where(size < 1, size * scale, 0)
    zeros, add = [np.zeros((), size.dtype)] * 3, partial(jax.tree.map, lax.add)
    axes = range(x.ndim) if axis is None else [axis % x.ndim]
    plain, high, low = lax.reduce([part**2 for part in parts], zeros, add, axes)
    root = jnp.sqrt(jnp.where(plain == np.inf, high, jnp.where(plain < least, low, plain)))
    return root * jnp.where(plain == np.inf, scale, jnp.where(plain < least, 1 / scale, 1))


def probes(shape: tuple[int, ...], dtype: DTypeLike, seed: int | Array = 0) -> Array:
    """Fixed pseudorandom numbers of mean 0 and variance 1, for sketches and start vectors.

    Each is a hash of its index, so a wider array extends a narrower one, and no setting of
    `jax.random` changes a result. The hash also compiles and runs far faster than Threefry.
    """
    bits = jnp.asarray(seed).astype(jnp.uint32)
    for axis in range(len(shape)):
        bits = _scramble(bits + jnp.uint32(0x9E3779B9)) + lax.broadcasted_iota(
            "uint32", shape, axis
        )
    uniform = (_scramble(bits) >> 8).astype(jnp.finfo(dtype).dtype) + 0.5
    return ((uniform * 2.0**-23 - 1) * 3**0.5).astype(dtype)


def _scramble(bits: Array) -> Array:
    """The finalizer of MurmurHash3: each input bit flips about half of the output bits."""
    for shift, multiplier in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def power_norm(
    apply: Callable[[Array], Array], adjoint: Callable[[Array], Array], start: Array, steps: int
) -> Float[Array, ""]:
    """A lower estimate of an operator's 2-norm by the power method. It has no derivative."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y = apply(carry[0])
        x = lax.stop_gradient(adjoint(y / nonzero(length(y))))
        return x / nonzero(norm := length(x)), norm

    return lax.fori_loop(
        0, steps, step, vary_like((start, jnp.zeros((), start.real.dtype)), start)
    )[1]
