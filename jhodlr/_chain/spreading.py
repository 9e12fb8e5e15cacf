"""From chains back to the storage: one scan for each factor, which writes its final layout."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from .._dense.arrays import adj, pad_columns, pick, put
from .._failure import Loss
from .._matrix.blocks import Blocks, Part
from .._matrix.caps import with_caps, with_feasible_caps
from .._matrix.columns import leaf_numbers
from .._matrix.partition import full_ranks
from .._matrix.truncation import follow
from .._ranks import Options
from .._tracing import scan
from .chain import AnyChain, Chain, Chained, live
from .projectors import projectors

# What a leaf of the other sibling adds to the coefficients of each stored column: a function of
# its link, its slice of an array, and whether it is the one that touches the boundary.
Feed = Callable[[Chain, Any, Array], Inexact[Array, "K width"]]

# Blocks, their loss, and a cue: a number that exists only once they are written.
_Written = tuple[Blocks, Loss, Array]


def to_blocks(A: Chained, options: Options, norm: ArrayLike) -> tuple[Blocks, Loss]:
    """A's blocks at the caps asked for. The loss, like the tolerance, is relative to `norm`.

    Given caps, all that fits them is kept. Given `tol` alone, half of it is spent here, which
    leaves the other half to whatever compressed the chains.
    """
    return in_turn((A, options, norm))[0]


def in_turn(*jobs: tuple[Chained, Options, ArrayLike]) -> list[tuple[Blocks, Loss]]:
    """`to_blocks` of each. A result's memory holds the chains of earlier ones until its turn."""
    A, results = jobs[0][0], []
    cue = (A.upper if A.upper.width else A.lower).read().g[0, 0, :1].sum()
    for job in jobs:
        blocks, loss, cue = _to_blocks(*job, cue)
        results.append((blocks, loss))
    return results


def _to_blocks(A: Chained, options: Options, norm: ArrayLike, cue: Array) -> _Written:
    depths = np.arange(A.rows.depth)
    exact = np.maximum(live(A.upper.since, depths), live(A.lower.since, depths))
    ranks = np.minimum(exact, full_ranks(A.rows, A.cols)).astype(int)
    caps = ranks if options.caps is None else np.array(options.caps, int)
    cut = (ranks > 0) & (options.adaptive | (caps < ranks))
    threshold = options.tol / 2 * norm if options.adaptive else 0

    oversized = ~cut & (exact > ranks)  # such blocks are first written with all their coordinates
    columns = np.where(oversized, exact, np.minimum(caps, ranks) if oversized.any() else caps)
    blocks, loss, done = _write(A, columns, cut, threshold, cue)
    if cut.any():
        whole, *_ = _write(A, exact * cut, cut & False, 0, cue)  # only derivatives read it
        blocks = follow(blocks, whole, depths[cut].tolist(), orthonormal=False)
    if oversized.any():
        blocks = with_caps(with_feasible_caps(blocks), caps.tolist())
    return blocks, loss.relative_to(norm), done


def _write(
    A: Chained, caps: np.ndarray, cut: np.ndarray, threshold: ArrayLike, cue: Array
) -> _Written:
    """A's blocks with a column for each live coordinate, or truncated at the depths to be `cut`."""
    part: Part = "upper" if A.lower.width == 0 else "lower" if A.upper.width == 0 else "full"
    B = Blocks.block_diagonal(A.leaves, A.rows, A.cols, part).with_zero_factors(caps.tolist())
    # XLA would make plain zeros first of all, and keep one more array of them to copy from.
    B = B.with_factors(*(x + 0 * lax.stop_gradient(cue) for x in B.factors))
    B, above, cue = _write_above(B, A.upper, cut, threshold, cue)
    B, below, cue = _write_above(B.H, A.lower, cut, threshold, cue)
    return B.H.with_leaves(A.leaves), above.worst(below), cue


def _write_above(
    B: Blocks, chain: AnyChain, cut: np.ndarray, threshold: ArrayLike, cue: Array
) -> _Written:
    if chain.width == 0:
        return B, Loss(), cue
    columns, X, Y, loss = B.columns, None, None, Loss()
    if cut.any():
        (X, Y), loss = projectors(chain.read(), B.caps, np.flatnonzero(cut).tolist(), threshold)
    places = np.argsort(np.argsort(chain.since, kind="stable"))  # live coordinates come first
    slots = np.where(columns.slots < live(chain.since, columns.depths), columns.slots, -1)

    def feed(link: Chain, projector: Array | None, touches: Array) -> Array:
        entering = jnp.asarray(slots)[:, None] == places
        if projector is not None and projector.size:
            chosen = adj(pad_columns(projector, max(B.caps)))[columns.slots]
            entering = jnp.where(cut[columns.depths, None], chosen, entering)
        return jnp.where(touches, entering, 0)

    B, carried = _spread_both(B, chain, feed, X, Y)
    return B, loss, carried[0, 0] if B.factors else cue


def pull_back(Z: Chained, A: Blocks) -> Blocks:
    """The gradient of `Re tr(Z^H A)` in A's leaves and factors: Z's blocks times the latter."""

    def above(G: Blocks, chain: AnyChain, A: Blocks) -> Blocks:
        if A.part == "lower" or chain.width == 0:
            return G
        return _spread_both(G, chain, lambda link, factor, _: factor @ link.h, A.Vh, A.Uh)[0]

    G = above(A.with_zero_factors(A.caps), Z.upper, A)
    return above(G.H, Z.lower, A.H).H.with_leaves(Z.leaves)


def _spread_both(
    B: Blocks, chain: AnyChain, feed: Feed, for_U: Any, for_V: Any
) -> tuple[Blocks, Any]:
    """Add to U in the first siblings, and to V in the second ones."""
    factors, carried = list(B.factors), None
    for side, fed in ((0, for_U), (-1, for_V))[: 2 * bool(factors)]:
        factors[side], carried = _spread(factors[side], B, chain, feed, fed, forward=side != 0)
    return B.with_factors(*factors), carried


def _spread(
    factor: Array, B: Blocks, chain: AnyChain, feed: Feed, fed: Any, forward: bool
) -> tuple[Array, Array]:
    """Walk back through the leaves, and add `g C` to the first siblings' columns of `factor`.

    C has the coefficients of all depths at once. Second siblings feed it, and t carries it on.
    Walking forward, with the chain flipped, the siblings swap these roles.
    """
    count, columns = len(factor), B.columns
    untouched = B.part != "full" and not forward  # a triangle has one chain, and starts here

    def step(carry: tuple[Array, Array], leaf: tuple[Array, AnyChain, Any]) -> tuple[tuple, None]:
        (factor, Ch), (number, link, fed) = carry, leaf
        link, place = link.read(), count - 1 - number if forward else number
        link, writes = link.flipped() if forward else link, columns.in_first(place)
        tile = jnp.where(writes, Ch, 0) @ adj(link.g)
        factor = put(factor, number, tile if untouched else pick(factor, number) + tile)
        touches = columns.places(place) == columns.spans[:, None]
        carried = jnp.where(columns.inside(place), adj(link.move(adj(Ch))), 0)
        return (factor, carried + jnp.where(writes, 0, feed(link, fed, touches))), None

    start = factor, jnp.zeros((columns.count, chain.width), factor.dtype)
    return scan(step, start, (leaf_numbers(count), chain, fed), reverse=not forward)[0]
