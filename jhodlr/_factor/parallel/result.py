"""`parallel_qr`, and what it returns."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from ..._accuracy.noise import fail_if_noise_is_lost, level_if_capped
from ..._arguments import as_operand
from ..._call.driver import Operation, close
from ..._call.report import Report, Result
from ..._causes import Cause
from ..._hodlr.matrix import HODLR, layout, options_for, with_room
from ..._hodlr.sharding import parse_parts, shard
from ..._jax.devices import Parts
from ..._jax.tracing import vary_like
from ..._matrix.blocks import Blocks
from ..._partition import Padded, on_columns, require_square_leaves
from ..._ranks import MaxRank, Options, Widths, care_for, warn_if_chains_are_costly
from ..implicit import implicit_solve
from ..pivots import pivot_sizes
from ..trace import SignAndLog, with_gradient
from .factors import PartFactors, factor, widths_for
from .gradient import gradient
from .part import Part, evened


class _Stored(eqx.Module):
    """The factors without their empty arrays, which Orbax refuses."""

    arrays: list[Array]
    empty: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # the shapes of those
    tree: Any = eqx.field(static=True)

    @classmethod
    def of(cls, factors: PartFactors) -> "_Stored":
        arrays, tree = jax.tree.flatten(factors)
        empty = tuple(None if x.size else x.shape for x in arrays)
        return cls([x for x in arrays if x.size], empty, tree)

    def read(self) -> PartFactors:
        arrays, dtype = iter(self.arrays), self.arrays[0].dtype
        every = (next(arrays) if shape is None else jnp.zeros(shape, dtype) for shape in self.empty)
        return self.tree.unflatten(every)

    def __reduce__(self) -> tuple:
        """A copy of `tree` cannot unflatten, since Equinox knows its markers by their identity."""
        return _restored, (self.arrays, self.empty, self.tree.unflatten(range(len(self.empty))))


def _restored(arrays: list[Array], empty: tuple, outline: PartFactors) -> _Stored:
    return _Stored(arrays, empty, jax.tree.structure(outline))


close.register(_Stored, lambda factors, _: factors)  # the report guards all reading

_Opened = tuple[Blocks, PartFactors]


class ParallelQR(Result):
    """A matrix factored in independent parts, as `parallel_qr` returns it.

    `solve` and `slogdet` take their derivatives from A, to which it keeps a reference as a `QR`
    does. The second derivative of `slogdet` is not taken in parts, and gathers A on each device.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.parallel_qr(A, 2).slogdet(), [1, np.log(5)])
        True
    """

    _A: HODLR
    _factors: _Stored
    _parts: Parts = eqx.field(static=True)
    _health: Float[Array, ""]  # one, or NaN after a failure
    _report: Report

    def _entries(self) -> Array:
        return self._health

    def _open(self) -> _Opened:
        return layout(self._A), self._factors.read()

    def solve(self, b: ArrayLike) -> Inexact[Array, "n ..."]:
        """`A^-1 b` for a vector or a matrix b.

        On a mesh, b may be replicated or spread by rows, and every device gets the whole solution.
        """
        A = layout(self._A, "qr")
        return _solve("solve", self, as_operand(b, "b", A.shape, 0, A.dtype))

    def slogdet(self) -> SignAndLog:
        """`(sign, log abs det)` of A. A zero pivot gives `(0, -inf)`."""
        layout(self._A, "qr")
        return _slogdet("slogdet", self)

    def __repr__(self) -> str:
        return f"ParallelQR(A={self._A}, parts={self._parts.mesh or self._parts.count})"


def parallel_qr(
    A: HODLR,
    parts: int | Mesh,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> ParallelQR:
    """Factor a square matrix in parts that do not wait for each other, to solve with it.

    It is as stable as `solve`, also where a part alone is singular. It takes more arithmetic, so it
    is for a matrix that one device cannot hold, or for a device that wants large batches.

    Args:
        A: A matrix with square leaves.
        parts: A power of two, up to the number of leaves, for that many parts in one batch. Or a
            `jax.sharding.Mesh` as for `shard`, for one part on each device.
        tol: The tolerance, relative to the norm of A. Given alone, outside JAX transformations, it
            shrinks the factors to what it needs.
        max_rank: The cap that `solve` would take. Without it or `tol` nothing is truncated.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> qr = jhodlr.parallel_qr(A, 2)  # or a mesh, for one part on each device
        >>> np.allclose(qr.solve(np.ones(4)), [2, 3, 3, 2])
        True
    """
    require_square_leaves(layout(A).rows, layout(A).cols, "parallel_qr")
    split = parse_parts(parts, layout(A).rows)
    options = options_for(A, tol, max_rank, strict, stores=False)
    warn_if_chains_are_costly("parallel_qr", layout(A), options)
    A = with_room(A, options)
    A = shard(A, parts) if isinstance(parts, Mesh | AbstractMesh) else A
    widths = widths_for(layout(A), split, options)
    health, factors, report = _factor("parallel_qr", A, parts=split, options=options, widths=widths)
    return ParallelQR(A, factors, split, health, report)


@functools.partial(Operation, finite=operator.itemgetter(0))
def _factor(
    report: Report, A: Blocks, *, parts: Parts, options: Options, widths: Widths
) -> tuple[tuple[Array, _Stored, Report], Report]:
    factors, loss = factor(A, parts, widths, care_for(options, A.depth))
    report = report.truncated(loss, options, A.depth)
    report = report.fail(~(factors.sign_and_log()[1] < np.inf), Cause.NOT_FINITE)  # an overflow
    sizes = pivot_sizes(factors.swept.R, A.cols)
    report = fail_if_noise_is_lost(report, sizes, level_if_capped(report, A))
    results = jnp.ones_like(report.error), _Stored.of(factors), report
    return parts.placed((results, report), A.rows.count)


@Operation
def _solve(report: Report, opened: _Opened, b: Array) -> tuple[Array, Report]:
    A, factors = opened

    def solve(given: tuple[Part, PartFactors], b: Padded, adjoint: bool) -> Padded:
        whole, factors = given
        return A.cols.clear((factors.solve_adjoint if adjoint else factors.solve)(whole, b))

    given = Part.of(A, factors.parts), factors
    x = on_columns(lambda b: implicit_solve(A, given, solve, b, False), b, A.rows, A.cols)
    return factors.parts.placed((x, factors.fail_if_singular(report)), A.rows.count)


@functools.partial(Operation, finite=operator.itemgetter(0))
def _slogdet(report: Report, opened: _Opened) -> tuple[SignAndLog, Report]:
    A, factors = opened
    value = vary_like(factors.sign_and_log(), opened)
    return with_gradient(value, evened(A), gradient, factors), report
