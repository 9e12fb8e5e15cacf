"""Array operations in the forms that XLA compiles well, and that work on every mesh."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .devices import with_automatic_axes
from .platform import for_accelerator
from .tracing import Tree, vary_like

FORWARD = {"allow_negative_indices": False}  # for dynamic slices, as the next is for `x.at`
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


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


def pick(x: Array, index: Int[Array, "..."] | tuple) -> Array:
    """`x[index]` for an index that is known to be in bounds, which compiles to far less."""
    return with_automatic_axes(lambda x, index: x.at[index].get(**IN_BOUNDS), x, index)


def put(x: Array, index: Int[Array, ""], entry: Array) -> Array:
    """x with `entry` at this index, or with several entries from it on. It must be in bounds."""
    return lax.dynamic_update_index_in_dim(x, entry, index, 0, **FORWARD)


def by_rows(x: Array) -> Array:
    """x, stored row by row. Otherwise XLA folds a transpose into the product beside it.

    On the CPU, a small product with a transposed left factor takes up to three times as long.
    The barrier is flat, since XLA would choose a layout for a matrix there, and copy it twice.
    """
    if for_accelerator() or not x.size:  # on an explicit mesh, JAX cannot reshape an empty batch
        return x
    return lax.optimization_barrier(x.ravel()).reshape(x.shape)


def strided(x: Array, start: int, step: int, axis: int = 0) -> Array:
    """`x[start::step]` along an axis.

    Before JAX 0.12, the compiler for GPUs aborts the process if it fuses that into a product.
    """
    x = lax.slice_in_dim(x, start, None, step, axis)
    return lax.optimization_barrier(x) if step > 1 and for_accelerator() else x


def fused_sum(x: Tree, *axes: int) -> Tree:
    """A sum in one pass with whatever makes its terms, also of several arrays of one shape.

    On the CPU, XLA gives a plain sum to a library, or makes a batched product of it. For short axes
    either takes several times as long.
    """
    zeros = jax.tree.map(lambda x: np.zeros((), x.dtype), x)
    return lax.reduce(x, zeros, partial(jax.tree.map, lambda a, b: a - -b), axes)
