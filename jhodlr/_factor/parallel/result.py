"""`parallel_qr`, and what it returns."""

from typing import cast

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from ..._accuracy.findings import Failure, Findings
from ..._accuracy.noise import Noise
from ..._call.driver import operation
from ..._call.result import Stored
from ..._causes import Cause
from ..._chain.compression import negligible_loss
from ..._hodlr.matrix import HODLR, layout, square_layout
from ..._hodlr.operations import parse_parts, shard
from ..._jax.devices import Parts
from ..._matrix.blocks import Blocks
from ..._matrix.leaves import depth_for, merged
from ..._ranks import MaxRank, Options, Widths
from ..base import Factorization, Opened, pivot_sizes
from .factors import factor, widths_of_parts


class ParallelQR(Factorization):
    """A matrix factored in independent parts, as `parallel_qr` returns it.

    `solve` and `slogdet` take their derivatives from A, to which it keeps a reference as a `QR`
    does. The second derivative of `slogdet` is not taken in parts, and gathers A on each device.
    On a mesh, b may be replicated or spread by rows, and every device gets the whole solution.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.parallel_qr(A, 2).slogdet(), [1, np.log(5)])
        True
    """

    _A: HODLR
    _factors: Stored
    _parts: Parts = eqx.field(static=True)

    def _open(self) -> Opened:
        factors = self._factors.read()
        return merged(self._layout(), len(factors.swept.R.leaves).bit_length() - 1), factors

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
    split = parse_parts(parts, square_layout(A, "parallel_qr").rows)
    call = _parallel_qr.start(A, tol=tol, max_rank=max_rank, strict=strict)
    A = call.operands[0] if split.mesh is None else shard(call.operands[0], cast(Mesh, parts))
    widths = widths_of_parts(layout(A), split, call.options)
    return ParallelQR(A, call._replace(operands=(A,)).finish(parts=split, widths=widths), split)


@operation(returns="factors", on_chains=True)
def _parallel_qr(
    A: Blocks, *, options: Options, parts: Parts, widths: Widths
) -> tuple[Stored, Findings]:
    M = merged(A, max(depth_for(A, width=widths.lower), parts.depth))
    factors, loss = factor(M, parts, widths, negligible_loss(options))
    overflowed = Failure(~(factors.sign_and_log().logabsdet < np.inf), Cause.NOT_FINITE)
    noise = Noise(pivot_sizes(M.with_leaves(factors.swept.R.leaves), A.cols), A)
    return parts.placed(Stored.of(factors), M.rows.count), [loss, overflowed, noise]
