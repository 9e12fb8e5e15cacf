"""Loops and branches that also work under `shard_map`, and that `vmap` does not turn into selects.

A loop's carry must vary over the same devices as all that its body closes over. So each loop takes
those values as `reads`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import ad_checkpoint, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, Bool, Int

from .platform import for_accelerator
from .tracing import OLD_JAX, Static, Tree, has_tracer, vary_like

_KEEP_MARKED = jax.checkpoint_policies.save_only_these_names("jhodlr")


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    start: Tree,
    xs: Any,
    reverse: bool = False,
    reads: Any = (),
) -> tuple[Tree, Any]:
    return lax.scan(step, vary_like(start, start, xs, reads), xs, reverse=reverse)


def each(function: Callable[[Any], Tree], xs: Any) -> Tree:
    """A map over independent inputs: in turn on a CPU, and as one batch on an accelerator."""
    return jax.vmap(function)(xs) if for_accelerator() else lax.map(function, xs)


def while_loop(
    going: Callable[[Tree], Any], step: Callable[[Tree], Tree], start: Tree, reads: Any = ()
) -> Tree:
    return lax.while_loop(going, step, vary_like(start, start, reads))


def fori_loop(
    first: Any, end: Any, step: Callable[[Array, Tree], Tree], start: Tree, reads: Any = ()
) -> Tree:
    if has_tracer(end):  # unlike a constant, this counter knows the mesh of a batch
        first = jnp.full_like(end, first)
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

    @partial(jax.checkpoint, prevent_cse=False, policy=_KEEP_MARKED)
    def advance(state: Tree, number: Array) -> tuple[Tree, None]:
        wanted = going(number, lax.stop_gradient(state))
        return lax.cond(in_any_member(wanted), take, skip, state, number, wanted), None

    return scan(advance, start, np.arange(most, dtype=np.int32))[0]


def not_recomputed(x: Array) -> Array:
    """Mark a value that roundoff decides, so that the reverse mode of `iterate` keeps it."""
    return ad_checkpoint.checkpoint_name(x, "jhodlr")


def only_if(
    needed: Bool[Array, ""],
    compute: Callable[..., Tree],
    *operands: Any,
    otherwise: Tree,
    in_batches: bool | Literal["on one device"] = False,
) -> Tree:
    """`compute(*operands)`, which is skipped unless it is `needed`. It has no derivative.

    Under `vmap` it always runs, so that the devices of a batch need not ask each other. With
    `in_batches` they do ask, and skip it if no member needs it. Or only a batch on one device does.
    """
    given = vary_like(lax.stop_gradient((otherwise, operands)), otherwise, operands, needed)
    asks = {False: _or_batched, True: in_any_member, "on one device": in_any_local_member}
    runs = asks[in_batches](needed)
    found = lax.cond(runs, lambda _, x: vary_like(compute(*x), x), lambda other, _: other, *given)
    return jax.tree.map(partial(jnp.where, needed), found, given[0])


def either(
    flag: Bool[Array, ""] | Static,
    first: Callable[[], Tree],
    second: Callable[[], Tree],
    reads: Any,
) -> Tree:
    """A `cond` whose branches close over `reads`. If the flag is static, only one is traced."""
    if isinstance(flag, Static):
        return first() if flag.value else second()
    return lax.cond(flag, *(lambda f=f: vary_like(f(), reads, flag) for f in (first, second)))


@custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member has it set. A `cond` on that stays a `cond`."""
    return flag


in_any_member.def_vmap(lambda _size, _batched, flag: (in_any_member(flag.any(0)), False))


@custom_vmap
def in_any_local_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`in_any_member`, but true for a batch that may be spread, whose devices need not ask."""
    return flag


@in_any_local_member.def_vmap
def _(_size: int, _batched: Any, flag: Array) -> tuple[Array, bool]:
    return in_any_local_member(flag.any(0)) if _is_local(flag) else jnp.array(True), False


@custom_vmap
def _or_batched(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


_or_batched.def_vmap(lambda _size, _batched, _flag: (jnp.array(True), False))


def in_turn_unless(pays: Callable[[int, int, int], bool], call: Callable) -> Callable:
    """On an accelerator, make `call` on a stack at once only if that `pays(count, rows, columns)`.

    A user's `vmap` adds to the count. A batch that may be spread over devices stays one call.
    """

    @custom_vmap
    def on_stack(x: Array) -> Any:
        batch = x.shape[:-2]
        if math.prod(batch) < 2 or pays(math.prod(batch), *x.shape[-2:]):
            return call(x)
        found = lax.map(on_stack, lax.collapse(x, 0, len(batch)))
        return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:]), found)

    @on_stack.def_vmap
    def batched(_size: int, _is_batched: list[bool], x: Array) -> tuple[Any, Any]:
        result = on_stack(x) if _is_local(x) else jax.vmap(call)(x)
        return result, jax.tree.map(lambda _: True, result)

    return lambda x: on_stack(x) if for_accelerator() and _is_local(x) else call(x)


def _is_local(x: Array) -> bool:
    """Whether x is sure to lie on one device."""
    mesh = jax.typeof(x).sharding.mesh
    return not (mesh.auto_axes or mesh.explicit_axes)


def one_at_a_time(call: Callable[..., Any]) -> Callable[..., Any]:
    """Where batches can hang, make `call` on one matrix at a time, also under a user's `vmap`.

    On the CPU, jaxlib 0.10 spreads a batched call over XLA's thread pool and waits for it there.
    Two independent calls then hold all threads, and hang.
    """
    if not OLD_JAX:
        return call

    single = custom_vmap(call)

    def in_turn(*stacks: Array) -> Any:
        return single(*stacks) if stacks[0].ndim == 2 else lax.map(lambda x: in_turn(*x), stacks)

    @single.def_vmap
    def batched(size: int, is_batched: list[bool], *args: Array) -> tuple[Any, Any]:
        def loop(*args: Array) -> Any:
            def member(i: Array) -> Any:
                return single(*(x[i] if b else x for x, b in zip(args, is_batched, strict=True)))

            return lax.map(member, jnp.arange(len(args[is_batched.index(True)])))

        result = _on_each_device(loop, args, is_batched)
        return result, jax.tree.map(lambda _: True, result)

    return jax.jit(lambda *stacks: lax.platform_dependent(*stacks, cpu=in_turn, default=call))


def _on_each_device(loop: Callable, args: tuple[Array, ...], is_batched: list[bool]) -> Any:
    """Let each device loop over its own part of a batch, or XLA would gather it on all of them."""
    batch = args[is_batched.index(True)]
    sharding = jax.typeof(batch).sharding
    mesh, axes = sharding.mesh, sharding.spec[0]
    if axes is None and mesh.auto_axes == mesh.axis_names and len(mesh.axis_names) == 1:
        axes = mesh.axis_names[0] if len(batch) % mesh.size == 0 and _is_free(mesh) else None
    if axes is None:
        return loop(*args)
    specs = tuple(PartitionSpec(axes if b else None) for b in is_batched)
    return jax.shard_map(loop, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(axes))(*args)


def _is_free(mesh: AbstractMesh) -> bool:
    """Whether `shard_map` may use the mesh. It may not within a `vmap` over an explicit axis."""
    manual: list[Any] = []

    def look() -> None:
        manual.extend(jax.sharding.get_abstract_mesh().manual_axes)

    jax.eval_shape(jax.shard_map(look, mesh=mesh, in_specs=(), out_specs=None))
    return len(manual) == len(mesh.axis_names)
