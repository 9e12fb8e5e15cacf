"""Powers and the exponential, by repeated squaring."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._accuracy.findings import Amplified, Failure, Findings
from .._accuracy.loss import NO_LOSS, Loss
from .._accuracy.scale import rough_norm
from .._arguments import as_count, roundoff
from .._call.driver import operation
from .._call.neighbour import at_neighbour
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained
from .._dense.arrays import nonzero
from .._factor.base import pivot_sizes, singular
from .._factor.inverse import quotient_error
from .._factor.qr.sweep import sweep
from .._hodlr.matrix import HODLR, square_layout
from .._jax.arrays import pick
from .._jax.loops import iterate
from .._jax.nans import all_finite
from .._matrix.arithmetic import identity, scale
from .._matrix.blocks import Blocks
from .._matrix.leaves import merged
from .._matrix.truncation import truncate_as_asked
from .._ranks import MaxRank, Options
from .iteration import first_iterate, fit

_TAYLOR = {32: (8, 1 / 2), 64: (10, 1 / 8)}  # by precision: a degree, and a norm that it suits
_NORM_STEPS = 8  # the polynomial tolerates an estimate of the norm that is a third too low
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
    square_layout(A, "expm")
    return _expm(A, tol=tol, max_rank=max_rank, strict=strict)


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
    square_layout(A, "matrix_power")
    return _matrix_power(A, p=as_count(p, "p", None), tol=tol, max_rank=max_rank, strict=strict)


@operation(searches=True, derivative=at_neighbour)
def _expm(A: Blocks, *, options: Options) -> tuple[Chained, Findings]:
    degree, radius = _TAYLOR[jnp.finfo(A.dtype).bits]
    most = int(math.log2(_WORTHLESS / roundoff(A.dtype)))
    needed = jnp.maximum(jnp.ceil(jnp.log2(rough_norm(A, _NORM_STEPS) / radius)), 0)
    squarings = jnp.where(needed <= most, needed, 0).astype(jnp.int32)
    B, loss = first_iterate(scale(A, jnp.ldexp(jnp.ones_like(needed), -squarings)), options)

    # Horner's rule is `X <- I + B X / k` for k from the degree down, and squarings follow it.
    k = np.arange(degree - 1, -most, -1)
    plan = _Plan(k <= 0, 1 / np.maximum(k, 1), k > 0, degree - 1 + squarings)
    X, errors = _multiply_out(B, algebra.shift(1 / degree, B), loss, 0, plan)
    return X, [Failure(~(needed <= most), Cause.INACCURATE), errors]


@operation(searches=True, derivative=at_neighbour)
def _matrix_power(A: Blocks, *, p: int, options: Options) -> tuple[Blocks | Chained, Findings]:
    if p in (0, 1):
        return truncate_as_asked(A if p else identity(A.rows, A.dtype), options)
    B, loss = first_iterate(A, options)
    inverted: ArrayLike = 0
    invertible: Findings = NO_LOSS
    if p < 0:
        swept = sweep(B)
        B, _ = fit(swept.inverse(), B.width)  # its ranks are those of A
        inverted = quotient_error(B, merged(A, B.rows.depth), None, swept.solver(), NO_LOSS).error
        invertible = singular(pivot_sizes(swept.R))

    # Each binary digit after the first squares X, and a one then multiplies it by B.
    digits = f"{abs(p):b}"[1:]
    squares = np.array([x for digit in digits for x in (True, False)[: 1 + int(digit)]], bool)
    plan = _Plan(squares, np.ones(len(squares)), np.zeros(len(squares)), len(squares))
    X, errors = _multiply_out(B, B, loss, inverted, plan)
    too_high = Failure(abs(p) > _WORTHLESS / roundoff(A.dtype), Cause.INACCURATE)
    return X, [invertible, errors, too_high]


class _Plan(NamedTuple):
    """Steps `X <- a X X + b I` where it `squares`, and otherwise `X <- a B X + b I`."""

    squares: Bool[np.ndarray, " steps"]
    a: Float[np.ndarray, " steps"]
    b: Float[np.ndarray, " steps"]
    taken: Array | int  # how many of them


class _State(NamedTuple):
    X: Chained
    lost: Float[Array, ""]  # the relative error from all truncations, which each squaring doubles
    bound: Float[Array, ""]  # on the norm of X, from those of its two factors
    cancelled: Float[Array, ""]  # the most that any earlier norm fell short of its bound

    def measured(self) -> tuple[Array, Array]:
        """The norm of X, and `cancelled` with it. What has vanished altogether is exact."""
        norm = rough_norm(self.X)
        return norm, jnp.where(norm > 0, jnp.maximum(self.bound / nonzero(norm), self.cancelled), 1)


def _multiply_out(
    B: Chained, X: Chained, loss: Loss, inverted: ArrayLike, plan: _Plan
) -> tuple[Chained, Findings]:
    """Follow the plan from X, given B's `loss`, and its relative error from being `inverted`."""
    steps, norm_of_B, real = len(plan.squares), rough_norm(B), loss.size.dtype

    def step(number: Array, state: _State) -> _State:
        squares, a, b = (pick(jnp.asarray(x, real), number) for x in plan[:3])
        norm, cancelled = state.measured()
        left, size = jax.tree.map(partial(jnp.where, squares), (state.X, norm), (B, norm_of_B))
        X, loss = fit(algebra.shift(a, algebra.multiply(left, state.X), b), B.width)
        return _State(X, (1 + squares) * state.lost + loss.size, size * norm, cancelled)

    last = _State(X, loss.size, jnp.zeros((), real), jnp.ones((), real))
    if steps:
        last = iterate(step, last, steps, lambda number, _: number < plan.taken)

    # Cancellation raises all errors beside the norm.
    doubled = jnp.where(plan.squares & (np.arange(steps) < plan.taken), 2, 1).astype(real).prod()
    cancelled = last.measured()[1]
    rounded = roundoff(real) * doubled * cancelled
    return last.X, [
        Failure(~all_finite(last.X), Cause.TOO_LARGE),
        Failure(rounded > _WORTHLESS, Cause.INACCURATE),  # and then no cap would help
        Loss.relative(last.lost * cancelled),
        Amplified(rounded + inverted * doubled),
    ]
