"""The polar decomposition by the QDWH iteration of Nakatsukasa, Bai and Gygi.

The iterate stays a pair of chains of one width, so each kind of step is compiled once.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._call import Operation
from .._chain import algebra, definite
from .._chain.chain import Chain, Chained
from .._chain.compression import compress, compress_if_wider
from .._chain.writing import Job, in_turn
from .._construct.adaptive import search_caps
from .._dense.arrays import adj, nonzero, pad_columns, pad_rows
from .._failure import Cause, Loss, Report
from .._matrix.accuracy import Scale, scale_of
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR, layout, options_for, with_room
from .._matrix.norms import departure, two_norm
from .._matrix.stacking import stack_on_identity, unstack
from .._qr.sweep import sweep_within
from .._ranks import MaxRank, Options, Widths, iterate_width
from .._tracing import scan

Weights = tuple[Array, Array, Array]

_CHOLESKY_LIMIT = 100  # up to this weight c, I + c X^H X is conditioned well enough to form


def polar(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> tuple[HODLR, HODLR]:
    """`A = U H`, where U has orthonormal columns (rows, if A is wide) and H is semidefinite.

    The first steps of the iteration use the QR decomposition of a tall HODLR matrix, and the later
    ones the Cholesky decomposition. It fails if A is singular to working precision.

    Args:
        A: A matrix of full rank.
        tol: The relative tolerance: by default 1e-10 in double precision and 1e-5 in single.
        max_rank: The cap on U and H, or one per depth. Iterates get about twice as much. Without it
            the caps are what `tol` needs, which is possible only outside `jit`, `vmap` and `grad`.
        strict: Whether a cap too small for `tol` is a failure.

    Returns:
        `(U, H)`, with the shape of A and n x n.
    """
    cols = layout(A).cols
    options = options_for(A, tol, max_rank, strict, shape=(A.shape[1],) * 2, truncates=True)
    A = with_room(A)
    return search_caps("polar", lambda at: _polar.attempt(A, options=at), cols, cols, options)


def _schedule(dtype: np.dtype) -> np.ndarray:
    """The weights (a, b, c) that take singular values from [eps, 1] to 1."""
    eps = float(jnp.finfo(dtype).eps)
    low, weights = eps, []
    while 1 - low > 5 * eps:
        d = np.cbrt(4 * (1 - low**2) / low**4)
        a = np.sqrt(1 + d) + np.sqrt(2 - d + 2 * (2 - low**2) / (low**2 * np.sqrt(1 + d)))
        b = (a - 1) ** 2 / 4
        weights.append((a, b, a + b - 1))
        low = min(low * (a + b * low**2) / (1 + (a + b - 1) * low**2), 1.0)
    return np.array(weights, jnp.finfo(dtype).dtype)


def _qr_step(X: Chained, weights: Weights) -> Chained:
    """If `[X; I / sqrt(c)] = [Q1; Q2] R`, then `Q1 Q2^H = sqrt(c) X (I + c X^H X)^-1`."""
    a, b, c = weights
    swept, _ = sweep_within(stack_on_identity(X, lax.rsqrt(c)), Widths())
    Q1, Q2 = unstack(swept.Q.chained(), X.rows)
    return algebra.combine(b / c, X, (a - b / c) * lax.rsqrt(c), algebra.multiply(Q1, Q2.H))


def _cholesky_step(X: Chained, weights: Weights) -> Chained:
    a, b, c = weights
    gram, _ = compress(algebra.shift(c, algebra.multiply(X.H, X)), Widths())
    L = definite.cholesky(gram)
    solved = algebra.solve_upper(L.H, algebra.solve_lower(L, X.H))
    return algebra.combine(b / c, X, a - b / c, solved.H)


def _at_width(X: Chained, width: int) -> tuple[Chained, Loss]:
    """X with both chains exactly `width` wide, and every coordinate live at every depth."""

    def uniform(chain: Chain) -> Chain:
        t = pad_rows(pad_columns(chain.transitions, width), width)
        return Chain(pad_columns(chain.g, width), t, pad_columns(chain.h, width), (0,) * width)

    X, loss = compress_if_wider(X, width)
    return Chained(X.leaves, uniform(X.upper.read()), uniform(X.lower.read()), X.rows, X.cols), loss


def _iterate(
    step: Callable[[Chained, Weights], Chained], X: Chained, weights: np.ndarray
) -> tuple[Chained, Loss]:
    def advance(X: Chained, weights: Weights) -> tuple[Chained, Loss]:
        return _at_width(step(X, weights), X.upper.width)

    X, losses = scan(advance, X, tuple(weights.T))
    return X, losses.largest()


@Operation
def _polar(report: Report, A: Blocks, *, options: Options) -> tuple[tuple[Blocks, Blocks], Report]:
    norm = nonzero(1.05 * lax.stop_gradient(two_norm(A)))
    corners = np.minimum(np.cumsum(A.rows.sizes), A.shape[1] - np.cumsum(A.cols.sizes))
    mirrored = np.minimum(np.cumsum(A.cols.sizes), A.shape[0] - np.cumsum(A.rows.sizes))
    width = int(min(iterate_width(options), max(corners.max(), mirrored.max())))
    start, loss = _at_width(Chained.of(A).map_rows(lambda x: x / norm, A.rows), width)

    X, weights = start, _schedule(A.dtype)
    early = weights[:, 2] > _CHOLESKY_LIMIT
    for step, chosen in (_qr_step, early), (_cholesky_step, ~early):
        X, lost = _iterate(step, X, weights[chosen])
        loss = loss.worst(lost)

    product = algebra.multiply(X.H, start.map_rows(lambda x: x * norm, A.rows))
    leaves = (product.leaves + adj(product.leaves)) / 2
    hermitian = Chained(leaves, product.upper, product.upper, A.cols, A.cols)
    jobs = Job(X, options, Scale.plain(1.0)), Job(hermitian, options, scale_of(hermitian))
    (U, loss_U), (H, loss_H) = in_turn(*jobs)
    report = report.truncated(loss.plus(loss_U.worst(loss_H)), options, A.depth)
    defect = departure(X if X.rows.size >= X.cols.size else X.H)
    converged = defect <= 100 * jnp.maximum(options.tol, report.error)
    return (U, H), report.fail(~converged, Cause.SINGULAR)
