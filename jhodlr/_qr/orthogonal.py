"""The orthogonal factor, as an operator."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._arguments import MaxRank, Options, as_left_operand, as_operand
from .._failure import Report
from .._matrix import arithmetic
from .._matrix.blocks import identity_leaves, on_columns
from .._matrix.hodlr import HODLR, blocks_of, finish, options_for, settle, stored
from .._matrix.truncation import fit, warn_if_larger_than_dense
from .._tracing import kernel
from .factored import apply_Q, apply_Q_adjoint, pivot_rows


class Orthogonal(eqx.Module):
    """`QR.Q`: the m x n operator `(I - Y T Y^H)[:, pivots]`, whose columns are orthonormal.

    `Q @ x` and `x @ Q` apply it without forming it.
    """

    _Y: HODLR
    _T: HODLR
    _adjoint: bool = eqx.field(static=True, default=False)

    __array_ufunc__ = None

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
        return _apply(self, as_operand(x, "x", self.shape, 1, self.dtype))

    def __rmatmul__(self, x: ArrayLike) -> Array:
        return _apply(self.T, as_left_operand(x, self.shape, self.dtype).T).T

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
        options = options_for(self._Y, tol, max_rank, strict, self._T)
        if options.caps is None:
            caps = np.add(
                arithmetic.product_caps(stored(self._Y), stored(self._T)), self._Y.max_rank
            )
            warn_if_larger_than_dense("to_hodlr", stored(self._Y), caps.tolist())
        Q = settle("to_hodlr", _to_hodlr(self._Y, self._T, options), options)
        return Q.H if self._adjoint else Q

    def __repr__(self) -> str:
        return f"Orthogonal(shape={self.shape})"


@kernel()
def _apply(Q: Orthogonal, x: Array) -> Array:
    Y, T = blocks_of(Q._Y), blocks_of(Q._T)
    if Q._adjoint:
        return on_columns(lambda b: apply_Q_adjoint(Y, T, b), x, Y.rows, Y.cols)
    return on_columns(lambda b: apply_Q(Y, T, b), x, Y.cols, Y.rows)


@kernel()
def _to_hodlr(reflectors: HODLR, triangle: HODLR, options: Options) -> HODLR:
    Y, T = blocks_of(reflectors), blocks_of(triangle)
    top = Y.map_rows(lambda x: pivot_rows(Y, x), Y.cols)
    Q = arithmetic.scale(arithmetic.multiply(Y, arithmetic.multiply(T, top.H)), -1.0)
    Q, loss = fit(Q.with_leaves(Q.leaves + identity_leaves(Y.rows, Y.cols, Y.dtype)), options)
    return finish(Q, Report.on(Y.dtype, reflectors, triangle).truncated(loss, options, Y.depth))
