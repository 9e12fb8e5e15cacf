"""An order of points in which near ones share a leaf."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from ..._accuracy.findings import Failure, not_finite
from ..._call.driver import operation
from ..._jax.loops import scan
from ..._jax.programs.callables import Traced
from ..._partition import Axis, points_by_leaf
from .decay import decay_rates
from .points import as_points, coordinates, count, trace_kernel


def cluster(
    x: Any, *, leaf_size: int | None = None, kernel: Callable[[Any, Any], ArrayLike] | None = None
) -> Int[Array, " n"]:
    """The permutation that keeps near points in one leaf, and so off-diagonal ranks low.

    It is a k-d tree: each node of the partition is split across its longest side. Build the matrix
    from `x[order]` with the same `leaf_size`, and reorder right-hand sides likewise.

    Args:
        x: Points, as for `from_kernel`. On a line, the order simply sorts them.
        leaf_size: The `leaf_size` that the matrix will have.
        kernel: The kernel that it will have. Each coordinate is then measured by how fast the
            kernel decays along it, so that its unit does not matter.

    Examples:
        >>> import jhodlr, numpy as np
        >>> x = np.array([0.9, 0.1, 0.8, 0.2])
        >>> print(x[jhodlr.cluster(x, leaf_size=2)])
        [0.1 0.2 0.8 0.9]
    """
    points = as_points(x, "x")
    traced = None if kernel is None else trace_kernel(kernel, "kernel", points, points)
    width = 1 if traced is None else traced.result.shape[1]
    _, leaves = points_by_leaf((count(points),) * 2, width, leaf_size)
    return _cluster((points, traced), axis=leaves)


@operation(returns="arrays")
def _cluster(given: tuple[Any, Traced | None], *, axis: Axis) -> tuple[Array, Failure]:
    points, kernel = lax.stop_gradient(given)
    [places] = coordinates(points)
    on_a_line = places.shape[1] == 1
    rates = 1 if kernel is None or on_a_line else decay_rates(kernel, points, places)
    leaf = jnp.asarray(np.repeat(np.arange(axis.count, dtype=np.int32), axis.sizes))

    def split(order: Array, height: Array) -> tuple[Array, None]:
        node, members = leaf >> height, places[order]
        high, low = (
            f(members, node, axis.count) for f in (jax.ops.segment_max, jax.ops.segment_min)
        )
        longest = jnp.argmax((high - low) * rates, 1)[node]
        key = jnp.take_along_axis(members, longest[:, None], 1)[:, 0]
        return lax.sort((node, key, order), num_keys=2)[2], None

    heights = axis.depth - np.arange(1 if on_a_line else max(axis.depth, 1), dtype=np.int32)
    order, _ = scan(split, jnp.arange(axis.size), heights, reads=(places, rates))
    return order, not_finite(places)
