"""The LU decomposition, with rows exchanged within leaves."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._accuracy.findings import Failure, Findings, is_explained
from .._accuracy.loss import Loss
from .._accuracy.noise import Noise
from .._accuracy.scale import pivot_weights, residual_norm, rough_norm, scale_of
from .._arguments import roundoff
from .._call.driver import operation
from .._call.neighbour import of_factors
from .._causes import Cause
from .._chain.chain import Chain, Chained, Leaves, pivots
from .._chain.compression import compress, negligible_loss, orthonormalize
from .._chain.writing import Unwritten, all_to_blocks
from .._dense import lapack
from .._dense.arrays import adj, nonzero
from .._hodlr.matrix import HODLR, square_layout
from .._jax.arrays import pick
from .._jax.loops import scan
from .._matrix.blocks import Blocks
from .._matrix.leaves import merged_for
from .._matrix.norms import column_norms
from .._partition import Axis, Padded
from .._ranks import FACTOR_ROOM, MaxRank, Options, Widths, chain_width
from .base import pivot_sizes

_ATTAINABLE = 64  # a residual of this many roundoffs is no sign of growth, however small `tol` is


def lu(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[Int[Array, " n"], HODLR, HODLR]:
    """`(p, L, U)` with `A[p] = L U`, as in `jax.lax.linalg.lu`. SciPy's p is `argsort(p)`.

    Rows are exchanged within leaves only, which suits matrices that are definite or dominated by
    their diagonal. The residual is measured, and growth that spoils `tol` is a failure. `hqr` is
    stable for every matrix.

    Args:
        A: A matrix with square leaves.
        tol: The tolerance of the product, relative to the norm of A.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.

    Returns:
        The order of the rows, L with a unit diagonal, and U.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> p, L, U = jhodlr.lu(A)
        >>> np.allclose((L @ U).to_dense(), A[p], atol=1e-5)
        True
    """
    square_layout(A, "lu")
    return _lu(A, tol=tol, max_rank=max_rank, strict=strict)


@operation(on_chains=True, packed=True, derivative=of_factors)
def _lu(A: Blocks, *, options: Options) -> tuple[tuple, Findings]:
    scale, width = scale_of(A), chain_width(options, FACTOR_ROOM)
    M = merged_for(A, width, exact=width is None)
    chained, loss = compress(M, Widths(width, width), negligible_loss(options), scale)
    order, lower, upper = _eliminate(chained, A.rows)
    p = M.rows.unpad(order + M.rows.index[:, :1])

    # What a factor loses is multiplied by the other one, and the two share `tol`.
    of_L, of_U = rough_norm(lower), scale_of(upper)
    halved = dataclasses.replace(options, tol=options.tol / 2)
    (L, loss_L), (U, loss_U) = all_to_blocks(
        Unwritten(lower, halved, scale.times(1 / nonzero(of_U.level)), pivot_weights(upper, of_U)),
        Unwritten(upper, halved, scale.times(1 / of_L)),
    )
    loss = loss.plus(loss_L).plus(loss_U)

    def residual(x: Padded, L: Callable, U: Callable, A: Callable, axis: Axis = A.rows) -> Padded:
        return L(U(x)) - axis.pad(axis.unpad(A(x))[p])

    missed = residual_norm(residual, L, U, A) / nonzero(scale.norm)
    allowed = max(max(A.depth, 1) * options.tol, _ATTAINABLE * roundoff(A.dtype))
    # A probe can miss rounding errors, which grow with the largest term `l_k u_k^H` of the product.
    columns, rows = (column_norms(lax.stop_gradient(x)) for x in (L, U.H))
    rounded = roundoff(A.dtype) / 4 * jnp.max(columns * rows) / nonzero(scale.norm)
    no_growth = roundoff(A.dtype) * of_L * of_U.norm <= allowed * scale.norm
    by_cap = no_growth & (not loss.nothing and loss.at_cap) & is_explained(missed, loss, allowed)
    grown = ~(jnp.abs(pivots(upper)).min() > 0) | (rounded > allowed)
    return (p, L, U), [
        Failure(grown | ~((missed <= allowed) | by_cap), Cause.GROWTH),
        Loss(missed * scale.norm, by_cap, scale),
        Noise(pivot_sizes(upper, A.cols), scale.level),
    ]


def _eliminate(A: Chained, axis: Axis) -> tuple[Int[Array, "leaves size"], Chained, Chained]:
    """The order within each leaf, L and U. Rows stay within the leaves of the user's `axis`.

    The factors share h and t with A's chains. What earlier leaves have subtracted from a later
    block passes through a matrix S between the states of the two, as in `chain_cholesky`.
    """

    def step(S: Inexact[Array, "lower upper"], leaf: tuple[Leaves, Array, Chain, Chain]) -> tuple:
        D, sizes, above, below = leaf
        known, passed = below.h @ S, adj(below.t) @ S
        order, L, U = _lu_by_leaves(D.read() - known @ adj(above.h), sizes, axis.padded_size)
        right = lapack.triangular_solve(L, (above.g - known @ above.t)[order], lower=True)
        left = lapack.triangular_solve(U, below.g - above.h @ adj(passed), adjoint=True)
        links = Chain(left, below.t, below.h[order], below.since), above.with_g(right)
        return passed @ above.t + adj(left) @ right, (order, L, U, *links)

    upper, lower = orthonormalize(A.upper, A.rows, A.cols)[0].read(), A.orthonormal_lower()
    start = jnp.zeros((lower.width, upper.width), A.dtype)
    sizes = np.array(axis.sizes, np.int32).reshape(A.rows.count, -1)
    _, (order, L, U, lower, upper) = scan(step, start, (A.pivot_leaves, sizes, upper, lower))
    return order, Chained.triangular(adj(L), lower, A.rows).H, Chained.triangular(U, upper, A.rows)


def _lu_by_leaves(
    D: Inexact[Array, "n n"], sizes: Int[Array, " leaves"], m: int
) -> tuple[Int[Array, " n"], Array, Array]:
    """`lapack.lu` of merged leaves, with each row kept in its own. None has more than m."""
    if len(sizes) == 1:
        return lapack.lu(D)
    n, index = len(D), np.arange(len(D), dtype=np.int32)

    def step(carry: tuple[Array, ...], leaf: tuple[Array, Array]) -> tuple[tuple, None]:
        """D is the Schur complement, and L's rows are still in their first order."""
        (D, order, L, U), (start, size) = carry, leaf
        own, later = np.arange(m) < size, index >= start + size
        place = jnp.where(own, start + np.arange(m, dtype=np.int32), n)
        rows, columns = (x.at[place].get(mode="fill", fill_value=0) for x in (D, D.T))
        p, unit, upper = lapack.lu(Leaves(pick(rows.T, place % n).T, own, own).read())
        right = lapack.triangular_solve(unit, rows[p] * later, lower=True)
        left = adj(lapack.triangular_solve(upper, jnp.conj(columns) * later, adjoint=True))
        L = L.at[:, place].set(left.at[place].set(unit[jnp.argsort(p)], mode="drop"), mode="drop")
        U = U.at[place].set(right.at[:, place].set(upper, mode="drop"), mode="drop")
        return (D - left @ right, order.at[place].set(start + p, mode="drop"), L, U), None

    identity = jnp.eye(n, dtype=D.dtype)
    leaves = jnp.cumsum(sizes, dtype=np.int32) - sizes, sizes
    (_, order, L, U), _ = scan(step, (D, jnp.asarray(index), identity, identity), leaves)
    return order, L[order], U
