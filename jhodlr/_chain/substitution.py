"""Triangular solves of `Chained` matrices, as accurate as substitution on each column.

The solution's chain substitutes once for each of its coordinates. In R's own basis, most of those
are states that no right side of norm one can reach: their solutions are huge, and cancel later. So
the scan carries the reachable states instead. docs/sweep.md has the formulas.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._dense import lapack
from .._dense.arrays import adj
from .._jax.arrays import hstack, vstack
from .._jax.loops import scan
from .._jax.tracing import Static
from .._partition import Axis
from .chain import Chain, Chained
from .reachable import Reach, boundaries, reaching, with_reachable_lower


def solve_upper(R: Chained, B: Chained) -> Chained:
    """`R^-1 B` by back substitution, reading the upper triangle of R alone."""
    return solve_upper_as_is(R, with_reachable_lower(B))


def solve_upper_as_is(R: Chained, B: Chained) -> Chained:
    """The same, if no coordinate of B's lower chain has a far larger solution than B, as in Q^H."""
    return reaching(_substitute, R, B, Static(False))


def solve_lower(L: Chained, B: Chained) -> Chained:
    """`L^-1 B` by forward substitution, which is back substitution over the leaves in reverse."""
    B = with_reachable_lower(_reverse(B))
    return _reverse(reaching(_substitute, _reverse(L), B, Static(True)))


def _substitute(reach: Reach, R: Chained, B: Chained, lower: Static) -> Chained:
    """Solve with the chain above R's leaves, which are `lower` or upper triangular."""
    n, since = B.cols.padded_size, R.upper.since + B.upper.since

    def step(
        carry: tuple[Inexact[Array, "K K"], Inexact[Array, "k lower"]], leaf: tuple
    ) -> tuple[tuple[Array, Array], tuple[Array, Chain, Chain]]:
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
