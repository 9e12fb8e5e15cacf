"""Work on the parts of a matrix: as a batch on one device, or one part on each device of a mesh.

Compiled code sees whole arrays, on an automatic mesh. XLA then spreads whatever treats all leaves
alike, and `Parts` says where everything else runs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

Tree = TypeVar("Tree")

EVERYWHERE = PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Parts:
    """`count` equal runs of consecutive leaves. With a mesh, each is on a device of its own."""

    count: int
    mesh: Mesh | AbstractMesh | None = None

    def __deepcopy__(self, _memo: Any) -> "Parts":
        return self  # devices cannot be copied

    def __reduce__(self) -> tuple:
        """A pickle holds no devices. Its arrays are loaded on one, where the parts are a batch."""
        return Parts, (self.count,)

    @property
    def depth(self) -> int:
        """The number of *coarse* depths, whose blocks couple different parts."""
        return self.count.bit_length() - 1

    def each(
        self, function: Callable[[Any, Any], tuple[Any, Any]], by_leaf: Any, by_part: Any = ()
    ) -> tuple[Any, Any]:
        """`function` of each part's leaves of some arrays, and of its own entry of others.

        It returns both kinds too. Arrays by part must be small, since every device gets them all.
        """
        if self.mesh is None:
            split = jax.tree.map(self._split, by_leaf)
            split, by_part = jax.vmap(function, axis_size=self.count)(split, by_part)
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2), split), by_part

        def on_device(by_leaf: Any, by_part: Any) -> tuple[Any, Any]:
            by_leaf, own = function(by_leaf, jax.tree.map(lambda x: x[0], by_part))
            return by_leaf, lax.all_gather(own, self.axis)

        spread = PartitionSpec(self.axis)
        return self.on_devices(on_device, spread, (spread, EVERYWHERE))(by_leaf, by_part)

    def everywhere(self, function: Callable[..., Tree], *args: Any) -> Tree:
        """A function of small arrays, which each device computes for itself."""
        if self.mesh is None:
            return function(*args)
        return self.on_devices(function, EVERYWHERE, EVERYWHERE)(*args)

    def agreed(self, function: Callable[..., Tree], *args: Any) -> Tree:
        """`everywhere`, but all get the first device's result. Processors may round apart."""

        def from_first(*args: Any) -> Tree:
            first = lax.axis_index(self.axis) == 0
            results = jax.tree.map(lambda x: jnp.where(first, x, 0), function(*args))
            return lax.psum(results, self.axis)

        return self.everywhere(function if self.mesh is None else from_first, *args)

    def placed(self, tree: Tree, leaves: int) -> Tree:
        """The results of a call: its stacks of that many leaves spread, and all else everywhere."""
        if self.mesh is None:
            return tree
        return lax.with_sharding_constraint(tree, placement(tree, self._current_mesh, leaves))

    def on_devices(self, function: Callable[..., Any], given: Any, returned: Any) -> Callable:
        """`shard_map`, without its check of which values vary between devices."""
        return jax.shard_map(
            function, mesh=self._current_mesh, in_specs=given, out_specs=returned, check_vma=False
        )

    @property
    def axis(self) -> Any:
        return cast(Any, self.mesh).axis_names[0]

    @property
    def _current_mesh(self) -> Any:
        """The mesh with the current types of axes. It keeps its devices, which `jit` must learn."""
        current, mesh = jax.sharding.get_abstract_mesh(), cast(Any, self.mesh)
        return mesh if current.empty else mesh.update(axis_types=current.axis_types)

    def _split(self, x: jax.Array) -> jax.Array:
        return x.reshape(self.count, len(x) // self.count, *x.shape[1:])


def placement(tree: Any, mesh: Mesh | AbstractMesh, leaves: int) -> Any:
    """For each array, its place on a mesh of one axis: only stacks of `leaves` matrices spread."""

    def of(x: jax.Array) -> NamedSharding:
        by_leaf = x.ndim == 3 and len(x) == leaves and x.size > 0
        return NamedSharding(mesh, PartitionSpec(*mesh.axis_names) if by_leaf else EVERYWHERE)

    return jax.tree.map(of, tree)


def automatically(
    function: Callable[..., Tree], args: Any, mesh: Mesh | AbstractMesh, leaves: int
) -> Tree:
    """`function(*args)` as if the mesh were automatic, and its results at their `placement`.

    An explicit mesh would ask each gather and each loop over the leaves where its result should be.
    """
    explicit = bool(mesh.explicit_axes)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update(axis_types=(AxisType.Auto,))):
        results = function(*jax.sharding.reshard(args, EVERYWHERE) if explicit else args)
    place = jax.sharding.reshard if explicit else lax.with_sharding_constraint
    return place(results, placement(results, mesh, leaves))


def with_automatic_axes(function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)`, which may index an array that a batch shares by each member's own indices.

    JAX refuses that on an explicit mesh. Arguments that are spread themselves keep its rules.
    """
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    traced = (x for x in jax.tree.leaves(args) if isinstance(x, jax.core.Tracer))
    if not axes or any(any(jax.typeof(x).sharding.spec) for x in traced):
        return function(*args)
    arrays, others = eqx.partition(args, eqx.is_array)
    return jax.sharding.auto_axes(
        lambda arrays: function(*eqx.combine(arrays, others)), axes=axes, out_sharding=EVERYWHERE
    )(arrays)


def explicitly_spread(tree: Any) -> tuple[AbstractMesh, int] | None:
    """The mesh and the number of leaves, if the type of one of these arrays spreads its leaves."""
    for x in jax.tree.leaves(tree):
        if isinstance(x, jax.core.Tracer) and x.ndim == 3:
            sharding = jax.typeof(x).sharding
            if sharding.spec[0] is not None and len(sharding.mesh.axis_names) == 1:
                return sharding.mesh, len(x)
    return None


def gathered(x: Any) -> Any:
    """x, and if it is an array that is known to be spread, a whole copy on each of its devices."""
    if isinstance(x, jax.core.Tracer):
        sharding = jax.typeof(x).sharding
        spread = any(sharding.spec)
        return jax.sharding.reshard(x, sharding.update(spec=EVERYWHERE)) if spread else x
    if isinstance(getattr(x, "sharding", None), NamedSharding) and not x.is_fully_replicated:
        with jax.ensure_compile_time_eval():
            return jax.device_put(x, x.sharding.update(spec=EVERYWHERE))
    return x


def on_host(x: jax.Array) -> np.ndarray:
    """A concrete array in NumPy, also if other processes hold some of it. All must call this."""
    return np.asarray(x if x.is_fully_addressable else gathered(x))


def possible_parts(x: jax.Array) -> int:
    """Over how many devices XLA may have spread the first axis of x, as `shard` does."""
    mesh = jax.typeof(x).sharding.mesh
    fits = len(mesh.axis_names) == 1 and mesh.auto_axes and len(x) % mesh.size == 0
    return mesh.size if fits else 1
