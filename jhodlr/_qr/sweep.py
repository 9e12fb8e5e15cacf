"""Householder QR of a `Chained` matrix in one forward scan. docs/sweep.md derives it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._chain.chain import Chain, Chained, boundary_depths
from .._chain.compression import basis_sizes
from .._dense.arrays import adj, length, probes, take_rows, widen
from .._dense.basis import basis
from .._dense.householder import form_T, householder, unpack
from .._matrix.blocks import with_unit_padding
from .._matrix.partition import Axis
from .._tracing import scan

Links = tuple[Array, Array, Array]  # one leaf's g, t and h

_WEIGHT_PROBES = 4


class Swept(NamedTuple):
    """`A = (I - Y T Y^H)[:, pivots] R`, and T's diagonal for those who need no more of T."""

    Y: Chained
    T: Chained
    R: Chained
    tau: Inexact[Array, "leaves n"]


class _Carry(NamedTuple):
    """What earlier reflectors did to later columns, as maps of the state of R's chain."""

    S: Inexact[Array, "lower state"]  # added to the rows beneath, in their orthonormal basis
    C: Inexact[Array, "left_over state"]  # rows that tall leaves left over, compressed


class _Leaf(NamedTuple):
    """One leaf's block column of A, and its step of the chain that carries all later columns."""

    D: Inexact[Array, "m n"]
    beneath: Inexact[Array, "lower n"]  # the rows beneath D, in their orthonormal basis
    later: Inexact[Array, "m+lower state"]  # the same rows, in the state of the later columns
    E: Inexact[Array, "m+lower lower"]  # the previous leaf's basis, in these rows
    h: Inexact[Array, "n state"]
    t: Inexact[Array, "state state"]
    left_over: tuple[Array, Array | None, Array] | None  # what `basis` takes, for tall leaves


class _Reduced(NamedTuple):
    packed: Inexact[Array, "front n"]  # R, and the reflectors beneath it
    tau: Inexact[Array, " n"]
    R_rows: Inexact[Array, "n state"]
    L: Inexact[Array, "extra+left_over left_over"]  # the basis of the rows left over


def sweep(A: Chained) -> Swept:
    """Factor A, which has no wide leaf, and whose lower chain is orthonormal."""
    rows, cols = A.rows, A.cols
    extra = np.subtract(rows.sizes, cols.sizes)
    to_front, from_front = _front_order(cols, extra)
    if to_front is not None:
        A = A.map_rows(lambda x: take_rows(x, to_front), rows)
    upper, lower, D = A.upper, A.lower, with_unit_padding(A.leaves, cols)

    # R's chain has the state of A's upper chain, and the coordinates of A's rows in the basis of
    # its lower one. Its h and t do not depend on the reflectors.
    since = upper.since + lower.since
    E = jnp.concatenate([lower.h, adj(lower.t)], 1)
    later = _block_diagonal(
        upper.g, jnp.broadcast_to(jnp.eye(lower.width, dtype=A.dtype), lower.t.shape)
    )
    h = jnp.concatenate([upper.h, adj(adj(lower.h) @ D) + lower.g @ adj(lower.t)], 2)
    t = jnp.concatenate([widen(upper.transitions, len(since)), adj(E) @ later], 1)

    order, width, left_over = np.argsort(since, kind="stable"), 0, None
    if extra.any() and since:
        width, left_over = _plan_left_over(Chain(h, t, h, since), extra, order)
    start = _Carry(*(jnp.zeros((k, len(since)), A.dtype) for k in (lower.width, width)))
    leaves = _Leaf(D, adj(lower.g), later, E, h, t, left_over)
    _, out = scan(lambda carry, leaf: _reduce(carry, leaf, order), start, leaves)
    # T has a loop of its own. `jit` drops it if it goes unused, and apart, XLA's threads and
    # LAPACK's do not fight over the cores.
    (Y_leaves, y_below), (T_leaves, (g_T, t_T, h_T)), R_leaves = lax.map(
        lambda x: _unpack(*x), (out, E)
    )

    (m, n), K = D.shape[1:], lower.width
    spare = tuple(sorted(since)[:width])
    new = jnp.pad(out.L[:, : m - n], [(0, 0), (n, 0), (0, 0)])
    above = Chain(new, out.L[:, m - n :], y_below[..., K:], spare)
    beneath = Chain(y_below[..., :K], lower.t, lower.h, lower.since)
    Y = Chained(cols.clear(Y_leaves.mT).mT, above, beneath, rows, cols)
    if from_front is not None:
        Y = Y.map_rows(lambda x: take_rows(x, from_front), rows)
    T = Chained.triangular(cols.clear(T_leaves), Chain(g_T, t_T, h_T, lower.since + spare), cols)
    R = Chained.triangular(cols.clear(R_leaves), Chain(out.R_rows, t, h, since), cols)
    return Swept(Y, T, R, out.tau)


def _plan_left_over(
    later: Chain, extra: np.ndarray, order: np.ndarray
) -> tuple[int, tuple[Array, Array | None, Array]]:
    """The most rows left over at once, and each leaf's arguments for their basis."""
    live = later.live(np.append(boundary_depths(len(extra))[1:], -1))
    sizes = basis_sizes(live.tolist(), extra.tolist())
    width, real = int(sizes.max()), np.arange(extra.max()) < extra[:, None]
    padded = jnp.asarray(np.pad(real, [(0, 0), (0, width)], constant_values=True))
    probe = probes((*later.h.shape[:2], _WEIGHT_PROBES), later.h.dtype)
    weights = length(lax.stop_gradient(later).states_after(probe), -1)[:, order]
    return width, (jnp.asarray(sizes), None if real.all() else padded, weights)


def _front_order(cols: Axis, extra: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Row maps that put each leaf's `extra` rows after a full set of pivot rows, and back.

    A column of padding then has a pivot row of its own. Both are None if no row moves.
    """
    if cols.even or not extra.any():
        return None, None
    n, pivots, extra = cols.width, np.array(cols.sizes)[:, None], extra[:, None]
    front, stored = np.arange(n + extra.max()), np.arange((pivots + extra).max())
    to_front = np.select(
        [front < pivots, (front >= n) & (front < n + extra)], [front, front - n + pivots], -1
    )
    from_front = np.select(
        [stored < pivots, stored < pivots + extra], [stored, stored + n - pivots], -1
    )
    return to_front, from_front


def _reduce(carry: _Carry, leaf: _Leaf, order: np.ndarray) -> tuple[_Carry, _Reduced]:
    """Reduce one leaf's columns. The front's rows are the leaf's, those beneath, and left over."""
    (S, C), (D, beneath, later, E, h, t, left_over) = carry, leaf
    (m, n), K = D.shape, len(beneath)
    front = jnp.vstack([jnp.vstack([D, beneath]) + E @ (S @ adj(h)), C @ adj(h)])
    packed, tau, W = householder(front, jnp.vstack([later + E @ (S @ t), C @ t]))
    spare = jnp.vstack([W[n:m], W[m + K :]])
    L = spare[:, :0] if left_over is None else basis(spare[:, order], *left_over)[:, : len(C)]
    return _Carry(W[m : m + K] - later[m:], adj(L) @ spare), _Reduced(packed, tau, W[:n], L)


def _unpack(leaf: _Reduced, E: Array) -> tuple[tuple[Array, Array], tuple[Array, Links], Array]:
    """One leaf of Y with its rows further down, of T with its step of T's chain, and of R.

    T's state is the coordinates of earlier reflectors in the bases that enter and leave the front.
    """
    (y, R), L = unpack(leaf.packed), leaf.L
    n, K, c = y.shape[1], E.shape[1], L.shape[1]
    m, dtype = len(E) - K, y.dtype
    enter = _block_diagonal(E, jnp.eye(c, dtype=dtype))
    spare = jnp.vstack([jnp.zeros((n, c), dtype), L[: m - n], jnp.zeros((K, c), dtype), L[m - n :]])
    T, overlap = form_T(y, leaf.tau), adj(y) @ enter
    g = -(T @ jnp.hstack([adj(y[m : m + K]), adj(y) @ spare]))
    t = jnp.hstack([adj(enter[m : m + K]), adj(enter) @ spare]) + adj(overlap) @ g
    return (y[:m], adj(y[m:])), (T, (g, t, adj(T) @ overlap)), R


def _block_diagonal(a: Array, b: Array) -> Array:
    shifted = jnp.pad(b, [(0, 0)] * (b.ndim - 1) + [(a.shape[-1], 0)])
    return jnp.concatenate([widen(a, shifted.shape[-1]), shifted], -2)
