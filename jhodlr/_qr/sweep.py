"""Householder QR of a `Chained` matrix in one forward scan. docs/sweep.md derives it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._chain.chain import Chain, Chained, boundary_depths
from .._chain.compression import basis_sizes
from .._dense import lapack
from .._dense.arrays import adj, take_rows, widen
from .._dense.basis import basis_within
from .._dense.householder import householder, inverse_of_T
from .._matrix.blocks import with_unit_padding
from .._matrix.partition import Axis
from .._tracing import scan

Links = tuple[Array, Array, Array]  # one leaf's g, t and h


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
    D: Inexact[Array, "m n"]
    upper: Links
    lower: Links
    real: Bool[Array, " left_over_rows"] | None
    left_over: Int[Array, ""]


class _Factored(NamedTuple):
    Y: Inexact[Array, "m n"]
    T: Inexact[Array, "n n"]
    R: Inexact[Array, "n n"]
    tau: Inexact[Array, " n"]
    Y_beneath: Inexact[Array, "n lower"]
    Y_links: Links
    T_links: Links
    R_links: Links


def sweep(A: Chained) -> Swept:
    """Factor A, which has no wide leaf, and whose lower chain is orthonormal."""
    rows, cols, lower = A.rows, A.cols, A.lower
    extra = np.subtract(rows.sizes, cols.sizes)
    to_front, from_front = _front_order(cols, extra)
    if to_front is not None:
        A = A.map_rows(lambda x: take_rows(x, to_front), rows)

    since = A.upper.since + lower.since
    live = np.searchsorted(np.sort(since), np.append(boundary_depths(rows.count)[1:], -1), "right")
    sizes = basis_sizes(live.tolist(), extra.tolist())
    width = int(sizes.max())
    real = np.arange(extra.max()) < extra[:, None]
    real = None if real.all() else np.pad(real, [(0, 0), (0, width)], constant_values=True)

    above, below = ((chain.g, chain.transitions, chain.h) for chain in (A.upper, A.lower))
    leaves = _Leaf(with_unit_padding(A.leaves, cols), above, below, real, jnp.asarray(sizes))
    start = _Carry(*(jnp.zeros((k, len(since)), A.dtype) for k in (lower.width, width)))
    order = np.argsort(since, kind="stable")
    _, out = scan(lambda carry, leaf: _step(carry, leaf, order), start, leaves)

    left_over = tuple(sorted(since)[:width])
    beneath = Chain(out.Y_beneath, lower.t, A.lower.h, lower.since)
    Y = Chained(cols.clear(out.Y.mT).mT, Chain(*out.Y_links, left_over), beneath, rows, cols)
    if from_front is not None:
        Y = Y.map_rows(lambda x: take_rows(x, from_front), rows)
    T = Chained.triangular(cols.clear(out.T), Chain(*out.T_links, lower.since + left_over), cols)
    R = Chained.triangular(cols.clear(out.R), Chain(*out.R_links, since), cols)
    return Swept(Y, T, R, out.tau)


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
    (S, C), (g_up, t_up, h_up), (g_low, t_low, h_low) = carry, leaf.upper, leaf.lower
    (m, n), K, dtype = leaf.D.shape, len(t_low), leaf.D.dtype

    # A's rows from here down, in this leaf's columns and in the state of the later columns.
    own = jnp.vstack([leaf.D, adj(g_low)])
    later = _block_diagonal(g_up, jnp.eye(K, dtype=dtype))
    E = jnp.vstack([h_low, adj(t_low)])
    h = jnp.hstack([h_up, adj(own) @ E])
    t = jnp.vstack([widen(t_up, len(order)), adj(E) @ later])

    front = jnp.vstack([own + E @ (S @ adj(h)), C @ adj(h)])
    rest = jnp.vstack([later + E @ (S @ t), C @ t])
    y, tau, R = householder(front)
    T_inverse = inverse_of_T(y, tau)
    W = rest - y @ lapack.triangular_solve(T_inverse, adj(y) @ rest, adjoint=True)

    spare = jnp.vstack([W[n:m], W[m + K :]])
    L = spare[:, :0]
    if len(C):
        L = basis_within(spare[:, order], leaf.real, leaf.left_over)[:, : len(C)]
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
        R_links=(W[:n], t, h),
    )


def _block_diagonal(a: Array, b: Array) -> Array:
    return jnp.vstack([widen(a, a.shape[1] + b.shape[1]), jnp.pad(b, [(0, 0), (a.shape[1], 0)])])
