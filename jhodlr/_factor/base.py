"""What `QR`, `Cholesky` and `ParallelQR` share: an interface, its derivatives, and its failures.

Derivatives are taken from A itself. That of a solve is one more solve, and that of a determinant is
`tr(A^-1 dA)`. Differentiating the factors instead would miss any tangent that changes a rank.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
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
from .._chain import algebra
from .._chain.chain import Chained, pivots, substitute
from .._chain.triangular import with_reachable_states
from .._chain.writing import pull_back
from .._hodlr.matrix import HODLR, layout
from .._jax.nans import nan_if
from .._jax.rules import custom_jvp, linear_solve, tangent_rule, unless_differentiated
from .._jax.tracing import compiled, vary_like
from .._matrix.blocks import Blocks
from .._matrix.leaves import merged, regrouped
from .._matrix.norms import column_norms
from .._partition import Axis, Padded, on_columns, require_square_leaves

Matrix: TypeAlias = Blocks | Chained
AnyMatrix = TypeVar("AnyMatrix", bound=Matrix)


class Slogdet(NamedTuple):
    """A determinant, as `sign * exp(logabsdet)`."""

    sign: Inexact[Array, ""]
    logabsdet: Float[Array, ""]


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
        value, factors = lax.stop_gradient((vary_like(self.sign_and_log(), A), self))
        return _determinant(value, A, factors)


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


def on_leaves_of(T: Matrix, solve: Callable[[Padded], Padded], b: Padded, axis: Axis) -> Padded:
    """`solve(b)` with a square T, whose leaves may be merged from those of b's `axis`."""
    return regrouped(solve(regrouped(b, axis, T.rows)), T.rows, axis)


def pivot_sizes(R: Matrix, axis: Axis | None = None) -> PivotSizes:
    """Their magnitudes, with infinity for the padding. R's leaves may be merged from an `axis`."""
    axis = axis or R.cols
    sizes = regrouped(jnp.abs(lax.stop_gradient(pivots(R))), R.cols, axis)
    return sizes if axis.even else jnp.where(axis.mask, sizes, np.inf)


def singular(sizes: PivotSizes) -> Failure:
    """As in LAPACK, only a pivot that is exactly zero is a failure."""
    return Failure(sizes.min() == 0, Cause.SINGULAR)


def unsolvable(A: Blocks, sizes: PivotSizes) -> Findings:
    """If A's triangular factor is singular, or a cap has lost too much beside its pivots."""
    return [singular(sizes), Noise(sizes, A)]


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
    D = regrouped(D, A.cols, R.cols)

    def solve(y: Padded) -> Padded:
        return D * substitute(R, y)

    def solve_adjoint(x: Padded) -> Padded:
        return substitute(R, D * x, adjoint=True)

    amplified = power_norm(solve, solve_adjoint, start_vector(R)[..., None], 1, reads=(D, R))
    return ~(amplified < 1)


def implicit_solve(A: Matrix, solve: Callable[..., Padded], *given: Any, adjoint: bool) -> Padded:
    """`solve(*given, adjoint)`, which inverts A or its adjoint, differentiated through A.

    The last of what is `given` is the right side, and the rest has no derivative.
    """
    return linear_solve(
        (A.H if adjoint else A, lax.stop_gradient(given[:-1])),
        given[-1],
        lambda fixed, x: fixed[0].apply(x),
        lambda fixed, y: solve(*fixed[1], y, adjoint),
        lambda fixed, y: jnp.conj(solve(*fixed[1], jnp.conj(y), not adjoint)),
    )


@tangent_rule
def _determinant(value: Slogdet, A: Blocks, factors: Factors, tangents: tuple) -> Slogdet:
    G, dA, sign = _gradient(A, factors), tangents[1], value.sign
    terms = (G.leaves, dA.leaves), (dA.Uh, G.Uh), (G.Vh, dA.Vh)
    trace = sum(jnp.sum(jnp.conj(a) * b) for a, b in terms)
    turn = sign * (trace - jnp.real(trace)) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return Slogdet(turn, jnp.real(trace))


@custom_jvp
@compiled
def _gradient(A: Blocks, factors: Factors) -> Blocks:
    return _on_both_sides(factors.gradient(A))


@_gradient.defjvp
def _gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Blocks, Blocks]:
    return _moving_gradient(_gradient(*primals), primals[0], tangents[0], primals[1])


@compiled
def _moving_gradient(G: Blocks, A: Blocks, dA: Blocks, factors: Factors) -> tuple[Blocks, Blocks]:
    """`G = pull_back(X^H, A)` and its tangent. `X = A^-1` moves by `-X (dA X)`.

    `dA X` is often far smaller than its terms, so it is brought to its true size before X meets it.
    Terms of G and of its tangent cancel too, so G's value is taken again from the same X.
    """
    X = factors.invert_afresh(A)
    depth = X.rows.depth

    def linear_terms(B: Blocks) -> tuple[Blocks, ...]:
        relative = with_reachable_states(algebra.multiply(Chained.of(merged(B, depth)), X))
        terms = pull_back(X.H, B), pull_back(algebra.multiply(X, relative).H, A)
        return tuple(map(_on_both_sides, terms))

    (again, _), moved = jax.jvp(linear_terms, (A,), (dA,))
    return unless_differentiated(again, G), jax.tree.map(jnp.subtract, *moved)


def _on_both_sides(G: Blocks) -> Blocks:
    G = G.restrict("full")
    return G.with_factors(G.Uh, G.Vh)


def solve_triangle(T: Matrix, b: Padded, adjoint: bool, lower: bool, unit: bool = False) -> Padded:
    """`substitute`, for a T that has blocks on that side of its leaves only."""
    solve = partial(substitute, lower=lower, unit=unit)
    return implicit_solve(with_triangular_leaves(T, lower, unit), solve, T, b, adjoint=adjoint)


def with_triangular_leaves(T: AnyMatrix, lower: bool, unit: bool) -> AnyMatrix:
    """T with one triangle of each leaf, and with ones on the diagonal if `unit`."""
    leaves = jnp.tril(T.leaves) if lower else jnp.triu(T.leaves)
    leaves = jnp.where(np.eye(leaves.shape[1]), 1, leaves) if unit else leaves
    return cast(AnyMatrix, T.with_leaves(leaves))
