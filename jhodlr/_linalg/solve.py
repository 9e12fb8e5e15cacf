"""Linear systems, least squares and determinants in one call.

By the sweep, these never form the HODLR blocks of Y, T and R: they use its chains as they come.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._arguments import MaxRank, Options, as_array, as_operand
from .._failure import Report, raise_if_failed
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR, blocks_of, options_for, stored
from .._matrix.partition import no_leaf_wide, require_square_leaves
from .._matrix.stacking import stack_on_identity, upper_rows
from .._qr.determinant import SignAndLog, log_determinant
from .._qr.factored import Solver, chain_width, sweep_within
from .._qr.hqr import Method, hqr, warn_if_lossless_is_costly
from .._qr.solves import pseudo_solve
from .._tracing import kernel


def solve(
    A: HODLR,
    b: ArrayLike,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> Inexact[Array, "n ..."]:
    """`A^-1 b` by QR. It is backward stable, and only an exactly zero pivot counts as singular.

    To solve with one matrix many times, call `hqr` once and use `QR.solve`.

    Args:
        A: A matrix with square leaves.
        b: A vector or a matrix.
        tol: As for `hqr`.
        max_rank: As for `hqr`.
        strict: As for `hqr`.
        method: As for `hqr`.
    """
    require_square_leaves(stored(A).rows, stored(A).cols, "solve")
    if method != "sweep":
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).solve(b)
    return _run("solve", A, b, None, tol, max_rank, strict)


def lstsq(
    A: HODLR,
    b: ArrayLike,
    *,
    damp: ArrayLike = 0,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> Inexact[Array, "n ..."]:
    """The x that minimizes `|A x - b|^2 + damp^2 |x|^2`, and the shortest such x if A is wide.

    Args:
        A: A matrix. Without `damp` it must have full rank, and no leaf wide or no leaf tall.
        b: A vector or a matrix.
        damp: The weight of Tikhonov regularization, a real scalar that may be traced.
        tol: As for `hqr`.
        max_rank: As for `hqr`.
        strict: As for `hqr`.
        method: As for `hqr`.
    """
    rows, cols = stored(A).rows, stored(A).cols
    if np.ndim(damp) != 0 or jnp.iscomplexobj(damp):
        raise ValueError(f"`damp` must be a real scalar, not {damp!r}. Batch with `jax.vmap`.")
    damped = isinstance(damp, jax.core.Tracer) or np.asarray(damp) != 0
    if method != "sweep":
        if damped:
            raise ValueError(f'`damp` makes the matrix tall, so it needs "sweep", not {method!r}.')
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).lstsq(b)
    if damped:
        return _run("lstsq", A, b, as_array(damp, "damp"), tol, max_rank, strict)
    if not (no_leaf_wide(rows, cols) or no_leaf_wide(cols, rows)):
        raise ValueError(
            f"`lstsq` without `damp` needs no leaf wide or no leaf tall, but A has shape "
            f"{A.shape}, with partition ({rows}, {cols}). Repartition, or pass `damp`."
        )
    return _run("lstsq", A, b, None, tol, max_rank, strict)


def slogdet(
    A: HODLR,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> SignAndLog:
    """`(sign, log abs det)` by QR, as `numpy.linalg.slogdet`. A zero pivot gives `(0, -inf)`.

    Args:
        A: A matrix with square leaves.
        tol: As for `hqr`.
        max_rank: As for `hqr`.
        strict: As for `hqr`.
        method: As for `hqr`.
    """
    require_square_leaves(stored(A).rows, stored(A).cols, "slogdet")
    if method != "sweep":
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).slogdet()
    options = options_for(A, tol, max_rank, strict)
    warn_if_lossless_is_costly("slogdet", stored(A), options)
    value, report = _slogdet(A, options)
    raise_if_failed("slogdet", report, value[0], options)
    return value


def _run(
    name: str,
    A: HODLR,
    b: ArrayLike,
    damp: Array | None,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
) -> Array:
    b = as_operand(b, "b", A.shape, 0, A.dtype)
    options = options_for(A, tol, max_rank, strict, b)
    warn_if_lossless_is_costly(name, stored(A), options)
    x, report = _solve(A, b, damp, options)
    raise_if_failed(name, report, x, options)
    return x


@kernel()
def _solve(A: HODLR, b: Array, damp: Array | None, options: Options) -> tuple[Array, Report]:
    blocks, report = blocks_of(A, b.dtype), Report.on(b.dtype, A, b, damp)
    wide = A.shape[0] < A.shape[1]
    tall = blocks.H if wide else blocks
    if damp is None:
        solver, report = _factor(tall, options, report)
        return pseudo_solve(solver, b, report, adjoint=wide)

    # For wide A, stacking A itself is inaccurate at small damp. The least-norm solution of
    # [A, damp I] [x; y] = b has the same x.
    solver, report = _factor(stack_on_identity(tall, damp.astype(b.dtype)), options, report)
    own = upper_rows(tall.rows, tall.cols)
    if wide:
        x, report = pseudo_solve(solver, b, report, adjoint=True)
        return x[own], report
    padded = jnp.zeros_like(b, shape=(sum(A.shape), *b.shape[1:])).at[own].set(b)
    return pseudo_solve(solver, padded, report, adjoint=False)


def _factor(A: Blocks, options: Options, report: Report) -> tuple[Solver, Report]:
    (Y, T, R, _), loss, _ = sweep_within(lax.stop_gradient(A), chain_width(options))
    return Solver.of(A, Y, T, R), report.truncated(loss, options, A.depth)


@kernel()
def _slogdet(A: HODLR, options: Options) -> tuple[SignAndLog, Report]:
    blocks, width = blocks_of(A), chain_width(options)
    swept, loss, _ = sweep_within(lax.stop_gradient(blocks), width)
    report = Report.on(A.dtype, A).truncated(loss, options, A.depth)
    return report.poison(log_determinant(blocks, swept.tau, swept.R, width)), report
