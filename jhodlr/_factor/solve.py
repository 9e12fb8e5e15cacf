"""Linear systems, least squares and determinants in one call.

By the sweep, these never form the chain of T or any HODLR block: they use its fronts as they come.
"""

import functools
import operator
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._accuracy.noise import level_if_capped
from .._arguments import as_array, as_operand
from .._call.driver import Operation, Poisoned
from .._call.report import Report
from .._chain.chain import Chained, substitute
from .._chain.compression import compress
from .._hodlr.matrix import HODLR, layout, options_for, with_room
from .._jax.tracing import compiled, unless_transformed
from .._matrix.blocks import Blocks
from .._matrix.stacking import stack_on_identity, upper_rows
from .._partition import no_leaf_wide, require_square_leaves
from .._ranks import MaxRank, Options, Widths, care_for, warn_if_chains_are_costly
from .pivots import fail_if_rank_deficient, fail_if_unsolvable
from .qr.hqr import Method, hqr
from .qr.quotient import solve_for_matrix
from .qr.solver import Factors, fail_if_cap_spoils, pseudo_solve, sign_and_log
from .qr.sweep import SweepInverter, sweep, sweep_system, widths_for
from .trace import SignAndLog, with_trace_rule


@overload
def solve(A: HODLR, b: HODLR, **options: Any) -> HODLR: ...
@overload
def solve(A: HODLR, b: ArrayLike, **options: Any) -> Array: ...
def solve(  # type: ignore[misc]
    A: HODLR,
    b: HODLR | ArrayLike,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> HODLR | Inexact[Array, "n ..."]:
    """`A^-1 b` by QR. It is backward stable, and only an exactly zero pivot counts as singular.

    To solve with one matrix many times, call `hqr` once and use `QR.solve`.

    Args:
        A: A matrix with square leaves.
        b: A vector, an array, or a HODLR matrix with A's row partition. So is the result.
        tol: As for `hqr`. For a HODLR b, it is relative to the norm of the result.
        max_rank: As for `hqr`. For a HODLR b, it is the cap of the result.
        strict: As for `hqr`.
        method: As for `hqr`. A HODLR b needs "sweep".

    Examples:
        >>> import jax, jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.solve(A, np.ones(4)), [2, 3, 3, 2])
        True
        >>> np.allclose(jax.grad(lambda c: jhodlr.solve(c * A, np.ones(4)).sum())(1.0), -10)
        True
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "solve")
    if isinstance(b, HODLR):
        if method != "sweep":
            raise ValueError(f'A HODLR right-hand side needs the method "sweep", not {method!r}.')
        return solve_for_matrix(A, b, tol, max_rank, strict)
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
        A: A matrix. Without `damp` it must have no leaf wide or no leaf tall, and full rank: one
            that is deficient to roundoff, or to the error that A was compressed to, is a failure.
        b: A vector or a matrix.
        damp: The weight of Tikhonov regularization, a real scalar that may be traced.
        tol: As for `hqr`.
        max_rank: As for `hqr`.
        strict: As for `hqr`.
        method: As for `hqr`.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.gallery.random(0, (12, 8), leaf_size=4)
        >>> np.allclose(jhodlr.lstsq(A, A @ np.ones(8)), 1)
        True
    """
    rows, cols = layout(A).rows, layout(A).cols
    if np.ndim(damp) != 0 or np.iscomplexobj(damp):
        raise ValueError(f"`damp` must be a real scalar, not {damp!r}. Batch with `jax.vmap`.")
    damped = isinstance(damp, jax.core.Tracer) or np.asarray(damp) != 0
    if method != "sweep":
        if damped:
            raise ValueError(f'`damp` makes the matrix tall, so it needs "sweep", not {method!r}.')
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).lstsq(b)
    if damped:
        may_be_zero = isinstance(damp, jax.core.Tracer)
        return _run("lstsq", A, b, as_array(damp, "damp"), tol, max_rank, strict, may_be_zero)
    if not (no_leaf_wide(rows, cols) or no_leaf_wide(cols, rows)):
        raise ValueError(
            f"`lstsq` without `damp` needs no leaf wide or no leaf tall, but A has shape "
            f"{A.shape}, with partition ({rows}, {cols}). Repartition, or pass `damp`."
        )
    return _run("lstsq", A, b, None, tol, max_rank, strict, full_rank=True)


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

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.slogdet(A), [1, np.log(5)])
        True
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "slogdet")
    if method != "sweep":
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).slogdet()
    options = options_for(A, tol, max_rank, strict, stores=False)
    warn_if_chains_are_costly("slogdet", layout(A), options)
    A = with_room(A)
    return _slogdet("slogdet", A, options=options, widths=widths_for(layout(A), options))


def _run(
    name: str,
    A: HODLR,
    b: ArrayLike,
    damp: Array | None,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
    full_rank: bool = False,
) -> Array:
    """With `full_rank`, a deficient rank is a failure unless `damp` is nonzero."""
    b = as_operand(b, "b", A.shape, 0, A.dtype)
    options = options_for(A, tol, max_rank, strict, b, stores=False)
    warn_if_chains_are_costly(name, layout(A), options)
    A = with_room(A)
    widths = widths_for(layout(A.H if A.shape[0] < A.shape[1] else A), options)
    damp = None if damp is None else damp.astype(b.dtype)
    return _solve(name, A, b, damp, options=options, widths=widths, full_rank=full_rank)


@Operation
def _solve(
    report: Report,
    A: Blocks,
    b: Array,
    damp: Array | None,
    *,
    options: Options,
    widths: Widths,
    full_rank: bool,
) -> tuple[Array | Poisoned, Report]:
    wide = A.shape[0] < A.shape[1]
    tall = A.H if wide else A
    # For wide A, stacking A itself is inaccurate at small damp. The least-norm solution of
    # [A, damp I] [x; y] = b has the same x.
    stacked = tall if damp is None else stack_on_identity(tall, damp)
    if damp is not None and not wide:
        zeros = jnp.zeros_like(b, shape=(sum(A.shape), *b.shape[1:]))
        b = zeros.at[upper_rows(A.rows, A.cols)].set(b, unique_indices=True)
    chained, report = _compress(report, stacked, options, widths)
    Q, R = sweep(chained)
    if full_rank:
        error, undamped = report.error if options.strict else 0, damp is None or damp == 0
        report = fail_if_rank_deficient(report, stacked, R, error, undamped)
    x, checked = pseudo_solve(report, stacked, Factors(Q, R), b, adjoint=wide)
    if stacked.rows == stacked.cols and not full_rank:  # only a transformation needs Q again
        quick = _solve_without_Q(report, chained, level_if_capped(report, A), b)
        return unless_transformed(quick, (Poisoned(x * checked.poison), checked))
    return x[upper_rows(A.cols, A.rows)] if damp is not None and wide else x, checked


@compiled
def _solve_without_Q(report: Report, A: Chained, level: Array, b: Array) -> tuple[Poisoned, Report]:
    """b joins the sweep, so to JAX even the pivots, and their poison, seem to depend on it."""
    R, c = sweep_system(A, A.rows.pad(lax.stop_gradient(b if b.ndim == 2 else b[:, None])))
    report = fail_if_unsolvable(report, R, level)
    return Poisoned(A.cols.unpad(substitute(R, c)).reshape(b.shape) * report.poison), report


@functools.partial(Operation, finite=operator.itemgetter(0))
def _slogdet(
    report: Report, A: Blocks, *, options: Options, widths: Widths
) -> tuple[SignAndLog, Report]:
    chained, report = _compress(report, A, options, widths)
    swept = sweep(chained)
    value = sign_and_log(swept.Q.fronts.T, swept.R)
    report = fail_if_cap_spoils(report, A, swept.R)
    return with_trace_rule(value, A, SweepInverter(swept, widths)), report


def _compress(
    report: Report, A: Blocks, options: Options, widths: Widths
) -> tuple[Chained, Report]:
    care = care_for(options, A.depth, reported=False)
    chained, loss = compress(lax.stop_gradient(A), widths, care=care)
    return chained, report.truncated(loss, options, A.depth)
