"""The Cholesky decomposition: as a HODLR matrix, or as a solver for likelihoods and samples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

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
from .._jax.loops import either
from .._jax.memory import after
from .._jax.moving import Moving, with_rule
from .._jax.nans import all_finite, nan_if
from .._jax.rules import under_derivative
from .._jax.tracing import Tree, has_tracer
from .._matrix.blocks import Blocks
from .._matrix.hermitian import hermitian, mirrored, unsymmetric
from .._matrix.leaves import depth_for, merged
from .._matrix.spare import awaits
from .._partition import Padded, on_columns
from .._ranks import MaxRank, Options, Widths, cho_factor_width, cholesky_width
from .base import Factorization, Factors, Opened, Slogdet, on_leaves_of, pivot_sizes, solve_triangle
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


@operation(on_chains=True, caution=_warn_of_lost_pivots, packed=True, derivative=at_neighbour)
def cholesky_blocks(
    A: Blocks, *, options: Options, inherited: Array, width: int | None
) -> tuple[Blocks, Findings]:
    failure = unsymmetric(A, inherited, options.tol)
    depth = depth_for(A, width=width, exact=options.caps is None)
    L, loss = _factor(A, depth, width, negligible_loss(options), failure.condition)
    blocks, written = _write_factor(L, options)
    return blocks, [failure, loss, Failure(~all_finite(pivots(L)), Cause.NOT_POSITIVE), written]


def _factor(
    A: Blocks, depth: int, width: int | None, negligible: float = np.inf, reader: Any = ()
) -> tuple[Chained, Loss]:
    """L as a chain no wider than `width`. It may overwrite A once another `reader` is done."""
    lower, loss = compress(merged(_lower(A), depth), Widths(lower=width), negligible)
    return chain_cholesky(after((reader, loss), lower)), loss


def _lower(A: Blocks) -> Blocks:
    return A.restrict("lower")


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
    return Cholesky(A, call.finish(try_narrow(call, _lower), width=width))


@operation(returns="factors", on_chains=True, caution=_warn_of_lost_pivots)
def _cho_factor(
    A: Blocks, narrow: Narrow | None, *, options: Options, inherited: Array, width: int | None
) -> tuple[Stored, Findings]:
    A = lax.stop_gradient(A)
    failure, depth = unsymmetric(A, inherited, options.tol), depth_for(A, width=width)
    if narrow is None:
        L, loss = _factor(A, depth, width, negligible_loss(options), failure.condition)
        factors = _CholeskyFactors(L)
    else:
        factors, loss = _CholeskyFactors.narrow_or_lossless(A, narrow, depth), NO_LOSS
    finite, least = factors.use(lambda L: (all_finite(pivots(L)), pivot_sizes(L).min()))
    indefinite = Failure(~finite, Cause.NOT_POSITIVE)
    return Stored.of(factors), [failure, loss, indefinite, Noise(least**2, A)]


class _CholeskyFactors(Factors):
    """L. Without a cap there may be room for a `narrow` one too, and then one of the two is zero.

    So its shapes follow from A's, as `jit` and loops need them to.
    """

    L: Chained
    narrow: Chained | None = None
    is_narrow: Float[Array, ""] | None = None  # a float, since `jax.grad` accepts no other leaves

    @classmethod
    def narrow_or_lossless(cls, A: Blocks, narrow: Narrow, depth: int) -> "_CholeskyFactors":
        def lossless() -> Chained:
            return _factor(A, depth, None)[0]

        def zeros(factor: Callable[[], Chained]) -> Chained:
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(factor))

        small, flag = (
            partial(chain_cholesky, narrow.A),
            partial(jnp.full, (), dtype=A.leaves.real.dtype),
        )
        return either(
            narrow.fits,
            lambda: cls(zeros(lossless), small(), flag(1)),
            lambda: cls(lossless(), zeros(small), flag(0)),
            A,
        )

    def use(self, work: Callable[[Chained], Tree], reads: Any = ()) -> Tree:
        """`work` on the factor that is not zero."""
        if self.narrow is None or self.is_narrow is None:
            return work(self.L)
        branches = partial(work, self.narrow), partial(work, self.L)
        return either(self.is_narrow != 0, *branches, (self, reads))

    def afresh(self, A: Blocks) -> Chained:
        """A factor like L, which unlike the stored one has a derivative."""
        return _factor(A, self.L.rows.depth, self.L.lower.width)[0]

    def holding_tangents(self, A: Blocks) -> Chained:
        """The lossless factor in place of a narrow one, which may have no room for a tangent."""
        return self.L if self.narrow is None else self.afresh(lax.stop_gradient(A))

    def substitute(self, A: Blocks, b: Padded, adjoint: bool) -> Padded:
        def solve(L: Chained, b: Padded) -> Padded:
            return substitute(L, substitute(L, b, lower=True), adjoint=True, lower=True)

        return self.use(lambda L: on_leaves_of(L, partial(solve, L), b, A.rows), b)

    def sign_and_log(self) -> Slogdet:
        log = self.use(lambda L: jnp.log(pivots(L).real).sum())
        return Slogdet(jnp.ones((), self.L.dtype), 2 * log)

    def gradient(self, A: Blocks) -> Blocks:
        """It is Hermitian, so one triangle will do."""
        return mirrored(self.use(lambda L: pull_back(definite_inverse(L).H, _lower(A)), A))

    def invert_afresh(self, A: Blocks) -> Chained:
        return definite_inverse(self.afresh(A))


@operation(returns="arrays")
def _whiten(opened: Opened, b: Array, *, adjoint: bool) -> tuple[Array, Loss]:
    return _times(*opened, -1, adjoint, b), NO_LOSS


@operation(returns="arrays")
def _color(opened: Opened, z: Array) -> tuple[Array, Loss]:
    return _times(*opened, 1, False, z), NO_LOSS


def _times(A: Blocks, factors: _CholeskyFactors, power: int, adjoint: bool, x: Array) -> Array:
    """`L x`, `L^-1 x` or `L^-H x`, differentiated through A.

    L moves by `L F`, where F is the lower triangle of `L^-1 dA L^-H` with half of its diagonal.
    That is exact at any rank.
    """

    def apply(L: Chained, x: Array) -> Array:
        solve = partial(solve_triangle, L, adjoint=adjoint, lower=True)
        return on_columns(L.apply if power == 1 else solve, x, L.rows, L.rows)

    def rule(given: Moving, tangents: list[Array]) -> tuple[Array, Array]:
        _, A, factors, x = given.tree
        y, (_, dA, _, dx) = (
            _times(A, factors, power, adjoint, x),
            given.at(tangents, jnp.zeros_like),
        )
        L = _moving_factor(factors.holding_tangents(A), A)
        if not jax.tree.leaves(given.at(tangents, lambda _: None)[1]):
            return y, apply(L, dx)
        W = triangular_inverse(L)

        def turned(A: Blocks) -> Array:
            F = multiply(W, multiply(Chained.of(merged(A, L.rows.depth)), W.H)).lower_part()
            F = F.with_leaves(lower_half(F.leaves))
            times = F.apply_adjoint if adjoint else F.apply
            return on_columns(times, x if power == 1 or adjoint else y, L.rows, L.rows)

        turn = jax.jvp(turned, (A,), (dA,))[1]
        if power == -1 and not adjoint:
            return y, apply(L, dx) - turn
        return y, apply(L, dx + power * turn)

    factors = lax.stop_gradient(factors)
    y = factors.use(lambda L: apply(L, x), x)
    ruled = jax.jit(partial(with_rule, lambda given: given[0], rule))((y, A, factors, x))
    return under_derivative(ruled, otherwise=y)


def _moving_factor(L: Chained, A: Blocks) -> Chained:
    """L. Only a second derivative differentiates it, which a term that A awaits would spoil."""

    def rule(given: Moving, tangents: list[Array]) -> tuple[Chained, Chained]:
        def factor(arrays: list[Array]) -> Chained:
            L, A = given.at(arrays)
            return _CholeskyFactors(L).afresh(A)

        return jax.jvp(factor, (given.arrays,), (nan_if(awaits(given.tree[1]), tangents),))

    return with_rule(lambda x: x[0], rule, (L, A))


@operation(caution=_warn_of_lost_pivots, packed=True)
def _to_hodlr(opened: Opened, *, options: Options) -> tuple[Blocks, Findings]:
    A, factors = opened
    return _write_factor(factors.holding_tangents(A), options)


@operation(packed=True, derivative=at_neighbour)
def _factor_again(
    A: Blocks, *, options: Options, depth: int, width: int
) -> tuple[Blocks, Findings]:
    L, loss = _factor(A, depth, width, negligible_loss(options))
    blocks, written = _write_factor(L, options)
    return blocks, [written, loss.blamed_if(False)]
