"""The work of `from_kernel`: leaves in full, and blocks by cross approximation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float

from ..._accuracy.noise import kept_beside, noise_of
from ..._accuracy.scale import Goal, mean_row_sum, scale_of, scale_of_leaves
from ..._arguments import roundoff
from ..._call.driver import close, poisoned
from ..._call.report import Loss, Report
from ..._call.search import Built, Outcome, judged
from ..._causes import Cause
from ..._dense.arrays import adj, hstack, length, nonzero, vstack
from ..._hodlr.matrix import HODLR
from ..._jax.devices import EVERYWHERE, Parts, automatically, with_automatic_axes
from ..._jax.tracing import compiled, vary_like
from ..._matrix.arithmetic import add_diagonal
from ..._matrix.blocks import Blocks
from ..._partition import Axis, full_ranks
from ..._ranks import Options, cross_room
from .coarse import CoarseDepths
from .depths import Depths, Sampled
from .geometry import Geometry
from .labels import COLUMN, ROW, labels
from .points import coordinates, count
from .skeleton import Pivots
from .source import Source, asymmetry

_AFTER_SURPRISE = 2**29  # calls of the kernel that a check of one depth may then spend

# `hermitian=True` is false if the asymmetry exceeds both of these. It is measured by sums of
# magnitudes, which overstate the norm of noise, and cancellation in a kernel amplifies roundoff.
_ASYMMETRY_TOLS, _ASYMMETRY_ROUNDOFFS = 4, 256

_Pass = tuple[list[Sampled], list[list[Pivots]]]  # of each loop over some depths


class _Found(NamedTuple):
    """What sampling the blocks has learnt."""

    loss: Loss  # which is absolute
    goal: Goal  # that they were held to
    asymmetry: Float[Array, ""] | None = None  # which is absolute too
    disagreed: Bool[Array, ""] | None = None


@compiled
def sample(
    source: Source,
    diag: Array | None,
    *,
    options: Options,
    verify_all: bool,
    parts: Parts,
) -> tuple[Built, Report]:
    """The matrix at the caps of `options`. On a mesh, each device builds its own part."""
    build = functools.partial(_build, options, verify_all, parts)
    if parts.mesh is None:
        return with_automatic_axes(build, source, diag)
    return automatically(build, (source, diag), parts.mesh, source.rows.count)


def _build(
    options: Options,
    verify_all: bool,
    parts: Parts,
    source: Source,
    diag: Array | None,
) -> tuple[Built, Report]:
    rows, cols, caps = source.rows, source.cols, options.caps or ()
    A = Blocks.block_diagonal(_leaves(source, parts), rows, cols)
    A, skew = _symmetrized(A, source) if source.checks_symmetry else (A, None)
    survey = functools.partial(_survey, with_labels=bool(caps) and not verify_all)
    x, y, geometry, sizes = parts.everywhere(survey, *lax.stop_gradient((source, diag)))
    A = A if diag is None else add_diagonal(A, diag)
    noise = noise_of(A, options, diag, parts)
    kept = kept_beside(noise)
    goal = Goal(scale_of_leaves(A, sizes), jnp.zeros_like(kept), kept, options.tol)
    if parts.mesh is not None:  # or unlike inputs could end a loop on some devices alone
        goal, (sizes, _) = parts.agreed(lambda x: x, goal), parts.each(lambda *x: x, sizes)
    loss, disagreed = Loss(jnp.zeros_like(goal.peak), jnp.array(False)), None
    if caps:
        blocks = _blocks if parts.mesh is None else functools.partial(_spread_blocks, parts)
        factors, found = blocks(caps, verify_all, source, geometry, goal)
        loss, goal, disagreed = found.loss, found.goal, found.disagreed
        skew = jax.tree.map(jnp.maximum, skew, found.asymmetry)
        # The one array of a lower triangle holds the U and the V of its adjoint too.
        A = A.with_factors(*factors[:1], *factors[-1:], caps=caps)
    # Only a loss at a cap is judged by the scale. Any other is merely reported in its terms.
    plausible = jnp.where(loss.at_cap, np.inf, goal.plausible_norm)
    known = mean_row_sum(A) if source.hermitian else None  # covariances are mostly positive
    scale = scale_of(A, sizes, plausible=plausible, known=known)
    # Any NaN in A reaches its norm.
    report = Report.on(A.dtype, (x, y, scale.norm, loss.error, skew))
    outcome = Outcome.of(loss, scale, options, wished=goal.attainable)
    if skew is not None:
        unit = roundoff(source.kernel.result.dtype)
        allowed = max(_ASYMMETRY_TOLS * options.tol, _ASYMMETRY_ROUNDOFFS * unit)
        false = skew > allowed * jnp.maximum(scale.level, goal.level)
        report = report.fail(false, Cause.NOT_HERMITIAN)
        outcome = outcome._replace(wants_room=outcome.wants_room & ~false)
    report = judged(report, A, loss, scale, noise, options, diag is not None and not diag.ndim)
    if skew is not None:  # what is tolerated counts as error, but no cap is to blame for it
        report = report.replace(error=jnp.maximum(report.error, skew / nonzero(scale.norm)))
    report = report if disagreed is None else report.fail(disagreed, Cause.DISAGREED)
    # As `leave` would, but without a copy: the padding is zero already.
    A = poisoned(A.with_factors(A.Uh) if source.hermitian else A, report)
    return (HODLR(A.with_factors(A.Uh, A.Vh), report), close(outcome, report)), report


def _symmetrized(A: Blocks, source: Source) -> tuple[Blocks, Float[Array, ""]]:
    """The Hermitian part of the leaves, and the largest sum of their `asymmetry` along a row."""
    D = lax.stop_gradient(A.leaves)
    largest = asymmetry(D, adj(D), source.kernel.result.dtype).sum(2).max()
    return Blocks.block_diagonal(A.leaves / 2 + adj(A.leaves) / 2, A.rows, A.cols), largest


def _survey(
    source: Source, diag: Array | None, *, with_labels: bool
) -> tuple[Array, Array, Geometry, Array | None]:
    """The points' coordinates, their geometry, and the magnitudes on the diagonal, if any."""
    x, y = coordinates(source.x, source.y)
    found = _labels(source) if with_labels else ([], [])
    if source.rows != source.cols:
        return x, y, Geometry.of(x, y, None).with_labels(*found), None
    # Read from the leaves, these would make XLA keep them with and without `diag`.
    variances = source.variances()
    sizes = source.rows.pad(jnp.abs(variances.ravel() + (0 if diag is None else diag)))
    return x, y, Geometry.of(x, y, variances).with_labels(*found), sizes


def _labels(source: Source) -> tuple[list[Array], list[Array]]:
    """Those of the rows and of the columns, from the entries along the diagonal."""
    kernel, x, y = source.kernel, source.x, source.y
    if source.hermitian:  # a check reads each point as a row and as a column
        both = labels(kernel, x, x, ROW | COLUMN if source.checks_symmetry else ROW)
        return both, both

    def partners(points: Any, others: Any) -> Any:
        index = np.arange(count(points)) * count(others) // count(points)
        return others if len(index) == count(others) else jax.tree.map(lambda z: z[index], others)

    return labels(kernel, x, partners(x, y), ROW), labels(kernel, partners(y, x), y, COLUMN)


def _leaves(source: Source, parts: Parts) -> Array:
    leaves = jax.checkpoint(Source.leaves)  # or a gradient keeps each step of the kernel
    if parts.mesh is None:
        return leaves(source)
    spread = PartitionSpec(parts.axis)
    return parts.on_devices(lambda source: leaves(source.own(parts)), EVERYWHERE, spread)(source)


def _blocks(
    caps: tuple[int, ...], verify_all: bool, source: Source, geometry: Geometry, goal: Goal
) -> tuple[tuple[Array, ...], _Found]:
    """The factors of the off-diagonal blocks."""
    into = _empty(source, source.rows, source.cols, caps)
    depths = Depths(source, geometry, into, _rooms(source, caps))
    (end,), (pivots,) = _sample([depths], goal, verify_all, lambda x: x)
    found = _found(end.findings, end.goal)._replace(asymmetry=end.asymmetry)
    return depths.finish(end, pivots, end.goal.peak).factors, found


def _spread_blocks(
    parts: Parts, caps: tuple[int, ...], verify_all: bool, *given: Any
) -> tuple[tuple[Array, ...], _Found]:
    """`_blocks`, of which each device keeps its own leaves' rows."""

    def largest(x: Array) -> Array:
        return lax.all_gather(x, parts.axis).max(0)  # `pmax` may drop a NaN

    def on_device(source: Source, geometry: Geometry, goal: Goal) -> tuple[tuple, _Found]:
        size, rooms, outer = source.rows.count // parts.count, _rooms(source, caps), parts.depth
        rows, cols = (Axis((axis.padded_size,) * size) for axis in (source.rows, source.cols))
        into = _empty(source, rows, cols, caps[:outer]), _empty(source, rows, cols, caps[outer:])
        coarse = CoarseDepths(source, geometry, into[0], rooms[:outer], parts)
        fine = Depths(source.own(parts), geometry, into[1], rooms[outer:])
        loops = [depths for depths in (coarse, fine) if depths.rooms]
        ends, pivots = _sample(loops, goal, verify_all, largest)
        goal = goal.including(largest(ends[-1].goal.peak))
        found = _found(largest(vstack([end.findings for end in ends])), goal)
        if source.checks_symmetry:
            skews = jax.tree.leaves([end.asymmetry for end in ends])
            found = found._replace(asymmetry=largest(jnp.stack(skews).max()))
        if outer:
            found = found._replace(disagreed=coarse.disagreement(ends[0]) > goal.attainable)
        blocks = map(lambda depths, *end: depths.finish(*end, goal.peak), loops, ends, pivots)
        factors = zip(*(B.factors for B in blocks if B.factors), strict=True)
        return tuple(map(hstack, factors)), found

    return parts.on_devices(on_device, EVERYWHERE, (PartitionSpec(parts.axis), EVERYWHERE))(*given)


def _empty(source: Source, rows: Axis, cols: Axis, caps: Sequence[int]) -> Blocks:
    leaves = jnp.zeros((rows.count, rows.padded_size, cols.padded_size), source.dtype)
    part: Any = "lower" if source.hermitian else "full"
    return Blocks.block_diagonal(leaves, rows, cols, part).with_zero_factors(caps)


def _rooms(source: Source, caps: Sequence[int]) -> tuple[int, ...]:
    pairs = zip(caps, full_ranks(source.rows, source.cols), strict=True)
    return tuple(max(min(cross_room(cap), limit), 1) for cap, limit in pairs)


def _found(findings: Float[Array, "depth 3"], goal: Goal) -> _Found:
    """Sampling errs on the high side already, and the errors of different depths hardly add up."""
    dropped, residual, _ = findings.T
    return _Found(Loss(length(dropped + residual), goal.missed_by(dropped, residual)), goal)


def _sample(
    loops: Sequence[Depths], goal: Goal, verify_all: bool, largest: Callable[[Array], Array]
) -> _Pass:
    """A pass that samples and, if this kernel defeats sampling, one that reads many more rows.

    `largest` tells all devices of a surprise on one.
    """
    source, start = loops[0].source, [depths.start(goal) for depths in loops]
    budget = max(_AFTER_SURPRISE // count(source.y), 1)

    def sample_all(states: list[Sampled], budget: Any) -> _Pass:
        passed: _Pass = [], []
        goal = states[0].goal  # which is alike on all devices
        for depths, state in zip(loops, states, strict=True):
            end, found = depths.sample(state._replace(goal=goal), budget)
            passed, goal = ([*passed[0], end], [*passed[1], found]), end.goal
        return passed

    def wanted(state: tuple) -> Array:
        spend, (ends, _) = state
        surprise = largest(vstack([end.findings for end in ends])[:, 2].max())
        return spend <= jnp.where(surprise > 0, budget, 0)

    def attempt(state: tuple) -> tuple:
        spend, (ends, _) = state
        cleared = [end._replace(stored=jax.tree.map(jnp.zeros_like, end.stored)) for end in ends]
        return spend + budget, sample_all(cleared, spend)

    if verify_all:
        return sample_all(start, jnp.int32(count(source.x)))
    start = vary_like(start, loops, goal)
    shapes = jax.eval_shape(sample_all, start, np.int32(0))[1]
    first = jnp.int32(0), (start, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    return lax.while_loop(wanted, attempt, vary_like(first, start))[1]
