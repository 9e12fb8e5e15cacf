"""The Cholesky factorization as a solver: for likelihoods, and for samples."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._accuracy.noise import fail_if_noise_is_lost, level_if_capped
from .._arguments import as_operand
from .._call.cautions import Dropped, warn_of_lost_pivots
from .._call.driver import Operation, close
from .._call.report import Report, Result
from .._chain import algebra, definite
from .._chain.chain import Chain, Chained, pivots, substitute
from .._chain.compression import find_widths, orthonormalize
from .._chain.spreading import pull_back
from .._hodlr.matrix import HODLR, layout, options_for, with_room
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.hermitian import Hermitian
from .._partition import Padded, on_columns, require_square_leaves
from .._ranks import MaxRank, Options, kept_width, warn_if_chains_are_costly
from .cholesky import chained_cholesky, write_factor
from .implicit import implicit_solve, solve_triangle
from .pivots import pivot_sizes
from .trace import SignAndLog, with_trace_rule


class _Factor(NamedTuple):
    """The arrays of L, none of which is empty."""

    leaves: Inexact[Array, "leaves m m"]
    chain: Chain | None

    def on(self, A: Blocks) -> Chained:
        zero = Chain.empty(self.leaves)
        return Chained(self.leaves, zero, self.chain or zero, A.rows, A.cols)


# A failure leaves these as they are, which saves a pass over L. The report guards all reading.
close.register(_Factor, lambda factor, _: factor)

_Opened = tuple[Blocks, _Factor]


class Cholesky(Result):
    """The decomposition `A = L L^H`, as `cho_factor` returns it.

    L stays a recurrence over the leaves, which is smaller than its HODLR blocks. `solve` and
    `slogdet` take their derivatives from A, to which it keeps a reference as a `QR` does. The other
    methods differentiate L, which is slower and needs locally constant ranks.

    Examples:
        >>> import jhodlr, numpy as np
        >>> factor = jhodlr.cho_factor(jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2))
        >>> z = factor.whiten(np.ones(4))
        >>> np.allclose(z @ z, 10), np.allclose(factor.color(z), 1)
        (True, True)
    """

    _A: HODLR
    _factor: _Factor
    _least_pivot: Float[Array, ""]  # which is NaN after a failure
    _report: Report

    def _entries(self) -> Array:
        return self._least_pivot

    def _open(self) -> _Opened:
        return layout(self._A), self._factor

    def _with_room(self) -> "Cholesky":
        layout(self._A, "factor")
        return Cholesky(with_room(self._A), self._factor, self._least_pivot, self._report)

    def _operand(self, b: ArrayLike, name: str) -> Array:
        return as_operand(b, name, self._A.shape, 0, self._A.dtype)

    def solve(self, b: ArrayLike) -> Inexact[Array, "n ..."]:
        """`A^-1 b` for a vector or a matrix b."""
        return _solve("solve", self._with_room(), self._operand(b, "b"))

    def slogdet(self) -> SignAndLog:
        """`(sign, log det)` of A. The sign is one."""
        return _slogdet("slogdet", self._with_room())

    def whiten(self, b: ArrayLike, *, adjoint: bool = False) -> Inexact[Array, "n ..."]:
        """`L^-1 b`, or `L^-H b` if `adjoint`, for a vector or a matrix b."""
        return _whiten("whiten", self._with_room(), self._operand(b, "b"), adjoint=bool(adjoint))

    def color(self, z: ArrayLike) -> Inexact[Array, "n ..."]:
        """`L z` for a vector or a matrix z. It turns white noise into samples of covariance A."""
        return _color("color", self._with_room(), self._operand(z, "z"))

    def to_hodlr(
        self, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
    ) -> HODLR:
        """L as a HODLR matrix.

        Args:
            tol: The tolerance, relative to the norm of L.
            max_rank: The cap, or one per depth. Without it or `tol` the caps are lossless.
            strict: Whether a cap too small for `tol` is a failure.
        """
        options = options_for(self._A, tol, max_rank, strict, self._least_pivot)
        L, dropped = _to_hodlr("to_hodlr", self._with_room(), options=options)
        warn_of_lost_pivots("to_hodlr", layout(L).leaves, layout(L).rows, dropped)
        return L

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
    require_square_leaves(layout(A).rows, layout(A).cols, "cho_factor")
    options = options_for(A, tol, max_rank, strict, stores=False)
    warn_if_chains_are_costly("cho_factor", layout(A), options)
    roomy, width = with_room(A, options), kept_width(A.max_rank, options)
    if options.adaptive:
        width = find_widths(layout(roomy).restrict("lower"), options.tol)[0].lower
    least, factor, dropped, report = _cho_factor("cho_factor", roomy, options=options, width=width)
    warn_of_lost_pivots("cho_factor", factor.leaves, layout(A).rows, dropped)
    return Cholesky(A, factor, least, report)


@functools.partial(Operation, finite=operator.itemgetter(0))
def _cho_factor(
    report: Report, A: Blocks, *, options: Options, width: int | None
) -> tuple[tuple[Array, _Factor, Dropped, Report], Report]:
    L, dropped, report = chained_cholesky(report, A, width, options)
    report = fail_if_noise_is_lost(report, pivot_sizes(L).min() ** 2, level_if_capped(report, A))
    factor = _Factor(L.leaves, L.lower.read() if L.lower.width else None)
    return (pivots(L).real.min(), factor, dropped, report), report


@Operation
def _solve(report: Report, opened: _Opened, b: Array) -> tuple[Array, Report]:
    def substitute_twice(L: Chained, b: Padded, _adjoint: bool) -> Padded:
        return substitute(L, substitute(L, b, lower=True), adjoint=True, lower=True)

    A, factor = opened
    solve = functools.partial(implicit_solve, Hermitian.of(A), factor.on(A), substitute_twice)
    return on_columns(lambda b: solve(b, False), b, A.rows, A.rows), report


@Operation
def _slogdet(report: Report, opened: _Opened) -> tuple[SignAndLog, Report]:
    """With `A = H + H^H`, half the logarithm moves by `Re tr(A^-1 dH)`."""
    A, factor = opened
    value = vary_like((jnp.ones((), A.dtype), jnp.log(pivots(factor.on(A)).real).sum()), opened)
    _, half = with_trace_rule(value, Hermitian.of(A).half, _Inverter(factor))
    return (value[0], 2 * half), report


class _Inverter(eqx.Module):
    """Inverts `A + A^H` for a lower triangular A."""

    factor: _Factor

    def __call__(self, A: Blocks, afresh: bool) -> Chained:
        L = self.factor.on(A)
        if afresh:
            whole = self.matrix(A)
            chain, _ = orthonormalize(whole.lower, A.cols, A.rows, A.dtype, L.lower.width)
            L = definite.cholesky(Chained(whole.leaves, L.upper, chain, A.rows, A.cols))
        return definite.inverse(L)

    def matrix(self, A: Blocks) -> Chained:
        chain = Chained.of(A).lower
        return Chained(A.leaves + A.H.leaves, chain, chain, A.rows, A.cols)

    def pull_back(self, Z: Chained, A: Blocks) -> Blocks:
        """Both triangles count, since the rounding errors in Z are not Hermitian."""
        return pull_back(algebra.combine(0.5, Z, 0.5, Z.H), A)


@Operation
def _whiten(report: Report, opened: _Opened, b: Array, *, adjoint: bool) -> tuple[Array, Report]:
    A, factor = opened
    solve = functools.partial(solve_triangle, factor.on(A), adjoint=adjoint, lower=True)
    return on_columns(solve, b, A.rows, A.rows), report


@Operation
def _color(report: Report, opened: _Opened, z: Array) -> tuple[Array, Report]:
    A, factor = opened
    return on_columns(factor.on(A).apply, z, A.rows, A.rows), report


@functools.partial(Operation, finite=operator.itemgetter(0))
def _to_hodlr(
    report: Report, opened: _Opened, *, options: Options
) -> tuple[tuple[Blocks, Dropped], Report]:
    A, factor = opened
    return write_factor(report, factor.on(A), Dropped(*jnp.zeros(2, report.error.dtype)), options)
