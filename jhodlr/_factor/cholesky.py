"""The Cholesky decomposition: as a HODLR matrix, or as a solver for likelihoods and samples."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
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
from .._call.neighbour import at_neighbour
from .._call.result import Stored
from .._causes import Cause
from .._chain.algebra import multiply
from .._chain.chain import Chained, pivots, substitute
from .._chain.compression import compress, find_widths, negligible_loss
from .._chain.triangular import chain_cholesky, definite_inverse, triangular_inverse
from .._chain.writing import pull_back, to_blocks
from .._dense.arrays import diagonal, lower_half
from .._hodlr.matrix import HODLR, layout, square_layout
from .._jax.devices import on_host
from .._jax.memory import after
from .._jax.moving import Moving, with_rule
from .._jax.nans import all_finite, nan_if
from .._jax.rules import under_derivative
from .._jax.tracing import has_tracer
from .._matrix.blocks import Blocks
from .._matrix.hermitian import hermitian, mirrored, unsymmetric
from .._matrix.spare import awaits
from .._partition import Padded, on_columns
from .._ranks import MaxRank, Options, Widths, cho_factor_width, cholesky_width
from .base import Factorization, Factors, Opened, Slogdet, pivot_sizes, solve_triangle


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


def _warn_of_lost_pivots(call: Call, L: HODLR | Stored, losses: list[Loss]) -> None:
    if bound := harmed_below(losses):
        D, present = jax.tree.leaves(L)[0], call.axes[0].mask
        found = on_host(diagonal(D)) if len(D.devices()) > 1 else np.asarray(D).diagonal(0, 1, 2)
        if (least := float(np.abs(found[present]).min()) ** 2) < bound:
            warn_of_harm(call.name, losses, "a squared pivot of", least)


@operation(on_chains=True, caution=_warn_of_lost_pivots, packed=True, derivative=at_neighbour)
def cholesky_blocks(
    A: Blocks, *, options: Options, inherited: Array, width: int | None
) -> tuple[Blocks, Findings]:
    L, findings = _factor(A, width, inherited, options)
    blocks, written = _write_factor(L, options)
    return blocks, [findings, written]


def _factor(
    A: Blocks, width: int | None, inherited: Array, options: Options
) -> tuple[Chained, Findings]:
    """L as a chain no wider than `width`."""
    failure = unsymmetric(A, inherited, options.tol)
    lower, loss = compress(A.restrict("lower"), Widths(lower=width), negligible_loss(options))
    L = chain_cholesky(after((failure.condition, loss), lower))
    return L, [failure, loss, Failure(~all_finite(pivots(L)), Cause.NOT_POSITIVE)]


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
        return hermitian(self._layout()), _CholeskyFactors(self._factors.read())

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
        L, width = _to_hodlr(self, **options), self._factors.read().lower.width
        if not has_tracer(self._A):
            return L
        again = _factor_again(self._A, width=width, name="to_hodlr", **options)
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
        max_rank: The cap. For points along a line, pass the one that A was built with. Without it
            or `tol` nothing is truncated.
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
    return Cholesky(A, call.finish(width=width))


@operation(returns="factors", on_chains=True, caution=_warn_of_lost_pivots)
def _cho_factor(
    A: Blocks, *, options: Options, inherited: Array, width: int | None
) -> tuple[Stored, Findings]:
    L, findings = _factor(lax.stop_gradient(A), width, inherited, options)
    return Stored.of(L), [findings, Noise(pivot_sizes(L).min() ** 2, A)]


class _CholeskyFactors(Factors):
    L: Chained

    def substitute(self, A: Blocks, b: Padded, adjoint: bool) -> Padded:
        return substitute(self.L, substitute(self.L, b, lower=True), adjoint=True, lower=True)

    def sign_and_log(self) -> Slogdet:
        return Slogdet(jnp.ones((), self.L.dtype), 2 * jnp.log(pivots(self.L).real).sum())

    def gradient(self, A: Blocks) -> Blocks:
        """It is Hermitian, so one triangle will do."""
        return mirrored(pull_back(definite_inverse(self.L).H, A.restrict("lower")))

    def invert_afresh(self, A: Blocks) -> Chained:
        return definite_inverse(_afresh(A, self.L.lower.width)[0])


def _afresh(A: Blocks, width: int, negligible: float = np.inf) -> tuple[Chained, Loss]:
    """L again, which unlike the stored one has a derivative."""
    lower, loss = compress(A.restrict("lower"), Widths(lower=width), negligible)
    return chain_cholesky(lower), loss.blamed_if(False)


@operation(returns="arrays")
def _whiten(opened: Opened, b: Array, *, adjoint: bool) -> tuple[Array, Loss]:
    A, L = opened[0], opened[1].L
    return on_columns(partial(_times, A, L, -1, adjoint), b, L.rows, L.rows), NO_LOSS


@operation(returns="arrays")
def _color(opened: Opened, z: Array) -> tuple[Array, Loss]:
    A, L = opened[0], opened[1].L
    return on_columns(partial(_times, A, L, 1, False), z, L.rows, L.rows), NO_LOSS


def _times(A: Blocks, L: Chained, power: int, adjoint: bool, x: Padded) -> Padded:
    """`L x`, `L^-1 x` or `L^-H x`, differentiated through A.

    L moves by `L F`, where F is the lower triangle of `L^-1 dA L^-H` with half of its diagonal.
    That is exact at any rank.
    """

    def apply(L: Chained, x: Padded) -> Padded:
        return L.apply(x) if power == 1 else solve_triangle(L, x, adjoint, lower=True)

    def rule(given: Moving, tangents: list[Array]) -> tuple[Padded, Padded]:
        _, A, L, x = given.tree
        y, moving = _times(A, L, power, adjoint, x), _moving_factor(L, A)
        _, dA, _, dx = given.at(tangents, jnp.zeros_like)
        if not jax.tree.leaves(given.at(tangents, lambda _: None)[1]):
            return y, apply(moving, dx)
        W = triangular_inverse(moving)

        def turned(A: Blocks) -> Padded:
            F = multiply(W, multiply(Chained.of(A), W.H)).lower_part()
            F = F.with_leaves(lower_half(F.leaves))
            return F.apply_adjoint(x) if adjoint else F.apply(x if power == 1 else y)

        turn = jax.jvp(turned, (A,), (dA,))[1]
        if power == -1 and not adjoint:
            return y, apply(moving, dx) - turn
        return y, apply(moving, dx + power * turn)

    L = lax.stop_gradient(L)
    y = apply(L, x)
    ruled = jax.jit(partial(with_rule, lambda given: given[0], rule))((y, A, L, x))
    return under_derivative(ruled, otherwise=y)


def _moving_factor(L: Chained, A: Blocks) -> Chained:
    """L. Only a second derivative differentiates it, which a term that A awaits would spoil."""

    def rule(given: Moving, tangents: list[Array]) -> tuple[Chained, Chained]:
        def factor(arrays: list[Array]) -> Chained:
            L, A = given.at(arrays)
            return _afresh(A, L.lower.width)[0]

        return jax.jvp(factor, (given.arrays,), (nan_if(awaits(given.tree[1]), tangents),))

    return with_rule(lambda x: x[0], rule, (L, A))


@operation(caution=_warn_of_lost_pivots, packed=True)
def _to_hodlr(opened: Opened, *, options: Options) -> tuple[Blocks, Findings]:
    return _write_factor(opened[1].L, options)


@operation(packed=True, derivative=at_neighbour)
def _factor_again(A: Blocks, *, options: Options, width: int) -> tuple[Blocks, Findings]:
    L, loss = _afresh(A, width, negligible_loss(options))
    blocks, written = _write_factor(L, options)
    return blocks, [written, loss]
