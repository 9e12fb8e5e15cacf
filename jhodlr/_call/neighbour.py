"""The gradient of factors and matrix functions, where a rank changes.

They are differentiated through their own orthonormal bases. Where a block's rank is about to grow,
those have no direction to follow. So reverse mode then runs a second time at a *neighbour*: the
operands after a tiny random step, where ranks have grown already. That gradient errs by the step,
so unless an operand awaits a term, it replaces only the entries of the usual one that differ by
more. The value stays that of the operands, and gets the neighbour's directions in spare columns.

An operand *awaits* a term as `c * B` does at c = 0. If no step will do, its gradient is NaN.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._accuracy.scale import start_vector
from .._accuracy.tangents import watched
from .._dense.arrays import length, nonzero
from .._jax.arrays import hstack
from .._jax.loops import in_any_local_member, scan
from .._jax.modes import reverse_only
from .._jax.moving import Moving, constant, is_differentiated, with_rule
from .._jax.nans import nan_if
from .._jax.proportion import in_proportion
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.spare import Lengths, lengths, random_columns, steadied, unit_of
from .._matrix.truncation import follow_extended
from .._ranks import Options
from .attempt import Attempt, Run
from .steps import (
    Found,
    change_between,
    if_needed,
    is_matrix,
    limits_for,
    matrices_of,
    operands_of,
    search,
)

_ERRS_BY = 30  # times what the step changes the results by


def at_neighbour(run: Run, operands: tuple, options: Options, damps: bool = True) -> Attempt:
    """The derivative of an operation that returns matrices.

    It `damps` if a change of the operands may leave far less in the results, as in an inverse.
    """

    def rule(given: Moving, tangents: list[Array]) -> tuple[Attempt, Any]:
        again = is_differentiated(given.arrays)
        plain, push = jax.linearize(lambda x: run(_steady(given, x, again), options), given.arrays)
        found = constant(partial(search, run, options, damps), given, plain, again)
        results, push_on = jax.linearize(partial(_mended, found), matrices_of(plain))

        moves = given.moves + (False,) * len(jax.tree.leaves(found))
        known = Moving((lax.stop_gradient(given.tree), found), moves)
        pull_back = partial(_correction, run, options)
        before, after = reverse_only((tangents, results), pull_back, known, tangents)
        change = push(jax.tree.map(jnp.add, tangents, before))
        changes = jax.tree.map(jnp.add, push_on(matrices_of(change)), after)
        return _holding(plain, results), _holding(change, changes)

    if not any(is_matrix(x) and x._open().depth for x in operands):
        return run(operands, options)
    return with_rule(lambda x: run(x, options), in_proportion(rule, _gauge), operands)


# Factors multiply back to their operand, so they change by no less than it does.
of_factors = partial(at_neighbour, damps=False)


def _gauge(operands: tuple) -> Inexact[Array, " k"]:
    """Numbers that change by about as much as the operands do, relative to their own size."""
    matrices = [x._open() for x in operands if is_matrix(x)]
    products = [A.apply(start_vector(A)) for A in matrices]
    return hstack([(y / nonzero(length(y))).sum(0) for y in products])


def _correction(run: Run, options: Options, known: Moving, cotangents: tuple) -> list[Array]:
    """What to add to the usual gradient, given that gradient and the cotangents of the results."""
    (operands, found), (usual, of_results) = known.tree, cotangents
    given = known.first(operands)

    def at_neighbour(given: Moving, found: Found, of_results: list, sign: Array) -> list[Array]:
        def results(arrays: list[Array]) -> tuple[list[Blocks], Array]:
            new = run(found.step.of(Moving(given.at(arrays), given.moves), sign), options)
            change = change_between(found.results, lax.stop_gradient(matrices_of(new)))
            return list(map(_following, found.results, matrices_of(new))), change

        _, pull_back, change = jax.vjp(results, given.arrays, has_aux=True)
        # The search has not seen the opposite step, which may cross a jump.
        return nan_if(change > 2 * found.change, pull_back(of_results)[0])

    def add(total: list[Array], side: tuple[Array, Array]) -> tuple[list[Array], None]:
        sign, weight = side
        needed = found.taken & (weight > 0)
        new = if_needed(needed, at_neighbour, given, found, of_results, sign, otherwise=zeros)
        return [x + weight.astype(x.dtype) * y for x, y in zip(total, new, strict=True)], None

    # Opposite steps err in opposite ways. Their mean serves where one would err too much.
    zeros, real = list(map(jnp.zeros_like, usual)), found.change.dtype
    weights = jnp.where(found.both_ways, 0.5, jnp.array([1, 0], real))
    stepped, _ = scan(add, zeros, (jnp.array([1, -1], real), weights), reads=(known, of_results))
    both = (given.at(lax.stop_gradient(x), others=jnp.zeros_like) for x in (usual, stepped))
    corrections = []
    for (operand, moves), old, new in zip(operands_of(given), *both, strict=True):
        difference = jax.tree.map(jnp.subtract, new, old)
        if moves:
            B = _corrected(operand._open(), old._blocks, new._blocks, found)
            difference = difference._holding(B)
        corrections.append(difference)
    return Moving(tuple(corrections), given.moves).arrays


def _corrected(A: Blocks, usual: Blocks, stepped: Blocks, found: Found) -> Blocks:
    """What to add to the `usual` cotangents of A's arrays."""

    # An awaited term's gradient may nearly cancel that of the leaves, so both must be stepped.
    ignored = jnp.where(found.awaited, 0, _ERRS_BY * found.change)

    def where_clear(old: Array, new: Array, axes: tuple[int, ...], whole: Any = False) -> Array:
        typical = jnp.abs(new).mean(axes, keepdims=True)
        clear = jnp.abs(new - old) > ignored * jnp.maximum(jnp.abs(new), typical)
        return jnp.where(found.taken & (clear | whole), new - old, 0)

    def of_factor(old: Array, new: Array, n: Lengths, random: Array) -> Array:
        change = where_clear(old, new, (0, 2), n.unseen(unit)[..., None])
        # A filling that no step has raised would give a consistent sketch of a wrong gradient,
        # which recovery would accept. So it gets noise.
        raised = jnp.where(n.few(unit), which.few, which.fillings)
        noise = jnp.where(n.filling(unit) & ~raised, n.partner * length(usual.leaves), 0)
        lost = ~found.taken & n.awaited(unit) & (n.own < n.partner)
        return change + jnp.where(lost, np.nan, noise)[..., None] * random

    which = found.step.raising
    unit, leaves = unit_of(A), where_clear(usual.leaves, stepped.leaves, (0, 1, 2))
    if not A.factors:
        return A.with_leaves(leaves)
    factors = map(of_factor, usual.factors, stepped.factors, lengths(A), random_columns(A, seed=31))
    return A.with_leaves(leaves).with_factors(*factors)


def _steady(given: Moving, arrays: list[Array], again: Array) -> tuple:
    """The operands at these arrays. A second derivative needs all of their tangents."""

    def steady(x: Any) -> Any:
        A = x._open()
        return x._holding(_watched(A, steadied(A, ~again)))

    pairs = zip(given.at(arrays), operands_of(given), strict=True)
    return tuple(steady(x) if moves else x for x, (_, moves) in pairs)


def _watched(exact: Blocks, kept: Blocks) -> Blocks:
    return watched(exact, kept, limits_for(kept.dtype).wrong ** 2)


def _mended(found: Found, results: list[Blocks]) -> list[Blocks]:
    """The results as they are, or if a step is taken, with the neighbour's directions."""

    def mend(results: list[Blocks]) -> list[Blocks]:
        wide = list(map(_watched, results, map(_following, found.results, results)))
        return vary_like(jax.tree.map(partial(jnp.where, found.taken), wide, results), results)

    return lax.cond(in_any_local_member(found.taken), mend, lambda x: vary_like(x, x), results)


def _following(B: Blocks, X: Blocks) -> Blocks:
    """B with the derivative of X, which is nearly the same matrix."""
    return follow_extended(B, X).with_leaves(B.leaves + (X.leaves - lax.stop_gradient(X.leaves)))


def _holding(attempt: Attempt, matrices: list[Blocks]) -> Attempt:
    given = iter(matrices)

    def replace(x: Any) -> Any:
        return x._holding(next(given)) if is_matrix(x) else x

    return attempt._replace(results=jax.tree.map(replace, attempt.results, is_leaf=is_matrix))
