"""What `hqr` returns."""

import functools
import operator
import weakref
from collections.abc import Iterator
from typing import Any, overload

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, Int

from ..._arguments import as_operand
from ..._call.driver import Operation
from ..._call.report import Report, Result
from ..._hodlr.matrix import HODLR, layout, with_room
from ..._matrix.blocks import Blocks
from ..._partition import Axis, require_square_leaves
from ..._ranks import MaxRank, sweep_widths
from ..pivots import fail_if_rank_deficient
from ..trace import SignAndLog, with_trace_rule
from .orthogonal import CompactWY, Orthogonal
from .quotient import solve_for_matrix
from .solver import Factors, fail_if_cap_spoils, pseudo_solve, sign_and_log
from .sweep import SweepInverter, Swept

_Opened = tuple[Blocks, CompactWY, Blocks]  # A, Q and R

_sweeps: dict[int, Swept] = {}  # by the identity of a traced `QR`, while that lives


class QR(Result):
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

    @property
    def _report(self) -> Report:
        return self.R._report

    def _entries(self) -> Any:
        return self.R._blocks.leaves  # a failure fills all three factors

    def _open(self) -> _Opened:
        return layout(self._A), CompactWY(layout(self.Y), layout(self.T)), layout(self.R)

    def _with_room(self) -> "QR":
        Y, T, R = map(with_room, self) if self._width is None else self  # or caps were asked for
        return QR(Y, T, R, with_room(self._A), self._width)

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
        tol: float | None = None,
        max_rank: MaxRank = None,
        strict: bool = True,
    ) -> HODLR | Inexact[Array, "n ..."]:
        """`A^-1 b` for a square A. The arguments are those of `jhodlr.solve`.

        Only a HODLR b needs the options. A is then swept again, which takes less time than the
        products with Y and T would, and gives lower ranks.
        """
        require_square_leaves(layout(self.Y, "qr").rows, layout(self.Y).cols, "solve")
        if isinstance(b, HODLR):
            return solve_for_matrix(self._A, b, tol, max_rank, strict, self.R)
        return self._least_squares("solve", b, full_rank=False)

    def lstsq(self, b: ArrayLike) -> Inexact[Array, "n ..."]:
        """The x that minimizes `|A x - b|`. A must have full column rank, as for `jhodlr.lstsq`."""
        return self._least_squares("lstsq", b, full_rank=True)

    def _least_squares(self, name: str, b: ArrayLike, full_rank: bool) -> Array:
        b = as_operand(b, "b", layout(self.Y, "qr").shape, 0, self.Y.dtype)
        return solve_with(name, self._with_room(), b, adjoint=False, full_rank=full_rank)

    def slogdet(self) -> SignAndLog:
        """`(sign, log abs det)` of A, which must be square. A zero pivot gives `(0, -inf)`."""
        require_square_leaves(layout(self.Y, "qr").rows, layout(self.Y).cols, "slogdet")
        invert = SweepInverter(_sweeps.get(id(self)), sweep_widths(self._width))
        return _slogdet("slogdet", _Invertible(self._with_room(), invert))

    def __repr__(self) -> str:
        return f"QR(\n  Y={self.Y},\n  T={self.T},\n  R={self.R},\n)"


def remembering(qr: QR, swept: Swept | None) -> QR:
    """`qr`, which spares the derivative of `slogdet` a second sweep within the same program.

    The chains are no field of the pytree, so they never leave that program, nor stay in it unread.
    """
    if swept is not None:
        _sweeps[id(qr)] = swept
        weakref.finalize(qr, _sweeps.pop, id(qr))
    return qr


class _Invertible(Result):
    """A `QR` with the means to invert its matrix, which need no check of their own."""

    qr: QR
    invert: SweepInverter

    @property
    def _report(self) -> Report:
        return self.qr._report

    def _entries(self) -> Any:
        return self.qr._entries()

    def _open(self) -> tuple[_Opened, SweepInverter]:
        return self.qr._open(), self.invert


@Operation
def solve_with(
    report: Report, qr: _Opened, b: Array, *, adjoint: bool, full_rank: bool
) -> tuple[Array, Report]:
    """`pinv(A) b` or `pinv(A^H) b`, which may have to be of `full_rank` beyond A's errors."""
    A, Q, R = qr
    report = fail_if_rank_deficient(report, A, R, 0) if full_rank else report
    return pseudo_solve(report, A, Factors(Q, R), b, adjoint)


@functools.partial(Operation, finite=operator.itemgetter(0))
def _slogdet(report: Report, opened: tuple[_Opened, SweepInverter]) -> tuple[SignAndLog, Report]:
    (A, Q, R), invert = opened
    return with_trace_rule(sign_and_log(Q.T.leaves, R), A, invert), fail_if_cap_spoils(report, A, R)
