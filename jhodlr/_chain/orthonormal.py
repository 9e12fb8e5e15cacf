"""Orthonormal bases for a chain's state, with all of its coordinates or with fewer."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._arguments import roundoff
from .._dense.arrays import adj, length, pad_columns, probes
from .._dense.basis import basis
from .._jax.arrays import by_rows, hstack
from .._jax.memory import frugal_scan
from .._matrix.blocks import leaf_numbers
from .._partition import Axis
from .._ranks import TEST_COLUMNS
from .chain import AnyChain, Chain, boundary_depths, live

_NOISE = 8  # a pivot of the sketch within this many roundoffs means that it had room to spare


def basis_sizes(live: Sequence[int], rows: Sequence[int], start: int = 0) -> np.ndarray:
    """How many vectors a nested basis has at each step: no more than the rows it has met."""
    steps = zip(live, rows, strict=True)
    sizes = itertools.accumulate(steps, lambda size, s: min(s[0], size + s[1]), initial=start)
    return np.array(list(sizes)[1:], np.int32)


class Plan(NamedTuple):
    """How much of its width an orthonormal chain uses at each leaf.

    These are arrays, so matrices whose caps round to the same rung share one program.
    """

    order: Int[Any, " k"]  # the coordinates to span where all live ones fit, the longest live first
    lossy: Bool[Any, " leaves"]  # whether more coordinates are live than the basis has room for
    sizes: Int[Any, " leaves"]  # of the bases
    last: Int[Any, ""]  # the last column in use

    @classmethod
    def of(cls, since: Sequence[int], cols: Axis, width: int, used: int, beyond: int = 0) -> "Plan":
        """For a chain whose coordinates are live `since` these depths, with columns `beyond` it."""
        alive = live(tuple(since), boundary_depths(cols.count))
        sizes = basis_sizes(np.minimum(alive, used)[::-1].tolist(), cols.sizes[::-1], beyond)[::-1]
        lossy = (alive > used) & (np.append(sizes[1:], [beyond]) + cols.sizes > used)
        return cls(np.argsort(since, kind="stable")[:width], lossy, sizes, used - 1)


class _Step(NamedTuple):
    """One leaf of `orthonormalize`."""

    link: AnyChain
    sketch: Inexact[Array, "k K"] | None
    lossy: Bool[Any, ""]
    size: Int[Any, ""]  # this and the rest are for `basis`
    present: Bool[Any, " n+k"] | None
    weights: Float[Array, " k"]


class _Sketched(NamedTuple):
    """What the sketches of `orthonormalize` show, as estimates of Frobenius norms."""

    missed: Float[Array, ""]  # of all that the bases left out
    largest: Float[Array, ""]  # of the largest block that was sketched

    def after(self, E: Array, S: Array, last: Array | int) -> "_Sketched":
        """With the sketch S in the basis E. Its last column shows what the others miss."""
        if S.shape[1] == 0:  # anything may have been missed, and nothing tells of the norm
            return _Sketched(self.missed + jnp.inf, self.largest)
        pivot, size = jnp.abs(adj(E) @ S[:, last])[last], length(S[:, last])
        missed = jnp.where(pivot > _NOISE * roundoff(S.dtype) * size, pivot, 0)
        return _Sketched(jnp.hypot(self.missed, missed), jnp.maximum(self.largest, size))


def orthonormalize(
    chain: AnyChain,
    rows: Axis,
    cols: Axis,
    width: int | None = None,
    plan: Plan | None = None,
    beyond: Inexact[Array, "r K"] | None = None,
) -> tuple[AnyChain, Loss]:
    """The same matrix as an orthonormal chain, in one backward scan.

    This is the paper's left-orthogonalization, for all blocks beneath a leaf at once. If more than
    `width` coordinates are live, the basis spans a random sketch of them instead. The loss is a
    rough estimate from those sketches, and its scale one from below.

    `beyond` is the h of further columns after the last leaf. They are the first r vectors of the
    basis there, as they are.
    """
    if chain.width == 0:
        return chain, NO_LOSS
    k, n = min(chain.width, chain.width if width is None else width), cols.padded_size
    further, dtype = 0 if beyond is None else len(beyond), chain.dtype
    order, lossy, sizes, last = plan or Plan.of(chain.since, cols, k, k, further)
    since = tuple(sorted(chain.since))[:k]
    present = None if cols.even else np.pad(cols.mask, [(0, 0), (0, k)], constant_values=True)
    sketches = sketch_rows(chain, rows, k) if plan or k < chain.width else None
    weights = length(sketch_rows(lax.stop_gradient(chain), rows, TEST_COLUMNS), -2)
    weights = jnp.where(lossy[:, None], 1, weights[:, order])

    def step(carry: tuple[Array, _Sketched], leaf: _Step) -> tuple[tuple, Chain]:
        """`rho^H` holds the old state's coordinates in the basis of the boundary after the leaf."""
        (rho, seen), link = carry, leaf.link.read()
        stacked = hstack([adj(link.h), link.move(rho)])
        if leaf.sketch is None:
            S = adj(stacked[order])
        else:
            exact = (order[:, None] == np.arange(chain.width)).astype(dtype)
            S = adj(by_rows(jnp.where(leaf.lossy, leaf.sketch, exact) @ stacked))
        E = basis(S, leaf.size, leaf.present, leaf.weights)
        if leaf.sketch is not None:
            updated = seen.after(*lax.stop_gradient((E, S)), last)
            seen = jax.tree.map(partial(jnp.where, leaf.lossy), updated, seen)
        g = adj(by_rows(by_rows(adj(rho)) @ adj(link.g)))
        return (stacked @ E, seen), Chain(g, adj(E[n:]), E[:n], since, orthonormal=True)

    rho = jnp.zeros((chain.width, k), dtype) if beyond is None else pad_columns(adj(beyond), k)
    start = rho, _Sketched(*jnp.zeros(2, jnp.finfo(dtype).dtype))
    leaves = _Step(chain, sketches, lossy, sizes, present, weights)
    (_, seen), result = frugal_scan(step, start, leaves, reverse=True)
    if sketches is None:
        return result, NO_LOSS
    return result, Loss(seen.missed, seen.missed > 0, Scale.plain(seen.largest))


def sketch_rows(chain: AnyChain, rows: Axis, k: int) -> Inexact[Array, "leaves k K"]:
    """k random combinations of all rows before each leaf, in the state's coordinates."""

    def step(state: Array, leaf: tuple[AnyChain, Array]) -> tuple[Array, Array]:
        link = leaf[0].read().flipped()
        added = adj(link.h) @ probes((len(link.h), k), chain.dtype, leaf[1])
        return link.move(state) + added, adj(state)

    start = jnp.zeros((chain.width, k), chain.dtype)
    return frugal_scan(step, start, (chain, leaf_numbers(rows.count)))[1]
