"""The Cholesky factor of a positive definite matrix as a chain, and the inverse from that.

A lower chain's block (i, j) is `h[i] t[i-1]^H ... t[j+1]^H g[j]^H`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._dense import lapack
from .._dense.arrays import adj
from .._jax.arrays import by_rows
from .._jax.memory import overwrite
from .._partition import identity_leaves
from .algebra import multiply
from .chain import Chain, Chained, Leaves
from .substitution import solve_lower


def cholesky(A: Chained) -> Chained:
    """The lower Cholesky factor from A's lower triangle.

    The factor shares the h and t of A's chain. That must be orthonormal, or the Gram matrix that
    the scan carries could be far larger than A, and cancel.
    """

    def step(gram: Inexact[Array, "K K"], old: tuple[Array, Array], leaf: tuple) -> tuple:
        (D, g), (t, h, present) = old, leaf
        known = h @ gram
        L = lapack.cholesky(Leaves(D, present, present).read() - known @ adj(h))
        g = lapack.triangular_solve(L, g - known @ t, lower=True)
        return by_rows(adj(t)) @ gram @ t + by_rows(adj(g)) @ g, (L, g)

    chain = A.orthonormal_lower()
    start = jnp.zeros((chain.width,) * 2, A.dtype)
    _, (L, g) = overwrite(step, start, (A.leaves, chain.g), (chain.t, chain.h, A.rows.present))
    return Chained(L, Chain.empty(L), chain.with_g(g), A.rows, A.cols)


def inverse(L: Chained) -> Chained:
    """`L^-H L^-1` for a result of `cholesky`, at the same width.

    As in LAPACK it is a product of the inverse of L with itself, and so exactly Hermitian. A second
    solve would not be, and mirroring one of its triangles would lose digits.
    """
    identity = identity_leaves(L.rows, L.cols, L.dtype)
    W = solve_lower(L, Chained.triangular(identity, Chain.empty(identity), L.rows))
    return multiply(W.H, W)
