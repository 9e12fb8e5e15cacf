"""The step from an operation's operands to a neighbour, where their ranks have grown already.

The more a step moves, the more tangents it serves, but the higher the neighbour's ranks are. So the
first of `_KINDS` that the caps have room for is taken.

A step must stand clear of roundoff, and change the results by little. If its random part is
amplified by some *gain*, then an inverse damps a smooth term by as much. So while the random part
shrinks with the gain, the faint terms that an operand awaits keep their size, the step's *reach*.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._accuracy.scale import power_norm, rough_norm, start_vector
from .._arguments import negligible, roundoff
from .._dense.arrays import diagonal, length, nonzero, probes
from .._dense.householder import resolvable
from .._jax.arrays import pick, stack
from .._jax.loops import only_if, scan
from .._jax.moving import Moving
from .._jax.nans import nan_if
from .._matrix.blocks import Blocks
from .._matrix.spare import Lengths, Raising, has_terms, raised, unit_of
from .._matrix.truncation import extended, truncate_blocks
from .._ranks import Options
from .attempt import Attempt, Run
from .result import Matrix


class Limits(NamedTuple):
    """Relative sizes. A step errs by what it changes, and by all that is lost beside that."""

    least: float  # the smallest step that stands clear of roundoff
    optional: float  # what a step should change a result by, and may at most
    filled: float  # what it should, if an operand has fillings
    awaited: float  # what its random part should, if an operand awaits a term
    reach: float  # the size that faint terms start with
    most: float  # what a step at an awaited term may change a result by
    wrong: float  # the most that a derivative may err by
    each: float  # the least that faint terms must leave in a result, if each has the reach
    largest: float  # the same, if only the largest has, and so the others are left with less


def limits_for(dtype: DTypeLike) -> Limits:
    if jnp.finfo(dtype).bits == 64:
        return Limits(
            least=1e-10,
            optional=2e-8,
            filled=2e-7,
            awaited=1e-6,
            reach=1.25e-7,
            most=1e-4,
            wrong=1e-4,
            each=5e-12,
            largest=1e-9,
        )
    return Limits(
        least=1e-4,
        optional=1e-3,
        filled=1e-3,
        awaited=5e-3,
        reach=3.5e-3,
        most=2e-2,
        wrong=1e-2,
        each=1.5e-4,
        largest=1e-3,
    )


if_needed = partial(only_if, in_batches="on one device")
_DROPPED = 16  # singular values below so many roundoffs have no orthogonal vectors

# The kinds of step in the order in which they are tried. The first three also move the leaves,
# which undoes a coincidence such as symmetry.
_SHORT, _NONE = 3, 4
_KINDS = (
    Raising(evenly=True, few=True, fillings=True, others=True),
    Raising(evenly=True, few=True, others=True),
    Raising(evenly=True),
    Raising(),
    Raising(),  # no step will do
)


class Step(NamedTuple):
    kind: Int[Array, ""]
    size: Float[Array, ""]  # of the random part, relative to each operand
    reach: Float[Array, ""]  # of the faint terms

    @property
    def raising(self) -> Raising:
        return Raising(*pick(jnp.asarray(_KINDS), self.kind))

    def of(self, given: Moving, sign: ArrayLike = 1) -> tuple:
        """The operands, with the matrices that move after this step, or its opposite."""

        def step(x: Any, seed: int) -> Any:
            A = x._open()
            norm, (m, n) = jnp.maximum(_norm_of_blocks(A), unit_of(A)), A.leaves.shape[1:]
            size, reach = self.size * norm, self.reach * norm
            noise = probes(A.leaves.shape, A.dtype, 3 + seed) * (sign * size / (m**0.5 + n**0.5))
            leaves = A.leaves + jnp.where(self.kind < _SHORT, noise, 0)
            B = raised(A, size, reach, self.raising, sign).with_leaves(leaves)
            # Checks of symmetry allow for a matrix's error, and so must hear of the step.
            error = jnp.maximum(x._report.inherited, self.reach)
            return x._holding(B, x._report.replace(inherited=error))

        return tuple(step(x, i) if moves else x for i, (x, moves) in enumerate(operands_of(given)))


class Found(NamedTuple):
    taken: Bool[Array, ""]  # whether to step
    awaited: Bool[Array, ""]  # whether an operand awaits a term
    both_ways: Bool[Array, ""]  # whether the opposite step is taken too
    step: Step  # the one that would do, if any
    change: Float[Array, ""]  # of the results
    results: list[Blocks]  # at the operands themselves, with the neighbour's directions


class _Trial(NamedTuple):
    step: Step  # the one that `fits`, or is next to try
    fits: Bool[Array, ""]
    gain: Float[Array, ""]
    change: Float[Array, ""]
    grown: Bool[Array, ""]
    results: list[Blocks]


def search(
    run: Run, options: Options, damps: bool, given: Moving, plain: Attempt, again: Array
) -> Found:
    """Try the steps. Spare columns hold no second derivative, so none is taken `again`."""
    moving = [x._open() for x, moves in operands_of(given) if moves]
    faint, blank, filled = (
        stack([jnp.array(False), *(has_terms(kind, A) for A in moving)]).any()
        for kind in (Lengths.faint, Lengths.blank, Lengths.filling)
    )
    awaited = faint | blank
    needed = awaited | filled
    # A result that is not truncated holds every tangent that its operands' columns do.
    wanted = ~again & (needed | (options.caps is not None))
    worth_trying = stack(map(jnp.asarray, [needed, filled, True, awaited, True]))
    results, real = matrices_of(plain), plain.report.error.dtype
    limits, noise = limits_for(real), max(_DROPPED * roundoff(real), resolvable(real))
    aim = jnp.where(filled, limits.filled, limits.optional)
    aim = jnp.where(awaited, limits.awaited, aim).astype(real)
    most = jnp.where(awaited, limits.most, jnp.where(filled, limits.wrong, aim))
    first = jnp.where(faint, limits.reach, aim / 8)

    def after(kind: Any) -> Int[Array, ""]:
        return jnp.argmax(worth_trying & (np.arange(len(worth_trying)) > kind)).astype(np.int32)

    def shrunk(step: Step, change: Array) -> Step:
        """The random part shrinks first. If that is not enough, the reach is to blame."""

        def towards(goal: ArrayLike, size: Array) -> Array:
            smaller = jnp.maximum(size * goal / change / 2, limits.least)
            return jnp.where(change > goal, smaller, size)

        blamed = faint & (step.size < first)
        size = jnp.where(blamed, step.size, towards(aim, step.size))
        reach = jnp.where(blamed, towards(most, step.reach), step.reach)
        return Step(step.kind, jnp.minimum(size, reach), jnp.where(faint, reach, size))

    def holds_faint_terms(step: Step, gain: Array, added: Array, missed: Array) -> Array:
        """Whether what they leave in the results stands clear of roundoff and of all `missed`."""
        short = step.kind == _SHORT
        seen = jnp.where(short & ~blank, added, 0)  # where nothing else has moved
        left = jnp.maximum(step.reach / gain if damps else step.reach, seen)
        clear = left >= jnp.where(short & damps, limits.largest, limits.each)
        return clear & (missed <= jnp.maximum(limits.wrong * left, 2 * (noise + _lost(plain))))

    def attempt(state: _Trial) -> _Trial:
        step = state.step
        new = run(step.of(given), options)
        lost = _lost(new)
        change = jnp.maximum(change_between(results, matrices_of(new)), step.size)
        gain = jnp.fmax(state.gain, change / step.reach)
        widen = partial(_widened, dropped=jnp.maximum(jnp.minimum(lost, options.tol / 10), noise))
        wide, *sizes = zip(*map(widen, results, matrices_of(new)), strict=True)
        added, no_room = (stack(x).max() for x in sizes)

        smaller, small = shrunk(step, change), limits.wrong * change
        shrinks = (lost <= small) & ((smaller.size < step.size) | (smaller.reach < step.reach))
        missed = jnp.maximum(lost, no_room)
        fits = ~shrinks & (missed <= small) & (change <= most)
        first_order = added - change**2 - gain * roundoff(real)  # these add directions too
        fits &= ~faint | holds_faint_terms(step, gain, first_order, missed)
        other = step._replace(kind=jnp.where(fits, step.kind, after(step.kind)))
        step = jax.tree.map(partial(jnp.where, shrinks), smaller, other)
        return _Trial(step, fits, gain, change, added > small, list(wide))

    def try_next(state: _Trial, _: Array) -> tuple[_Trial, None]:
        going = wanted & ~state.fits & (state.step.kind < _NONE)
        return if_needed(going, attempt, state, otherwise=state), None

    no = jnp.array(False)
    start = _Trial(Step(after(-1), first, first), no, jnp.ones_like(aim), aim, no, results)
    end, _ = scan(try_next, start, np.arange(_NONE + 2), reads=given)
    step = end.step._replace(kind=jnp.where(end.fits, end.step.kind, _NONE))
    taken, both_ways = end.fits & (end.grown | awaited), awaited | (end.change > aim)
    return Found(taken, awaited, both_ways, step, end.change, end.results)


def _norm_of_blocks(A: Blocks) -> Float[Array, ""]:
    A = lax.stop_gradient(A)
    return power_norm(A.apply_blocks, A.H.apply_blocks, start_vector(A))


def _lost(attempt: Attempt) -> Float[Array, ""]:
    """The relative size of all that was truncated. It is NaN after a failure."""
    total = sum((loss.error for loss in attempt.losses), 0 * attempt.report.error)
    return nan_if(attempt.report.failed, jnp.asarray(total))


def change_between(results: list[Blocks], others: list[Blocks]) -> Float[Array, ""]:
    """The largest relative distance between two of these, or between a factor's pivots."""
    changes = []
    for A, B in zip(results, others, strict=True):
        x, pivots = start_vector(A), diagonal(A.leaves)
        changes.append(length(B.apply(x) - A.apply(x)) / nonzero(length(A.apply(x))))
        if A.structure != "full":
            changes.append(jnp.abs((diagonal(B.leaves) - pivots) / nonzero(pivots)).max())
    return stack(changes).max()


def _widened(A: Blocks, other: Blocks, dropped: Array) -> tuple[Blocks, Array, Array]:
    """A with a neighbour's new directions, the largest of them, and all that has no room.

    These sizes are relative. Singular values up to the size `dropped` make room.
    """
    if not A.factors:
        return A, 0 * dropped, 0 * dropped
    norm, of_blocks = nonzero(rough_norm(A)), _norm_of_blocks(A)
    # Blocks may be all roundoff, as those of `A^-1 A` are. Keeping that costs the gradient digits.
    noise = jnp.maximum(dropped * of_blocks, _DROPPED * roundoff(A.dtype) * unit_of(A))
    B, _ = truncate_blocks(A, A.caps, noise, orthonormal=False)
    shrink = negligible(A.dtype) * unit_of(A) / norm
    B, added, no_room = extended(B, other, 2 * dropped * norm, shrink)
    return B, added / norm, no_room / norm


def operands_of(given: Moving) -> list[tuple[Any, bool]]:
    """Each operand, and whether it is a matrix that moves."""
    pairs = zip(given.tree, given.at(given.arrays, others=lambda _: None), strict=True)
    return [(x, is_matrix(x) and bool(jax.tree.leaves(moving))) for x, moving in pairs]


def is_matrix(x: Any) -> bool:
    return isinstance(x, Matrix)


def matrices_of(attempt: Attempt) -> list[Blocks]:
    return [x._blocks for x in jax.tree.leaves(attempt.results, is_matrix) if is_matrix(x)]
