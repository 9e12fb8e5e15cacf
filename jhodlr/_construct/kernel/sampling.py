"""The work of `from_kernel`: leaves in full, and blocks by cross approximation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..._accuracy.findings import Amplified, Attainable, Failure, Findings, not_finite
from ..._accuracy.loss import Loss, Scale
from ..._accuracy.noise import leaf_pivots, noise_threshold
from ..._accuracy.scale import Goal, extremes, scale_of
from ..._accuracy.tangents import tolerance
from ..._arguments import negligible, roundoff
from ..._causes import Cause
from ..._dense.arrays import adj, length, nonzero
from ..._dense.householder import resolvable
from ..._jax.arrays import hstack, vstack
from ..._jax.devices import EVERYWHERE, Parts, automatically, with_automatic_axes
from ..._jax.loops import only_if, while_loop
from ..._jax.tracing import Static, vary_like
from ..._matrix.arithmetic import add_diagonal
from ..._matrix.blocks import Blocks, exchange
from ..._partition import Axis, full_ranks
from ..._ranks import Options, cross_capacity
from ..common import constructor, constructor_findings
from ..guess import guess_rank
from .coarse import CoarseDepths
from .depths import Depths, Pivots, Sampled
from .derivative import Crowding, Fit, unless_crowded, with_derivative
from .geometry import Geometry
from .points import coordinates, count
from .source import Source, asymmetry
from .traces import COLUMN, ROW, labels

_AFTER_SURPRISE = 2**29  # calls of the kernel that a check of one depth may then spend

# `hermitian=True` is false if the asymmetry exceeds both of these. It is measured by sums of
# magnitudes, which overstate the norm of noise, and cancellation in a kernel amplifies roundoff.
_ASYMMETRY_TOLS, _ASYMMETRY_ROUNDOFFS = 4, 256

_Pass = tuple[list[Sampled], list[list[Pivots]]]  # of each loop over some depths


class _Found(NamedTuple):
    """What sampling the blocks has learnt."""

    loss: Loss
    goal: Goal  # that they were held to
    asymmetry: Float[Array, ""] | None = None
    disagreed: ArrayLike = False  # whether the devices fitted different matrices
    crowded: ArrayLike = False  # whether a derivative raises a rank beyond its cap


def _on_mesh(build: Callable[[Any], Any], operands: tuple[Source], static: dict[str, Any]) -> Any:
    if (mesh := static["parts"].mesh) is None:
        return with_automatic_axes(build, operands)
    return automatically(build, (operands,), mesh, operands[0].rows.count)


@constructor(scope=_on_mesh, packed=True, derivative=unless_crowded, guess=guess_rank)
def sample(
    source: Source, *, options: Options, verify_all: bool, parts: Parts
) -> tuple[tuple[Blocks, Crowding], Findings]:
    """The matrix at the caps of `options`. On a mesh, each device builds its own part."""
    caps, diag = options.caps or (), source.diag
    A = Blocks.block_diagonal(_leaves(source, parts), source.rows, source.cols)
    A, skew = _symmetrized(A, source) if source.checks_symmetry else (A, None)
    survey = partial(_survey, with_labels=bool(caps) and not verify_all)
    x, y, geometry, sizes = parts.everywhere(survey, lax.stop_gradient(source))
    A = A if diag is None else add_diagonal(A, diag)
    pivots = leaf_pivots(A, options, diag, parts)
    noise = noise_threshold(pivots)
    goal = Goal(_scale_of_leaves(A, sizes), jnp.zeros_like(noise), noise, options.tol)
    if parts.mesh is not None:  # or devices that round differently could leave a loop apart
        goal, (sizes, _) = parts.agreed(lambda x: x, goal), parts.each(lambda *x: x, sizes)
    found = _Found(Loss(jnp.zeros_like(goal.peak), jnp.array(False)), goal)
    if caps:
        blocks: Callable = partial(_blocks, parts, options, verify_all)
        if parts.mesh is not None:
            blocks = parts.on_devices(blocks, EVERYWHERE, (PartitionSpec(parts.axis), EVERYWHERE))
        factors, found = blocks(source, geometry, goal)
        skew = jax.tree.map(jnp.maximum, skew, found.asymmetry)
        A = A.with_factors(*factors[:1], *factors[-1:], caps=caps)  # one array, if Hermitian
    scale, shifted = _scale(A, sizes, found), diag is not None and not diag.ndim
    findings = [not_finite(x, y, scale.norm, found.loss.size, skew)]  # any NaN in A is in its norm
    lost = constructor_findings(A, found.loss, scale, pivots, options, shifted)
    if skew is not None:
        unit = roundoff(source.kernel.result.dtype)
        allowed = max(_ASYMMETRY_TOLS * options.tol, _ASYMMETRY_ROUNDOFFS * unit)
        false = skew > allowed * jnp.maximum(scale.level, found.goal.level)
        findings.append(Failure(false, Cause.NOT_HERMITIAN))
        lost.append(Amplified(jnp.maximum(skew - found.loss.size, 0) / nonzero(scale.norm)))
    disagreed = Failure(found.disagreed, Cause.DISAGREED)
    error = _error(options, found.loss, found.goal)
    crowding = Crowding(jnp.asarray(found.crowded), error, Static(parts))
    return (A, crowding), [*findings, lost, disagreed, Attainable(found.goal.attainable)]


def _scale(A: Blocks, sizes: Array | None, found: _Found) -> Scale:
    """A's scale. The mean sum of a row is far cheaper, and for most kernels nearly the norm.

    It will do if it is well above the norms of the leaves and blocks, and no cap has lost anything.
    """
    if sizes is None:
        return scale_of(A)
    rough = _mean_row_sum(A)
    needed = found.loss.at_cap | (rough < 2 * jnp.maximum(found.goal.leaves.norm, found.goal.peak))
    return only_if(needed, scale_of, A, sizes, otherwise=Scale.plain(rough), in_batches=True)


def _symmetrized(A: Blocks, source: Source) -> tuple[Blocks, Float[Array, ""]]:
    """The Hermitian part of the leaves, and the largest sum of their `asymmetry` along a row."""
    D = lax.stop_gradient(A.leaves)
    largest = asymmetry(D, adj(D), source.kernel.result.dtype).sum(2).max()
    return Blocks.block_diagonal(A.leaves / 2 + adj(A.leaves) / 2, A.rows, A.cols), largest


def _survey(source: Source, *, with_labels: bool) -> tuple[Array, Array, Geometry, Array | None]:
    """The points' coordinates, their geometry, and the magnitudes on the diagonal, if any."""
    x, y = coordinates(source.x, source.y)
    found = _labels(source) if with_labels else ([], [])
    if source.rows != source.cols:
        return x, y, Geometry.of(x, y, None).with_labels(*found), None
    variances = source.variances()  # reading the leaves instead would keep a second copy of them
    diagonal = variances.ravel() + (0 if source.diag is None else source.diag)
    sizes = source.rows.pad(jnp.abs(diagonal))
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
    parts: Parts, options: Options, verify_all: bool, source: Source, *given: Any
) -> tuple[tuple[Array, ...], _Found]:
    """The factors of the off-diagonal blocks. On a mesh, they are those of this device's leaves."""
    (geometry, goal), on_mesh, outer = given, parts.mesh is not None, parts.depth
    caps, limits = options.caps or (), full_ranks(source.rows, source.cols)
    capacities = tuple(max(min(cross_capacity(k), n), 1) for k, n in zip(caps, limits, strict=True))

    def largest(x: Array) -> Array:
        return lax.all_gather(x, parts.axis).max(0) if on_mesh else x  # `pmax` may drop a NaN

    def layout(caps: tuple[int, ...]) -> Blocks:
        rows, cols, count = source.rows, source.cols, source.rows.count // parts.count
        if on_mesh:
            rows, cols = Axis((rows.padded_size,) * count), Axis((cols.padded_size,) * count)
        leaves = jnp.zeros((count, rows.padded_size, cols.padded_size), source.dtype)
        B = Blocks.block_diagonal(leaves, rows, cols, "lower" if source.hermitian else "full")
        return B.with_zero_factors(caps)

    own = source.own(parts) if on_mesh else source
    coarse = CoarseDepths(source, geometry, layout(caps[:outer]), capacities[:outer], parts)
    fine = Depths(own, geometry, layout(caps[outer:]), capacities[outer:])
    loops = [depths for depths in (coarse, fine) if depths.capacities]
    ends, pivots = _sample(*lax.stop_gradient((loops, goal)), verify_all, largest)

    goal = goal.including(largest(ends[-1].goal.peak))
    dropped, residual, _ = largest(vstack([end.findings for end in ends])).T
    # Depths add up in squares: their errors are nearly orthogonal, and each is overestimated.
    loss = Loss(length(dropped + residual), goal.missed_by(dropped, residual))
    skew = jax.tree.map(lambda *x: largest(jnp.stack(x).max()), *(end.asymmetry for end in ends))
    disagreed = coarse.disagreement(ends[0]) > goal.attainable if outer else jnp.array(False)
    level = nonzero(goal.level)
    finest = jnp.maximum(goal.threshold / level, resolvable(source.dtype))
    sizes = _error(options, loss, goal), finest, negligible(source.dtype) * level
    fits = (
        Fit(x, end.stored, found, *sizes) for x, end, found in zip(loops, ends, pivots, strict=True)
    )
    blocks, crowded = zip(*(with_derivative(fit, verify_all) for fit in fits), strict=True)
    factors = zip(*(B.factors for B in blocks if B.factors), strict=True)
    return tuple(map(hstack, factors)), _Found(
        loss, goal, skew, disagreed, largest(jnp.stack(crowded).any())
    )


def _error(options: Options, loss: Loss, goal: Goal) -> Float[Array, ""]:
    return tolerance(options, loss.size / nonzero(goal.level), goal.level.dtype)


def _sample(
    loops: Sequence[Depths], goal: Goal, verify_all: bool, largest: Callable[[Array], Array]
) -> _Pass:
    """Sample all depths. If a check was surprised, do it again and read many more rows.

    `largest` takes a maximum over the devices, so that all of them hear of a surprise.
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
        return sample_all(start, None)
    start = vary_like(start, loops, goal)
    shapes = jax.eval_shape(sample_all, start, np.int32(0))[1]
    first = jnp.int32(0), (start, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    return while_loop(wanted, attempt, first)[1]


def _scale_of_leaves(A: Blocks, magnitudes: Float[Array, "leaves size"] | None) -> Scale:
    """A lower bound on A's scale, from its leaves' mean row sum and its diagonal's `magnitudes`."""
    D, size = lax.stop_gradient(A.leaves), max(A.shape)
    if magnitudes is None:
        return Scale.plain(jnp.maximum(jnp.abs(jnp.sum(D / size)), jnp.abs(D[:, 0]).max()))
    rest = _mean_row_sum(Blocks.block_diagonal(D, A.rows, A.cols))
    least, largest = extremes(magnitudes, A.rows)
    return Scale(jnp.maximum(rest, largest), jnp.maximum(rest, least))


def _mean_row_sum(A: Blocks) -> Float[Array, ""]:
    """`|sum(A) - trace(A)| / n`. For a kernel with positive entries that is nearly the norm.

    A must have square leaves, zeros in its padding, and blocks on both sides or none.
    """
    A, size = lax.stop_gradient(A), A.rows.size
    total = jnp.sum(A.leaves * (~jnp.eye(A.rows.padded_size, dtype=bool) / size).astype(A.dtype))
    if A.factors:
        u, v = (jnp.sum(x * size**-0.5, -1) for x in (A.Uh, A.Vh))
        total += jnp.vdot(u, exchange(v, A.columns.spans))
    return jnp.abs(total)
