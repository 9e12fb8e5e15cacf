"""Triangular solves and Cholesky factors of `Chained` matrices.

A solve is as accurate as substitution on each column. The solution's chain takes one substitution
for each of its coordinates. In R's own basis, most of those are states that no right side of norm
one can reach. Their solutions are huge, and cancel later. So the scan carries the *reachable*
states instead. docs/sweep.md has the formulas.

At each leaf, a `stack` maps the leaf's input and the coordinates after it to the state before it.
Splitting `stack = states @ rows`, with orthonormal rows, gives the next coordinates. Each of them
then stands for an input of norm one, so no column of g is larger than the matrix.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import adj, diagonal_matrix, length, nonzero
from .._dense.householder import resolvable
from .._jax.arrays import by_rows, hstack, vstack
from .._jax.loops import scan
from .._jax.memory import overwrite
from .._jax.rules import custom_jvp, linear_solve
from .._jax.tracing import Static, vary_like
from .._partition import Axis, identity_leaves
from .algebra import multiply
from .chain import AnyChain, Chain, Chained, Leaves, boundary_depths, live
from .live import LiveWidths


class Boundary(NamedTuple):
    """What is known of a state before the scan finds it."""

    alive: Bool[Any, " K"]  # which coordinates are live, once the longest live come first
    weights: Float[Array, " K"]  # the size of what each coordinate multiplies


def boundaries(*chains: AnyChain, forward: bool = False) -> Boundary:
    """Before each leaf, for these chains side by side. For a `forward` scan, after each."""

    def weights(chain: Chain) -> Array:
        """The size of what each coordinate multiplies. Terms add in squares, as roundoff does."""

        def step(sizes: Array, link: Chain) -> tuple[Array, Array]:
            return length(vstack([link.g, sizes[:, None] * link.transitions]), 0), sizes

        start = jnp.zeros(chain.width, chain.g.real.dtype)
        return scan(step, start, chain.flipped() if forward else chain, reverse=forward)[1]

    sizes = hstack([weights(lax.stop_gradient(chain.read())) for chain in chains])
    since = sum((chain.since for chain in chains), ())
    depths = np.roll(boundary_depths(len(sizes)), -1 if forward else 0)
    return Boundary(np.arange(len(since)) < live(since, depths)[:, None], sizes)


class Reach(NamedTuple):
    """How a scan finds its next states and links."""

    split: Callable[[Inexact[Array, "K n+K"], Boundary], tuple[Array, Array]]

    def step(
        self, g: Array, stack: Inexact[Array, "K n+K"], since: Sequence[int], at: Boundary
    ) -> tuple[Inexact[Array, "K K"], Chain]:
        """The states, and the link with this g. The stack's rows are live `since` these depths."""
        order, n = np.argsort(since, kind="stable"), stack.shape[1] - len(stack)
        at = at._replace(weights=at.weights[order])
        reached, rows = self.split(stack[order], at) if since else (stack[:, n:], stack)
        link = Chain(g, rows[:, n:], adj(rows[:, :n]), tuple(sorted(since)))
        return reached[np.argsort(order)], link


def reaching(work: Callable[..., Any], *operands: Any) -> Any:
    """`work(reach, *operands)`, with derivatives that hold at any rank and to any order."""
    return vary_like(_reaching(operands, Static(work)), operands)


@custom_jvp
def _reaching(operands: tuple, work: Static) -> Any:
    return work.value(Reach(_split_by_qr), *operands)


@_reaching.defjvp
def _reaching_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    def work(*operands: Any) -> Any:
        return primals[1].value(Reach(_split_by_svd), *operands)

    return jax.jvp(work, primals[0], tangents[0])


def _split_by_qr(stack: Array, at: Boundary) -> tuple[Array, Array]:
    basis = lapack.qr(adj(stack))[0] * at.alive
    return stack @ basis, adj(basis)


def _split_by_svd(stack: Array, at: Boundary) -> tuple[Array, Array]:
    """A split that follows every change d of the stack, also one that raises its rank.

    With `stack = T E`, and W for the right singular vectors that stand clear of roundoff,

        stack + d = (T + d W) (E + (T + d W)^-1 (d - d W E)).

    T is invertible, since a state out of reach keeps the size of roundoff. And what d changes
    along W goes into the states, so that tangents are at their true size too.
    """
    fixed, K, alive = lax.stop_gradient(stack), len(stack), at.alive
    units = _units(length(fixed, 1), at.weights)[:, None]
    # Dead coordinates get the largest singular values. So they stay apart, and end up last.
    apart = diagonal_matrix(jnp.where(alive, 0, 2 * K**0.5).astype(stack.dtype))
    u, s, v = (x[..., ::-1] for x in lapack.svd(hstack([fixed / units, apart])))
    u, v = u * (alive[:, None] & alive), v[:-K] * (jnp.any(fixed != 0, 0)[:, None] & alive)
    kept = jnp.maximum(s, roundoff(s.dtype))

    def divided(x: Array) -> Array:
        """`T^-1 x`."""
        return adj(u) @ (x / units) / kept[:, None]

    def unchanged(_: Array, y: Array) -> Array:
        return y

    T, E = units * u * kept, adj(v * (s / kept))
    E += divided(fixed - T @ E)  # one step of refinement, for the rows of little weight
    d = stack - fixed
    dW = d @ (v * (s > resolvable(s.dtype)))
    dE = linear_solve(divided(dW), divided(d - dW @ E), lambda a, x: x + a @ x, *[unchanged] * 2)
    return T + dW, E + dE


def _units(sizes: Float[Array, " K"], weights: Float[Array, " K"]) -> Float[Array, " K"]:
    """For each coordinate, `max(sizes * weights) / weight`, within what does not overflow.

    An SVD mixes the roundoff of all rows. In these units, no row's roundoff spoils another.
    """
    eps, least = (float(x) for x in (np.finfo(sizes.dtype).eps, np.finfo(sizes.dtype).tiny ** 0.5))
    largest = jnp.maximum(jnp.max(sizes * weights), least)
    at_most = jnp.maximum(sizes, jnp.maximum(eps * sizes.max(), least)) / eps
    return jnp.where(weights * at_most > largest, largest / nonzero(weights), at_most)


def with_reachable_lower(A: Chained) -> Chained:
    """A with each coordinate of its lower chain standing for an input of norm one."""
    lower = reaching(_along, A.lower, Static(True)) if A.lower.width else A.lower
    return Chained(A.leaves, A.upper, lower, A.rows, A.cols)


def with_reachable_states(A: Chained) -> Chained:
    """The same for both chains. A product with the result rounds as one with a dense array does."""
    upper = reaching(_along, A.upper, Static(False)) if A.upper.width else A.upper
    return with_reachable_lower(Chained(A.leaves, upper, A.lower, A.rows, A.cols))


def _along(reach: Reach, chain: AnyChain, lower: Static) -> Chain:
    """An upper chain's input enters by h, from the last leaf on, and a lower one's by g."""

    def turned(link: Chain) -> Chain:
        return link.flipped() if lower.value else link

    def step(reached: Array, leaf: tuple[AnyChain, Boundary]) -> tuple[Array, Chain]:
        link = turned(leaf[0].read())
        stack = hstack([adj(link.h), link.move(reached)])
        reached, link = reach.step(link.g @ reached, stack, link.since, leaf[1])
        return reached, turned(link)

    start = jnp.zeros((chain.width,) * 2, chain.dtype)
    inputs = chain, boundaries(chain, forward=lower.value)
    return scan(step, start, inputs, reverse=not lower.value)[1]


def solve_upper(R: Chained, B: Chained) -> Chained:
    """`R^-1 B` by back substitution, reading the upper triangle of R alone."""
    return solve_upper_as_is(R, with_reachable_lower(B))


def solve_upper_as_is(R: Chained, B: Chained) -> Chained:
    """The same for a B whose lower chain has its true size already, as that of Q^H has."""
    return reaching(_substitute, R, B, Static(False))


def solve_lower(L: Chained, B: Chained) -> Chained:
    """`L^-1 B` by forward substitution, which is back substitution over the leaves in reverse."""
    B = with_reachable_lower(_reverse(B))
    return _reverse(reaching(_substitute, _reverse(L), B, Static(True)))


def _substitute(reach: Reach, R: Chained, B: Chained, lower: Static) -> Chained:
    """Solve with the chain above R's leaves, which are `lower` or upper triangular."""
    n, since = B.cols.padded_size, R.upper.since + B.upper.since

    def step(carry: tuple[Inexact[Array, "K K"], Inexact[Array, "k lower"]], leaf: tuple) -> tuple:
        """`states` are R's and B's, for each coordinate of the solution's upper chain.

        `after` is R's state for each coordinate of the lower one, which is B's.
        """
        (states, after), (D, r, E, above, below, at) = carry, leaf
        r, (of_R, of_B) = r.read(), jnp.split(states, [r.width])
        known, passed, down = r.g @ after, r.move(after), adj(below.transitions)
        right = [E - known @ adj(below.g), above.g @ of_B - r.g @ of_R, below.h - known @ down]
        solved = lapack.triangular_solve(D.read(), hstack(right), lower=lower.value)
        X, g, h = jnp.split(solved, [n, n + len(since)], 1)

        moved = hstack([passed @ adj(below.g), r.move(of_R), passed @ down]) + adj(r.h) @ solved
        moved, after = jnp.split(moved, [n + len(since)], 1)
        stack = vstack([moved, hstack([adj(above.h), above.move(of_B)])])
        states, link = reach.step(g, stack, since, at)
        return (states, after), (X, link, Chain(below.g, below.t, h, below.since))

    zeros = functools.partial(jnp.zeros, dtype=R.dtype)
    start = zeros((len(since), len(since))), zeros((R.upper.width, B.lower.width))
    inputs = R.pivot_leaves, R.upper, *B.read(), boundaries(R.upper, B.upper)
    _, (leaves, upper, beneath) = scan(step, start, inputs, reverse=True)
    return Chained(leaves, upper, beneath, B.rows, B.cols)


def _reverse(A: Chained) -> Chained:
    """A with its leaves in reverse order."""
    rows, cols = Axis(A.rows.sizes[::-1]), Axis(A.cols.sizes[::-1])
    leaves, upper, lower = jax.tree.map(lambda x: x[::-1], A.read())
    return Chained(leaves, lower.flipped(), upper.flipped(), rows, cols)


def chain_cholesky(A: Chained) -> Chained:
    """The lower Cholesky factor from A's lower triangle.

    The factor shares the h and t of A's chain. That must be orthonormal, or the Gram matrix that
    the scan carries could be far larger than A, and cancel.
    """

    def eliminate(gram: Array, D: Array, g: Array, t: Array, h: Array) -> tuple:
        known = h @ gram
        L = lapack.cholesky(D - known @ adj(h))
        g = lapack.triangular_solve(L, g - known @ t, lower=True)
        return by_rows(adj(t)) @ gram @ t + by_rows(adj(g)) @ g, (L, g)

    def step(gram: Inexact[Array, "K K"], old: tuple[Array, Array], leaf: tuple) -> tuple:
        (D, g), (t, h, present, case) = old, leaf

        def at_widths(before: int, after: int) -> tuple:
            link = g[:, :after], t[:before, :after], h[:, :before]
            return eliminate(gram[:before, :before], Leaves(D, present, present).read(), *link)

        return widths.step(at_widths, case, (gram, old, leaf))

    chain = A.orthonormal_lower()
    start, widths = jnp.zeros((chain.width,) * 2, A.dtype), LiveWidths.of(chain.since, A.rows.count)
    leaves = chain.t, chain.h, A.rows.present, widths.cases
    _, (L, g) = overwrite(step, start, (A.leaves, chain.g), leaves)
    return Chained(L, Chain.empty(L), chain.with_g(g), A.rows, A.cols)


def triangular_inverse(L: Chained) -> Chained:
    """Of a lower triangular matrix."""
    identity = identity_leaves(L.rows, L.cols, L.dtype)
    return solve_lower(L, Chained.triangular(identity, Chain.empty(identity), L.rows))


def definite_inverse(L: Chained) -> Chained:
    """`L^-H L^-1` for a result of `chain_cholesky`, at the same width.

    As in LAPACK it is a product of the inverse of L with itself, and so exactly Hermitian. A second
    solve would not be, and mirroring one of its triangles would lose digits.
    """
    W = triangular_inverse(L)
    return multiply(W.H, W)
