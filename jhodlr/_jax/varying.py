"""The mesh, and the devices over which a value varies, which JAX keeps in each array's type."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .tracing import Tree, is_traced
from .version import OLD_JAX


def vary_like(tree: Tree, *others: Any, axes: frozenset[Any] = frozenset()) -> Tree:
    """`tree`, marked as varying over every device axis that `others` vary over, and over `axes`.

    `shard_map` demands that a loop's carry keep its type, and `vmap` over an explicit mesh that
    the carry know that mesh. Without a mesh, this does nothing.
    """
    axes |= varying(others)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        tree = jax.tree.map(_join_mesh, tree)

    def mark(x: Any) -> Any:
        return lax.pcast(x, tuple(axes - varying(x)), to="varying") if axes - varying(x) else x

    return jax.tree.map(mark, tree) if axes else tree


def varying(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which any of these arrays varies."""
    traced = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in traced))


def _join_mesh(x: Any) -> Any:
    """Arrays made from scratch are on the current mesh, but constants and scalars are on none."""
    if eqx.is_array(x) and jax.typeof(x).sharding.mesh.empty:
        return jnp.where(jnp.ones((1, *x.shape), bool), x, x)[0]
    return x


def on_current_mesh(tree: Tree) -> Tree:
    """The operands of a call, marked as lying on the user's explicit mesh.

    Without `jit`, JAX 0.10 would leave their cotangents on the automatic mesh that the call uses.
    """

    def join(x: Any) -> Any:
        traced = isinstance(x, jax.core.Tracer)
        return jax.sharding.reshard(x, jax.typeof(x).sharding.spec) if traced else x

    mesh = jax.sharding.get_abstract_mesh()
    needed = OLD_JAX and mesh.explicit_axes and len(mesh.axis_names) == 1 and not is_traced()
    return jax.tree.map(join, tree) if needed else tree
