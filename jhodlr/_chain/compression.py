"""Orthonormal bases for a chain's state, and its compression to fewer coordinates."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._arguments import roundoff
from .._dense.arrays import adj, by_rows, length, nonzero, power_norm, probes
from .._dense.basis import basis
from .._dense.householder import triangular_factor
from .._failure import Loss
from .._matrix.blocks import Blocks
from .._matrix.columns import leaf_numbers
from .._matrix.norms import rough_norm, start_vector
from .._matrix.partition import Axis
from .._ranks import EXACTING, TEST_COLUMNS, Care, Widths, trial_widths
from .._tracing import compiled, scan, vary_like
from .chain import AnyChain, Chain, Chained, boundary_depths, live, states

_NOISE = 8  # a pivot of the sketch within this many roundoffs means that it had room to spare
_ERROR_STEPS = 2


def basis_sizes(live: Sequence[int], rows: Sequence[int]) -> np.ndarray:
    """How many vectors a nested basis has at each step: no more than the rows it has met."""
    steps = zip(live, rows, strict=True)
    sizes = itertools.accumulate(steps, lambda size, s: min(s[0], size + s[1]), initial=0)
    return np.array(list(sizes)[1:], np.int32)


class _Step(NamedTuple):
    """One leaf of `orthonormalize`."""

    link: AnyChain
    sketch: Inexact[Array, "k K"] | None
    lossy: Bool[Any, ""]  # whether more coordinates are live than the basis has room for
    size: Int[Any, ""]  # this and the rest are for `basis`
    present: Bool[Any, " n+k"] | None
    weights: Float[Array, " k"]


def orthonormalize(
    chain: AnyChain, rows: Axis, cols: Axis, dtype: np.dtype, width: int | None = None
) -> tuple[AnyChain, Float[Array, "2"]]:
    """The same matrix with orthonormal columns in each `[h[j]; t[j]^H]`, in one backward scan.

    This is the paper's left-orthogonalization, for all blocks beneath a leaf at once. If more than
    `width` coordinates are live, the basis spans a random sketch of them instead. The second result
    estimates the Frobenius norms of all that this missed, and of the largest block sketched.
    """
    if chain.width == 0:
        return chain, jnp.zeros(2, jnp.finfo(dtype).dtype)
    (_, seen), result = scan(*orthonormal_scan(chain, rows, cols, dtype, width), reverse=True)
    return result, seen


def orthonormal_scan(
    chain: AnyChain, rows: Axis, cols: Axis, dtype: np.dtype, width: int | None = None
) -> tuple[Callable, tuple[Array, Array], _Step]:
    """The step, start and inputs of `orthonormalize`, for a scan that uses each link at once."""
    order, since = np.argsort(chain.since, kind="stable"), tuple(sorted(chain.since))
    k, n = min(chain.width, chain.width if width is None else width), cols.padded_size
    alive = live(since, boundary_depths(cols.count))
    sizes = basis_sizes(np.minimum(alive, k)[::-1].tolist(), cols.sizes[::-1])[::-1]
    lossy = (alive > k) & (np.append(sizes[1:], 0) + cols.sizes > k)
    present = None if cols.even else np.pad(cols.mask, [(0, 0), (0, k)], constant_values=True)
    sketches = _sketch(chain, rows, dtype, k) if k < chain.width else None
    weights = length(_sketch(lax.stop_gradient(chain), rows, dtype, TEST_COLUMNS), -2)
    weights = jnp.where(lossy[:, None], 1, weights[:, order[:k]])

    def step(carry: tuple[Array, Array], leaf: _Step) -> tuple[tuple[Array, Array], Chain]:
        """`rho^H` holds the old state's coordinates in the basis of the boundary after the leaf."""
        (rho, seen), link = carry, leaf.link.read()
        stack = jnp.hstack([adj(link.h), link.move(rho)])
        if leaf.sketch is None:
            S = adj(stack[order])
        else:
            exact = np.eye(chain.width, dtype=dtype)[order[:k]]
            S = adj(by_rows(jnp.where(leaf.lossy, leaf.sketch, exact) @ stack))
        E = basis(S, leaf.size, leaf.present, leaf.weights)
        if leaf.sketch is not None:
            seen = jnp.where(leaf.lossy, _tally(seen, *lax.stop_gradient((E, S))), seen)
        g = adj(by_rows(by_rows(adj(rho)) @ adj(link.g)))
        return (stack @ E, seen), Chain(g, adj(E[n:]), E[:n], since[:k])

    start = jnp.zeros((chain.width, k), dtype), jnp.zeros(2, jnp.finfo(dtype).dtype)
    return step, start, _Step(chain, sketches, lossy, sizes, present, weights)


def _sketch(chain: AnyChain, rows: Axis, dtype: np.dtype, k: int) -> Inexact[Array, "leaves k K"]:
    """Random combinations of all rows before each leaf, in the state's coordinates."""

    def step(state: Array, leaf: tuple[AnyChain, Array]) -> tuple[Array, Array]:
        link = leaf[0].read().flipped()
        added = adj(link.h) @ probes((len(link.h), k), dtype, leaf[1])
        return link.move(state) + added, adj(state)

    return scan(step, jnp.zeros((chain.width, k), dtype), (chain, leaf_numbers(rows.count)))[1]


def _tally(seen: Float[Array, "2"], E: Array, S: Array) -> Float[Array, "2"]:
    """A sketch's last column tests the others: its pivot is what their span misses."""
    if S.shape[1] == 0:
        return seen + jnp.inf
    pivot, size = jnp.abs(adj(E) @ S[:, -1])[-1], length(S[:, -1])
    missed = jnp.where(pivot > _NOISE * roundoff(S.dtype) * size, pivot, 0)
    return jnp.where(np.array([True, False]), jnp.hypot(seen, missed), jnp.maximum(seen, size))


def compress(
    A: Blocks | Chained, widths: Widths, norm: Array | None = None, care: Care = EXACTING
) -> tuple[Chained, Loss]:
    """A with an orthonormal lower chain, and chains no wider than given.

    The loss is relative to A's `norm`. Unless the sketches show it to be negligible, the power
    method measures it.
    """
    exact = Chained.of(A)
    below, seen = orthonormalize(exact.lower, A.cols, A.rows, A.dtype, widths.lower)
    above = exact.upper
    if widths.upper is not None and widths.upper < above.width:
        above, also_seen = orthonormalize(above, A.rows, A.cols, A.dtype, widths.upper)
        seen += also_seen
    result = Chained(A.leaves, above, below, A.rows, A.cols)
    if (below.width, above.width) == (exact.lower.width, exact.upper.width):
        return result, Loss()
    rough = seen[0] / nonzero(seen[1] if norm is None else norm)
    rough, *frozen = vary_like(lax.stop_gradient((rough, A, result, norm)), A)
    measure = partial(_distance, allowed=care.allowed)
    error = lax.cond(rough <= care.negligible, lambda *_: rough, measure, *frozen)
    return result, Loss(error, seen[0] > 0)


def compress_if_wider(A: Blocks | Chained, width: int | None) -> tuple[Chained, Loss]:
    """A with chains no wider than `width` (None: as they are), and the relative loss."""
    exact = Chained.of(A)
    if width is None or width >= max(exact.lower.width, exact.upper.width):
        return exact, Loss()
    return compress(A, Widths(width, width))


@compiled  # which keeps its constants out of the `cond`, where they would need a mesh
def _distance(
    A: Blocks | Chained, B: Chained, norm: Array | None, *, allowed: float
) -> Float[Array, ""]:
    """The 2-norm of A - B, which have the same leaves, over that of A.

    A's largest entry stands for its norm if the result is then still within what is `allowed`.
    """
    distance = power_norm(
        lambda x: A.apply_blocks(x) - B.apply_blocks(x),
        lambda y: A.H.apply_blocks(y) - B.H.apply_blocks(y),
        start_vector(A, seed=2),
        _ERROR_STEPS,
    )
    if norm is None and allowed:
        entry = jnp.max(jnp.abs(B.read()[0]))
        norm = lax.cond(distance < allowed * entry, lambda _: entry, compiled(rough_norm), A)
    return distance / nonzero(rough_norm(A) if norm is None else norm)


def find_widths(A: Blocks, tol: float) -> Widths:
    """The least widths at which each chain loses about `tol / 4`. This needs concrete values."""
    for trial in trial_widths(tuple(map(min, A.caps, A.full_ranks))):
        lower, upper = map(int, _widths_needed(A, tol=tol, trial=trial))
        if max(lower, upper) < trial:
            break
    return Widths(lower, upper)


@compiled
def _widths_needed(A: Blocks, *, tol: float, trial: int) -> tuple[Array, Array]:
    """What `orthonormalize` would miss shows in a second sketch, of the rows beneath each leaf."""
    threshold, chained = nonzero(tol / 4 * rough_norm(A)), Chained.of(A)
    size = trial + 2 * TEST_COLUMNS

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
