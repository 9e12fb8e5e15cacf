"""Linear systems, least squares and determinants in one call.

By the sweep, these never form the chain of T or any HODLR block: they use its fronts as they come.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._accuracy.findings import Failure, Findings
from .._accuracy.loss import NO_LOSS, Loss
from .._accuracy.noise import PivotSizes
from .._arguments import as_array, as_operand
from .._call.driver import Call, operation
from .._causes import Cause
from .._chain.algebra import stack_on_identity, upper_rows
from .._chain.chain import Chained, substitute
from .._chain.compression import compress, find_widths, negligible_loss
from .._hodlr.matrix import HODLR, layout, square_layout
from .._jax.loops import either
from .._jax.tracing import Tree, compiled
from .._matrix.blocks import Blocks
from .._matrix.leaves import merged_for
from .._partition import no_leaf_wide
from .._ranks import MaxRank, Options, Widths, chain_width, sweep_widths
from .base import Slogdet, is_rank_deficient, pivot_sizes, unsolvable
from .inverse import solve_for_matrix
from .narrow import Narrow, try_narrow
from .qr.factors import QRFactors, judge_pivots
from .qr.hqr import Method, hqr
from .qr.sweep import sweep, sweep_system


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
        b: A vector, an array, or a HODLR matrix whose rows nearly nest with A's. So is the result.
        tol: As for `hqr`. For a HODLR b, it is relative to the norm of the result.
        max_rank: As for `hqr`, but rarely needed. For a HODLR b, it is the cap of the result.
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
    square_layout(A, "solve")
    if isinstance(b, HODLR):
        if method != "sweep":
            raise ValueError(f'A HODLR right-hand side needs the method "sweep", not {method!r}.')
        return solve_for_matrix(A, b, tol=tol, max_rank=max_rank, strict=strict)
    if method != "sweep":
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).solve(b)
    b = as_operand(b, "b", A.shape, 0, A.dtype)
    call = _solve.start(A, b, tol=tol, max_rank=max_rank, strict=strict)
    return call.finish(try_narrow(call), widths=_widths(call))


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

    The arguments that are not listed here are those of `hqr`.

    Args:
        A: A matrix. Without `damp` it must have no leaf wide or no leaf tall, and full rank: one
            that is deficient to roundoff, or to the error that A was compressed to, is a failure.
        b: A vector or a matrix.
        damp: The weight of Tikhonov regularization, a real scalar that may be traced.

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
    if not (damped or no_leaf_wide(rows, cols) or no_leaf_wide(cols, rows)):
        raise ValueError(
            f"`lstsq` without `damp` needs no leaf wide or no leaf tall, but A has shape "
            f"{A.shape}, with partition ({rows}, {cols}). Repartition, or pass `damp`."
        )
    b = as_operand(b, "b", A.shape, 0, A.dtype)
    weight = as_array(damp, "damp").astype(b.dtype) if damped else None
    call = _lstsq.start(A, b, weight, tol=tol, max_rank=max_rank, strict=strict)
    may_be_undamped = not damped or isinstance(damp, jax.core.Tracer)
    return call.finish(
        try_narrow(call, _stacked), widths=_widths(call), may_be_undamped=may_be_undamped
    )


def slogdet(
    A: HODLR,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> Slogdet:
    """The named pair `(sign, logabsdet)` by QR, as in NumPy. A zero pivot gives `(0, -inf)`.

    A must have square leaves. The other arguments are those of `hqr`.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.slogdet(A), [1, np.log(5)])
        True
    """
    square_layout(A, "slogdet")
    if method != "sweep":
        return hqr(A, tol=tol, max_rank=max_rank, strict=strict, method=method).slogdet()
    call = _slogdet.start(A, tol=tol, max_rank=max_rank, strict=strict)
    return call.finish(try_narrow(call), widths=_widths(call))


def _widths(call: Call) -> Widths:
    """What the chains of A, or of its adjoint if A is wide, are compressed to before the sweep."""
    if not call.options.adaptive:
        return sweep_widths(chain_width(call.options))
    A = layout(call.operands[0])
    return find_widths(A.H if A.shape[0] < A.shape[1] else A, call.options.tol)[0]


@compiled  # so that `_solve` and its shortcut share it
def _compress(
    A: Blocks, *, options: Options, widths: Widths, bounded: bool
) -> tuple[Chained, Loss]:
    """If the loss may be `bounded`, a bound will do, unless it is compared with the noise."""
    allowed = options.allowed if bounded and not (options.keeps_noise and options.strict) else 0.0
    A = merged_for(lax.stop_gradient(A), widths.lower)
    return compress(A, widths, negligible_loss(options), allowed=allowed)


def _on_chains(
    work: Callable[[Chained, Loss], Tree],
    A: Blocks,
    narrow: Narrow | None,
    reads: Any = (),
    **compression: Any,
) -> tuple[Tree, Loss]:
    """`work` on A's chains, and what those have lost."""
    if narrow is None:
        chained, loss = _compress(A, **compression)
        return work(chained, loss), loss
    branches = partial(work, narrow.A, NO_LOSS), lambda: work(*_compress(A, **compression))
    return either(narrow.fits, *branches, (A, reads)), NO_LOSS


def _without_Q(
    A: Blocks, b: Array, narrow: Narrow | None, *, options: Options, widths: Widths
) -> tuple[Array, Findings]:
    """b joins the sweep, so no reflector has to be kept."""

    def work(M: Chained, _: Loss) -> tuple[Array, PivotSizes]:
        R, c = sweep_system(M, M.rows.pad(lax.stop_gradient(b if b.ndim == 2 else b[:, None])))
        return M.cols.unpad(substitute(R, c)).reshape(b.shape), pivot_sizes(R, A.cols)

    (x, sizes), loss = _on_chains(work, A, narrow, b, options=options, widths=widths, bounded=True)
    return x, [loss, unsolvable(A, sizes)]


@operation(returns="arrays", on_chains=True, shortcut=_without_Q)
def _solve(
    A: Blocks, b: Array, narrow: Narrow | None, *, options: Options, widths: Widths
) -> tuple[Array, Findings]:
    def work(M: Chained, _: Loss) -> tuple[Array, PivotSizes]:
        factors = QRFactors.of(sweep(M), widths)
        return factors.solve(A, b, adjoint=False), pivot_sizes(factors.R, A.cols)

    (x, sizes), loss = _on_chains(work, A, narrow, b, options=options, widths=widths, bounded=True)
    return x, [loss, unsolvable(A, sizes)]


def _stacked(A: Blocks, _: Array, damp: Array | None) -> Blocks:
    """What `lstsq` factors.

    For wide A, stacking A itself is inaccurate at small damp. The least-norm solution of
    `[A, damp I] [x; y] = b` has the same x.
    """
    tall = A.H if A.shape[0] < A.shape[1] else A
    return tall if damp is None else stack_on_identity(tall, damp)


@operation(returns="arrays", on_chains=True)
def _lstsq(
    A: Blocks,
    b: Array,
    damp: Array | None,
    narrow: Narrow | None,
    *,
    options: Options,
    inherited: Array,
    widths: Widths,
    may_be_undamped: bool,
) -> tuple[Array, Findings]:
    wide, S = A.shape[0] < A.shape[1], _stacked(A, b, damp)
    if damp is not None and not wide:
        zeros = jnp.zeros_like(b, shape=(sum(A.shape), *b.shape[1:]))
        b = zeros.at[upper_rows(A.rows, A.cols)].set(b, unique_indices=True)

    def work(M: Chained, loss: Loss) -> tuple[Array, PivotSizes, Any]:
        factors, error = QRFactors.of(sweep(M), widths), options.strict * loss.error
        deficient = may_be_undamped and is_rank_deficient(S, factors.R, inherited, error)
        return factors.solve(S, b, adjoint=wide), pivot_sizes(factors.R, S.cols), deficient

    compression = {"options": options, "widths": widths, "bounded": False}
    (x, sizes, deficient), loss = _on_chains(work, S, narrow, (b, inherited), **compression)
    x = x[upper_rows(A.cols, A.rows)] if damp is not None and wide else x
    failure = Failure(deficient & (damp is None or damp == 0), Cause.RANK_DEFICIENT)
    return x, [loss, failure, judge_pivots(S, sizes, solving=True)]


@operation(returns="arrays", on_chains=True, finite=lambda result: result.sign)
def _slogdet(
    A: Blocks, narrow: Narrow | None, *, options: Options, widths: Widths
) -> tuple[Slogdet, Findings]:
    def work(M: Chained, _: Loss) -> tuple[Slogdet, PivotSizes]:
        factors = QRFactors.of(sweep(M), widths)
        return factors.slogdet(A), pivot_sizes(factors.R, A.cols)

    (value, sizes), loss = _on_chains(work, A, narrow, options=options, widths=widths, bounded=True)
    return value, [loss, judge_pivots(A, sizes, solving=False)]
