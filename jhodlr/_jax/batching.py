"""Batches of LAPACK calls that do not hang."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array

from .version import OLD_JAX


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


def _on_each_device(
    loop: Callable[..., Any], args: tuple[Array, ...], is_batched: list[bool]
) -> Any:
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
