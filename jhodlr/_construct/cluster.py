"""An order of points in which near ones share a leaf."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._arguments import as_array
from .._call import Operation
from .._failure import Report
from .._matrix.partition import Axis, parse_partition


def as_points(x: Any, name: str) -> Array:
    points = as_array(x, name)
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(
            f"`{name}` must hold points, with shape (n,) or (n, dim), and not be empty, but it has "
            f"shape {points.shape}. Batch with `jax.vmap`."
        )
    return points


def coordinates(points: Array) -> Float[Array, "n dim"]:
    """Real coordinates of points that may be scalars, vectors, or complex."""
    flat = points.reshape(len(points), -1)
    return jnp.hstack([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def cluster(x: ArrayLike, *, leaf_size: int | None = None) -> Int[Array, " n"]:
    """The permutation that keeps near points in one leaf, and so off-diagonal ranks low.

    It is a k-d tree: each node of the partition is split across its longest side. Build the matrix
    from `x[order]` with the same `leaf_size`, and reorder right-hand sides likewise.

    Args:
        x: Points of shape (n,) or (n, dim). On a line, the order simply sorts them.
        leaf_size: The `leaf_size` that the matrix will have.
    """
    places = coordinates(as_points(x, "x"))
    return _cluster("cluster", places, axis=parse_partition((len(places),) * 2, leaf_size, None)[0])


@Operation
def _cluster(report: Report, places: Float[Array, "n dim"], *, axis: Axis) -> tuple[Array, Report]:
    places, order = lax.stop_gradient(places), jnp.arange(axis.size)
    levels = [(axis.size,)] + [axis.sibling_sizes(d).tolist() for d in range(axis.depth - 1)]
    for sizes in levels if places.shape[1] > 1 else levels[:1]:
        nodes = Axis(tuple(sizes))
        members = order[nodes.index]
        points = places[members]
        longest = jnp.argmax(jnp.ptp(points, 1), -1)
        key = jnp.take_along_axis(points, longest[:, None, None], 2)[..., 0]
        order = nodes.unpad(lax.sort((jnp.asarray(~nodes.mask), key, members), num_keys=2)[2])
    return order, report
