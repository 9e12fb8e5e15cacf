"""How fast a kernel decays along each coordinate of its points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._dense.arrays import length
from ..._jax.arrays import concatenate
from ..._jax.programs.callables import Traced
from .points import count, real_dtype

_PROBED = 31  # points, each of which moves along one coordinate at a time
_STEPS = 64  # of each move, ever longer
_FRACTIONS = 0.5 ** np.arange(12, 0, -1)  # of its first step, for a kernel that decays within that
_ALIKE = 2  # if no two rates differ by more, the coordinates are left as they are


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

    found = (
        along(*x, own) for x, own in zip(parts, jnp.split(places, widths[:-1], 1), strict=True)
    )
    rates, resolved = map(concatenate, zip(*found, strict=True))
    varies = jnp.ptp(places, 0) > 0
    differ = jnp.max(rates) > _ALIKE * jnp.min(rates, where=varies, initial=np.inf)
    return jnp.where(jnp.all(jnp.isfinite(rates)) & jnp.any(resolved) & differ, rates, 1)


def _moves(
    kernel: Traced, points: Any, number: int, part: Any, place: Float[Array, " n"], column: Array
) -> tuple[Float[Array, "probed steps"], Float[Array, "probed steps"]]:
    """The lengths of moves along one coordinate, and how often each halves the correlation.

    A point moves to values that others have, so that a label stays a label. It stops short of them
    only along a floating-point coordinate in which many points differ.
    """
    fields, n = jax.tree.leaves(points), count(points)
    order = jnp.argsort(place)
    start = np.linspace(0, n - 1, _PROBED).astype(int)[:, None]
    reach = np.where(2 * start < n, n - 1 - start, -start)
    powers = np.append(0 * _FRACTIONS, np.linspace(0, 1, _STEPS))
    end = start + np.sign(reach) * np.round(np.abs(reach) ** powers).astype(int)
    source, target = order[np.broadcast_to(start, end.shape)], order[end]
    continuous = eqx.is_inexact_array(fields[number]) & (
        4 * jnp.sum(jnp.diff(place[order]) > 0) > n
    )
    short = continuous * jnp.asarray(np.append(1 - _FRACTIONS, np.zeros(_STEPS)), place.dtype)

    def stop(old: Array, new: Array, short: Array) -> Array:
        return new + (short * (old - new)).astype(new.dtype) if eqx.is_inexact_array(new) else new

    def halvings(i: Array, j: Array, short: Array) -> Array:
        here = [x[i] for x in fields]
        old, new = here[number].ravel(), fields[number][j].ravel()
        if jnp.iscomplexobj(old):
            new = lax.complex(*(p(new if p is part else old) for p in (jnp.real, jnp.imag)))
        moved = old.at[column].set(stop(old, new, short)[column]).reshape(here[number].shape)
        s, t = (
            jax.tree.unflatten(jax.tree.structure(points), x)
            for x in (here, [*here[:number], moved, *here[number + 1 :]])
        )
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
    rates = jnp.where(
        largest == 0, 0, jnp.sqrt(jnp.minimum(change, 1)) / distance
    ) + 0 * jnp.minimum(largest, 1)
    gradual = jnp.any((distances > 0) & (changes < 1 / 2) & (distances < distance), 1)
    return jnp.nanmedian(rates), 2 * jnp.sum(gradual) > _PROBED
