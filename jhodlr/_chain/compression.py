"""Compression of a matrix's chains, and the widths that a tolerance needs."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._accuracy.loss import NO_LOSS, RUINOUS, Loss, Scale
from .._accuracy.scale import power_norm, scale_of, start_vector
from .._accuracy.tangents import watched
from .._arguments import roundoff
from .._dense.arrays import adj, length, nonzero, pad_columns, probes
from .._dense.householder import basis, triangular_factor
from .._jax.arrays import by_rows, hstack
from .._jax.loops import each, only_if
from .._jax.memory import frugal_scan
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks, Columns, leaf_numbers
from .._partition import Axis, Padded
from .._ranks import TEST_COLUMNS, Options, Widths, rung, trial_widths
from .chain import AnyChain, Chain, Chained, boundary_depths, live, states
from .live import LiveWidths

_NOISE = 8  # a pivot of the sketch within this many roundoffs means that it had room to spare

_STEPS = 2  # of the power method, on a difference whose first singular value stands out


def basis_sizes(live: Sequence[int], rows: Sequence[int], start: int = 0) -> np.ndarray:
    """How many vectors a nested basis has at each step: no more than the rows it has met."""
    steps = zip(live, rows, strict=True)
    sizes = itertools.accumulate(steps, lambda size, s: min(s[0], size + s[1]), initial=start)
    return np.array(list(sizes)[1:], np.int32)


class Plan(NamedTuple):
    """How much of its width an orthonormal chain uses at each leaf.

    These are arrays, so matrices whose caps round to the same rung share one program.
    """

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
    case: Int[Any, ""] | None  # of the `LiveWidths`


class _Sketched(NamedTuple):
    """What the sketches of `orthonormalize` show, as estimates of Frobenius norms."""

    missed: Float[Array, ""]  # of all that the bases left out
    largest: Float[Array, ""]  # of the largest block that was sketched

    def after(self, E: Array, S: Array, last: Array | int) -> "_Sketched":
        """With the sketch S in the basis E. Its last column shows what the others miss."""
        if S.shape[1] == 0:  # anything may have been missed, and nothing tells of the norm
            return _Sketched(self.missed + jnp.inf, self.largest)
        pivot, size = jnp.abs(adj(E) @ S[:, last])[last], length(S[:, last])
        missed = jnp.where(pivot > _NOISE * roundoff(S.dtype) * size, pivot, 0)
        return _Sketched(jnp.hypot(self.missed, missed), jnp.maximum(self.largest, size))


def orthonormalize(
    chain: AnyChain,
    rows: Axis,
    cols: Axis,
    width: int | None = None,
    plan: Plan | None = None,
    beyond: Inexact[Array, "r K"] | None = None,
) -> tuple[AnyChain, Loss]:
    """The same matrix as an orthonormal chain, in one backward scan.

    This is the paper's left-orthogonalization, for all blocks beneath a leaf at once. If more than
    `width` coordinates are live, the basis spans a random sketch of them instead. The loss is a
    rough estimate from those sketches, and its scale one from below.

    `beyond` is the h of further columns after the last leaf. They are the first r vectors of the
    basis there, as they are.
    """
    if chain.width == 0:
        return dataclasses.replace(chain.read(), orthonormal=True), NO_LOSS
    k, n = min(chain.width, chain.width if width is None else width), cols.padded_size
    further, dtype = 0 if beyond is None else len(beyond), chain.dtype
    order, lossy, sizes, last = plan or Plan.of(chain.since, cols, k, k, further)
    since = tuple(sorted(chain.since))[:k]
    present = None if cols.even else np.pad(cols.mask, [(0, 0), (0, k)], constant_values=True)
    sketches = _sketch_rows(chain, rows, k) if plan or k < chain.width else None
    weights = length(_sketch_rows(lax.stop_gradient(chain), rows, TEST_COLUMNS), -2)
    weights = jnp.where(lossy[:, None], 1, weights[:, order])

    def stack(link: Chain, rho: Array) -> Array:
        """`rho^H` holds the old state's coordinates in the basis of the boundary after the leaf."""
        return hstack([adj(link.h), link.move(rho)])

    def in_basis(link: Chain, rho: Array, E: Array) -> tuple[Array, Array, Array]:
        return adj(by_rows(by_rows(adj(rho)) @ adj(link.g))), adj(E[n:]), E[:n]

    def lossless(rho: Array, leaf: _Step) -> tuple[Array, Chain]:
        def at_widths(before: int, after: int) -> tuple[Array, ...]:
            link, present = leaf.link.read(), jax.tree.map(lambda x: x[: n + after], leaf.present)
            S = adj(stack(link, rho[:, :after])[order[:before]])
            E, R = basis(S, leaf.size, present, leaf.weights[:before])
            return R, *in_basis(link, rho[:, :after], E)

        R, g, t, h = widths.step(at_widths, leaf.case, (rho, leaf))
        return adj(R)[np.argsort(order)], Chain(g, t, h, since, orthonormal=True)

    def sketched(carry: tuple[Array, _Sketched], leaf: _Step) -> tuple[tuple, Chain]:
        (rho, seen), link = carry, leaf.link.read()
        stacked, exact = stack(link, rho), (order[:, None] == np.arange(chain.width)).astype(dtype)
        S = adj(by_rows(jnp.where(leaf.lossy, cast(Array, leaf.sketch), exact) @ stacked))
        E, _ = basis(S, leaf.size, leaf.present, leaf.weights)
        updated = seen.after(*lax.stop_gradient((E, S)), last)
        seen = jax.tree.map(partial(jnp.where, leaf.lossy), updated, seen)
        return (stacked @ E, seen), Chain(*in_basis(link, rho, E), since, orthonormal=True)

    rho = jnp.zeros((chain.width, k), dtype) if beyond is None else pad_columns(adj(beyond), k)
    widths = LiveWidths.of(since, cols.count) if beyond is None else LiveWidths(k)
    leaves = _Step(chain, sketches, lossy, sizes, present, weights, widths.cases)
    if sketches is None:
        return frugal_scan(lossless, rho, leaves, reverse=True)[1], NO_LOSS
    start = rho, _Sketched(*jnp.zeros(2, jnp.finfo(dtype).dtype))
    (_, seen), result = frugal_scan(sketched, start, leaves, reverse=True)
    return result, Loss(seen.missed, seen.missed > 0, Scale.plain(seen.largest))


def _sketch_rows(chain: AnyChain, rows: Axis, k: int) -> Inexact[Array, "leaves k K"]:
    """k random combinations of all rows before each leaf, in the state's coordinates."""

    def step(state: Array, leaf: tuple[AnyChain, Array]) -> tuple[Array, Array]:
        link = leaf[0].read().flipped()
        added = adj(link.h) @ probes((len(link.h), k), chain.dtype, leaf[1])
        return link.move(state) + added, adj(state)

    start = jnp.zeros((chain.width, k), chain.dtype)
    return frugal_scan(step, start, (chain, leaf_numbers(rows.count)))[1]


def compress(
    A: Blocks | Chained,
    widths: Widths,
    negligible: float = 0.0,
    scale: Scale | None = None,
    plan: Plan | None = None,
    beyond: Array | None = None,
    orthonormal: bool = True,
    allowed: float = 0.0,
) -> tuple[Chained, Loss]:
    """A with an orthonormal lower chain and with chains no wider than given, and the loss.

    Args:
        A: The matrix.
        widths: The widths.
        negligible: Up to this relative size, the loss is taken from the sketches. Beyond it, it is
            measured by the power method. With infinity, that is not even compiled.
        scale: That of A, if it is known already.
        plan: For the lower chain, as for `orthonormalize`.
        beyond: Likewise.
        orthonormal: If false, a lower chain that is narrow enough stays as it is.
        allowed: Up to this relative size the loss may be overstated, which saves estimating a norm.
    """
    exact = Chained.of(A)
    upper, lower, loss = exact.upper, exact.lower, NO_LOSS
    if orthonormal or _is_wider(lower, widths.lower):
        lower, loss = orthonormalize(lower, exact.cols, exact.rows, widths.lower, plan, beyond)
    if _is_wider(upper, widths.upper):
        upper, above = orthonormalize(upper, exact.rows, exact.cols, widths.upper)
        loss = sketched_together(loss, above)
    result = Chained(exact.leaves, upper, lower, exact.rows, exact.cols)
    loss = measured(loss, _distance, A, result, negligible=negligible, allowed=allowed, scale=scale)
    return watched(exact, result, loss.error), loss


def sketched_together(a: Loss, b: Loss) -> Loss:
    """Of two pieces of one matrix. Their rough sizes add up, and so do their rough scales."""
    return b if a.nothing else a if b.nothing else jax.tree.map(jnp.add, a, b)


def _is_wider(chain: AnyChain, width: int | None) -> bool:
    return width is not None and chain.width > width


def negligible_loss(options: Options) -> float:
    """A relative loss that is far too small for the tolerance, or for the noise, to notice."""
    return min(options.tol, 1e-10) / 100


def measured(
    sketched: Loss,
    distance: Callable[..., Float[Array, ""]],
    A: Blocks | Chained,
    *approximation: Any,
    negligible: float,
    allowed: float = 0.0,
    scale: Scale | None = None,
) -> Loss:
    """The loss from the sketches if it is negligible, and else `distance(A, *approximation)`."""

    def measure(scale: Scale | None, A: Blocks | Chained, *approximation: Any) -> tuple:
        size = distance(A, *approximation)
        enough = size / min(allowed, RUINOUS) if allowed else math.inf
        return size, scale or scale_of(A, enough=enough)

    if sketched.nothing or negligible == math.inf:
        return sketched
    rough = sketched.size, scale or sketched.scale
    matters = ~(sketched.size <= negligible * rough[1].level)
    size, scale = only_if(matters, measure, scale, A, *approximation, otherwise=rough)
    return Loss(size, matters, scale)


def _distance(A: Blocks | Chained, B: Chained) -> Float[Array, ""]:
    """The 2-norm of A - B, which have the same leaves."""

    def difference(A: Blocks | Chained, B: Chained) -> Callable[[Padded], Padded]:
        return lambda x: A.apply_blocks(x) - B.apply_blocks(x)

    return power_norm(difference(A, B), difference(A.H, B.H), start_vector(A), _STEPS, reads=B)


def find_widths(
    A: Blocks, tol: float, needed: Callable[..., tuple[Array, Array]] | None = None
) -> tuple[Widths, int]:
    """Widths on the ladder at which each chain loses under `tol / 4`, and the least for the lower.

    A function other than `_widths_needed` may say what is `needed`.
    """
    for trial in trial_widths(tuple(map(min, A.caps, A.full_ranks))):
        lower, upper = map(int, (needed or _widths_needed)(A, tol=tol, trial=trial))
        if max(lower, upper) < trial:
            break
    return Widths(rung(lower), rung(upper)), lower


def plan_within(A: Blocks, caps: Sequence[int], depth: int, width: int, used: int) -> Plan | None:
    """The plan for A's lower chain down to a depth, as if at these caps and the width `used`."""
    columns = Columns(tuple(map(min, A.caps, A.full_ranks))[:depth])
    in_use = columns.slots < np.array(caps, int)[columns.depths]
    since = np.where(in_use, columns.depths, A.depth)  # no boundary is that deep
    return Plan.of(since.tolist(), A.rows.merged(depth), width, used) if used else None


@compiled
def _widths_needed(A: Blocks, *, tol: float, trial: int) -> tuple[Array, Array]:
    return widths_needed(A, allowed_loss(A, tol), trial)


def widths_needed(A: Blocks, threshold: Float[Array, ""], trial: int) -> tuple[Array, Array]:
    """The least widths, up to `trial`, at which the lower and upper chain lose under `threshold`.

    What lies across each boundary is sketched from both sides. Its QR shows what k columns miss.
    """
    chained, size = Chained.of(A), trial + 2 * TEST_COLUMNS

    def needed(chain: AnyChain, rows: Axis, cols: Axis) -> Array:
        before = _sketch_rows(chain, rows, trial + TEST_COLUMNS)[1:]
        x = probes((cols.count, cols.padded_size, size), A.dtype, seed=3)
        after = states(chain, cols.clear(x))[:-1]
        R = each(lambda x: triangular_factor(adj(x[0] @ x[1])), (before, after))
        squares = jnp.mean(jnp.abs(R[..., trial:] / threshold) ** 2, -1).sum(0)
        # Beyond k columns, the sketch has `size - k` dimensions left, and each sees the residual.
        missed = jnp.cumsum(squares[::-1])[::-1][:trial] / (size - jnp.arange(trial))
        return jnp.sum(missed > 1)

    return needed(chained.lower, A.cols, A.rows), needed(chained.upper, A.rows, A.cols)


def allowed_loss(A: Blocks, tol: float) -> Float[Array, ""]:
    return nonzero(tol / 4 * scale_of(A).level)
