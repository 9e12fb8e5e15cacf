"""The gradient of factors and matrix functions, where a rank changes.

They are differentiated through their own orthonormal bases. Where a block's rank is about to grow,
those have no direction to follow. So reverse mode then runs a second time at a *neighbour*: the
operands after a tiny random step, where ranks have grown already. That gradient errs by the step,
so unless an operand awaits a term, it replaces only the entries of the usual one that differ by
more. The value stays that of the operands, and gets the neighbour's directions in spare columns.

The more a step moves, the more tangents it serves, but the higher the neighbour's ranks are. So the
first of `_STEPS` that the caps have room for is taken. If none will do, the gradient in a term that
an operand *awaits*, as `c * B` does at c = 0, is NaN.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._accuracy.scale import power_norm, rough_norm, start_vector
from .._accuracy.tangents import watched
from .._arguments import negligible, roundoff
from .._dense.arrays import diagonal, length, nonzero, probes
from .._dense.householder import resolvable
from .._jax.arrays import hstack, pick, stack
from .._jax.loops import in_any_local_member, only_if, scan
from .._jax.modes import reverse_only
from .._jax.moving import Moving, constant, is_differentiated, with_rule
from .._jax.nans import nan_if
from .._jax.proportion import in_proportion
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.spare import (
    Lengths,
    Raising,
    awaits,
    is_filled,
    lengths,
    raised,
    random_columns,
    steadied,
    unit_of,
)
from .._matrix.truncation import extended, follow_extended, truncate_blocks
from .._ranks import Options
from .attempt import Attempt, Run
from .result import Matrix


class _Limits(NamedTuple):
    """Relative sizes. A step errs by what it changes, and by all that is lost beside that."""

    least: float  # the smallest step that stands clear of roundoff
    optional: float  # what a step should change a result by, and may at most
    filled: float  # the same, if an operand has fillings
    awaited: float  # what it should, if an operand awaits a term
    wrong: float  # the most that a derivative may err by


_LIMITS = {64: _Limits(1e-10, 2e-8, 2e-7, 1e-6, 1e-4), 32: _Limits(1e-4, 1e-3, 1e-3, 2e-3, 1e-2)}
_only_if = partial(only_if, in_batches="on one device")
_ERRS_BY = 30  # times what the step changes the results by
_DROPPED = 16  # singular values below so many roundoffs have no orthogonal vectors

# The steps in the order in which they are tried. All but the last also move the leaves, which
# undoes a coincidence such as symmetry.
_FULL, _MODEST, _SMOOTH, _SHORT, _NONE = range(5)
_STEPS = (
    Raising(evenly=True, few=True, fillings=True, others=True),
    Raising(evenly=True, few=True, others=True),
    Raising(evenly=True),
    Raising(),
)


def at_neighbour(run: Run, operands: tuple, options: Options) -> Attempt:
    """The derivative of an operation that returns matrices."""

    def rule(given: Moving, tangents: list[Array]) -> tuple[Attempt, Any]:
        again = is_differentiated(given.arrays)
        plain, push = jax.linearize(lambda x: run(_steady(given, x, again), options), given.arrays)
        found = constant(partial(_search, run, options), given, plain, again)
        results, push_on = jax.linearize(partial(_mended, found), _matrices(plain))

        moves = given.moves + (False,) * len(jax.tree.leaves(found))
        known = Moving((lax.stop_gradient(given.tree), found), moves)
        pull_back = partial(_correction, run, options)
        before, after = reverse_only((tangents, results), pull_back, known, tangents)
        change = push(jax.tree.map(jnp.add, tangents, before))
        changes = jax.tree.map(jnp.add, push_on(_matrices(change)), after)
        return _holding(plain, results), _holding(change, changes)

    if not any(_is_matrix(x) and x._open().depth for x in operands):
        return run(operands, options)
    return with_rule(lambda x: run(x, options), in_proportion(rule, _gauge), operands)


def _gauge(operands: tuple) -> Inexact[Array, " k"]:
    """Numbers that change by about as much as the operands do, relative to their own size."""
    matrices = [x._open() for x in operands if _is_matrix(x)]
    products = [A.apply(start_vector(A)) for A in matrices]
    return hstack([(y / nonzero(length(y))).sum(0) for y in products])


class _Trial(NamedTuple):
    neighbour: list[Blocks]
    lost: Float[Array, ""]
    change: Float[Array, ""]
    size: Float[Array, ""]  # this and the next are those of the step that `fits`, or is next to try
    kind: Int[Array, ""]
    fits: Bool[Array, ""]


class _Found(NamedTuple):
    taken: Bool[Array, ""]  # whether to step
    size: Float[Array, ""]
    kind: Int[Array, ""]  # of the step that would do, if any
    ignored: Float[Array, ""]  # the relative change of the gradient that is put down to the step
    results: list[Blocks]  # at the operands themselves, with the neighbour's directions


def _search(run: Run, options: Options, given: Moving, plain: Attempt, again: Array) -> _Found:
    """Try the steps. Spare columns hold no second derivative, so none is taken `again`."""
    moving = [x._open() for x, moves in _operands(given) if moves]
    awaited, filled = (
        stack([jnp.array(False), *map(has, moving)]).any() for has in (awaits, is_filled)
    )
    # A result that is not truncated holds every tangent that its operands' columns do.
    wanted = ~again & (awaited | filled | (options.caps is not None))
    worth_trying = stack(map(jnp.asarray, [awaited | filled, filled, True, awaited, True]))
    results, real = _matrices(plain), plain.report.error.dtype
    limits = _LIMITS[jnp.finfo(real).bits]
    aim = jnp.where(filled, limits.filled, limits.optional)
    aim = jnp.where(awaited, limits.awaited, aim).astype(real)

    def after(kind: Any) -> Int[Array, ""]:
        return jnp.argmax(worth_trying & (np.arange(len(worth_trying)) > kind)).astype(np.int32)

    def attempt(state: _Trial) -> _Trial:
        new = run(_stepped(given, state.size, state.kind), options)
        lost, change = _lost(new), jnp.maximum(_change(results, _matrices(new)), state.size)
        resolved = lost <= limits.wrong * change
        shrinks = resolved & (change > aim) & (state.size > limits.least)
        fits = resolved & ~shrinks & (change <= jnp.where(awaited, limits.wrong, aim))
        smaller = jnp.maximum(state.size * aim / change / 2, limits.least)
        size = jnp.where(shrinks, smaller, state.size)
        kind = jnp.where(fits | shrinks, state.kind, after(state.kind))
        return _Trial(_matrices(new), lost, change, size, kind, fits)

    def try_next(state: _Trial, _: Array) -> tuple[_Trial, None]:
        going = wanted & ~state.fits & (state.kind < _NONE)
        return _only_if(going, attempt, state, otherwise=state), None

    def widen(results: list[Blocks], end: _Trial) -> tuple[list[Blocks], Array, Array]:
        noise = max(_DROPPED * roundoff(real), resolvable(real))
        dropped = jnp.maximum(jnp.minimum(end.lost, options.tol / 10), noise)
        widened = partial(_widened, dropped=dropped, seen=limits.wrong * end.change)
        wide, grown, crowded = zip(*map(widened, results, end.neighbour), strict=True)
        return list(wide), stack(grown).any(), stack(crowded).any()

    start = _Trial(results, aim, aim, aim / 8, after(-1), jnp.array(False))
    end, _ = scan(try_next, start, np.arange(len(_STEPS) + 2), reads=given)
    unchanged = results, jnp.array(False), jnp.array(False)
    wide, grown, crowded = _only_if(end.fits, widen, results, end, otherwise=unchanged)
    fits = end.fits & ~crowded
    kind = jnp.where(fits, end.kind, _NONE)
    # An awaited term's gradient may nearly cancel that of the leaves, so both must be of one run.
    ignored = jnp.where(awaited, 0, _ERRS_BY * end.change)
    return _Found(fits & (grown | awaited), end.size, kind, ignored, wide)


def _correction(run: Run, options: Options, known: Moving, cotangents: tuple) -> list[Array]:
    """What to add to the usual gradient, given that gradient and the cotangents of the results."""
    (operands, found), (usual, of_results) = known.tree, cotangents
    given = known.first(operands)

    def at_neighbour(given: Moving, found: _Found, of_results: list[Blocks]) -> list[Array]:
        def results(arrays: list[Array]) -> list[Blocks]:
            stepped = _stepped(Moving(given.at(arrays), given.moves), found.size, found.kind)
            return list(map(_following, found.results, _matrices(run(stepped, options))))

        return jax.vjp(results, given.arrays)[1](of_results)[0]

    stepped = _only_if(found.taken, at_neighbour, given, found, of_results, otherwise=usual)
    both = (given.at(lax.stop_gradient(x), others=jnp.zeros_like) for x in (usual, stepped))
    corrections = []
    for (operand, moves), old, new in zip(_operands(given), *both, strict=True):
        difference = jax.tree.map(jnp.subtract, new, old)
        if moves:
            B = _corrected(operand._open(), old._blocks, new._blocks, found)
            difference = difference._holding(B)
        corrections.append(difference)
    return Moving(tuple(corrections), given.moves).arrays


def _corrected(A: Blocks, usual: Blocks, stepped: Blocks, found: _Found) -> Blocks:
    """What to add to the `usual` cotangents of A's arrays."""

    def where_clear(old: Array, new: Array, axes: tuple[int, ...], whole: Any = False) -> Array:
        typical = jnp.abs(new).mean(axes, keepdims=True)
        clear = jnp.abs(new - old) > found.ignored * jnp.maximum(jnp.abs(new), typical)
        return jnp.where(found.taken & (clear | whole), new - old, 0)

    def of_factor(old: Array, new: Array, n: Lengths, random: Array) -> Array:
        change = where_clear(old, new, (0, 2), n.unseen(unit)[..., None])
        # A filling that no step has raised would give a consistent sketch of a wrong gradient,
        # which recovery would accept. So it gets noise.
        raised = (found.kind == _FULL) | ((found.kind == _MODEST) & n.few(unit))
        noise = jnp.where(n.filling(unit) & ~raised, n.partner * length(usual.leaves), 0)
        lost = ~found.taken & n.awaited(unit) & (n.own < n.partner)
        return change + jnp.where(lost, np.nan, noise)[..., None] * random

    unit, leaves = unit_of(A), where_clear(usual.leaves, stepped.leaves, (0, 1, 2))
    if not A.factors:
        return A.with_leaves(leaves)
    factors = map(of_factor, usual.factors, stepped.factors, lengths(A), random_columns(A, seed=31))
    return A.with_leaves(leaves).with_factors(*factors)


def _operands(given: Moving) -> list[tuple[Any, bool]]:
    """Each operand, and whether it is a matrix that moves."""
    pairs = zip(given.tree, given.at(given.arrays, others=lambda _: None), strict=True)
    return [(x, _is_matrix(x) and bool(jax.tree.leaves(moving))) for x, moving in pairs]


def _steady(given: Moving, arrays: list[Array], again: Array) -> tuple:
    """The operands at these arrays. A second derivative needs all of their tangents."""

    def steady(x: Any) -> Any:
        A = x._open()
        return x._holding(_watched(A, steadied(A, ~again)))

    pairs = zip(given.at(arrays), _operands(given), strict=True)
    return tuple(steady(x) if moves else x for x, (_, moves) in pairs)


def _watched(exact: Blocks, kept: Blocks) -> Blocks:
    return watched(exact, kept, _LIMITS[jnp.finfo(kept.dtype).bits].wrong ** 2)


def _stepped(given: Moving, size: Float[Array, ""], kind: Int[Array, ""]) -> tuple:
    """The operands, with the matrices that move after a step of this relative size."""
    which = Raising(*pick(jnp.asarray(_STEPS), jnp.minimum(kind, _SHORT)))

    def step(x: Any, seed: int) -> Any:
        A = x._open()
        norm, (m, n) = size * jnp.maximum(_norm_of_blocks(A), unit_of(A)), A.leaves.shape[1:]
        noise = probes(A.leaves.shape, A.dtype, 3 + seed) * (norm / (m**0.5 + n**0.5))
        B = raised(A, norm, which).with_leaves(A.leaves + jnp.where(kind == _SHORT, 0, noise))
        # Checks of symmetry allow for a matrix's error, and so must hear of the step.
        return x._holding(B, x._report.replace(inherited=jnp.maximum(x._report.inherited, size)))

    return tuple(step(x, i) if moves else x for i, (x, moves) in enumerate(_operands(given)))


def _norm_of_blocks(A: Blocks) -> Float[Array, ""]:
    A = lax.stop_gradient(A)
    return power_norm(A.apply_blocks, A.H.apply_blocks, start_vector(A))


def _lost(attempt: Attempt) -> Float[Array, ""]:
    """The relative size of all that was truncated. It is NaN after a failure."""
    total = sum((loss.error for loss in attempt.losses), 0 * attempt.report.error)
    return nan_if(attempt.report.failed, jnp.asarray(total))


def _change(results: list[Blocks], others: list[Blocks]) -> Float[Array, ""]:
    """The largest relative distance between two of these, or between a factor's pivots."""
    changes = []
    for A, B in zip(results, others, strict=True):
        x, pivots = start_vector(A), diagonal(A.leaves)
        changes.append(length(B.apply(x) - A.apply(x)) / nonzero(length(A.apply(x))))
        if A.structure != "full":
            changes.append(jnp.abs((diagonal(B.leaves) - pivots) / nonzero(pivots)).max())
    return stack(changes).max()


def _widened(A: Blocks, other: Blocks, dropped: Array, seen: Array) -> tuple[Blocks, Array, Array]:
    """A with a neighbour's new directions, whether it has any, and whether some have no room.

    Singular values up to the relative size `dropped` make room, and new ones count from `seen` on.
    """
    if not A.factors:
        return A, jnp.array(False), jnp.array(False)
    norm, of_blocks = nonzero(rough_norm(A)), _norm_of_blocks(A)
    # Blocks may be all roundoff, as those of `A^-1 A` are. Keeping that costs the gradient digits.
    noise = jnp.maximum(dropped * of_blocks, _DROPPED * roundoff(A.dtype) * unit_of(A))
    B, _ = truncate_blocks(A, A.caps, noise, orthonormal=False)
    shrink = negligible(A.dtype) * unit_of(A) / norm
    B, added, no_room = extended(B, other, jnp.maximum(seen / 100, 2 * dropped) * norm, shrink)
    return B, added > seen * norm, no_room > seen * norm


def _mended(found: _Found, results: list[Blocks]) -> list[Blocks]:
    """The results as they are, or if a step is taken, with the neighbour's directions."""

    def mend(results: list[Blocks]) -> list[Blocks]:
        wide = list(map(_watched, results, map(_following, found.results, results)))
        return vary_like(jax.tree.map(partial(jnp.where, found.taken), wide, results), results)

    return lax.cond(in_any_local_member(found.taken), mend, lambda x: vary_like(x, x), results)


def _following(B: Blocks, X: Blocks) -> Blocks:
    """B with the derivative of X, which is nearly the same matrix."""
    return follow_extended(B, X).with_leaves(B.leaves + (X.leaves - lax.stop_gradient(X.leaves)))


def _is_matrix(x: Any) -> bool:
    return isinstance(x, Matrix)


def _matrices(attempt: Attempt) -> list[Blocks]:
    return [x._blocks for x in jax.tree.leaves(attempt.results, _is_matrix) if _is_matrix(x)]


def _holding(attempt: Attempt, matrices: list[Blocks]) -> Attempt:
    given = iter(matrices)

    def replace(x: Any) -> Any:
        return x._holding(next(given)) if _is_matrix(x) else x

    return attempt._replace(results=jax.tree.map(replace, attempt.results, is_leaf=_is_matrix))
