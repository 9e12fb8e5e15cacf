"""Loops that reuse memory where XLA would not."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arrays import pick, put
from .loops import scan
from .rules import unless_differentiated
from .tracing import Tree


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


def frugal_scan(
    step: Callable[[Any, Any], Any], start: Any, xs: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """A scan whose outputs are allocated only once its first input exists.

    They can then reuse the scratch of whatever made that input. XLA would otherwise set them aside
    when the program begins.
    """
    token = _ordering_token(jax.tree.leaves(xs)[0])
    shapes = jax.eval_shape(lambda: scan(step, start, xs)[1])
    old = jax.tree.map(lambda x: jnp.full(x.shape, token, x.dtype), shapes)
    return overwrite(lambda state, _, x: step(state, x), start, old, xs, reverse)


def _ordering_token(tree: Any) -> Float[Array, ""]:
    """A number read from each stack of matrices: a fake dependency that delays an allocation."""
    stacks = (x for x in jax.tree.leaves(lax.stop_gradient(tree)) if jnp.ndim(x) == 3)
    return jnp.asarray(sum(x[:1, :1, :1].real.sum() for x in stacks))


def map_in_place(change: Callable[[Tree, Any], Tree], arrays: Tree, xs: Any) -> Tree:
    """`vmap(change)(arrays, xs)` as a loop. XLA lets only a loop overwrite what a loop has made."""
    return overwrite(lambda _, old, x: ((), change(old, x)), (), arrays, xs)[1]


def after(readers: Any, tree: Tree) -> Tree:
    """`tree`, once these `readers` of it exist. A loop may then overwrite it, and needs no copy.

    The readers are scalars that are not negative. The smallest array is made to depend on them.
    """
    total = sum(jax.tree.leaves(lax.stop_gradient(readers)), 0.0)
    smallest = min(jax.tree.leaves(tree), key=lambda x: x.size or np.inf)
    return jax.tree.map(lambda x: jnp.where(total < 0, 0, x) if x is smallest else x, tree)


def in_sequence(
    write: Callable[[Any, Callable[[Array], Array]], Tree], jobs: Sequence[Any], first: Any
) -> list[Tree]:
    """`write(job, delayed)` for each job, where `delayed` takes the zeros that it will write into.

    Those are allocated only after the previous result, or for the first job after `first`. Until
    then XLA can use their memory as scratch.
    """
    results: list[Tree] = []
    for job in jobs:
        token = _ordering_token(results[-1] if results else first)
        results.append(write(job, partial(jnp.add, 0 * token)))
    return results
