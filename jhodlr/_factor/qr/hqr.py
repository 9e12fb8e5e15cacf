"""The public QR decomposition, and what it returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal, overload

import equinox as eqx
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact, Int

from ..._accuracy.findings import Failure, Findings
from ..._accuracy.loss import Loss, Scale
from ..._accuracy.scale import column_weights, scale_of
from ..._arguments import as_operand, as_trans
from ..._call.driver import Operation, operation
from ..._call.neighbour import of_factors
from ..._call.result import Report, Stored
from ..._causes import Cause
from ..._chain.compression import Plan, compress, find_widths, negligible_loss, plan_within
from ..._chain.writing import Unwritten, all_to_blocks
from ..._hodlr.matrix import HODLR, layout, square_layout
from ..._jax.tracing import Transient, is_traced
from ..._matrix.blocks import Blocks
from ..._matrix.leaves import depth_for, merged
from ..._partition import Axis, no_leaf_wide
from ..._ranks import MaxRank, Options, Widths, chain_width, rung, sweep_widths
from ..base import Factorization, Opened, is_rank_deficient
from ..inverse import solve_for_matrix
from .factors import CompactWY, Orthogonal, QRFactors
from .recursive import recursive_hqr
from .sweep import sweep

Method = Literal["sweep", "recursive"]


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
        return self._sweep.report if isinstance(self._sweep, Stored) else self.R._report

    def _entries(self) -> Any:
        if isinstance(self._sweep, Stored):
            return super()._entries()
        return self.R._blocks.leaves  # a failure fills all three factors

    def _open(self) -> Opened:
        (Y, T, R), widths = map(layout, self), sweep_widths(self._width)
        if isinstance(self._sweep, Stored):
            return self._layout(), QRFactors.of(self._sweep.read(), widths)
        return self._layout(), QRFactors(CompactWY(Y, T), R, widths, None)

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

        The other arguments are those of `jhodlr.solve`. Only a HODLR b needs them. A is then swept
        again, which takes less time than products with Y and T would, and gives lower ranks.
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


def hqr(
    A: HODLR,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    method: Method = "sweep",
) -> QR:
    """Householder QR of a HODLR matrix: `A = Q R`, `Q = (I - Y T Y^H)[:, pivots]`, all HODLR.

    It takes O(k^2 n log^2 n) operations, and is stable however ill-conditioned or singular A is.
    The factors have derivatives where A has full column rank.

    Args:
        A: An m x n matrix with m >= n, and no leaf wider than tall.
        tol: The tolerance, relative to the norm of A. Given alone, outside JAX transformations, it
            shrinks the caps to what it needs.
        max_rank: The cap on the ranks of Y, T and R, or one per depth. Without it the caps are
            lossless: sums of A's caps over the depths, which grow costly for high ranks.
        strict: Whether a cap too small for `tol` is a failure.
        method: "sweep" truncates nothing unless `tol` or `max_rank` is given, and for square A and
            a single cap keeps Q orthogonal to roundoff even then. "recursive" is Algorithm 2 of
            Kressner and Šušnjara as printed, for square A: slower, and orthogonal to `tol`.

    Returns:
        A `QR`, which unpacks as `Y, T, R`.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> Y, T, R = (factor.to_dense() for factor in jhodlr.hqr(A))
        >>> np.allclose((np.eye(4) - Y @ T @ Y.T) @ R, A.to_dense(), atol=1e-5)
        True
    """
    blocks = layout(A)
    if method not in ("sweep", "recursive"):
        raise ValueError(f'`method` must be "sweep" or "recursive", not {method!r}.')
    if method == "recursive":
        square_layout(A, 'hqr(method="recursive")')
    if not no_leaf_wide(blocks.rows, blocks.cols):
        raise ValueError(
            f"`hqr` needs no leaf wider than tall, but A has shape {A.shape}, with row partition "
            f"{blocks.rows} and column partition {blocks.cols}. Factor `A.H`, or call `lstsq`."
        )
    if method == "recursive":
        Y, T, R = _recursive(A, name="hqr", tol=tol, max_rank=max_rank, strict=strict)
        return QR(Y, T, R, A, None)
    call = _hqr.start(A, tol=tol, max_rank=max_rank, strict=strict)
    widths, plan = sweep_widths(chain_width(call.options)), None
    if adaptive := call.options.adaptive:  # the width of the lower chain becomes the cap of Y and T
        widths, needed = find_widths(layout(call.operands[0]), call.options.tol)
    depth = depth_for(layout(call.operands[0]), width=widths.lower, exact=True)  # for Q's sake
    if adaptive:
        plan = plan_within(layout(call.operands[0]), A.max_rank, depth, rung(needed), needed)
    Y, T, R, swept = call.finish(plan, widths=widths, depth=depth, keep_sweep=is_traced())
    return QR(Y, T, R, A, None if adaptive else widths.lower, Transient(swept))


@operation(on_chains=True, packed=True, derivative=of_factors)
def _hqr(
    A: Blocks, plan: Plan | None, *, options: Options, widths: Widths, depth: int, keep_sweep: bool
) -> tuple[tuple, Findings]:
    scale, axes, A = scale_of(A), (A.rows, A.cols), merged(A, depth)
    chained, loss = compress(A, widths, negligible_loss(options), scale, plan)
    swept = sweep(chained, axes)
    weights = column_weights(A, scale, options.tol) if A.rows == A.cols else None
    # Truncating Y or T costs orthogonality, so their chains are left at the width that they have.
    for_Q = dataclasses.replace(options, adaptive=options.adaptive and A.rows != A.cols)
    (Y, T), unit, square = swept.Q.compact_wy(), Scale.unit(A.dtype), (axes[1], axes[1])
    of_Y, of_T = Unwritten(Y, for_Q, unit), Unwritten(T, for_Q.on(*square), unit)
    of_R = Unwritten(swept.R, options.on(*square), scale, weights)
    # Y is last: T's chain reads Y's leaves, which are overwritten when Y is done.
    written, (loss_R, loss_T, loss_Y) = zip(*all_to_blocks(of_R, of_T, of_Y), strict=True)
    findings: list[Findings] = [loss.plus(loss_R.worst(loss_Y).worst(loss_T))]
    if weights is not None and not loss_R.nothing:  # huge columns may have lost that much more
        findings.append(Loss.relative(loss_R.error * (1 / weights.min() - 1), at_cap=False))
    kept = Stored.of(lax.stop_gradient(swept), findings=loss) if keep_sweep else None
    return (*written[::-1], kept), findings


_recursive = Operation(recursive_hqr, on_chains=True, truncates=True, derivative=of_factors)
