"""One matrix with its leaves spread over the devices of a mesh."""

from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, Mesh

from .._arguments import as_count
from .._jax.devices import Parts, placement
from .._jax.tracing import is_traced
from .._partition import Axis
from .matrix import HODLR, layout


def shard(A: HODLR, mesh: Mesh) -> HODLR:
    """A with its leaves spread evenly over a mesh: each device holds a run of consecutive ones.

    Products with arrays, `add_diagonal`, multiples and `parallel_qr(A, mesh)` leave them there.
    Other functions work too, but may gather A on every device. To build a matrix that no device
    could hold, pass `mesh` to `from_kernel` or `from_entries`.

    Args:
        A: The matrix.
        mesh: A `jax.sharding.Mesh` with one axis, automatic or explicit. Its number of devices must
            be a power of two, and at most A's number of leaves.

    Examples:
        >>> import jax, jhodlr, numpy as np
        >>> mesh = jax.sharding.Mesh(jax.devices()[:2], "parts")
        >>> A = jhodlr.shard(3 * jhodlr.eye(4, leaf_size=2), mesh)
        >>> print(A @ np.ones(4))
        [3. 3. 3. 3.]
    """
    blocks = layout(A)
    parts = parts_of_mesh(mesh, blocks.rows)
    places = placement(A, mesh, blocks.rows.count)
    if not is_traced():
        return jax.device_put(A, places)
    if not mesh.explicit_axes:
        return lax.with_sharding_constraint(A, places)
    specs = jax.tree.map(lambda place: place.spec, places)  # `reshard` tells `jit` of no devices
    return parts.on_devices(lambda A: A, (specs,), specs)(jax.sharding.reshard(A, places))


def parse_parts(parts: Any, rows: Axis) -> Parts:
    """A number of parts for one device, or a mesh."""
    if isinstance(parts, Mesh | AbstractMesh):
        return parts_of_mesh(parts, rows)
    if not (hasattr(parts, "__index__") or isinstance(parts, jax.core.Tracer)):
        raise TypeError(f"`parts` must be an integer or a `jax.sharding.Mesh`, not {parts!r}.")
    count = as_count(parts, "parts", 1)
    _require_fit(f"`parts` is {count}", count, rows)
    return Parts(count)


def parts_of_mesh(mesh: Any, rows: Axis) -> Parts:
    if not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh`, not {type(mesh).__name__}. "
            'Make one with `jax.make_mesh((jax.device_count(),), ("parts",))`.'
        )
    if len(mesh.axis_names) != 1:
        raise ValueError(
            f"The mesh must have one axis, not {dict(mesh.shape)}. "
            'Flatten it with `jax.sharding.Mesh(mesh.devices.ravel(), "parts")`.'
        )
    current = jax.sharding.get_abstract_mesh()
    if current.manual_axes:
        raise ValueError("A mesh cannot be used inside `jax.shard_map`: pass a number of parts.")
    if not current.empty and current != mesh.abstract_mesh:
        raise ValueError(f"The mesh is {mesh}, but `jax.set_mesh` has set another: {current}.")
    _require_fit(f"The mesh has {mesh.size} devices", mesh.size, rows)
    return Parts(mesh.size, mesh)


def _require_fit(given: str, count: int, rows: Axis) -> None:
    if count.bit_count() != 1:
        raise ValueError(f"{given}, but the number of parts must be a power of two.")
    if count > rows.count:
        raise ValueError(
            f"{given}, but the matrix has only {rows.count} leaves, and each part needs one. "
            "Use fewer parts, or build the matrix with a smaller `leaf_size`."
        )
