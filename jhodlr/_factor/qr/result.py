"""What `hqr` returns."""

from collections.abc import Iterator
from typing import Any, overload

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, Int

from ..._accuracy.findings import Failure, Findings
from ..._arguments import as_operand, as_trans
from ..._call.driver import operation
from ..._call.report import Report
from ..._call.result import Stored
from ..._causes import Cause
from ..._hodlr.matrix import HODLR, layout, square_layout
from ..._jax.tracing import Transient
from ..._options import MaxRank
from ..._partition import Axis
from ..._ranks import sweep_widths
from ..base import Factorization, Opened
from ..inverse import solve_for_matrix
from ..pivots import is_rank_deficient
from .factors import QRFactors
from .orthogonal import CompactWY, Orthogonal


class QR(Factorization):
    """The decomposition `A = Q R` with `Q = (I - Y T Y^H)[:, pivots]`. It unpacks as `Y, T, R`.

    It keeps a reference to A, from which `solve`, `lstsq` and `slogdet` take their derivatives.
    So donating a `QR` to `jax.jit` deletes A too. To keep A, factor a copy of it:
    `hqr(jax.tree.map(jnp.copy, A))`.

    Attributes:
        Y: The m x n HODLR matrix of Householder vectors.
        T: An n x n upper triangular HODLR matrix.
        R: An n x n upper triangular HODLR matrix.

    Examples:
        >>> import jhodlr, numpy as np
        >>> qr = jhodlr.hqr(jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2))
        >>> np.allclose(qr.solve(np.ones(4)), [2, 3, 3, 2])
        True
        >>> np.allclose(qr.slogdet(), [1, np.log(5)])
        True
    """

    Y: HODLR
    T: HODLR
    R: HODLR
    _A: HODLR
    _width: int | None = eqx.field(static=True)  # of A's chains, if the sweep compressed them
    _sweep: Any = Transient()  # its own factors, within the program that made this

    @property
    def _report(self) -> Report:
        return self.R._report

    def _entries(self) -> Any:
        return self.R._blocks.leaves  # a failure fills all three factors

    def _open(self) -> Opened:
        Y, T, R = map(layout, self)
        swept = self._sweep._open() if isinstance(self._sweep, Stored) else None
        return self._layout(), QRFactors(CompactWY(Y, T), R, sweep_widths(self._width), swept)

    def _rounded(self) -> "QR":
        """Factors whose caps were asked for stay as they are. The sweep joins the pytree."""
        self._layout()
        Y, T, R = (x._rounded() if self._width is None else x for x in self)
        return QR(Y, T, R, self._A._rounded(), self._width, self._sweep.value)

    def __iter__(self) -> Iterator[HODLR]:
        return iter((self.Y, self.T, self.R))

    @property
    def pivots(self) -> Int[np.ndarray, " n"]:
        """The rows where R sits: the first n_j rows of each leaf, so all rows if A is square."""
        rows, cols = map(Axis, self.Y.partition)
        return rows.index[:, : cols.padded_size][cols.mask]

    @property
    def Q(self) -> Orthogonal:
        """The m x n operator `(I - Y T Y^H)[:, pivots]`, whose columns are orthonormal.

        | write | for |
        |---|---|
        | `Q @ x`, `x @ Q` | products with arrays, which never form Q |
        | `Q @ B` | the exact product with a HODLR matrix |
        | `Q.H`, `Q.T`, `Q.conj()` | operators of the same kind |
        | `Q.shape`, `Q.dtype`, `Q.to_dense()` | the same as for a `HODLR` |
        | `Q.to_hodlr(tol=None, max_rank=None, strict=True)` | one `HODLR`, by default exact |

        Examples:
            >>> import jhodlr, numpy as np
            >>> Q = jhodlr.hqr(jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)).Q
            >>> np.allclose(Q.H @ (Q @ np.ones(4)), 1)
            True
        """
        return Orthogonal(self.Y, self.T)

    @overload
    def solve(self, b: HODLR, **options: Any) -> HODLR: ...
    @overload
    def solve(self, b: ArrayLike, **options: Any) -> Array: ...
    def solve(  # type: ignore[misc]
        self,
        b: HODLR | ArrayLike,
        *,
        trans: str | int = "N",
        tol: float | None = None,
        max_rank: MaxRank = None,
        strict: bool = True,
    ) -> HODLR | Inexact[Array, "n ..."]:
        """`A^-1 b` for a square A. `trans` is as for `jhodlr.solve_triangular`.

        The other arguments are those of `jhodlr.solve`. Only a HODLR b needs them. A is then
        swept again, which takes less time than the products with Y and T would, and gives lower ranks.
        """
        if not isinstance(b, HODLR):
            return super().solve(b, trans=trans)
        self._layout()
        square_layout(self._A, "solve")
        A = {"N": self._A, "T": self._A.T, "C": self._A.H}[as_trans(trans)]
        return solve_for_matrix(A, b, self.R, tol=tol, max_rank=max_rank, strict=strict)

    def lstsq(self, b: ArrayLike) -> Inexact[Array, "n ..."]:
        """The x that minimizes `|A x - b|`. A must have full column rank, as for `jhodlr.lstsq`."""
        A = self._layout()
        return lstsq_factored(self, as_operand(b, "b", A.shape, 0, A.dtype), name="lstsq")

    def __repr__(self) -> str:
        return f"QR(\n  Y={self.Y},\n  T={self.T},\n  R={self.R},\n)"


@operation(returns="arrays")
def lstsq_factored(
    opened: Opened, b: Array, *, inherited: Array, adjoint: bool = False
) -> tuple[Array, Findings]:
    """`pinv(A) b` or `pinv(A^H) b`, for an A whose rank is full beyond its errors."""
    A, factors = opened
    deficient = Failure(is_rank_deficient(A, factors.R, inherited), Cause.RANK_DEFICIENT)
    return factors.solve(A, b, adjoint), [deficient, factors.findings(A, solving=True)]
