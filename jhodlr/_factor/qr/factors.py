"""The factors of `A = Q R` in use: products with Q, solves, least squares and determinants."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from ..._accuracy.findings import Failure, Findings
from ..._accuracy.loss import Loss
from ..._accuracy.noise import Noise, PivotSizes
from ..._arguments import as_left_operand, as_operand
from ..._call.driver import operation
from ..._causes import Cause
from ..._chain.chain import Chained, pivots, substitute
from ..._chain.compression import compress
from ..._chain.writing import pull_back
from ..._dense.arrays import diagonal, nonzero, pad_rows
from ..._hodlr.matrix import HODLR, layout
from ..._jax.arrays import hstack
from ..._jax.rules import linear_solve
from ..._jax.tracing import compiled
from ..._matrix import arithmetic
from ..._matrix.blocks import Blocks
from ..._matrix.leaves import merged, merged_for
from ..._matrix.truncation import truncate_as_asked, with_feasible_caps
from ..._partition import Padded, identity_leaves, on_columns
from ..._ranks import MaxRank, Options, Widths
from ..base import Factors, Slogdet, column_roundoffs, on_leaves_of, pivot_sizes, unsolvable
from .sweep import Fronts, Swept, solve_square, sweep


class CompactWY(NamedTuple):
    """`Q = (I - Y T Y^H)[:, pivots]`, as compiled code applies it."""

    Y: Blocks
    T: Blocks

    @property
    def tau(self) -> Inexact[Array, "leaves n"]:
        return diagonal(self.T.leaves)

    def pivot_rows(self, x: Padded) -> Padded:
        """The rows of x where R sits: in each leaf, as many as Y has columns."""
        return self.Y.cols.clear(x[:, : self.Y.cols.padded_size])

    def apply(self, x: Padded) -> Padded:
        (Y, T), x = self, pad_rows(x, self.Y.rows.padded_size)
        return x - Y.apply(T.apply(Y.apply_adjoint(x)))

    def apply_adjoint(self, b: Padded) -> Padded:
        Y, T = self
        return self.pivot_rows(b - Y.apply(T.apply_adjoint(Y.apply_adjoint(b))))


class Orthogonal(eqx.Module):
    """`QR.Q`: the m x n operator `(I - Y T Y^H)[:, pivots]`, whose columns are orthonormal.

    `Q @ x` and `x @ Q` apply it without forming it.
    """

    _Y: HODLR
    _T: HODLR
    _adjoint: bool = eqx.field(static=True, default=False)

    __array_ufunc__ = None
    __array__ = HODLR.__array__

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        m, n = self._Y.shape
        return (n, m) if self._adjoint else (m, n)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the factored matrix."""
        return self._Y.dtype

    @property
    def H(self) -> "Orthogonal":
        """The conjugate transpose."""
        return Orthogonal(self._Y, self._T, not self._adjoint)

    @property
    def T(self) -> "Orthogonal":
        """The transpose."""
        return self.H.conj()

    def conj(self) -> "Orthogonal":
        """The complex conjugate."""
        return Orthogonal(self._Y.conj(), self._T.conj(), self._adjoint)

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, HODLR):
            return self.to_hodlr() @ x
        if isinstance(x, Orthogonal):
            raise TypeError("To multiply two Q operators, call `to_hodlr` or `to_dense` on one.")
        rounded = Orthogonal(self._Y._rounded(), self._T._rounded(), self._adjoint)
        return _apply(rounded, as_operand(x, "x", self.shape, 1, self.dtype))

    def __rmatmul__(self, x: ArrayLike) -> Array:
        return (self.T @ as_left_operand(x, self.shape, self.dtype).T).T

    def to_dense(self) -> Inexact[Array, "m n"]:
        """The operator as an array."""
        if self._adjoint:
            return self.H.to_dense().conj().T
        return self @ jnp.eye(self.shape[1], dtype=self.dtype)

    def to_hodlr(
        self, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
    ) -> HODLR:
        """The operator as one HODLR matrix, whose ranks are higher than those of Y and T.

        Args:
            tol: The tolerance. Without it or `max_rank` the result is exact, with large caps.
            max_rank: The cap, or one per depth.
            strict: Whether a cap too small for `tol` is a failure.
        """
        Q = _to_hodlr(self._Y, self._T, tol=tol, max_rank=max_rank, strict=strict)
        return Q.H if self._adjoint else Q

    def __repr__(self) -> str:
        return f"Orthogonal(shape={self.shape})"


@compiled
def _apply(operator: Orthogonal, x: Array) -> Array:
    Q = CompactWY(layout(operator._Y), layout(operator._T))
    if operator._adjoint:
        return on_columns(Q.apply_adjoint, x, Q.Y.rows, Q.Y.cols)
    return on_columns(Q.apply, x, Q.Y.cols, Q.Y.rows)


@operation(lossless_caps=lambda Y, T: np.add(arithmetic.product_caps(Y, T), Y.caps).tolist())
def _to_hodlr(Y: Blocks, T: Blocks, *, options: Options) -> tuple[Blocks, Loss]:
    top = Y.map_rows(CompactWY(Y, T).pivot_rows, Y.cols)
    right = with_feasible_caps(arithmetic.multiply(T, top.H))
    Q = arithmetic.scale(arithmetic.multiply(Y, right), -1.0)
    Q = Q.with_leaves(Q.leaves + identity_leaves(Y.rows, Y.cols, Y.dtype))
    return truncate_as_asked(Q, options)


class QRFactors(Factors):
    """Q and R, as the sweep leaves them or as HODLR factors."""

    Q: Fronts | CompactWY
    R: Chained | Blocks
    widths: Widths  # what A's chains were compressed to
    swept: Swept | None  # the sweep's own factors, if at hand. They spare a gradient a sweep

    @classmethod
    def of(cls, swept: Swept, widths: Widths) -> "QRFactors":
        return cls(swept.Q, swept.R, widths, swept)

    def substitute(self, A: Blocks, b: Padded, adjoint: bool) -> Padded:
        solve = partial(solve_square, self.Q, self.R, adjoint=adjoint)
        return on_leaves_of(self.R, solve, b, A.rows)

    def sign_and_log(self) -> Slogdet:
        return determinant_of_qr(self.Q.tau, self.R)

    def gradient(self, A: Blocks) -> Blocks:
        return pull_back((self.swept.inverse() if self.swept else self.invert_afresh(A)).H, A)

    def invert_afresh(self, A: Blocks) -> Chained:
        return sweep(compress(merged_for(A, self.widths.lower), self.widths, math.inf)[0]).inverse()

    def findings(self, A: Blocks, solving: bool) -> Findings:
        return judge_pivots(A, pivot_sizes(self.R, A.cols), solving)

    def solve(self, A: Blocks, b: Array, adjoint: bool) -> Array:
        """`pinv(A) b`, which solves least squares, or `pinv(A^H) b`, which has least norm."""
        if A.rows == A.cols:
            return super().solve(A, b, adjoint)
        A = merged(A, self.R.cols.depth)
        source, target = (A.cols, A.rows) if adjoint else (A.rows, A.cols)

        def solve(b: Padded) -> Padded:
            zero = jnp.zeros((target.count, target.padded_size, b.shape[-1]), b.dtype)
            r, x = _solve_augmented(A, self.Q, self.R, *((zero, b) if adjoint else (b, zero)))
            return r if adjoint else x

        return on_columns(solve, b, source, target)


def judge_pivots(A: Blocks, sizes: PivotSizes, solving: bool) -> Findings:
    """What the pivots of A's R show of a determinant, or of a solve."""
    if not solving:  # a determinant may well be zero
        return Noise(sizes, A)
    if A.rows == A.cols:
        return unsolvable(A, sizes)
    dependent = jnp.any(sizes <= column_roundoffs(A))
    return [Failure(dependent, Cause.RANK_DEFICIENT), unsolvable(A, sizes)]


def _solve_augmented(A: Blocks, Q: Any, R: Any, f: Padded, g: Padded) -> tuple[Padded, Padded]:
    """The solution (r, x) of the Hermitian system `r + A x = f`, `A^H r = g`.

    With g = 0, x solves least squares. With f = 0, r is the least-norm solution of `A^H r = g`.
    """
    m = A.rows.padded_size  # r and x share one array: JAX mishandles a pair with one tangent

    def multiply(given: tuple, unknowns: Padded) -> Padded:
        A, r, x = given[0], unknowns[:, :m], unknowns[:, m:]
        return hstack([r + A.apply(x), A.apply_adjoint(r)])

    def solve(given: tuple, right: Padded) -> Padded:
        (_, Q, R), f, g = given, right[:, :m], right[:, m:]
        z = Q.apply_adjoint(f) - substitute(R, g, adjoint=True)
        return hstack([f - Q.apply(z), substitute(R, z)])

    def solve_transposed(given: tuple, right: Padded) -> Padded:
        return jnp.conj(solve(given, jnp.conj(right)))

    given = A, *lax.stop_gradient((Q, R))
    solution = linear_solve(given, hstack([f, g]), multiply, solve, solve_transposed)
    return solution[:, :m], solution[:, m:]


def determinant_of_qr(tau: Inexact[Array, "leaves n"], R: Blocks | Chained) -> Slogdet:
    """That of `Q R`, given the scalars of Q's reflectors. It has no derivative."""
    tau, diagonal_of_R = lax.stop_gradient((tau, pivots(R)))
    sign = jnp.prod(jnp.sign(diagonal_of_R))
    if jnp.iscomplexobj(tau):  # a reflector's determinant is -tau / conj(tau)
        sign *= jnp.prod(jnp.where(R.cols.mask, -tau / nonzero(jnp.conj(tau)), 1))
        sign /= nonzero(jnp.abs(sign))
    else:
        sign *= (-1) ** R.cols.size
    return Slogdet(sign + 0.0, jnp.sum(jnp.log(jnp.abs(diagonal_of_R))))  # -0 becomes 0
