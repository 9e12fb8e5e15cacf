"""Orthonormal bases for a chain's state, and its compression to fewer coordinates."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._accuracy.scale import RUINOUS, Scale, scale_of
from .._arguments import roundoff
from .._call.report import Loss
from .._dense.arrays import adj, by_rows, hstack, length, nonzero, pad_columns, probes, scan_after
from .._dense.basis import basis
from .._dense.householder import triangular_factor
from .._jax.tracing import compiled, vary_like
from .._matrix.blocks import Blocks
from .._matrix.columns import Columns, leaf_numbers
from .._partition import Axis
from .._ranks import EXACTING, TEST_COLUMNS, Care, Widths, rung, trial_widths
from .chain import AnyChain, Chain, Chained, boundary_depths, live, states
from .distance import distance

_NOISE = 8  # a pivot of the sketch within this many roundoffs means that it had room to spare


def basis_sizes(live: Sequence[int], rows: Sequence[int], start: int = 0) -> np.ndarray:
    """How many vectors a nested basis has at each step: no more than the rows it has met."""
    steps = zip(live, rows, strict=True)
    sizes = itertools.accumulate(steps, lambda size, s: min(s[0], size + s[1]), initial=start)
    return np.array(list(sizes)[1:], np.int32)


class Plan(NamedTuple):
    """How much of its width an orthonormal chain uses. As data, it is no part of the program."""

    order: Int[Any, " k"]  # the coordinates to span where all live ones fit, the longest live first
    lossy: Bool[Any, " leaves"]  # whether more coordinates are live than the basis has room for
    sizes: Int[Any, " leaves"]  # of the bases
    last: Int[Any, ""]  # the last column in use

    @classmethod
    def of(cls, since: Sequence[int], cols: Axis, width: int, used: int, beyond: int = 0) -> "Plan":
        """For a chain whose coordinates are live `since` these depths, with columns `beyond` it."""
        alive = live(tuple(since), boundary_depths(cols.count))
        sizes = basis_sizes(np.minimum(alive, used)[::-1].tolist(), cols.sizes[::-1], beyond)[::-1]
        lossy = (alive > used) & (np.append(sizes[1:], [beyond]) + cols.sizes > used)
        return cls(np.argsort(since, kind="stable")[:width], lossy, sizes, used - 1)


class _Step(NamedTuple):
    """One leaf of `orthonormalize`."""

    link: AnyChain
    sketch: Inexact[Array, "k K"] | None
    lossy: Bool[Any, ""]
    size: Int[Any, ""]  # this and the rest are for `basis`
    present: Bool[Any, " n+k"] | None
    weights: Float[Array, " k"]


def orthonormalize(
    chain: AnyChain,
    rows: Axis,
    cols: Axis,
    dtype: np.dtype,
    width: int | None = None,
    plan: Plan | None = None,
    beyond: Inexact[Array, "r K"] | None = None,
) -> tuple[AnyChain, Float[Array, "2"]]:
    """The same matrix with orthonormal columns in each `[h[j]; t[j]^H]`, in one backward scan.

    This is the paper's left-orthogonalization, for all blocks beneath a leaf at once. If more than
    `width` coordinates are live, the basis spans a random sketch of them instead. The second result
    estimates the Frobenius norms of all that this missed, and of the largest block sketched.

    `beyond` is the h of further columns after the last leaf. They are the first r vectors of the
    basis there, as they are.
    """
    if chain.width == 0:
        return chain, jnp.zeros(2, jnp.finfo(dtype).dtype)
    loop = orthonormal_scan(chain, rows, cols, dtype, width, plan, beyond)
    (_, seen), result = scan_after(_cue(chain), *loop, reverse=True)
    return result, seen


def orthonormal_scan(
    chain: AnyChain,
    rows: Axis,
    cols: Axis,
    dtype: np.dtype,
    width: int | None = None,
    plan: Plan | None = None,
    beyond: Inexact[Array, "r K"] | None = None,
) -> tuple[Callable, tuple[Array, Array], _Step]:
    """The step, start and inputs of `orthonormalize`, for a scan that uses each link at once."""
    k, n = min(chain.width, chain.width if width is None else width), cols.padded_size
    further = 0 if beyond is None else len(beyond)
    order, lossy, sizes, last = plan or Plan.of(chain.since, cols, k, k, further)
    since = tuple(sorted(chain.since))
    present = None if cols.even else np.pad(cols.mask, [(0, 0), (0, k)], constant_values=True)
    sketches = _sketch(chain, rows, dtype, k) if plan or k < chain.width else None
    weights = length(_sketch(lax.stop_gradient(chain), rows, dtype, TEST_COLUMNS), -2)
    weights = jnp.where(lossy[:, None], 1, weights[:, order])

    def step(carry: tuple[Array, Array], leaf: _Step) -> tuple[tuple[Array, Array], Chain]:
        """`rho^H` holds the old state's coordinates in the basis of the boundary after the leaf."""
        (rho, seen), link = carry, leaf.link.read()
        stack = hstack([adj(link.h), link.move(rho)])
        if leaf.sketch is None:
            S = adj(stack[order])
        else:
            exact = (order[:, None] == np.arange(chain.width)).astype(dtype)
            S = adj(by_rows(jnp.where(leaf.lossy, leaf.sketch, exact) @ stack))
        E = basis(S, leaf.size, leaf.present, leaf.weights)
        if leaf.sketch is not None:
            seen = jnp.where(leaf.lossy, _tally(seen, *lax.stop_gradient((E, S)), last), seen)
        g = adj(by_rows(by_rows(adj(rho)) @ adj(link.g)))
        return (stack @ E, seen), Chain(g, adj(E[n:]), E[:n], since[:k])

    rho = jnp.zeros((chain.width, k), dtype) if beyond is None else pad_columns(adj(beyond), k)
    start = rho, jnp.zeros(2, jnp.finfo(dtype).dtype)
    return step, start, _Step(chain, sketches, lossy, sizes, present, weights)


def _sketch(chain: AnyChain, rows: Axis, dtype: np.dtype, k: int) -> Inexact[Array, "leaves k K"]:
    """Random combinations of all rows before each leaf, in the state's coordinates."""

    def step(state: Array, leaf: tuple[AnyChain, Array]) -> tuple[Array, Array]:
        link = leaf[0].read().flipped()
        added = adj(link.h) @ probes((len(link.h), k), dtype, leaf[1])
        return link.move(state) + added, adj(state)

    start = jnp.zeros((chain.width, k), dtype)
    return scan_after(_cue(chain), step, start, (chain, leaf_numbers(rows.count)))[1]


def _cue(chain: AnyChain) -> Array:
    """A scalar that is known only once the chain is."""
    return chain.read().g[0, :1, :1].sum()


def _tally(seen: Float[Array, "2"], E: Array, S: Array, last: Array | int) -> Float[Array, "2"]:
    """A sketch's last column tests the others: its pivot is what their span misses."""
    if S.shape[1] == 0:  # anything may have been missed, and nothing tells of the norm
        return seen.at[0].set(jnp.inf)
    pivot, size = jnp.abs(adj(E) @ S[:, last])[last], length(S[:, last])
    missed = jnp.where(pivot > _NOISE * roundoff(S.dtype) * size, pivot, 0)
    return jnp.where(np.array([True, False]), jnp.hypot(seen, missed), jnp.maximum(seen, size))


def compress(
    A: Blocks | Chained,
    widths: Widths,
    scale: Scale | None = None,
    care: Care = EXACTING,
    plan: Plan | None = None,
) -> tuple[Chained, Loss]:
    """A with an orthonormal lower chain, and chains no wider than given, and the relative loss."""
    chained, loss, scale = compress_and_measure(A, widths, scale, care, plan)
    return chained, scale.relative(loss)


def compress_chains(
    A: Chained, widths: Widths, plan: Plan | None = None, beyond: Array | None = None
) -> tuple[Chained, Float[Array, "2"]]:
    """The result of `compress`, and what `orthonormalize` saw of both chains."""
    below, seen = orthonormalize(A.lower, A.cols, A.rows, A.dtype, widths.lower, plan, beyond)
    above = A.upper
    if widths.upper is not None and widths.upper < above.width:
        above, also_seen = orthonormalize(above, A.rows, A.cols, A.dtype, widths.upper)
        seen += also_seen
    return Chained(A.leaves, above, below, A.rows, A.cols), seen


def compress_and_measure(
    A: Blocks | Chained, widths: Widths, scale: Scale | None, care: Care, plan: Plan | None = None
) -> tuple[Chained, Loss, Scale]:
    """`compress` with the absolute loss, and A's `scale` or a lower estimate that will do.

    Unless the sketches show the loss to be negligible, the power method measures it.
    """
    exact = Chained.of(A)
    result, seen = compress_chains(exact, widths, plan)
    below, above = result.lower, result.upper
    rough = seen[0], Scale.plain(seen[1]) if scale is None else scale
    if plan is None and (below.width, above.width) == (exact.lower.width, exact.upper.width):
        return result, Loss(), rough[1]
    rough, *frozen = vary_like(lax.stop_gradient((rough, A, result, scale)), A)
    negligible = rough[0] <= care.negligible * (rough[1].norm if scale is None else rough[1].level)
    error, scale = lax.cond(
        negligible, lambda *_: rough, partial(_measure, allowed=care.allowed), *frozen
    )
    return result, Loss(error, ~negligible), scale


def compress_if_wider(A: Blocks | Chained, width: int | None) -> tuple[Chained, Loss]:
    """A with chains no wider than `width` (None: as they are), and the relative loss."""
    exact = Chained.of(A)
    if width is None or width >= exact.width:
        return exact, Loss()
    return compress(A, Widths(width, width))


@compiled  # which keeps its constants out of the `cond`, where they would need a mesh
def _measure(
    A: Blocks | Chained, B: Chained, scale: Scale | None, *, allowed: float
) -> tuple[Float[Array, ""], Scale]:
    """The distance from A to B, and A's scale.

    A rougher scale will do, if the distance is then still what is `allowed`.
    """
    error = distance(A, B)
    enough = error / min(allowed, RUINOUS) if allowed else None
    return error, scale_of(A, enough=enough) if scale is None else scale


def find_widths(
    A: Blocks, tol: float, needed: Callable[..., tuple[Array, Array]] | None = None
) -> tuple[Widths, int]:
    """Widths on the ladder at which each chain loses under `tol / 4`, and the least for the lower.

    This needs concrete values. A function other than `_widths_needed` may say what is `needed`.
    """
    for trial in trial_widths(tuple(map(min, A.caps, A.full_ranks))):
        lower, upper = map(int, (needed or _widths_needed)(A, tol=tol, trial=trial))
        if max(lower, upper) < trial:
            break
    return Widths(rung(lower), rung(upper)), lower


def plan_within(A: Blocks, caps: Sequence[int], width: int, used: int) -> Plan | None:
    """The plan for A's lower chain as if A had these `caps`, and the width were `used`."""
    columns = Columns(tuple(map(min, A.caps, A.full_ranks)))
    in_use = columns.slots < np.array(caps, int)[columns.depths]
    since = np.where(in_use, columns.depths, A.depth)  # no boundary is that deep
    return Plan.of(since.tolist(), A.rows, width, used) if used else None


@compiled
def _widths_needed(A: Blocks, *, tol: float, trial: int) -> tuple[Array, Array]:
    return widths_needed(A, allowed_loss(A, tol), trial)


def allowed_loss(A: Blocks, tol: float) -> Float[Array, ""]:
    return nonzero(tol / 4 * scale_of(A).level)


def widths_needed(A: Blocks, threshold: Float[Array, ""], trial: int) -> tuple[Array, Array]:
    """What `orthonormalize` would miss shows in a second sketch, of the rows beneath each leaf."""
    chained, size = Chained.of(A), trial + 2 * TEST_COLUMNS

    def needed(chain: AnyChain, rows: Axis, cols: Axis) -> Array:
        before = _sketch(chain, rows, A.dtype, trial + TEST_COLUMNS)[1:]
        x = probes((cols.count, cols.padded_size, size), A.dtype, seed=3)
        after = states(chain, cols.clear(x))[:-1]
        R = lax.map(lambda x: triangular_factor(adj(x[0] @ x[1])), (before, after))
        squares = jnp.mean(jnp.abs(R[..., trial:] / threshold) ** 2, -1).sum(0)
        # Beyond k columns, the sketch has `size - k` dimensions left, and each sees the residual.
        missed = jnp.cumsum(squares[::-1])[::-1][:trial] / (size - jnp.arange(trial))
        return jnp.sum(missed > 1)

    return needed(chained.lower, A.cols, A.rows), needed(chained.upper, A.rows, A.cols)
