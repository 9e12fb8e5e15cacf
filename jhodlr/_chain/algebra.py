"""Exact sums, products, triangular solves and Cholesky factors of `Chained` matrices.

Widths add up. In the formulas a lower chain's block (i, j) is `h[i] t[i-1]^H ... t[j+1]^H g[j]^H`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._dense import lapack
from .._dense.arrays import adj, heighten
from .._matrix.blocks import identity_leaves, with_unit_padding
from .._matrix.partition import Axis
from .._tracing import scan
from .chain import Chain, Chained
from .compression import orthonormalize


def _beside(*parts: Array) -> Array:
    return jnp.concatenate(parts, -1)


def _coupled(first: Chain, second: Chain, coupling: Array | None = None) -> Array:
    """The transitions `[[first.t, coupling], [0, second.t]]`."""
    zero = jnp.zeros((len(first.g), first.width, second.width), first.g.dtype)
    corner = zero if coupling is None else coupling
    return jnp.block([[first.transitions, corner], [zero.mT, second.transitions]])


def combine(a: Array | float, A: Chained, b: Array | float, B: Chained) -> Chained:
    """`a A + b B` for real a and b."""

    def both(x: Chain, y: Chain) -> Chain:
        return Chain(
            _beside(a * x.g, b * y.g), _coupled(x, y), _beside(x.h, y.h), x.since + y.since
        )

    leaves = a * A.leaves + b * B.leaves
    return Chained(leaves, both(A.upper, B.upper), both(A.lower, B.lower), A.rows, A.cols)


def shift(a: Array | float, A: Chained) -> Chained:
    """`I + a A` for real a. In a tall leaf, I lies in the first rows."""
    scaled = A.map_rows(lambda x: a * x, A.rows)
    return scaled.with_leaves(scaled.leaves + identity_leaves(A.rows, A.cols, A.dtype))


def _gather(first: Array, second: Array, terms: Array, reverse: bool) -> Array:
    """The running sum `X <- first X second + term`, as each leaf finds it."""

    def step(X: Array, leaf: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return leaf[0] @ X @ leaf[1] + leaf[2], X

    start = jnp.zeros(terms.shape[1:], terms.dtype)
    return scan(step, start, (first, second, terms), reverse)[1] if terms.size else terms


def multiply(A: Chained, B: Chained) -> Chained:
    """`A @ B` in two scans, for what meets in the leaves before each leaf and in those after it."""
    before = _gather(
        adj(A.lower.transitions), B.upper.transitions, adj(A.lower.g) @ B.upper.g, False
    )
    after = _gather(A.upper.transitions, adj(B.lower.transitions), adj(A.upper.h) @ B.lower.h, True)
    leaves = (
        A.leaves @ B.leaves
        + A.lower.h @ before @ adj(B.upper.h)
        + A.upper.g @ after @ adj(B.lower.g)
    )
    upper = _product_above(A, B, before, after)
    lower = _product_above(B.H, A.H, adj(before), adj(after))
    return Chained(leaves, upper, lower, A.rows, B.cols)


def _product_above(A: Chained, B: Chained, before: Array, after: Array) -> Chain:
    a, b = A.upper, B.upper
    g = _beside(a.g, A.leaves @ b.g + A.lower.h @ (before @ b.transitions))
    h = _beside(adj(B.leaves) @ a.h + B.lower.g @ adj(a.transitions @ after), b.h)
    return Chain(g, _coupled(a, b, adj(a.h) @ b.g), h, a.since + b.since)


def solve_upper(R: Chained, B: Chained) -> Chained:
    """`R^-1 B` by back substitution, reading the upper triangle of R alone."""
    R = _orthonormal(R)
    return _substitute(with_unit_padding(R.leaves, R.cols), R.upper, B, lower=False)


def solve_lower(L: Chained, B: Chained) -> Chained:
    """`L^-1 B` by forward substitution, which is back substitution over the leaves in reverse."""
    D, below = with_unit_padding(L.leaves, L.cols)[::-1], _orthonormal(_reverse(L))
    return _reverse(_substitute(D, below.upper, _reverse(B), lower=True))


def _orthonormal(R: Chained) -> Chained:
    """R's upper triangle, in a basis where g is as small as the rows of R are.

    In a redundant basis its terms cancel. The transitions of the solution, `t - h^H D^-1 g`, would
    then be as large as R's condition number, and their products would lose its square.
    """
    return Chained.triangular(R.leaves, orthonormalize(R.upper, R.cols)[0], R.cols)


def _substitute(D: Array, r: Chain, B: Chained, lower: bool) -> Chained:
    """Solve with the chain r above the leaves D, which are `lower` or upper triangular."""
    below, above = B.lower, B.upper

    def step(after: Array, leaf: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        D, g, t, h, t_below, h_below = leaf
        carried = after @ adj(t_below)
        solved = lapack.triangular_solve(D, h_below - g @ carried, lower=lower)
        return t @ carried + adj(h) @ solved, (after, solved)

    start = jnp.zeros((r.width, below.width), D.dtype)
    inputs = D, r.g, r.transitions, r.h, below.transitions, below.h
    _, (after, h_below) = scan(step, start, inputs, reverse=True)

    right = _beside(B.leaves - r.g @ after @ adj(below.g), -r.g, above.g)
    rest = lapack.triangular_solve(D, right, lower=lower)
    leaves, g = rest[..., : B.cols.width], rest[..., B.cols.width :]
    t = _coupled(r, above) + heighten(adj(r.h) @ g, g.shape[-1])
    h = _beside(adj(leaves) @ r.h + below.g @ adj(r.transitions @ after), above.h)
    beneath = Chain(below.g, below.t, h_below, below.since)
    return Chained(leaves, Chain(g, t, h, r.since + above.since), beneath, B.rows, B.cols)


def _reverse(A: Chained) -> Chained:
    """A with its leaves in reverse order."""

    def mirror(chain: Chain) -> Chain:
        return Chain(chain.h[::-1], adj(chain.transitions[::-1]), chain.g[::-1], chain.since)

    rows, cols = Axis(A.rows.sizes[::-1]), Axis(A.cols.sizes[::-1])
    return Chained(A.leaves[::-1], mirror(A.lower), mirror(A.upper), rows, cols)


def cholesky(A: Chained) -> Chained:
    """The lower Cholesky factor from A's lower triangle, whose chain must be orthonormal.

    The factor shares the chain's h and t. With any other basis the Gram matrix that the scan
    carries could be far larger than A, and cancel.
    """

    def step(
        gram: Inexact[Array, "K K"], leaf: tuple[Array, ...]
    ) -> tuple[Array, tuple[Array, Array]]:
        D, g, t, h = leaf
        known = h @ gram
        L = lapack.cholesky(D - known @ adj(h))
        g = lapack.triangular_solve(L, g - known @ t, lower=True)
        return adj(t) @ gram @ t + adj(g) @ g, (L, g)

    chain = A.lower
    inputs = with_unit_padding(A.leaves, A.cols), chain.g, chain.transitions, chain.h
    _, (L, g) = scan(step, jnp.zeros((chain.width, chain.width), A.dtype), inputs)
    lower = Chain(g, chain.t, chain.h, chain.since)
    return Chained(A.rows.clear(L), Chain.empty(L), lower, A.rows, A.cols)
