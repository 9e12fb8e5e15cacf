"""The scans that expand a chain into the factors of the storage, in their final layout.

A leaf's tile of U is `g C`, where t has carried C from the block's boundary back to that leaf. With
the chain flipped and the leaves in reverse, the same walk writes V.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from .._dense.arrays import adj, pad_rows
from .._jax.arrays import pick, put
from .._jax.loops import scan
from .._jax.rules import custom_jvp
from .._jax.tracing import Static
from .._matrix.blocks import Blocks, leaf_numbers
from .chain import AnyChain, Chain, Chained

_WORTH_A_STEP = 4096  # fewer multiplications take less time than a step of a loop does

# What a leaf of the other sibling adds to the coefficients of each stored column: a function of
# its link, its slice of an array, and whether it is the one that touches the boundary.
_Feed = Callable[[Chain, Any, Array], Inexact[Array, "K width"]]

_Projectors = tuple[Inexact[Array, "leaves cap width"] | None, ...]
NO_PROJECTORS: _Projectors = None, None


class _Boundaries(NamedTuple):
    """What C is at a boundary: its projector if the depth is `cut`, or the live coordinates."""

    since: tuple[int, ...]
    cut: tuple[bool, ...]

    def enter(
        self, projector: Array | None, depths: Any, slots: Int[np.ndarray, " k"]
    ) -> Inexact[Array, "k width"]:
        places = np.argsort(np.argsort(self.since, kind="stable"))  # live coordinates come first
        alive = jnp.asarray(self.since) <= depths[..., None]
        whole = alive & (slots[:, None] == places)
        if projector is None or not projector.size:
            return whole
        chosen = pad_rows(projector, max(len(projector), slots.max() + 1))[slots]
        return jnp.where(pick(jnp.asarray(self.cut), depths)[..., None], chosen, whole)


def expand(B: Blocks, chain: Chain, cut: np.ndarray, found: _Projectors) -> Blocks:
    """B with the chain's blocks above its leaves. The depths to be `cut` use the projectors."""
    at = Static(_Boundaries(chain.since, tuple(cut.tolist())))
    tiled = len(set(B.caps)) == 1 and B.caps[0] * chain.width * chain.g.shape[1] >= _WORTH_A_STEP
    return (_by_tile if tiled else _by_leaf)(B, chain, found, at)


@custom_jvp
def _by_tile(B: Blocks, chain: Chain, found: _Projectors, at: Static) -> Blocks:
    """With one cap for all depths, each step writes one tile of U and one of V.

    That is half the work of `_by_leaf`, which also multiplies the columns that a leaf does not use.
    """
    count, cap = B.rows.count, B.caps[0]
    spans = B.columns.spans[::cap]
    places, depths = np.nonzero(leaf_numbers(count)[:, None] & spans)  # of the second siblings

    def step(carry: tuple[list, list], tile: Array) -> tuple[tuple[list, list], None]:
        (factors, carried), (place, depth, inside) = map(list, carry), tile
        for side, leaf, nearer in (0, count - 1 - place, count - place), (-1, place, place - 1):
            link = jax.tree.map(partial(pick, index=leaf), chain)
            link = link.flipped() if side else link
            projector = jax.tree.map(partial(pick, index=nearer), found[side])
            entering = at.value.enter(projector, depth, np.arange(cap))
            Ch = jnp.where(inside, pick(carried[side], depth), entering)
            written, corner = (Ch @ adj(link.g))[None], (leaf, depth * cap, np.int32(0))
            factors[side] = lax.dynamic_update_slice(
                factors[side], written, corner, allow_negative_indices=False
            )
            carried[side] = put(carried[side], depth, adj(link.move(adj(Ch))))
        return (factors, carried), None

    start = list(B.factors), [jnp.zeros((B.depth, cap, chain.width), B.dtype)] * 2
    tiles = np.stack([places, depths, places % spans[depths]], 1).astype(np.int32)
    (factors, _), _ = scan(step, start, tiles, reads=(chain, found))
    return B.with_factors(*factors)


@_by_tile.defjvp
def _by_tile_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The tangent goes by leaf: reverse mode would keep a copy of a link for each of its tiles."""
    moved = jax.jvp(lambda *x: _by_leaf(*x, *primals[2:]), primals[:2], tangents[:2])[1]
    return _by_tile(*primals), moved


def _by_leaf(B: Blocks, chain: Chain, found: _Projectors, at: Static) -> Blocks:
    def feed(_: Chain, projector: Array | None, touches: Array) -> Array:
        return jnp.where(touches, at.value.enter(projector, B.columns.depths, B.columns.slots), 0)

    return _expand_both(B, chain, feed, *found)


def pull_back(Z: Chained, A: Blocks) -> Blocks:
    """The gradient of `Re tr(Z^H A)` in A's leaves and factors: Z's blocks times the latter."""

    def above(G: Blocks, chain: AnyChain, A: Blocks) -> Blocks:
        if A.structure == "lower" or chain.width == 0:
            return G
        return _expand_both(G, chain, lambda link, factor, _: factor @ link.h, A.Vh, A.Uh)

    G = above(A.with_zero_factors(A.caps), Z.upper, A)
    return above(G.H, Z.lower, A.H).H.with_leaves(Z.leaves)


def _expand_both(B: Blocks, chain: AnyChain, feed: _Feed, for_U: Any, for_V: Any) -> Blocks:
    """Add to U in the first siblings, and to V in the second ones."""
    factors = list(B.factors)
    for side, fed in ((0, for_U), (-1, for_V))[: 2 * bool(factors)]:
        factors[side] = _expand(factors[side], B, chain, feed, fed, forward=side != 0)
    return B.with_factors(*factors)


def _expand(
    factor: Array, B: Blocks, chain: AnyChain, feed: _Feed, fed: Any, forward: bool
) -> Array:
    """Walk back through the leaves, and add `g C` to the first siblings' columns of `factor`.

    C has the coefficients of all depths at once. Second siblings feed it, and t carries it on.
    Walking forward, with the chain flipped, the siblings swap these roles.
    """
    count, columns = len(factor), B.columns
    untouched = B.structure != "full" and not forward  # a triangle has one chain, and starts here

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
    return scan(step, start, (leaf_numbers(count), chain, fed), reverse=not forward)[0][0]
