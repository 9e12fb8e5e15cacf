"""Householder QR of a `Chained` matrix in one forward scan. docs/sweep.md derives it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..._call.report import Loss
from ..._chain.chain import AnyChain, Chain, Chained, Leaves, boundary_depths, live, states
from ..._chain.compression import basis_sizes, compress, find_widths
from ..._chain.spreading import pull_back
from ..._chain.substitution import solve_upper_as_is
from ..._dense.arrays import (
    adj,
    block_diagonal,
    by_rows,
    hstack,
    length,
    pad_columns,
    probes,
    vstack,
)
from ..._dense.basis import basis
from ..._dense.householder import eliminate, householder
from ..._jax.tracing import scan
from ..._matrix.blocks import Blocks
from ..._partition import Padded
from ..._ranks import TEST_COLUMNS, Options, Widths, chain_width, sweep_widths
from .fronts import Front, Fronts, to_front_order


class Swept(NamedTuple):
    """`A = Q R`."""

    Q: Fronts
    R: Chained

    def inverse(self) -> Chained:
        return solve_upper_as_is(self.R, self.Q.chained().H)


def widths_for(A: Blocks, options: Options) -> Widths:
    """What A's chains are compressed to before the sweep."""
    return (
        find_widths(A, options.tol)[0] if options.adaptive else sweep_widths(chain_width(options))
    )


def sweep_within(A: Blocks | Chained, widths: Widths) -> tuple[Swept, Loss]:
    """The exact factors of A with its chains compressed to `widths`, and the relative loss."""
    chained, loss = compress(A, widths)
    return sweep(chained), loss


class SweepInverter(eqx.Module):
    """An `Inverter`, which sweeps again if it holds no factors."""

    swept: Swept | None
    widths: Widths = eqx.field(static=True)

    def __call__(self, A: Blocks, afresh: bool) -> Chained:
        if afresh or self.swept is None:
            return sweep_within(A, self.widths)[0].inverse()
        return self.swept.inverse()

    def matrix(self, A: Blocks) -> Chained:
        return Chained.of(A)

    def pull_back(self, Z: Chained, A: Blocks) -> Blocks:
        return pull_back(Z, A)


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
    """Factor A, which has no wide leaf, and whose lower chain is orthonormal."""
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

    leaves = _Leaf(A.pivot_leaves, A.upper, A.lower.read(), None)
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
