"""What `QR`, `Cholesky` and `ParallelQR` share: an interface, and the failures of pivots."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from .._accuracy.findings import Failure, Findings
from .._accuracy.loss import NO_LOSS
from .._accuracy.noise import Noise, PivotSizes
from .._accuracy.scale import power_norm, scale_of, start_vector
from .._arguments import as_operand, as_trans, roundoff
from .._call.driver import operation
from .._call.result import Report, Result, Stored
from .._causes import Cause
from .._chain.chain import Chained, pivots, substitute
from .._hodlr.matrix import HODLR, layout
from .._jax.nans import nan_if
from .._matrix.blocks import Blocks
from .._matrix.norms import column_norms
from .._partition import Axis, Padded, on_columns, require_square_leaves
from .derivatives import Matrix, Slogdet, implicit_solve, with_trace_rule


class Factors(eqx.Module):
    """A factorization of A as operations see it. Derivatives are taken from A, and not from it."""

    @abc.abstractmethod
    def substitute(self, A: Blocks, b: Padded, adjoint: bool) -> Padded:
        """`A^-1 b`, or `A^-H b`."""

    @abc.abstractmethod
    def sign_and_log(self) -> Slogdet:
        """The determinant."""

    @abc.abstractmethod
    def gradient(self, A: Blocks) -> Blocks:
        """That of the determinant's logarithm, which is `pull_back(A^-H, A)`."""

    @abc.abstractmethod
    def invert_afresh(self, A: Blocks) -> Chained:
        """`A^-1` from a new factorization, which unlike this one has a derivative."""

    def findings(self, A: Blocks, solving: bool) -> Findings:
        """What its pivots show of a determinant, or of a solve."""
        return NO_LOSS

    def solve(self, A: Blocks, b: Array, adjoint: bool) -> Array:
        """`substitute` for a vector or a matrix, with derivatives."""

        solve = partial(implicit_solve, A, type(self).substitute, self, A, adjoint=adjoint)
        return on_columns(solve, b, A.rows, A.rows)

    def slogdet(self, A: Blocks) -> Slogdet:
        """`sign_and_log`, with derivatives."""
        return with_trace_rule(self.sign_and_log(), A, self)


class Factorization(Result):
    """A factorization as users hold it. It opens as A's `Blocks` and its `Factors`."""

    if TYPE_CHECKING:  # fields, whose order each subclass chooses. `QR` has public factors instead

        @property
        def _A(self) -> HODLR: ...
        @property
        def _factors(self) -> Stored: ...

    @property
    def _report(self) -> Report:
        return self._factors.report

    def _entries(self) -> Any:
        return nan_if(self._report.failed, self._report.cause)

    def _layout(self) -> Blocks:
        return layout(self._A, "factorization")

    def solve(self, b: ArrayLike, *, trans: str | int = "N") -> Inexact[Array, "n ..."]:
        """`A^-1 b`, for a square A.

        Args:
            b: A vector or a matrix.
            trans: "N" or 0 solves with A, "T" or 1 with its transpose, "C" or 2 with its adjoint.
        """
        A = self._layout()
        require_square_leaves(A.rows, A.cols, "solve")
        b = as_operand(b, "b", A.shape, 0, A.dtype)
        return solve_factored(self, b, name="solve", trans=as_trans(trans))

    def slogdet(self) -> Slogdet:
        """The named pair `(sign, logabsdet)` of a square A. A zero pivot gives `(0, -inf)`."""
        A = self._layout()
        require_square_leaves(A.rows, A.cols, "slogdet")
        return _slogdet(self)


Opened: TypeAlias = tuple[Blocks, Any]


@operation(returns="arrays")
def solve_factored(opened: Opened, b: Array, *, trans: str) -> tuple[Array, Findings]:
    """If A is tall, this solves with its pseudoinverse."""
    A, factors = opened
    return with_trans(partial(factors.solve, A), b, trans), factors.findings(A, solving=True)


@operation(returns="arrays", finite=lambda result: result.sign)
def _slogdet(opened: Opened) -> tuple[Slogdet, Findings]:
    A, factors = opened
    return factors.slogdet(A), factors.findings(A, solving=False)


def with_trans(solve: Callable[[Array, bool], Array], b: Array, trans: str) -> Array:
    """Solve with a matrix, its transpose or its adjoint, given `solve(b, adjoint)`."""
    return jnp.conj(solve(jnp.conj(b), True)) if trans == "T" else solve(b, trans == "C")


def pivot_sizes(R: Matrix, axis: Axis | None = None) -> PivotSizes:
    """Their magnitudes, with infinity for the padding of R's columns or of another `axis`."""
    sizes, axis = jnp.abs(lax.stop_gradient(pivots(R))), axis or R.cols
    return sizes if axis.even else jnp.where(axis.mask, sizes, np.inf)


def singular(R: Matrix) -> Failure:
    """As in LAPACK, only a pivot that is exactly zero is a failure."""
    return Failure(pivot_sizes(R).min() == 0, Cause.SINGULAR)


def unsolvable(A: Blocks, R: Matrix) -> Findings:
    """If A's triangular factor is singular, or a cap has lost too much beside its pivots."""
    return [singular(R), Noise(pivot_sizes(R), A)]


def column_roundoffs(A: Blocks) -> Float[Array, "leaves n"]:
    """The rounding error that QR leaves in each column, which grows like the root of m."""
    return roundoff(A.dtype) * math.sqrt(A.rows.size) * column_norms(lax.stop_gradient(A))


def is_rank_deficient(
    A: Blocks, R: Matrix, inherited: Float[Array, ""], error: ArrayLike = 0
) -> Bool[Array, ""]:
    """Whether changes as small as its errors can make A's columns dependent.

    With D for the error of each column, that is `|D R^-1| >= 1`. Pivots alone need not show it.
    `error` is the relative one of this call, beside what A has `inherited`.
    """
    A, R = lax.stop_gradient((A, R))
    scale = scale_of(A)
    rounded = jnp.minimum(column_roundoffs(A), 2 * roundoff(A.dtype) * scale.norm)
    D = A.cols.clear(rounded + error * scale.norm + inherited * scale.level)[..., None]

    def solve(y: Padded) -> Padded:
        return D * substitute(R, y)

    def solve_adjoint(x: Padded) -> Padded:
        return substitute(R, D * x, adjoint=True)

    amplified = power_norm(solve, solve_adjoint, start_vector(A)[..., None], 1, reads=(D, R))
    return ~(amplified < 1)
