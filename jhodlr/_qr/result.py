"""What `hqr` returns."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, Int

from .._arguments import as_operand
from .._dense.arrays import diagonal
from .._failure import Report, Result, raise_if_failed
from .._matrix.hodlr import HODLR, blocks_of, stored
from .._matrix.partition import require_square_leaves
from .._tracing import kernel
from .determinant import SignAndLog, log_determinant
from .factored import Solver
from .orthogonal import Orthogonal
from .solves import pseudo_solve


class QR(Result):
    """The decomposition `A = Q R` with `Q = (I - Y T Y^H)[:, pivots]`. It unpacks as `Y, T, R`.

    It keeps a reference to A, from which `solve`, `lstsq` and `slogdet` take their derivatives.

    Attributes:
        Y: The m x n HODLR matrix of Householder vectors.
        T: An n x n upper triangular HODLR matrix.
        R: An n x n upper triangular HODLR matrix.
    """

    Y: HODLR
    T: HODLR
    R: HODLR
    _A: HODLR
    _width: int | None = eqx.field(static=True)  # of A's chains, if the sweep compressed them

    @property
    def _report(self) -> Report:
        return self.R._report

    def _entries(self) -> Any:
        return self.R._blocks.leaves  # a failure fills all three factors

    def __iter__(self) -> Iterator[HODLR]:
        return iter((self.Y, self.T, self.R))

    @property
    def pivots(self) -> Int[np.ndarray, " n"]:
        """The rows where R sits: the first n_j rows of each leaf, so all rows if A is square."""
        rows, cols = self.Y._blocks.rows, self.Y._blocks.cols
        return rows.index[:, : cols.width][cols.mask]

    @property
    def Q(self) -> Orthogonal:
        """The m x n operator with orthonormal columns."""
        return Orthogonal(self.Y, self.T)

    def solve(self, b: ArrayLike) -> Inexact[Array, "n ..."]:
        """`A^-1 b` for a vector or a matrix b. A must be square."""
        require_square_leaves(self.Y._blocks.rows, self.Y._blocks.cols, "solve")
        return self._least_squares("solve", b)

    def lstsq(self, b: ArrayLike) -> Inexact[Array, "n ..."]:
        """The x that minimizes `|A x - b|`. A must have full column rank."""
        return self._least_squares("lstsq", b)

    def _least_squares(self, name: str, b: ArrayLike) -> Array:
        x, report = solve_with(
            self, as_operand(b, "b", stored(self.Y, "qr").shape, 0, self.Y.dtype)
        )
        raise_if_failed(name, report, x)
        return x

    def slogdet(self) -> SignAndLog:
        """`(sign, log abs det)` of A, which must be square. A zero pivot gives `(0, -inf)`."""
        require_square_leaves(stored(self.Y, "qr").rows, self.Y._blocks.cols, "slogdet")
        value, report = _slogdet(self)
        raise_if_failed("slogdet", report, value[0])
        return value

    def __repr__(self) -> str:
        return f"QR(\n  Y={self.Y},\n  T={self.T},\n  R={self.R},\n)"


@kernel("adjoint")
def solve_with(qr: QR, b: Array, adjoint: bool = False) -> tuple[Array, Report]:
    """`pinv(A) b` or `pinv(A^H) b`, for b in the dtype of the result."""
    A = blocks_of(qr._A, b.dtype)
    solver = Solver.of(A, *(blocks_of(factor, b.dtype) for factor in qr))
    return pseudo_solve(solver, b, Report.on(b.dtype, qr, b), adjoint)


@kernel()
def _slogdet(qr: QR) -> tuple[SignAndLog, Report]:
    tau, report = diagonal(qr.T._blocks.leaves), Report.on(qr.R.dtype, qr)
    value = log_determinant(blocks_of(qr._A), tau, blocks_of(qr.R), qr._width)
    return report.poison(value), report
