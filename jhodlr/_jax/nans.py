"""Finding NaN, and marking a failed result with it."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .loops import while_loop
from .rules import unless_transformed
from .tracing import Tree, scoped


@functools.partial(jax.jit, static_argnames="batch_axes")
def all_finite(tree: Any, batch_axes: int = 0) -> Bool[Array, "..."]:
    """`x - x` is NaN unless x is finite. For real x, XLA sums it without a copy."""
    finite = jnp.array(True)
    for x in filter(jnp.size, jax.tree.leaves(tree)):
        axes, real = tuple(range(batch_axes, x.ndim)), jnp.issubdtype(x.dtype, jnp.floating)
        finite &= jnp.sum(x - x, axes) == 0 if real else jnp.all(jnp.isfinite(x), axes)
    return finite


def nan_if(failed: Bool[Array, "..."], tree: Tree) -> Tree:
    """`tree`, or NaN if it `failed`. Unlike `jnp.where`, a product makes derivatives NaN too."""

    def mark(x: Array) -> Array:
        return x * jnp.where(failed, np.nan, 1).astype(jnp.finfo(x.dtype).dtype)

    return jax.tree.map(lambda x: mark(x) if eqx.is_inexact_array(x) else x, tree)


def nan_in_place_if(failed: Bool[Array, ""], arrays: Tree) -> Tree:
    """`nan_if` for large arrays. It is a loop that success skips, and so copies nothing."""

    def mark(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        return jnp.zeros_like(state[0]), [x * np.nan for x in state[1]]

    distinct = {id(x): x for x in jax.tree.leaves(arrays)}  # a loop would copy a repeated one
    start = lax.stop_gradient((failed, [*distinct.values()]))
    _, quick = while_loop(lambda state: state[0], mark, start)
    marked = unless_transformed(quick, nan_if(failed, [*distinct.values()]))
    return jax.tree.map(lambda x: marked[list(distinct).index(id(x))], arrays)


@jax.custom_jvp
def nan_unless_finite(result: Array, operand: Array) -> Array:
    """`nan_if` the operand is not finite, but linear in both, so that JAX can transpose a solve."""
    return result + jnp.sum(0 * operand).real.astype(result.dtype)


@nan_unless_finite.defjvp
@scoped
def _nan_unless_finite_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result, operand = primals
    return nan_if(~all_finite(operand), (result, tangents[0]))
