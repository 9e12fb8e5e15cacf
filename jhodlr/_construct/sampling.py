"""The work of `from_kernel`: leaves in full, and blocks by cross approximation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._call import close, poisoned
from .._dense.arrays import length, pick, put, reduce_each
from .._dense.lowrank import LowRank, combinations
from .._dense.strips import Strip, fold_strips
from .._failure import Loss, Report
from .._matrix.accuracy import Goal, mean_row_sum, scale_of, scale_of_leaves
from .._matrix.arithmetic import add_diagonal
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR
from .._matrix.tiles import Tiles, fold_depths
from .._ranks import Options, cross_room
from .._tracing import compiled, unless_differentiated, vary_like
from .adaptive import Built, Outcome
from .crosses import Crosses, Sampler, combine
from .fitting import cross_approximate
from .geometry import Geometry, arrange
from .points import coordinates, count
from .skeleton import Pivots, follow
from .source import Source, at

_AFTER_SURPRISE = 2**29  # calls of the kernel that a check of one depth may then spend


class _Sampled(NamedTuple):
    """The state of a pass over the depths."""

    factors: tuple[Array, ...]
    goal: Goal
    # The largest singular value dropped, the largest residual of crosses, and one for a surprise.
    findings: Float[Array, "depth 3"]


_Pass = tuple[_Sampled, list[Pivots]]


@compiled
def sample(
    source: Source,
    diag: Array | None,
    *,
    options: Options,
    noise_rule: bool,
    verify_all: bool,
) -> tuple[Built, Report]:
    """The matrix at the caps of `options`."""
    rows, cols, caps = source.rows, source.cols, options.caps or ()
    leaves = jax.checkpoint(Source.leaves)(source)  # or a gradient keeps each step of the kernel
    A = Blocks.block_diagonal(leaves, rows, cols)
    x, y = coordinates(source.x, source.y)
    variances, sizes = None, None
    if rows == cols:  # read from the leaves, these would make XLA keep them with and without `diag`
        variances = lax.stop_gradient(source).variances()
        sizes = rows.pad(jnp.abs(variances.ravel() + (0 if diag is None else diag)))
    geometry = Geometry.of(x, y, variances)
    A = A if diag is None else add_diagonal(A, diag)
    goal = Goal.of(scale_of_leaves(A, sizes), options.tol, diag if noise_rule else None)
    loss = Loss(jnp.zeros_like(goal.peak), jnp.array(False))
    if caps:
        A, loss, goal = _sample_blocks(source, geometry, A, caps, goal, verify_all)
    # Only a loss at a cap is judged by the scale. Any other is merely reported in its terms.
    plausible = jnp.where(loss.at_cap, np.inf, goal.plausible_norm)
    known = mean_row_sum(A) if source.hermitian else None  # covariances are mostly positive
    scale = scale_of(A, sizes, plausible=plausible, known=known)
    report = Report.on(A.dtype, (x, y, scale.norm, loss.error))  # any NaN in A reaches its norm
    outcome = Outcome.of(loss, scale, options, wished=goal.attainable)
    report = report.truncated(scale.relative(loss), options, A.depth)
    # As `leave` would, but without a copy: the padding is zero already.
    A = poisoned(A.with_factors(A.Uh) if source.hermitian else A, report)
    return (HODLR(A.with_factors(A.Uh, A.Vh), report), close(outcome, report)), report


def _sample_blocks(
    source: Source,
    geometry: Geometry,
    A: Blocks,
    caps: tuple[int, ...],
    goal: Goal,
    verify_all: bool,
) -> tuple[Blocks, Loss, Goal]:
    """A with its off-diagonal blocks, their absolute loss, and the goal that they were held to."""
    frozen, into = lax.stop_gradient((source, A.restrict("lower" if source.hermitian else "full")))
    into = into.with_zero_factors(caps)
    rooms = [
        max(min(cross_room(cap), limit), 1) for cap, limit in zip(caps, A.full_ranks, strict=True)
    ]

    def sample_all(state: _Sampled, budget: Array) -> _Pass:
        def step(state: _Sampled, tiles: Tiles, _: None) -> tuple[_Sampled, Pivots]:
            return _sample_depth(frozen, geometry, into, rooms, budget, state, tiles)

        return fold_depths(step, state, into, rooms, range(A.depth), reads=(frozen, geometry, goal))

    start = _Sampled(into.factors, goal, jnp.zeros((A.depth, 3), goal.peak.dtype))
    if verify_all:
        end, pivots = sample_all(start, jnp.int32(count(source.x)))
    else:
        budget = max(_AFTER_SURPRISE // count(source.y), 1)
        end, pivots = _again_if_surprised(
            sample_all, vary_like(start, frozen, geometry, goal), budget
        )

    B = into.with_factors(*end.factors)
    B = B.with_factors(*_differentiable(source, B, rooms, pivots, end.goal.peak))
    # Sampling errs on the high side already, and the errors of different depths hardly add up.
    dropped, residual, _ = end.findings.T
    loss = Loss(length(dropped + residual), end.goal.missed_by(dropped, residual))
    # The one array of a lower triangle holds the U and the V of its adjoint too.
    return A.with_factors(B.Uh, B.Vh, caps=caps), loss, end.goal


def _again_if_surprised(
    sample_all: Callable[[_Sampled, Any], _Pass], start: _Sampled, budget: int
) -> _Pass:
    """A pass that samples and, if this kernel defeats sampling, one that reads `budget` rows."""

    def wanted(state: tuple) -> Array:
        spend, (sampled, _) = state
        return spend <= jnp.where(sampled.findings[:, 2].max() > 0, budget, 0)

    def attempt(state: tuple) -> tuple:
        spend, (sampled, _) = state
        cleared = tuple(map(jnp.zeros_like, sampled.factors))
        return spend + budget, sample_all(sampled._replace(factors=cleared), spend)

    shapes = jax.eval_shape(sample_all, start, np.int32(0))[1]
    first = jnp.int32(0), (start, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    return lax.while_loop(wanted, attempt, vary_like(first, start))[1]


def _sample_depth(
    source: Source,
    geometry: Geometry,
    into: Blocks,
    rooms: list[int],
    budget: Int[Array, ""],
    state: _Sampled,
    tiles: Tiles,
) -> tuple[_Sampled, Pivots]:
    """Fit the blocks of one depth, with their points nearest first, and store their truncation."""
    runs = tiles.runs
    rows, cols, traits = arrange(geometry, source, tiles)
    room = pick(jnp.asarray(rooms, np.int32), tiles.depth)
    entries = source.entries(rows.side, cols.side), source.transposed(rows.side, cols.side)
    blocks = Sampler(*entries, runs, (rows.length, cols.length), room)
    shape = len(runs.first), max(rooms[depth] for depth in tiles.band)
    empty = Crosses.empty(*shape, rows.order.shape[1], cols.order.shape[1], source.dtype)
    fit, goal, residual, surprised = cross_approximate(blocks, empty, state.goal, traits, budget)

    limits = tiles.largest_cap(into), tiles.cap(into), goal.threshold
    crosses = jnp.conj(fit.left), fit.weights, fit.right, fit.used
    mixed, loss = combinations(*crosses, *limits, runs)

    def store(factors: tuple, strip: Strip) -> tuple:
        U, V = combine(fit, strip.of(mixed, 2))
        block = LowRank(at(U, rows.place), at(V, cols.place))
        return tiles.add(into.with_factors(*factors), block, strip).factors

    width, reads = mixed.shape[2], (fit, mixed, rows, cols)
    factors = fold_strips(store, state.factors, jnp.minimum(fit.used, width), width, reads)
    found = jnp.asarray(loss.error), residual, surprised.astype(residual.dtype)
    worst = jnp.stack(reduce_each(*((lax.max, x) for x in found), axis=0))
    findings = put(state.findings, tiles.depth, worst)
    sampled = _Sampled(factors, goal, findings)
    return sampled, Pivots.of(fit, rows.order, cols.order)


def _differentiable(
    source: Source, B: Blocks, rooms: list[int], pivots: list[Pivots], unit: Array
) -> tuple[Array, ...]:
    """B's factors as a function of the source. Only derivatives run this second loop."""

    @jax.checkpoint
    def step(factors: tuple, tiles: Tiles, pivots: Pivots) -> tuple[tuple, None]:
        entries, kept = source.entries(*source.sides(tiles)), tiles.read(B, last_column_first=False)
        moved = follow(kept, entries, pivots, unit, tiles.runs)
        return tiles.add(B.with_factors(*factors), moved).factors, None

    if not B.factors:
        return ()
    zeros = B.with_zero_factors(B.caps).factors
    factors, _ = fold_depths(step, zeros, B, rooms, range(B.depth), pivots, reads=(source, B))
    return unless_differentiated(B.factors, factors)
