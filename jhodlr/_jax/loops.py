"""Loops and branches that also work under `shard_map`, and that `vmap` does not turn into selects.

A loop's carry must vary over the same devices as all that its body closes over. So each loop takes
those values as `reads`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from .tracing import Tree
from .varying import vary_like


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    start: Tree,
    xs: Any,
    reverse: bool = False,
    reads: Any = (),
) -> tuple[Tree, Any]:
    return lax.scan(step, vary_like(start, start, xs, reads), xs, reverse=reverse)


def while_loop(
    going: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree, reads: Any = ()
) -> Tree:
    return lax.while_loop(going, step, vary_like(start, start, reads))


def fori_loop(
    first: Any, end: Any, step: Callable[[Array, Tree], Tree], start: Tree, reads: Any = ()
) -> Tree:
    return lax.fori_loop(first, end, step, vary_like(start, start, end, reads))


def iterate(
    step: Callable[[Int[Array, ""], Tree], Tree],
    start: Tree,
    most: int,
    going: Callable[[Int[Array, ""], Tree], Bool[Array, ""]],
) -> Tree:
    """A `while_loop` that has a reverse mode, since it takes at `most` so many steps.

    That mode keeps one state for each step, and computes the rest again. A batch goes on while any
    member does, and the others keep their state.
    """

    def take(state: Tree, number: Array, wanted: Array) -> Tree:
        select = partial(jax.tree.map, partial(jnp.where, wanted))
        given = select(state, lax.stop_gradient(state))  # an unwanted step may make NaN
        return select(step(number, given), state)

    def skip(state: Tree, *_: Array) -> Tree:
        return vary_like(state, state)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(state: Tree, number: Array) -> tuple[Tree, None]:
        wanted = going(number, lax.stop_gradient(state))
        return lax.cond(in_any_member(wanted), take, skip, state, number, wanted), None

    return scan(advance, start, np.arange(most, dtype=np.int32))[0]


def only_if(
    needed: Bool[Array, ""],
    compute: Callable[..., Tree],
    *operands: Any,
    otherwise: Tree,
    in_batches: bool = False,
) -> Tree:
    """`compute(*operands)`, which is skipped unless it is `needed`. It has no derivative.

    Under `vmap` it always runs, so that the devices of a batch need not ask each other. With
    `in_batches` they do ask, and skip it if no member needs it.
    """
    given = vary_like(lax.stop_gradient((otherwise, operands)), otherwise, operands, needed)
    runs = in_any_member(needed) if in_batches else _or_batched(needed)
    found = lax.cond(runs, lambda _, x: vary_like(compute(*x), x), lambda other, _: other, *given)
    return jax.tree.map(partial(jnp.where, needed), found, given[0])


@custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member has it set. A `cond` on that stays a `cond`."""
    return flag


in_any_member.def_vmap(lambda _size, _batched, flag: (in_any_member(flag.any(0)), False))


@custom_vmap
def _or_batched(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


_or_batched.def_vmap(lambda _size, _batched, _flag: (jnp.array(True), False))
