"""Householder QR of a `Chained` matrix in one forward scan. docs/sweep.md derives it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._chain.chain import Chain, Chained, boundary_depths
from .._chain.compression import basis_sizes
from .._dense import lapack
from .._dense.arrays import adj, length, probes, take_rows, widen
from .._dense.basis import basis
from .._dense.householder import householder, inverse_of_T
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


class _Factored(NamedTuple):
    Y: Inexact[Array, "m n"]
    T: Inexact[Array, "n n"]
    R: Inexact[Array, "n n"]
    tau: Inexact[Array, " n"]
    Y_beneath: Inexact[Array, "n lower"]
    Y_links: Links
    T_links: Links
    R_rows: Inexact[Array, "n state"]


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
    h = jnp.concatenate([upper.h, adj(D) @ lower.h + lower.g @ adj(lower.t)], 2)
    t = jnp.concatenate([widen(upper.transitions, len(since)), adj(E) @ later], 1)

    order, width, left_over = np.argsort(since, kind="stable"), 0, None
    if extra.any() and since:
        width, left_over = _plan_left_over(Chain(h, t, h, since), extra, order)
    start = _Carry(*(jnp.zeros((k, len(since)), A.dtype) for k in (lower.width, width)))
    leaves = _Leaf(D, adj(lower.g), later, E, h, t, left_over)
    _, out = scan(lambda carry, leaf: _step(carry, leaf, order), start, leaves)

    spare = tuple(sorted(since)[:width])
    beneath = Chain(out.Y_beneath, lower.t, lower.h, lower.since)
    Y = Chained(cols.clear(out.Y.mT).mT, Chain(*out.Y_links, spare), beneath, rows, cols)
    if from_front is not None:
        Y = Y.map_rows(lambda x: take_rows(x, from_front), rows)
    T = Chained.triangular(cols.clear(out.T), Chain(*out.T_links, lower.since + spare), cols)
    R = Chained.triangular(cols.clear(out.R), Chain(out.R_rows, t, h, since), cols)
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


def _step(carry: _Carry, leaf: _Leaf, order: np.ndarray) -> tuple[_Carry, _Factored]:
    """Reduce one leaf's columns. The front's rows are the leaf's, those beneath, and left over."""
    (S, C), (D, beneath, later, E, h, t, left_over) = carry, leaf
    (m, n), K, dtype = D.shape, len(beneath), D.dtype
    front = jnp.vstack([jnp.vstack([D, beneath]) + E @ (S @ adj(h)), C @ adj(h)])
    rest = jnp.vstack([later + E @ (S @ t), C @ t])
    y, tau, R = householder(front)
    T_inverse = inverse_of_T(y, tau)
    W = rest - y @ lapack.triangular_solve(T_inverse, adj(y) @ rest, adjoint=True)

    spare = jnp.vstack([W[n:m], W[m + K :]])
    L = spare[:, :0] if left_over is None else basis(spare[:, order], *left_over)[:, : len(C)]
    new, old = jnp.pad(L[: m - n], [(n, 0), (0, 0)]), L[m - n :]

    # T's state is the coordinates of earlier reflectors in the bases that enter and leave.
    enter = _block_diagonal(E, jnp.eye(len(C), dtype=dtype))
    leave = jnp.hstack(
        [jnp.eye(len(y), K, -m, dtype), jnp.vstack([new, jnp.zeros((K, len(C)), dtype), old])]
    )
    T = lapack.triangular_inverse(T_inverse)
    g_T, overlap = -T @ (adj(y) @ leave), adj(enter) @ y
    return _Carry(W[m : m + K] - later[m:], adj(L) @ spare), _Factored(
        Y=y[:m],
        T=T,
        R=R,
        tau=tau,
        Y_beneath=adj(y[m : m + K]),
        Y_links=(new, old, adj(y[m + K :])),
        T_links=(g_T, adj(enter) @ leave + overlap @ g_T, adj(overlap @ T)),
        R_rows=W[:n],
    )


def _block_diagonal(a: Array, b: Array) -> Array:
    shifted = jnp.pad(b, [(0, 0)] * (b.ndim - 1) + [(a.shape[-1], 0)])
    return jnp.concatenate([widen(a, shifted.shape[-1]), shifted], -2)
