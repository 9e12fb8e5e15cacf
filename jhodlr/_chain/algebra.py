"""Exact sums, products and stacks of `Chained` matrices.

Widths add up. In the formulas a lower chain's block (i, j) is `h[i] t[i-1]^H ... t[j+1]^H g[j]^H`.
"""

import dataclasses
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._dense.arrays import adj, quadrants, take_rows
from .._jax.arrays import concatenate
from .._jax.loops import scan
from .._matrix.blocks import Blocks
from .._partition import Axis, identity_leaves
from .chain import Chain, Chained

Stacked = TypeVar("Stacked", Blocks, Chained)


def _beside(*parts: Array) -> Array:
    return concatenate(parts, -1)


def _coupled(first: Chain, second: Chain, coupling: Array | None = None) -> Array:
    """The transitions `[[first.t, coupling], [0, second.t]]`."""
    zero = jnp.zeros((*first.g.shape[:-2], first.width, second.width), first.g.dtype)
    corner = zero if coupling is None else coupling
    return quadrants(first.transitions, corner, zero.mT, second.transitions)


def combine(a: Array | float, A: Chained, b: Array | float, B: Chained) -> Chained:
    """`a A + b B` for real a and b."""

    def both(x: Chain, y: Chain) -> Chain:
        g, h = _beside(a * x.g, b * y.g), _beside(x.h, y.h)
        return Chain(g, _coupled(x, y), h, x.since + y.since)

    (D, *x), (E, *y) = A.read(), B.read()
    return Chained(a * D + b * E, both(x[0], y[0]), both(x[1], y[1]), A.rows, A.cols)


def scale(a: Array | float, A: Chained) -> Chained:
    """`a A` for real a. An orthonormal chain stays so."""
    leaves, *chains = A.read()
    upper, lower = (x.with_g(a * x.g) for x in chains)
    return Chained(a * leaves, upper, lower, A.rows, A.cols)


def shift(a: Array | float, A: Chained, b: Array | float = 1.0) -> Chained:
    """`a A + b I` for real a and b. In a tall leaf, I lies in the first rows."""
    scaled = scale(a, A)
    return scaled.with_leaves(scaled.leaves + b * identity_leaves(A.rows, A.cols, A.dtype))


def _gather(first: Chain, second: Chain, terms: Array, reverse: bool) -> Array:
    """The running sum `X <- first.t X second.t + term`, as each leaf finds it."""

    def step(X: Array, leaf: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return leaf[0] @ X @ leaf[1] + leaf[2], X

    start = jnp.zeros(terms.shape[1:], terms.dtype)
    leaves = first.transitions, second.transitions, terms
    return scan(step, start, leaves, reverse)[1] if terms.size else terms


def multiply(A: Chained, B: Chained) -> Chained:
    """`A @ B`. Block (i, j) sums over the leaves k, and two scans gather the far terms.

    `before` is the sum over all k before a leaf, where A's lower chain meets B's upper one.
    `after` is that over all k after it, where the other two meet.
    """
    (D, a_above, a_below), (E, b_above, b_below) = A.read(), B.read()
    before = _gather(a_below.flipped(), b_above, adj(a_below.g) @ b_above.g, reverse=False)
    after = _gather(a_above, b_below.flipped(), adj(a_above.h) @ b_below.h, reverse=True)
    leaves = D @ E + a_below.h @ before @ adj(b_above.h) + a_above.g @ after @ adj(b_below.g)
    upper = _product_above(A, B, before, after)
    lower = _product_above(B.H, A.H, adj(before), adj(after))
    return Chained(leaves, upper, lower, A.rows, B.cols)


def _product_above(A: Chained, B: Chained, before: Array, after: Array) -> Chain:
    (D, a, a_below), (E, b, b_below) = A.read(), B.read()
    g = _beside(a.g, D @ b.g + a_below.h @ (before @ b.transitions))
    h = _beside(adj(E) @ a.h + b_below.g @ adj(a.transitions @ after), b.h)
    return Chain(g, _coupled(a, b, adj(a.h) @ b.g), h, a.since + b.since)


def _stacked(rows: Axis, cols: Axis) -> Axis:
    return Axis(tuple(m + n for m, n in zip(rows.sizes, cols.sizes, strict=True)))


def _window(start: tuple[int, ...] | np.ndarray, source: Axis, target: Axis) -> np.ndarray:
    """For `take_rows`: row i of a target leaf is row `start + i` of the source leaf, if any."""
    row = np.array(start)[:, None] + np.arange(target.padded_size)
    return np.where(target.mask & (row >= 0) & (row < np.array(source.sizes)[:, None]), row, -1)


def stack_on_identity(A: Stacked, c: Array | float) -> Stacked:
    """`[A; c I]` with the rows interleaved leaf by leaf, which keeps it a HODLR matrix."""
    rows = _stacked(A.rows, A.cols)
    own = _window((0,) * rows.count, A.rows, rows)
    stacked = A.map_rows(lambda x: take_rows(x, own), rows)
    identity = identity_leaves(A.cols, A.cols, A.leaves.dtype)
    below = take_rows(identity, _window(-np.array(A.rows.sizes), A.cols, rows))
    if isinstance(stacked, Chained):  # rows of zeros leave a chain orthonormal
        lower = dataclasses.replace(stacked.lower.read(), orthonormal=A.lower.orthonormal)
        stacked = dataclasses.replace(stacked, lower=lower)
    return stacked.with_leaves(stacked.leaves + c * below)


def unstack(Q: Chained, rows: Axis) -> tuple[Chained, Chained]:
    """The rows of Q that stand where A and the identity stood, given A's row partition."""
    top, bottom = _window((0,) * rows.count, Q.rows, rows), _window(rows.sizes, Q.rows, Q.cols)
    Q1 = Q.map_rows(partial(take_rows, source=top), rows)
    return Q1, Q.map_rows(partial(take_rows, source=bottom), Q.cols)


def upper_rows(rows: Axis, cols: Axis) -> Int[np.ndarray, " m"]:
    """Where the rows of A are in the stack."""
    return _stacked(rows, cols).index[:, : rows.padded_size][rows.mask]
