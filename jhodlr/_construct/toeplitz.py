"""A Toeplitz matrix from its first column and row, by FFT.

Counted from the diagonal outward, each block above the leaves is a corner of one Hankel matrix, and
each block below them of another. So two sketches serve all blocks, and one truncation each depth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from .._accuracy.findings import Attainable, Findings, not_finite
from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._accuracy.noise import leaf_pivots, threshold_for
from .._accuracy.scale import power_norm, start_vector
from .._arguments import as_array, as_key, common_dtype, roundoff
from .._dense import lapack
from .._dense.arrays import halvings, probes
from .._dense.householder import basis
from .._hodlr.matrix import HODLR
from .._jax.arrays import concatenate, pick
from .._matrix.blocks import Blocks
from .._matrix.lowrank import LowRank, times, truncate
from .._matrix.recovery import Exact
from .._matrix.tiles import Tiles, fold_depths, swap_siblings, to_levels
from .._partition import Axis, Padded, Partition, parse_partition
from .._ranks import OVERSAMPLING, MaxRank, Options
from .common import constructor, constructor_findings
from .derivatives import by_recovery
from .matvec import peel

_POWER_STEPS = 4
_FFT_ROUNDOFFS = 4  # a product by FFT errs by this many roundoffs of the norm

_from_products = constructor(derivative=by_recovery)(peel)


def from_toeplitz(
    c: ArrayLike,
    r: ArrayLike | None = None,
    *,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """The matrix of `scipy.linalg.toeplitz`, in O(k n log n) operations for each depth.

    Nothing is sampled: `error` accounts for every entry. Ranks are low if c and r are smooth away
    from their first few entries.

    The arguments that are not listed here are those of `from_dense`.

    Args:
        c: The first column.
        r: The first row, whose first entry is not read. By default the conjugate of c.
        partition: As for `from_dense`. One that is rectangular or lopsided takes the way of
            `from_matvec`, which needs more time and memory.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([1.0, 2, 3, 4], [1.0, 5, 6, 7], leaf_size=2)
        >>> np.allclose(A[1], [2, 1, 5, 6])
        True
    """
    c = as_array(c, "c")
    r = jnp.conj(c) if r is None else as_array(r, "r")
    if (c.ndim, r.ndim) != (1, 1):
        raise ValueError(
            f"`c` and `r` must be vectors, not of shapes {c.shape} and {r.shape}. "
            "Batch with `jax.vmap`."
        )
    shape, dtype = (len(c), len(r)), common_dtype(c, r)
    rows, cols = parse_partition(shape, leaf_size, partition)
    T = _Toeplitz(concatenate([r[:0:-1].astype(dtype), c.astype(dtype)]), rows, cols)
    build, operands = (
        (_from_corners, [T]) if _has_corners(rows, cols) else (_from_products, [T, as_key(0)])
    )
    return build(*operands, name="from_toeplitz", tol=tol, max_rank=max_rank, strict=strict)


class _Toeplitz(Exact):
    diagonals: Inexact[Array, " m+n-1"]  # from the upper right corner to the lower left one
    rows: Axis
    cols: Axis

    @property
    def dtype(self) -> np.dtype:
        return self.diagonals.dtype

    @property
    def H(self) -> "_Toeplitz":
        return _Toeplitz(jnp.conj(self.diagonals[::-1]), self.cols, self.rows)

    def at(self, i: ArrayLike, j: ArrayLike) -> Array:
        return pick(self.diagonals, jnp.subtract(i, j) + (self.cols.size - 1))

    def lines(self, index: Array, adjoint: bool) -> Array:
        M = self.H if adjoint else self
        return M.at(index[:, None], np.arange(M.cols.size))

    def apply(self, x: Inexact[Array, "leaves size k"]) -> Array:
        return self.rows.pad(_hankel_times(self.diagonals, self.cols.unpad(x)[::-1]))

    def pairing(self, Z: Blocks) -> Float[Array, ""]:
        """`Re tr(Z^H T)`. The sums along a block's diagonals are a convolution of its factors."""
        i, j = jnp.asarray(self.rows.index), jnp.asarray(self.cols.index)
        total = jnp.vdot(Z.leaves, self.at(i[:, :, None], j[:, None]))
        for depth, (U, V) in enumerate(zip(*to_levels(Z), strict=True)):
            (U, top), (V, left) = _by_sibling(U, self.rows, depth), _by_sibling(V, self.cols, depth)
            V, left = swap_siblings(V), swap_siblings(left)
            sums = _convolutions(U.mT, jnp.conj(V[:, ::-1]).mT).sum(1)
            lags = (top - left)[:, None] + np.arange(1 - V.shape[1], U.shape[1])
            total += jnp.vdot(
                sums, self.at(jnp.clip(lags, 1 - self.cols.size, self.rows.size - 1), 0)
            )
        return total.real


def _by_sibling(x: Padded, axis: Axis, depth: int) -> tuple[Array, Array]:
    """The rows of each sibling, followed by zeros, and the index of its first."""
    sizes = axis.sibling_sizes(depth)
    starts, place = jnp.asarray(np.cumsum(sizes) - sizes), np.arange(max(sizes.max(), 1))
    rows = axis.unpad(x).at[starts[:, None] + place].get(mode="clip")
    return jnp.where((jnp.asarray(sizes)[:, None] > place)[..., None], rows, 0), starts


def _convolutions(a: Array, b: Array, size: int | None = None) -> Array:
    """Along the last axes. Given a `size`, they wrap around after the next power of two."""
    length, fft = size or a.shape[-1] + b.shape[-1] - 1, jnp.fft
    forward, back = (fft.fft, fft.ifft) if jnp.iscomplexobj(a) else (fft.rfft, fft.irfft)
    padded = 1 << halvings(length, 1)
    return back(forward(a, padded) * forward(b, padded), padded)[..., :length]


def _hankel_times(h: Inexact[Array, " m+n-1"], x: Inexact[Array, "n k"]) -> Inexact[Array, "m k"]:
    """The product with the matrix of entries `h[i + j]`."""
    return _convolutions(h, x[::-1].T, len(h))[:, len(x) - 1 :].T


def _siblings(axis: Axis) -> np.ndarray:
    """The sizes of the largest first and second sibling at each depth."""
    return np.array([axis.sibling_sizes(d).reshape(-1, 2).max(0) for d in range(axis.depth)], int)


def _has_corners(rows: Axis, cols: Axis) -> bool:
    """Whether each block lies beside the diagonal, and is a corner of the coarsest."""
    sizes = _siblings(rows)
    return rows == cols and bool(np.all(sizes <= sizes[:1]) and np.all(sizes[:1] > 0))


@constructor(derivative=by_recovery)
def _from_corners(T: _Toeplitz, *, options: Options) -> tuple[Blocks, Findings]:
    axis, index, frozen = T.rows, jnp.asarray(T.rows.index), lax.stop_gradient(T)
    start = start_vector(T)[..., None]
    scale = Scale.plain(power_norm(frozen.apply, frozen.H.apply, start, _POWER_STEPS))
    A = Blocks.block_diagonal(T.at(index[:, :, None], index[:, None]), axis, axis)
    loss, pivots = NO_LOSS, leaf_pivots(A, options)
    tol = max(options.tol, _FFT_ROUNDOFFS * roundoff(T.dtype))
    threshold = threshold_for(scale, tol, pivots, _FFT_ROUNDOFFS)
    if axis.depth:
        A, loss = _with_blocks(A.with_zero_factors(options.caps or ()), T, threshold)
    findings = constructor_findings(A, loss, scale, pivots, options)
    return A, [not_finite(T), findings, Attainable(threshold)]


def _with_blocks(A: Blocks, T: _Toeplitz, threshold: Float[Array, ""]) -> tuple[Blocks, Loss]:
    """A with the blocks of T, and the loss. Those of `T^H` stand for the lower ones."""
    axis, sizes = A.rows, _siblings(A.rows)
    above = jnp.stack([M.diagonals[: axis.size - 1][::-1] for M in (T, T.H)])
    m, n = sizes[0].tolist()
    size = min(max(A.caps) + OVERSAMPLING, m, n)
    sketches, missed = lax.map(lambda h: _sketch(h, m, n, size), above)
    starts, index = jnp.asarray(np.cumsum((0, *axis.sizes))), jnp.asarray(axis.index)

    def write(A: Blocks, tiles: Tiles, _: None) -> tuple[Blocks, Loss]:
        def corner(sketch: LowRank) -> tuple[LowRank, Loss]:
            limits = zip(sketch, pick(jnp.asarray(sizes), tiles.depth), strict=True)
            block = LowRank(*(jnp.where(np.arange(len(x))[:, None] < n, x, 0) for x, n in limits))
            return truncate(block, tiles.largest_cap(A), threshold, tiles.cap(A))

        (U, V), loss = lax.map(corner, sketches)
        near = concatenate([U, V], 1)  # the factor of a first sibling, then that of a second
        first = (tiles.rows & tiles.span == 0)[:, None]
        boundary = pick(starts, tiles.rows & -tiles.span | tiles.span)[:, None]
        place = jnp.where(first, boundary - 1 - index, U.shape[1] + index - boundary)
        place, side = jnp.clip(place, 0, near.shape[1] - 1), first.astype(int)
        left, right = pick(near, (1 - side, place)), pick(near, (side, place))
        return tiles.add(A, LowRank(left, pick(right, tiles.rows ^ tiles.span))), loss.largest()

    A, losses = fold_depths(write, A, A, A.caps, range(A.depth), reads=T)
    dropped = jax.tree.map(lambda *x: concatenate(x), *losses).total()
    return A, dropped.plus(Loss(A.depth * missed.max(), missed.max() > threshold))


def _sketch(h: Array, m: int, n: int, size: int) -> tuple[LowRank, Float[Array, ""]]:
    """The m x n Hankel matrix of h in `size` columns, and the 2-norm of what that misses."""
    frozen = lax.stop_gradient(h)
    rough, _ = lapack.qr(_hankel_times(jnp.conj(frozen), probes((m, size), h.dtype)))
    U, _ = basis(_hankel_times(h, rough), size)
    sketch = LowRank(U, _hankel_times(jnp.conj(h), U))

    def residual(h: Array, block: LowRank) -> Callable[[Array], Array]:
        return lambda x: _hankel_times(h, x) - times(block, x)

    block, start = lax.stop_gradient(sketch), probes((n, 1), h.dtype, seed=1)
    both = residual(frozen, block), residual(jnp.conj(frozen), block.H)
    return sketch, power_norm(*both, start, _POWER_STEPS, reads=h)
