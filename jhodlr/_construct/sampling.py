"""The work of `from_kernel`: leaves in full, and blocks by cross approximation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .._arguments import roundoff
from .._call import leave
from .._dense.arrays import length
from .._dense.lowrank import LowRank, truncate, truncate_further
from .._dense.runs import Runs
from .._failure import Loss, Report
from .._matrix.arithmetic import add_diagonal
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR
from .._matrix.levels import from_pairs, regroup
from .._matrix.norms import rough_norm
from .._matrix.partition import Axis
from .._matrix.tiles import stored_leaves
from .._ranks import Options, cross_room
from .._tracing import filter_compiled, scan
from .cross import Entries, Sampler, at, cross_approximate, positions
from .skeleton import skeleton


class Source(eqx.Module):
    """The matrix of `kernel(x[i], y[j])`, for pytrees of points, and where those points lie."""

    kernel: Callable[[Any, Any], ArrayLike]
    x: Any
    y: Any
    x_place: Float[Array, "m dim"]
    y_place: Float[Array, "n dim"]
    hermitian: bool = eqx.field(static=True)


class _Side(eqx.Module):
    """The rows or the columns of a stack of blocks, or of leaves.

    Padding repeats true points, so that it cannot make the kernel any less finite than it is.
    """

    index: Int[Array, "stacks size"]
    present: Bool[Array, "stacks size"]

    @classmethod
    def of(cls, axis: Axis) -> "_Side":
        return cls(jnp.asarray(axis.index), jnp.asarray(axis.mask))


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _pick(tree: Any, position: Array | None) -> Any:
    return tree if position is None else jax.tree.map(lambda x: at(x, position), tree)


def _entries(source: Source, rows: _Side, cols: _Side, dtype: np.dtype) -> Entries:
    first, second = (
        (take(source.x, rows.index), rows.present),
        (take(source.y, cols.index), cols.present),
    )

    def entry(s: Any, t: Any) -> Array:
        return jnp.reshape(jnp.asarray(source.kernel(s, t)), ()).astype(dtype)

    def entries(i: Array | None, j: Array | None) -> Array:
        (s, present_s), (t, present_t) = _pick(first, i), _pick(second, j)
        values = jax.vmap(jax.vmap(jax.vmap(entry, (None, 0)), (0, None)))(s, t)
        return jnp.where(present_s[:, :, None] & present_t[:, None], values, 0)

    return entries


@filter_compiled
def sample(
    source: Source, diag: Array | None, dtype: np.dtype, rows: Axis, cols: Axis, options: Options
) -> tuple[HODLR, Report]:
    """The matrix at the caps of `options`."""
    leaves = _entries(source, _Side.of(rows), _Side.of(cols), dtype)(None, None)
    A = Blocks.block_diagonal(leaves, rows, cols)
    A = A if diag is None else add_diagonal(A, diag)
    loss = Loss()
    if options.caps:
        A, loss = _sample_blocks(source, A, options.caps, options.tol)
    report = Report.on(dtype, (source.x_place, source.y_place, A, loss.error))
    return leave(A, report.truncated(loss, options, rows.depth))


def _sample_blocks(
    source: Source, A: Blocks, caps: tuple[int, ...], tol: float
) -> tuple[Blocks, Loss]:
    """A with its off-diagonal blocks, and their relative loss."""
    rooms = list(map(min, map(cross_room, caps), A.full_ranks))
    sizes = A.rows.count >> np.arange(1, A.depth + 1)

    def fit(norm: Array, depth: tuple[Array, Array]) -> tuple[Array, tuple[LowRank, Array]]:
        crosses, residual, norm = _fit_depth(source, A, *depth, max(rooms), tol, norm)
        return norm, (crosses, residual)

    norm, (crosses, residuals) = scan(fit, rough_norm(A), (sizes, np.array(rooms)))
    unconverged = jnp.any(residuals > max(tol, 16 * roundoff(A.dtype)) * norm)
    pairs, errors = [], []
    for depth, (cap, room) in enumerate(zip(caps, rooms, strict=True)):
        blocks = 2 << depth >> source.hermitian
        fitted = LowRank(*(regroup(x[depth, ..., : max(room, 1)], blocks) for x in crosses))
        rows, cols = jax.tree.map(
            lambda x, count=blocks: regroup(x, count), _sides(source, A, sizes[depth])
        )
        # Interpolation amplifies what it leaves out, so the skeleton keeps the rank of the crosses.
        decomposed, _ = truncate(fitted, fitted.cap, 0)
        smooth = skeleton(_entries(source, rows, cols, A.dtype), decomposed)
        pair, loss = truncate_further(smooth, decomposed, cap, tol * norm)
        if source.hermitian:  # each block comes after its adjoint
            pair = jax.tree.map(lambda *x: lax.collapse(jnp.stack(x, 1), 0, 2), pair.H, pair)
        pairs.append(pair)
        errors.append(loss.error)
        unconverged |= loss.at_cap
    A = from_pairs(A.leaves, pairs, A.rows, A.cols)
    # Sampling errs on the high side already, and the errors of different depths hardly add up.
    return A, Loss(length(jnp.array(errors) + residuals), unconverged).relative_to(rough_norm(A))


def _sides(source: Source, A: Blocks, size: Array) -> tuple[_Side, _Side]:
    """By leaf, the rows and the columns of the blocks of `size` leaves that have to be sampled."""
    leaf = stored_leaves(A.rows.count, size, "lower" if source.hermitian else "full")
    return take(_Side.of(A.rows), leaf), take(_Side.of(A.cols), leaf ^ size)


def _fit_depth(
    source: Source, A: Blocks, size: Array, room: Array, cap: int, tol: float, norm: Array
) -> tuple[LowRank, Array, Array]:
    """`cross_approximate` on the blocks of one depth, whose points it takes nearest first."""
    rows, cols = _sides(source, A, size)
    runs = Runs.of(size, len(rows.index))
    s, t = lax.stop_gradient((source.x_place[rows.index], source.y_place[cols.index]))
    by_row, by_col = (
        _sort(runs, _gap(runs, s, t), rows.present),
        _sort(runs, _gap(runs, t, s), cols.present),
    )
    rows, cols = _pick(rows, by_row), _pick(cols, by_col)
    entries = _entries(source, rows, cols, A.dtype)
    blocks = Sampler(
        lambda i, j: lax.stop_gradient(entries(i, j)), runs, rows.present, cols.present, room
    )
    tol = max(tol / 4, roundoff(A.dtype))
    crosses, residual, norm = cross_approximate(blocks, max(cap, 1), A.dtype, tol, norm)
    return LowRank(_unsort(crosses.U, by_row), _unsort(crosses.V, by_col)), residual, norm


def _sort(runs: Runs, key: Array, present: Array) -> Int[Array, "leaves size"]:
    """The positions of each run by increasing key, with its padding last."""
    run = (2 * runs.first[:, None] + ~present).ravel()
    return lax.sort((run, key.ravel(), jnp.arange(key.size)), num_keys=2)[2].reshape(key.shape)


def _gap(runs: Runs, points: Array, others: Array) -> Float[Array, "leaves size"]:
    """Each point's distance from the box around the other half of its block."""
    box = runs.max(jnp.concatenate([others, -others], -1).max(1))
    return (jnp.concatenate([points, -points], -1) - box[:, None]).max(-1)


def _unsort(x: Array, order: Int[Array, "leaves size"]) -> Array:
    place = jnp.zeros(order.size, int).at[order].set(positions(order), unique_indices=True)
    return at(x, place.reshape(order.shape))
