"""Powers and the exponential, by repeated squaring."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import as_count, roundoff
from .._call.driver import Operation
from .._call.report import Loss, Report, all_finite
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained
from .._chain.quotient import quotient_error
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero, pick
from .._factor.pivots import fail_if_singular
from .._factor.qr.solver import Factors, solve_square
from .._factor.qr.sweep import sweep
from .._hodlr.matrix import HODLR, layout
from .._matrix.arithmetic import identity, scale
from .._matrix.blocks import Blocks
from .._matrix.norms import rough_norm
from .._matrix.truncation import truncate_as_asked
from .._partition import require_square_leaves
from .._ranks import MaxRank, Options
from .iteration import first_iterate, fit, iterate, run

_TAYLOR = {32: (8, 1 / 2), 64: (10, 1 / 8)}  # by precision: a degree, and a norm that it suits
_NORM_STEPS = 8  # the polynomial has room for a norm that is too low by a third, and no more
_WORTHLESS = 0.05  # roundoff that squaring has amplified to this relative size is a failure


def expm(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The exponential, by squaring a Taylor polynomial of `A / 2^s`.

    Each squaring doubles the error so far, and `error` includes that. So roundoff alone leaves
    about 1e-14 times the norm of A in double precision, and 1e-6 times it in single. It is a
    failure if no digit is left, as where convection takes the result far below what its eigenvalues
    suggest.

    Args:
        A: A matrix with square leaves.
        tol: The tolerance, relative to the norm of the result.
        max_rank: As for `polar`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.expm(-A, max_rank=2)[0], [0.215, 0.186, 0.086, 0.026], atol=1e-3)
        True
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "expm")
    return run("expm", _expm, A, tol=tol, max_rank=max_rank, strict=strict)


def matrix_power(
    A: HODLR, p: int, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """`A^p` in at most `2 log2 |p|` products. `error` includes what they amplify.

    It is a failure if that leaves no digit, as where the power is far smaller than its factors.

    Args:
        A: A matrix with square leaves.
        p: A Python integer. If it is negative, A must be invertible.
        tol: The tolerance, relative to the norm of the result.
        max_rank: As for `polar`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.matrix_power(A, 3, max_rank=2)[0], [14, -14, 6, -1], atol=1e-4)
        True
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "matrix_power")
    p = as_count(p, "p", None)
    return run("matrix_power", _matrix_power, A, p=p, tol=tol, max_rank=max_rank, strict=strict)


@Operation
def _expm(report: Report, A: Blocks, *, options: Options) -> tuple[Blocks, Report]:
    degree, radius = _TAYLOR[jnp.finfo(A.dtype).bits]
    most = int(math.log2(_WORTHLESS / roundoff(A.dtype)))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(rough_norm(A, _NORM_STEPS) / radius)), 0)
    report = report.fail(~(squarings <= most), Cause.INACCURATE)
    squarings = jnp.where(squarings <= most, squarings, 0).astype(jnp.int32)
    B, lost = first_iterate(scale(A, jnp.ldexp(jnp.ones_like(report.error), -squarings)), options)

    # Horner's rule is `X <- I + B X / k` for k from the degree down, and squarings follow it.
    k = np.arange(degree - 1, -most, -1)
    plan = _Plan(k <= 0, 1 / np.maximum(k, 1), k > 0, degree - 1 + squarings)
    return _multiply_out(report, B, algebra.shift(1 / degree, B), lost, 0 * lost, plan, options)


@Operation
def _matrix_power(report: Report, A: Blocks, *, p: int, options: Options) -> tuple[Blocks, Report]:
    if p in (0, 1):
        X, loss = truncate_as_asked(A if p else identity(A.rows, A.dtype), options)
        return X, report.truncated(loss, options, A.depth)
    B, lost = first_iterate(A, options)
    inverted = jnp.zeros_like(lost)
    if p < 0:
        swept = sweep(B)
        report = fail_if_singular(report, swept.R)
        B, _ = fit(swept.inverse(), B.width)  # its ranks are those of A
        solve = partial(solve_square, Factors(*lax.stop_gradient(swept)))
        inverted = quotient_error(B, A, None, solve, rough_norm(B))

    # Each binary digit after the first squares X, and a one then multiplies it by B.
    digits = f"{abs(p):b}"[1:]
    squares = np.array([x for digit in digits for x in (True, False)[: 1 + int(digit)]], bool)
    plan = _Plan(squares, np.ones(len(squares)), np.zeros(len(squares)), len(squares))
    X, report = _multiply_out(report, B, B, lost, inverted, plan, options)
    return X, report.fail(abs(p) > _WORTHLESS / roundoff(A.dtype), Cause.INACCURATE)


class _Plan(NamedTuple):
    """Steps `X <- a X X + b I` where it `squares`, and otherwise `X <- a B X + b I`."""

    squares: Bool[np.ndarray, " steps"]
    a: Float[np.ndarray, " steps"]
    b: Float[np.ndarray, " steps"]
    taken: Array | int  # how many of them


class _State(NamedTuple):
    X: Chained
    bound: Float[Array, ""]  # on its norm, from those of its two factors
    cancelled: Float[Array, ""]  # the most that any earlier norm fell short of its bound

    def measured(self) -> tuple[Array, Array]:
        """The norm of X, and `cancelled` with it. What has vanished altogether is exact."""
        norm = rough_norm(self.X)
        return norm, jnp.where(norm > 0, jnp.maximum(self.bound / nonzero(norm), self.cancelled), 1)


def _multiply_out(
    report: Report,
    B: Chained,
    X: Chained,
    lost: Float[Array, ""],
    inverted: Float[Array, ""],
    plan: _Plan,
    options: Options,
) -> tuple[Blocks, Report]:
    """Follow the plan from X, given what B `lost`, and its error from being `inverted`."""
    steps, norm_of_B = len(plan.squares), rough_norm(B)

    def step(number: Array, state: _State) -> tuple[_State, Array]:
        squares, a, b = (pick(jnp.asarray(x, lost.dtype), number) for x in plan[:3])
        norm, cancelled = state.measured()
        left, size = jax.tree.map(partial(jnp.where, squares), (state.X, norm), (B, norm_of_B))
        X, loss = fit(algebra.shift(a, algebra.multiply(left, state.X), b), B.width)
        return _State(X, size * norm, cancelled), loss

    last, losses = _State(X, jnp.zeros_like(lost), jnp.ones_like(lost)), lost[None][:0]
    if steps:
        last, losses = iterate(step, last, steps, lambda number, _: number < plan.taken)
    result, written = to_blocks(last.X, options)

    # Each later squaring doubles a step's error, and cancellation raises it beside the norm.
    factors = jnp.where(plan.squares & (np.arange(steps) < plan.taken), 2, 1).astype(lost.dtype)
    gains = lax.cumprod(jnp.append(factors, last.measured()[1]), reverse=True)
    truncated = jnp.append(lost, losses) @ gains
    rounded = roundoff(lost.dtype) * gains[0]
    amplified = inverted * gains[0] / gains[-1]
    report = report.fail(~all_finite(last.X), Cause.TOO_LARGE)
    report = report.fail(rounded > _WORTHLESS, Cause.INACCURATE)  # and then no cap would help
    written = written.beyond(amplified)
    report = report.truncated(written.plus(Loss(truncated, truncated > 0)), options, B.rows.depth)
    return result, report.amplified(rounded + amplified, options)
