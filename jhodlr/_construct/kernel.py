"""A HODLR matrix from a function of two points."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .._arguments import MaxRank, Options, as_array, as_diagonal, parse_options, roundoff
from .._dense.arrays import length
from .._dense.lowrank import LowRank, compress, shorten
from .._failure import Loss, Report
from .._matrix.arithmetic import add_diagonal, full_ranks
from .._matrix.blocks import Blocks, by_sibling, interleave, swap_siblings
from .._matrix.hodlr import HODLR, finish
from .._matrix.norms import rough_norm
from .._matrix.partition import Axis, Partition, parse_partition, require_square_leaves
from .._tracing import filtered_kernel, is_traced
from .adaptive import construct
from .cluster import as_points, coordinates
from .cross import Entries, cross_approximate
from .skeleton import skeleton


def from_kernel(
    kernel: Callable[[Array, Array], ArrayLike],
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    diag: ArrayLike | None = None,
    hermitian: bool = False,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """The matrix of `kernel(x[i], y[j])`, from O(k n log n) of its entries.

    Near points must be near in order too: sort them, or reorder them by `cluster`. Each block is
    checked on entries that it did not fit, which sets `error`. Sampling cannot see a few isolated
    entries between points that are far apart.

    Args:
        kernel: A JAX function of two points that returns a scalar. It may close over traced values.
        x: The points of the rows, of shape (m,) or (m, dim).
        y: The points of the columns. By default they are `x`.
        diag: A scalar or a vector to add to the diagonal.
        hermitian: A promise that `kernel(s, t)` is the conjugate of `kernel(t, s)`. It halves the
            work, and makes the blocks above the leaves exactly the adjoints of those beneath.
        leaf_size: As for `from_dense`.
        partition: As for `from_dense`.
        tol: As for `from_dense`.
        max_rank: As for `from_dense`.
        strict: As for `from_dense`.
    """
    if not callable(kernel):
        raise TypeError(f"`kernel` must be a function of two points, not {type(kernel).__name__}.")
    if hermitian and y is not None:
        raise ValueError("`hermitian=True` is for one set of points: leave out `y`.")
    x = as_points(x, "x")
    y = x if y is None else as_points(y, "y")
    if x.shape[1:] != y.shape[1:]:
        raise ValueError(
            f"x and y must be points of one space, not shapes {x.shape} and {y.shape}."
        )
    source = Sampled(kernel, x, y, coordinates(x), coordinates(y), bool(hermitian))
    return from_samples("from_kernel", source, diag, leaf_size, partition, tol, max_rank, strict)[0]


class Sampled(eqx.Module):
    """A matrix of `kernel(x[i], y[j])`, for pytrees of points, and where those points lie."""

    kernel: Callable[[Any, Any], ArrayLike]
    x: Any
    y: Any
    x_place: Float[Array, "m dim"]
    y_place: Float[Array, "n dim"]
    hermitian: bool = eqx.field(static=True)

    def grid(self, s: Any, t: Any, valid: Bool[Array, "blocks a b"], dtype: np.dtype) -> Array:
        """For each block, the kernel on all pairs of its points s and t; zero if not `valid`."""

        def entry(s: Any, t: Any) -> Array:
            return jnp.reshape(jnp.asarray(self.kernel(s, t)), ()).astype(dtype)

        return jnp.where(valid, jax.vmap(jax.vmap(jax.vmap(entry, (None, 0)), (0, None)))(s, t), 0)


def from_samples(
    name: str,
    source: Sampled,
    diag: ArrayLike | None,
    leaf_size: int | None,
    partition: Partition,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
) -> tuple[HODLR, Options]:
    """`from_kernel` on points that have been checked. It also returns the options as parsed."""
    shape = len(source.x_place), len(source.y_place)
    rows, cols = parse_partition(shape, leaf_size, partition)
    first = _first_entry(source)
    if first.size != 1:
        raise ValueError(
            f"`kernel` must return a scalar for two points, not shape {first.shape}. For points "
            "with several coordinates, reduce over them, as in `jnp.sum((s - t) ** 2)`."
        )
    dtype = first.dtype
    if diag is not None or source.hermitian:
        require_square_leaves(rows, cols, f"{name}(diag=...)" if diag is not None else "hermitian")
    if diag is not None:
        diag = as_diagonal(diag, "diag", shape, dtype)
        dtype = diag.dtype
    options = parse_options(
        tol, max_rank, strict, shape=shape, depth=rows.depth, dtype=dtype,
        traced=is_traced(first, source, diag), compresses=True,
    )  # fmt: skip
    A = construct(
        name, lambda at: _sample(source, diag, dtype, rows, cols, at), rows, cols, options
    )
    return A, options


def _take(points: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], points)


@filtered_kernel
def _first_entry(source: Sampled) -> Array:
    """One entry, which shows the dtype, and whether the kernel closes over traced values."""
    value = source.kernel(_take(source.x, 0), _take(source.y, 0))
    if isinstance(value, int | float):  # a constant takes the precision of the points
        return jnp.asarray(value, source.x_place.dtype)
    return as_array(
        value,
        "kernel(s, t)",
        source.x_place.dtype if jnp.result_type(value).kind in "biu" else None,
    )


@filtered_kernel
def _sample(
    source: Sampled, diag: Array | None, dtype: np.dtype, rows: Axis, cols: Axis, options: Options
) -> HODLR:
    # Padding repeats real points, so that it cannot make the kernel any less finite than it is.
    valid = jnp.asarray(rows.mask)[:, :, None] & jnp.asarray(cols.mask)[:, None]
    leaves = source.grid(_take(source.x, rows.index), _take(source.y, cols.index), valid, dtype)
    A = Blocks.block_diagonal(leaves, rows, cols)
    A = A if diag is None else add_diagonal(A, diag)

    norm, pairs, errors, at_cap = rough_norm(A), [], [jnp.zeros((), jnp.finfo(dtype).dtype)], False
    for depth, cap in enumerate(options.caps or ()):
        pair, loss, norm = _sample_depth(source, A, depth, cap, options.tol, norm)
        pairs.append(pair)
        errors.append(jnp.asarray(loss.error))
        at_cap |= loss.at_cap
    A = A.with_pairs(pairs)
    # Sampling errs on the high side already, and the depths' errors are nearly orthogonal.
    loss = Loss(length(jnp.stack(errors)), at_cap).relative_to(rough_norm(A))
    report = Report.on(dtype, source.x_place, source.y_place, A, loss.error)
    return finish(A, report.truncated(loss, options, rows.depth))


def _sample_depth(
    source: Sampled, A: Blocks, depth: int, cap: int, tol: float, norm: Array
) -> tuple[LowRank, Loss, Array]:
    """The blocks of one depth, their absolute loss, and a better lower estimate of the norm."""
    i, real_i, j, real_j = (
        by_sibling(jnp.asarray(x), depth)
        for x in (A.rows.index, A.rows.mask, A.cols.index, A.cols.mask)
    )
    j, real_j = swap_siblings(j), swap_siblings(real_j)
    if source.hermitian:
        i, real_i, j, real_j = (x[1::2] for x in (i, real_i, j, real_j))
    s, t = lax.stop_gradient((source.x_place[i], source.y_place[j]))
    orders = _nearest_first(s, real_i, t), _nearest_first(t, real_j, s)
    block = jnp.arange(len(i))[:, None]
    entries = _entries(source, i[block, orders[0]], j[block, orders[1]], real_i, real_j, A.dtype)

    limit = full_ranks(A.rows, A.cols)[depth]
    width = min(cap + cap // 4 + 6, limit)  # crosses converge more slowly than singular values
    empty = LowRank(*(jnp.zeros((*x.shape, max(width, 1)), A.dtype) for x in (i, j)))
    crosses, residual, norm = cross_approximate(
        lambda a, b: lax.stop_gradient(entries(a, b)),
        (real_i.sum(1), real_j.sum(1)),
        empty,
        max(tol / 4, roundoff(A.dtype)),
        norm,
    )
    # Interpolation amplifies what it leaves out, so the skeleton has the rank before truncation.
    decomposed, _ = compress(crosses, crosses.width, 0)
    pair, loss = shorten(skeleton(entries, decomposed), decomposed, cap, tol * norm)
    unconverged = residual > max(tol, 16 * roundoff(A.dtype)) * norm
    U, V = (
        jnp.zeros_like(x).at[block, order].set(x, unique_indices=True)
        for x, order in zip(pair, orders, strict=True)
    )
    if source.hermitian:
        U, V = interleave(V, U), interleave(U, V)
    return LowRank(U, V), loss.plus(Loss(residual, unconverged)), norm


def _nearest_first(
    points: Float[Array, "blocks a dim"], real: Bool[Array, "blocks a"], others: Array
) -> Int[Array, "blocks a"]:
    """The order of each block's points by distance from the box around `others`, padding last."""
    outside = jnp.maximum(
        others.min(1, keepdims=True) - points, points - others.max(1, keepdims=True)
    )
    distance = jnp.nan_to_num(jnp.max(outside, -1))
    return jnp.argsort(jnp.where(real, distance, jnp.inf), 1)


def _entries(
    source: Sampled, i: Array, j: Array, real_i: Array, real_j: Array, dtype: np.dtype
) -> Entries:
    """The blocks with rows i and columns j, of which the real ones come first."""
    s, t, block = _take(source.x, i), _take(source.y, j), jnp.arange(len(i))[:, None]
    m, n = real_i.sum(1)[:, None, None], real_j.sum(1)[:, None, None]

    def entries(rows: Array | None, cols: Array | None) -> Array:
        a = jnp.arange(i.shape[1])[None] if rows is None else rows
        b = jnp.arange(j.shape[1])[None] if cols is None else cols
        return source.grid(
            s if rows is None else _take(s, (block, rows)),
            t if cols is None else _take(t, (block, cols)),
            (a[:, :, None] < m) & (b[:, None] < n),
            dtype,
        )

    return entries
