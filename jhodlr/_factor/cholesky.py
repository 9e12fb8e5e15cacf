"""The Cholesky decomposition: as a HODLR matrix, or as a solver for likelihoods and samples."""

from typing import Any

import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._accuracy.findings import Failure, Findings
from .._accuracy.loss import NO_LOSS, Loss
from .._accuracy.noise import Noise
from .._accuracy.scale import pivot_weights, scale_of
from .._arguments import as_operand
from .._call.cautions import harmed_below, warn_of_harm
from .._call.driver import Call, operation
from .._call.neighbour import of_factors
from .._call.result import Stored
from .._causes import Cause
from .._chain.chain import Chained
from .._chain.compression import find_widths, negligible_loss
from .._chain.writing import to_blocks
from .._dense.arrays import diagonal
from .._hodlr.matrix import HODLR, layout, square_layout
from .._jax.devices import on_host
from .._jax.rules import under_derivative
from .._jax.tracing import has_tracer
from .._matrix.blocks import Blocks
from .._matrix.hermitian import hermitian, unsymmetric
from .._matrix.leaves import depth_for
from .._ranks import MaxRank, Options, cho_factor_width, cholesky_width
from .base import Factorization, Opened, pivot_sizes
from .definite import CholeskyFactors, factor_chain, indefinite, lower_triangle, times_factor
from .narrow import Narrow, try_narrow


def cholesky(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The lower triangular L with `A = L L^H`.

    Args:
        A: A Hermitian positive definite matrix with square leaves, or its lower triangle. Any other
            upper triangle is a failure: pass `tril(A)` to ignore it.
        tol: The relative tolerance.
        max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.cholesky(A).diagonal() ** 2, [2, 3 / 2, 4 / 3, 5 / 4])
        True
    """
    square_layout(A, "cholesky")
    call = cholesky_blocks.start(A, name="cholesky", tol=tol, max_rank=max_rank, strict=strict)
    return call.finish(width=cholesky_width(A.max_rank, call.options))


def _warn_of_lost_pivots(call: Call, result: HODLR | Stored, losses: list[Loss]) -> None:
    if bound := harmed_below(losses):
        L = result.read().L if isinstance(result, Stored) else layout(result)
        D = L.leaves
        found = on_host(diagonal(D)) if len(D.devices()) > 1 else np.asarray(D).diagonal(0, 1, 2)
        if (least := float(np.abs(found[L.cols.mask]).min()) ** 2) < bound:
            warn_of_harm(call.name, losses, "a squared pivot of", least)


@operation(on_chains=True, caution=_warn_of_lost_pivots, packed=True, derivative=of_factors)
def cholesky_blocks(
    A: Blocks, *, options: Options, inherited: Array, width: int | None
) -> tuple[Blocks, Findings]:
    failure = unsymmetric(A, inherited, options.tol)
    depth = depth_for(A, width=width, exact=options.caps is None)
    L, loss = factor_chain(A, depth, width, negligible_loss(options), failure.condition)
    blocks, written = _write_factor(L, options)
    return blocks, [failure, loss, indefinite(L), written]


def _write_factor(L: Chained, options: Options) -> tuple[Blocks, Findings]:
    """L's blocks. What they lose is multiplied by L again in `L L^H`."""
    scale = scale_of(L)
    blocks, loss = to_blocks(L, options, scale, pivot_weights(L, scale))
    if not loss.nothing:
        loss = Loss(loss.size * scale.level, loss.at_cap, scale.times(scale.level))
    return blocks, [loss, Noise(pivot_sizes(L).min() ** 2, scale.level**2)]


class Cholesky(Factorization):
    """The decomposition `A = L L^H`, as `cho_factor` returns it.

    L stays a recurrence over the leaves, which is smaller than its HODLR blocks. All methods
    take their derivatives from A, to which it keeps a reference as a `QR` does.

    Examples:
        >>> import jhodlr, numpy as np
        >>> factor = jhodlr.cho_factor(jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2))
        >>> z = factor.whiten(np.ones(4))
        >>> np.allclose(z @ z, 10), np.allclose(factor.color(z), 1)
        (True, True)
    """

    _A: HODLR
    _factors: Stored

    def _open(self) -> Opened:
        return hermitian(self._layout()), self._factors.read()

    def _rounded(self) -> "Cholesky":
        self._layout()
        return Cholesky(self._A._rounded(), self._factors)

    def whiten(self, b: ArrayLike, *, adjoint: bool = False) -> Inexact[Array, "n ..."]:
        """`L^-1 b`, or `L^-H b` if `adjoint`, for a vector or a matrix b."""
        b = as_operand(b, "b", self._A.shape, 0, self._A.dtype)
        return _whiten(self, b, adjoint=bool(adjoint))

    def color(self, z: ArrayLike) -> Inexact[Array, "n ..."]:
        """`L z` for a vector or a matrix z. It turns white noise into samples of covariance A."""
        return _color(self, as_operand(z, "z", self._A.shape, 0, self._A.dtype))

    def to_hodlr(
        self, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
    ) -> HODLR:
        """L as a HODLR matrix.

        Args:
            tol: The tolerance, relative to the norm of L.
            max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
            strict: Whether a cap too small for `tol` is a failure.
        """
        options: dict[str, Any] = {"tol": tol, "max_rank": max_rank, "strict": strict}
        L, stored = _to_hodlr(self, **options), self._factors.read().L
        if not has_tracer(self._A):
            return L
        shape = {"depth": stored.rows.depth, "width": stored.lower.width}
        again = _factor_again(self._A, name="to_hodlr", **shape, **options)
        return under_derivative(again._with_caps(L.max_rank), otherwise=L)

    def __repr__(self) -> str:
        return f"Cholesky(A={self._A})"


def cho_factor(
    A: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> Cholesky:
    """Factor a Hermitian positive definite matrix, to solve with it and take its determinant.

    It is the fastest way to a Gaussian likelihood. As in LAPACK, it factors A's lower triangle, and
    derivatives read that alone.

    Args:
        A: A Hermitian matrix with square leaves, or its lower triangle. Any other upper triangle is
            a failure: pass `tril(A)` to ignore it.
        tol: The tolerance, relative to the norm of A. Given alone, outside JAX transformations, it
            shrinks the factor to what it needs.
        max_rank: The cap. Without it or `tol`, nothing but roundoff is lost.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.cho_factor(A).solve(np.ones(4)), [2, 3, 3, 2])
        True
    """
    square_layout(A, "cho_factor")
    call = _cho_factor.start(A, tol=tol, max_rank=max_rank, strict=strict)
    width = cho_factor_width(A.max_rank, call.options)
    if call.options.adaptive:
        width = find_widths(layout(call.operands[0]).restrict("lower"), call.options.tol)[0].lower
    return Cholesky(A, call.finish(try_narrow(call, lower_triangle), width=width))


@operation(returns="factors", on_chains=True, caution=_warn_of_lost_pivots)
def _cho_factor(
    A: Blocks, narrow: Narrow | None, *, options: Options, inherited: Array, width: int | None
) -> tuple[Stored, Findings]:
    A = lax.stop_gradient(A)
    failure, depth = unsymmetric(A, inherited, options.tol), depth_for(A, width=width)
    if narrow is None:
        L, loss = factor_chain(A, depth, width, negligible_loss(options), failure.condition)
        factors = CholeskyFactors(L)
    else:
        factors, loss = CholeskyFactors.narrow_or_lossless(A, narrow, depth), NO_LOSS
    failed, least = factors.use(lambda L: (indefinite(L).condition, pivot_sizes(L).min()))
    not_positive = Failure(failed, Cause.NOT_POSITIVE)
    return Stored.of(factors), [failure, loss, not_positive, Noise(least**2, A)]


@operation(returns="arrays")
def _whiten(opened: Opened, b: Array, *, adjoint: bool) -> tuple[Array, Loss]:
    return times_factor(*opened, -1, adjoint, b), NO_LOSS


@operation(returns="arrays")
def _color(opened: Opened, z: Array) -> tuple[Array, Loss]:
    return times_factor(*opened, 1, False, z), NO_LOSS


@operation(caution=_warn_of_lost_pivots, packed=True)
def _to_hodlr(opened: Opened, *, options: Options) -> tuple[Blocks, Findings]:
    A, factors = opened
    return _write_factor(factors.holding_tangents(A), options)


@operation(packed=True, derivative=of_factors)
def _factor_again(
    A: Blocks, *, options: Options, depth: int, width: int
) -> tuple[Blocks, Findings]:
    L, loss = factor_chain(A, depth, width, negligible_loss(options))
    blocks, written = _write_factor(L, options)
    return blocks, [written, loss.blamed_if(False)]
