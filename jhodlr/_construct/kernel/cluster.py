"""An order of points in which near ones share a leaf, with nearness measured by the kernel."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from ..._accuracy.findings import Failure, not_finite
from ..._call.driver import operation
from ..._dense.arrays import length
from ..._jax.arrays import concatenate
from ..._jax.loops import scan
from ..._jax.programs.callables import Traced
from ..._partition import Axis, points_by_leaf
from .points import as_points, coordinates, count, real_dtype, trace_kernel

_PROBED = 31  # points, each of which moves along one coordinate at a time
_STEPS = 64  # of each move, ever longer
_FRACTIONS = 0.5 ** np.arange(12, 0, -1)  # of its first step, for a kernel that decays within that
_ALIKE = 2  # if no two rates differ by more, the coordinates are left as they are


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
    leaf = jnp.asarray(axis.owners, np.int32)

    def split(order: Array, height: Array) -> tuple[Array, None]:
        node, members = leaf >> height, places[order]
        high = jax.ops.segment_max(members, node, axis.count)
        low = jax.ops.segment_min(members, node, axis.count)
        longest = jnp.argmax((high - low) * rates, 1)[node]
        key = jnp.take_along_axis(members, longest[:, None], 1)[:, 0]
        return lax.sort((node, key, order), num_keys=2)[2], None

    heights = axis.depth - np.arange(1 if on_a_line else max(axis.depth, 1), dtype=np.int32)
    order, _ = scan(split, jnp.arange(axis.size), heights, reads=(places, rates))
    return order, not_finite(places)


def decay_rates(kernel: Traced, points: Any, places: Float[Array, "n dim"]) -> Float[Array, " dim"]:
    """For each coordinate of `places`, one over the distance at which the correlation halves.

    They are all one if they are alike, or if the kernel has no scale, as a singular one has not.
    """
    fields = jax.tree.leaves(points)
    parts = [
        (number, part)
        for number, field in enumerate(fields)
        for part in ((jnp.real, jnp.imag) if jnp.iscomplexobj(field) else (jnp.real,))
    ]
    widths = np.cumsum([fields[number][0].size for number, _ in parts])

    def along(number: int, part: Any, own: Array) -> tuple[Array, Array]:
        columns = own.T, jnp.arange(own.shape[1])
        return lax.map(lambda x: _rate(*_moves(kernel, points, number, part, *x)), columns)

    by_part = jnp.split(places, widths[:-1], 1)
    found = (along(*x, own) for x, own in zip(parts, by_part, strict=True))
    rates, resolved = map(concatenate, zip(*found, strict=True))
    varies = jnp.ptp(places, 0) > 0
    differ = jnp.max(rates) > _ALIKE * jnp.min(rates, where=varies, initial=np.inf)
    return jnp.where(jnp.all(jnp.isfinite(rates)) & jnp.any(resolved) & differ, rates, 1)


def _moves(
    kernel: Traced, points: Any, number: int, part: Any, place: Float[Array, " n"], column: Array
) -> tuple[Float[Array, "probed steps"], Float[Array, "probed steps"]]:
    """The lengths of moves along one coordinate, and how often each halves the correlation.

    A point moves to values that other points have, so that a label stays valid. Only along a
    continuous coordinate does it also take shorter steps.
    """
    fields, n = jax.tree.leaves(points), count(points)
    order = jnp.argsort(place)
    start = np.linspace(0, n - 1, _PROBED).astype(int)[:, None]
    reach = np.where(2 * start < n, n - 1 - start, -start)
    powers = np.append(0 * _FRACTIONS, np.linspace(0, 1, _STEPS))
    end = start + np.sign(reach) * np.round(np.abs(reach) ** powers).astype(int)
    source, target = order[np.broadcast_to(start, end.shape)], order[end]
    distinct = jnp.sum(jnp.diff(place[order]) > 0)
    continuous = eqx.is_inexact_array(fields[number]) & (4 * distinct > n)
    short = continuous * jnp.asarray(np.append(1 - _FRACTIONS, np.zeros(_STEPS)), place.dtype)

    def stop(old: Array, new: Array, short: Array) -> Array:
        return new + (short * (old - new)).astype(new.dtype) if eqx.is_inexact_array(new) else new

    def halvings(i: Array, j: Array, short: Array) -> Array:
        here = [x[i] for x in fields]
        old, new = here[number].ravel(), fields[number][j].ravel()
        if jnp.iscomplexobj(old):
            new = lax.complex(*(p(new if p is part else old) for p in (jnp.real, jnp.imag)))
        moved = old.at[column].set(stop(old, new, short)[column]).reshape(here[number].shape)
        there = [*here[:number], moved, *here[number + 1 :]]
        s, t = (jax.tree.unflatten(jax.tree.structure(points), x) for x in (here, there))
        ss, tt, st, ts = (jnp.log2(length(kernel(*x))) for x in ((s, s), (t, t), (s, t), (t, s)))
        return jnp.where(jnp.isfinite(ss + tt), jnp.abs(ss + tt - st - ts) / 2, jnp.nan)

    changes = jax.vmap(jax.vmap(halvings), (0, 0, None))(source, target, short)
    noise = 1000 * max(jnp.finfo(x).eps for x in (changes.dtype, real_dtype(points)))
    changes = jnp.where(changes < noise, 0, changes).astype(place.dtype)
    return jnp.abs(stop(place[source], place[target], short) - place[source]), changes


def _rate(distances: Array, changes: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The median rate of the moves, and whether most had a step before the correlation halved.

    If it does not halve, half of its largest change is extrapolated as a Gaussian's would be.
    """
    largest = changes.max(1, keepdims=True)
    step = jnp.argmax(changes >= jnp.minimum(largest / 2, 1), 1)[:, None]
    distance, change = (jnp.take_along_axis(x, step, 1) for x in (distances, changes))
    rates = jnp.where(largest == 0, 0, jnp.sqrt(jnp.minimum(change, 1)) / distance)
    rates = jnp.where(jnp.isnan(largest), np.nan, rates)
    gradual = jnp.any((distances > 0) & (changes < 1 / 2) & (distances < distance), 1)
    return jnp.nanmedian(rates), 2 * jnp.sum(gradual) > _PROBED
