"""Householder QR of a `Chained` matrix in one scan, and Q as that leaves it. See docs/sweep.md."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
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
    walk,
)
from ..._chain.compression import basis_sizes
from ..._chain.triangular import solve_upper_as_is
from ..._dense.arrays import adj, block_diagonal, length, pad_columns, pad_rows, probes, take_rows
from ..._dense.householder import basis, eliminate, householder, reflect
from ..._jax.arrays import by_rows, hstack, vstack
from ..._jax.loops import scan
from ..._matrix.blocks import Blocks
from ..._partition import Axis, Padded
from ..._ranks import TEST_COLUMNS


class Front(NamedTuple):
    """One leaf's reflectors. Their rows are the leaf's, those beneath, and those left over.

    The last two kinds are coordinates in orthonormal bases, and make up the state of a scan.
    """

    Y: Inexact[Array, "m n"]  # the leaf's rows
    below: Inexact[Array, "n lower+left_over"]  # the adjoint of the other rows
    T: Inexact[Array, "n n"]
    basis: Chain  # of the rows beneath: a link of A's lower chain
    L: Inexact[Array, "extra+left_over left_over"]  # the basis of the rows that it leaves over

    @property
    def y(self) -> Inexact[Array, "rows n"]:
        return vstack([self.Y, adj(self.below)])

    @property
    def enter(self) -> Inexact[Array, "rows state"]:
        """The rows that the previous leaf's state stands for."""
        E = vstack([self.basis.h, adj(self.basis.t)])
        return block_diagonal(E, jnp.eye(self.L.shape[1], dtype=E.dtype))

    def leave(self, x: Inexact[Array, "rows r"]) -> Inexact[Array, "state r"]:
        """The state that these rows pass on to the next leaf."""
        (m, n), K = self.Y.shape, self.basis.width
        return vstack([x[m : m + K], adj(self.L) @ vstack([x[n:m], x[m + K :]])])

    def assemble(self, pivot_rows: Array, state: Array) -> Inexact[Array, "rows r"]:
        """The rows with these in the pivots, which pass on this state."""
        extra, K = len(self.Y) - len(pivot_rows), self.basis.width
        spare = self.L @ state[K:]
        return vstack([pivot_rows, spare[:extra], state[:K], spare[extra:]])


class Fronts(eqx.Module):
    """The m x n matrix Q. In a front, a leaf's extra rows come after a full set of pivot rows."""

    fronts: Front
    rows: Axis = eqx.field(static=True)
    cols: Axis = eqx.field(static=True)
    order: "FrontOrder"
    since: tuple[int, ...] = eqx.field(static=True)  # of the state's coordinates

    @property
    def tau(self) -> Inexact[Array, "leaves n"]:
        """The scalar of each reflector."""
        return jnp.diagonal(self.fronts.T, axis1=1, axis2=2)

    def apply_adjoint(self, b: Padded, beyond: Inexact[Array, "k r"] | None = None) -> Padded:
        """If the basis reaches `beyond` the last leaf, b may have rows there too."""
        b = self.order.enter(b)

        def step(added: Array, leaf: tuple[Front, Array, Array]) -> tuple[Array, Array]:
            """`added` is what earlier reflectors did to the rows from this leaf on."""
            front, b, beneath = leaf
            beneath = pad_rows(beneath, len(added))
            w = reflect(front.y, adj(front.T), vstack([b, beneath]) + front.enter @ added)
            return front.leave(w) - beneath, w[: len(front.T)]

        basis = self.fronts.basis
        start = None if beyond is None else pad_rows(beyond, basis.width)
        leaves = self.fronts, b, walk(basis, b, start)[1]
        return self.cols.clear(scan(step, self._no_state(b.shape[-1]), leaves)[1])

    def apply(self, x: Padded) -> Padded:
        return self.apply_whole(x, x[0, :0])[0]

    def apply_whole(self, x: Padded, beyond: Inexact[Array, "k r"]) -> tuple[Padded, Array]:
        """With the square Q that also has the k rows and columns `beyond` the last leaf."""
        m, basis = self.fronts.Y.shape[1], self.fronts.basis

        def step(state: Array, leaf: tuple[Front, Array]) -> tuple[Array, tuple[Array, Array]]:
            front, x = leaf
            v = reflect(front.y, front.T, front.assemble(x, state))
            return adj(front.enter) @ v, (v[:m], (v[m:] - state)[: basis.width])

        def pass_down(state: Array, leaf: tuple[Chain, Array, Array]) -> tuple[Array, Array]:
            link, own, beneath = leaf
            return adj(link.t) @ state + beneath, own + link.h @ state

        _, changes = scan(step, pad_rows(beyond, len(self.since)), (self.fronts, x), reverse=True)
        added, b = scan(pass_down, self._no_state(x.shape[-1])[: basis.width], (basis, *changes))
        return self.order.leave(b), beyond + added[: len(beyond)]

    def chained(self) -> Chained:
        """Q itself: `apply_adjoint` on every column of the identity at once."""
        (_, m, n), basis = self.fronts.Y.shape, self.fronts.basis
        K, width = basis.width, len(self.since)

        def step(M: Array, front: Front) -> tuple[Array, tuple[Array, Array, Chain]]:
            """M takes b's rows from this leaf on to what earlier reflectors add to them."""
            enter = front.enter
            loaded = jnp.eye(len(enter), m + K, dtype=M.dtype) + enter @ M @ adj(enter[: m + K, :K])
            w = reflect(front.y, adj(front.T), hstack([loaded, enter]))
            own, beneath, earlier = jnp.split(w[:n], [m, m + K], axis=1)
            from_own, M, passed = jnp.split(front.leave(w), [m, m + K], axis=1)
            link = Chain(adj(from_own), adj(passed), earlier, self.since)
            return M - jnp.eye(width, K, dtype=M.dtype), (adj(own), beneath, link)

        _, (leaves, g, upper) = scan(step, self._no_state(K), self.fronts)
        return self._from_front_order(leaves, upper, Chain(g, basis.t, basis.h, basis.since))

    def compact_wy(self) -> tuple[Chained, Chained]:
        """Y and T. T's state is the coordinates of earlier reflectors in the bases of the front."""
        fronts, basis = self.fronts, self.fronts.basis
        (_, m, n), K = fronts.Y.shape, basis.width

        def link_of_T(front: Front) -> Chain:
            overlap = adj(front.enter[:m]) @ front.Y + adj(front.below @ front.enter[m:])
            g = -(front.T @ adj(front.leave(front.y)))
            t = adj(front.leave(front.enter)) + overlap @ g
            return Chain(g, t, adj(overlap @ front.T), self.since)

        extra = jnp.pad(fronts.L[:, : m - n], [(0, 0), (n, 0), (0, 0)])
        above = Chain(extra, fronts.L[:, m - n :], fronts.below[..., K:], self.since[K:])
        beneath = Chain(fronts.below[..., :K], basis.t, basis.h, basis.since)
        T = Chained.triangular(fronts.T, jax.vmap(link_of_T)(fronts), self.cols)
        return self._from_front_order(fronts.Y, above, beneath), T

    def _no_state(self, columns: int) -> Array:
        return jnp.zeros((len(self.since), columns), self.fronts.Y.dtype)

    def _from_front_order(self, leaves: Array, a: Chain, b: Chain) -> Chained:
        leaves, g, h = map(self.order.leave, (leaves, a.g, b.h))
        upper, lower = Chain(g, a.t, a.h, a.since), Chain(b.g, b.t, h, b.since)
        return Chained(leaves, upper, lower, self.rows, self.cols)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FrontOrder:
    """The order of a leaf's rows in its front: a pivot row for each stored column, then the rest.

    The pivots are the first rows of the user's leaves, also where several of those are merged.
    """

    rows: Axis  # the user's
    cols: Axis
    depth: int  # of the merged leaves

    def enter(self, x: Padded) -> Array:
        if (places := self._places()) is None:
            return x
        size = max(places.max() + 1, self.cols.merged(self.depth).padded_size)
        source, (leaf, row) = np.full((len(places), size), -1), np.nonzero(places >= 0)
        source[leaf, places[leaf, row]] = row
        return take_rows(x, source)

    def leave(self, x: Array) -> Padded:
        places = self._places()
        return x if places is None else take_rows(x, places)

    def _places(self) -> np.ndarray | None:
        """Where each stored row goes. It is negative for padding, and None if no row moves."""
        if self.rows == self.cols or (self.cols.even and self.depth == self.cols.depth):
            return None
        rows, cols = self.rows.merged(self.depth), self.cols.merged(self.depth)
        first = np.arange(self.rows.padded_size) < np.array(self.cols.sizes)[:, None]
        is_pivot = first[self.rows.mask][rows.index]
        extra = cols.padded_size + np.cumsum(~is_pivot, 1)
        return np.where(rows.mask, np.where(is_pivot, np.cumsum(is_pivot, 1), extra) - 1, -1)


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


def sweep(A: Chained, axes: tuple[Axis, Axis] | None = None) -> Swept:
    """Factor A, which must have no wide leaf. Its pivot rows are those of the unmerged `axes`."""
    A.orthonormal_lower()
    rows, cols, D = A.rows, A.cols, A.pivot_leaves
    order = FrontOrder(*axes or (rows, cols), rows.depth)
    if rows != cols:
        A = A.map_rows(order.enter, rows)
        D = Leaves(A.leaves, None, cols.present)
    leaves, since, width = _Leaf(D, A.upper, A.lower.read(), None), A.upper.since + A.lower.since, 0
    if rows != cols and since:
        width, leaves = _plan_left_over(leaves, np.subtract(rows.sizes, cols.sizes))
    start = _Carry(*(jnp.zeros((k, len(since)), A.dtype) for k in (A.lower.width, width)))
    _, ((Y, below, T, L), R, chain) = scan(_reduce, start, leaves)
    fronts = Front(Y, below, T, leaves.lower, L)
    Q = Fronts(fronts, rows, cols, order, A.lower.since + tuple(sorted(since)[:width]))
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
        L = basis(spare[:, order], *leaf.left_over)[0][:, : len(C)]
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
