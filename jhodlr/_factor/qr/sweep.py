"""Householder QR of a `Chained` matrix in one forward scan. docs/sweep.md derives it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._chain.chain import (
    AnyChain,
    Chain,
    Chained,
    Leaves,
    boundary_depths,
    live,
    states,
    substitute,
)
from ..._chain.orthonormal import basis_sizes
from ..._chain.substitution import solve_upper_as_is
from ..._dense.arrays import adj, block_diagonal, length, pad_columns, probes
from ..._dense.basis import basis
from ..._dense.householder import eliminate, householder
from ..._jax.arrays import by_rows, hstack, vstack
from ..._jax.loops import scan
from ..._matrix.blocks import Blocks
from ..._partition import Padded
from ..._ranks import TEST_COLUMNS
from .fronts import Front, Fronts, to_front_order


class Swept(NamedTuple):
    """`A = Q R`."""

    Q: Fronts
    R: Chained

    def inverse(self) -> Chained:
        return solve_upper_as_is(self.R, self.Q.chained().H)

    def solver(self) -> Callable[[Padded, bool], Padded]:
        """The solve with A or with its adjoint. It has no derivative."""
        return partial(solve_square, *lax.stop_gradient(self))


def solve_square(Q: Any, R: Blocks | Chained, b: Padded, adjoint: bool) -> Padded:
    """Solve with `Q R`, or with its adjoint. Q is in any form that multiplies padded columns."""
    return Q.apply(substitute(R, b, adjoint)) if adjoint else substitute(R, Q.apply_adjoint(b))


class _Carry(NamedTuple):
    """What earlier reflectors did to later columns, as maps of the state of R's chain."""

    S: Inexact[Array, "lower state"]  # added to the rows beneath, in their orthonormal basis
    C: Inexact[Array, "left_over state"]  # rows that tall leaves left over, compressed


class _Leaf(NamedTuple):
    D: Leaves
    upper: AnyChain
    lower: Chain
    left_over: tuple[Array, Array | None, Array] | None  # what `basis` takes, for tall leaves


def sweep(A: Chained) -> Swept:
    """Factor A, which must have no wide leaf."""
    A.orthonormal_lower()
    rows, cols, D = A.rows, A.cols, A.pivot_leaves
    if rows != cols:
        A = A.map_rows(lambda x: to_front_order(x, rows, cols), rows)
        D = Leaves(A.leaves, None, cols.present)
    leaves, since, width = _Leaf(D, A.upper, A.lower.read(), None), A.upper.since + A.lower.since, 0
    if rows != cols and since:
        width, leaves = _plan_left_over(leaves, np.subtract(rows.sizes, cols.sizes))
    start = _Carry(*(jnp.zeros((k, len(since)), A.dtype) for k in (A.lower.width, width)))
    _, ((Y, below, T, L), R, chain) = scan(_reduce, start, leaves)
    fronts = Front(Y, below, T, leaves.lower, L)
    Q = Fronts(fronts, rows, cols, A.lower.since + tuple(sorted(since)[:width]))
    return Swept(Q, Chained.triangular(R, chain, cols))


def sweep_system(A: Chained, b: Padded) -> tuple[Chained, Padded]:
    """R and `Q^H b` for square leaves, without keeping Q. It has no derivative."""
    (_, n, r), width = b.shape, A.upper.width + A.lower.width

    def reduce(S: Array, given: tuple[_Leaf, Array]) -> tuple[Array, tuple]:
        """b joins the later columns, and S has what earlier reflectors added to it."""
        own, E, step, later = _open(*given)
        added = hstack([S[:, :width] @ step, S[:, width:]])
        rows, rest = eliminate(own + E @ added, n)
        R, g, c = jnp.split(rows, [n, n + width], 1)
        return rest - own[n:, n:], (R, Chain(g, later.t, later.h, later.since), c)

    leaves = _Leaf(A.pivot_leaves, A.upper, A.orthonormal_lower(), None)
    start = jnp.zeros((A.lower.width, width + r), A.dtype)
    _, (R, chain, c) = scan(reduce, start, (leaves, hstack([b, states(A.lower, b)])))
    return Chained.triangular(R, chain, A.cols), A.cols.clear(c)


def _open(leaf: _Leaf, *beside: Array) -> tuple[Array, Array, Array, Chain]:
    """What a leaf's front is made of: A's own entries, the basis that enters, and `[h^H, t]`.

    Rows are the leaf's and those beneath, in their basis. Columns are the leaf's, and the state
    that stands for all later ones: that of A's upper chain, and the coordinates of A's rows in the
    basis. The last result is the link of those later columns, whose h and t are also R's.
    Columns `beside` these join A's own entries alone.
    """
    D, upper, lower = leaf.D.read(), leaf.upper.read(), leaf.lower
    E, n = vstack([lower.h, adj(lower.t)]), D.shape[1]
    g = block_diagonal(upper.g, jnp.eye(lower.width, dtype=E.dtype))
    own, columns = hstack([vstack([D, adj(lower.g)]), g, *beside]), n + g.shape[1]
    above = pad_columns(hstack([adj(upper.h), upper.transitions]), columns)
    step = vstack([above, (by_rows(adj(E)) @ own)[:, :columns]])
    return own, E, step, Chain(g, step[:, n:], adj(step[:, :n]), upper.since + lower.since)


def _reduce(carry: _Carry, leaf: _Leaf) -> tuple[_Carry, tuple]:
    """Reduce one leaf's columns. The front's rows are the leaf's, those beneath, and left over."""
    (S, C), (own, E, step, later) = carry, _open(leaf)
    K, n = len(S), len(later.h)
    m = len(own) - K
    front = vstack([own + E @ (S @ step), C @ step])
    (y, T, R), W = householder(front[:, :n], front[:, n:])
    spare, order = vstack([W[n:m], W[m + K :]]), np.argsort(later.since, kind="stable")
    L = spare[:, :0]
    if leaf.left_over is not None:
        L = basis(spare[:, order], *leaf.left_over)[:, : len(C)]
    carry = _Carry(W[m : m + K] - later.g[m:], adj(L) @ spare)
    return carry, ((y[:m], adj(y[m:]), T, L), R, Chain(W[:n], later.t, later.h, later.since))


def _plan_left_over(leaves: _Leaf, extra: np.ndarray) -> tuple[int, _Leaf]:
    """The most rows left over at once, and the leaves with the arguments for their basis."""
    later = lax.map(lambda leaf: _open(leaf)[3], lax.stop_gradient(leaves))
    alive = live(later.since, np.append(boundary_depths(len(extra))[1:], -1))
    sizes = basis_sizes(alive.tolist(), extra.tolist())
    width, present = int(sizes.max()), np.arange(extra.max()) < extra[:, None]
    padded = jnp.asarray(np.pad(present, [(0, 0), (0, width)], constant_values=True))
    probe = probes((*later.h.shape[:2], TEST_COLUMNS), later.h.dtype)
    weights = length(states(later, probe), -1)[:, np.argsort(later.since, kind="stable")]
    plan = jnp.asarray(sizes), None if present.all() else padded, weights
    return width, leaves._replace(left_over=plan)
