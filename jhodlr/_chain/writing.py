"""From chains back to `Blocks`, which are truncated at the depths where the caps demand it.

A leaf's tile of U is `g C`, where t has carried C from the block's boundary back to that leaf. With
the chain flipped and the leaves in reverse, the same walk writes V.
"""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._accuracy.scale import scale_of
from .._accuracy.tangents import watched
from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import adj, length, nonzero, pad_rows
from .._dense.householder import triangular_factor
from .._jax.arrays import FORWARD, IN_BOUNDS, concatenate, pick, put, strided
from .._jax.loops import each, scan
from .._jax.memory import in_sequence
from .._jax.platform import for_accelerator
from .._matrix.blocks import Blocks, leaf_numbers
from .._matrix.leaves import merged, regrouped, split, written_out
from .._matrix.lowrank import LowRank, projector, truncate
from .._matrix.tiles import swap_siblings
from .._matrix.truncation import follow, with_caps, with_feasible_caps
from .._partition import Axis, full_ranks
from .._ranks import Options, bands
from .chain import AnyChain, Chain, Chained, boundary_depths, live

# What a leaf of the other sibling adds to the coefficients of each stored column: a function of
# its link, its slice of an array, and whether it is the one that touches the boundary.
_Feed = Callable[[Chain, Any, Array], Inexact[Array, "K width"]]

_Projectors = tuple[Inexact[Array, "leaves cap width"] | None, ...]
_NO_PROJECTORS: _Projectors = None, None


class Unwritten(NamedTuple):
    """A matrix to write. It is truncated as if its columns were multiplied by the `weights`.

    If its leaves were merged, they are split again into the `axes` of the options.
    """

    A: Chained
    options: Options
    scale: Scale
    weights: Float[Array, "leaves n"] | None = None


def to_blocks(
    A: Chained, options: Options, scale: Scale | None = None, weights: Array | None = None
) -> tuple[Blocks, Loss]:
    """A's `packed` blocks at the caps asked for, and the loss.

    Given caps, all that fits them is kept. Given `tol` alone, half of it is spent here, which
    leaves the other half to whatever compressed the chains.
    """
    return all_to_blocks(Unwritten(A, options, scale or scale_of(A), weights))[0]


def all_to_blocks(*matrices: Unwritten) -> list[tuple[Blocks, Loss]]:
    """`to_blocks` of each, one after the other, which takes the least memory."""
    A = matrices[0].A
    return in_sequence(_to_blocks, matrices, (A.upper if A.upper.width else A.lower).read().h)


def _to_blocks(matrix: Unwritten, allocate: Callable[[Array], Array]) -> tuple[Blocks, Loss]:
    A, options, scale, weights = matrix
    depths = np.arange(A.rows.depth)
    exact = np.maximum(live(A.upper.since, depths), live(A.lower.since, depths))
    ranks = np.minimum(exact, full_ranks(A.rows, A.cols)).astype(int)
    caps = ranks if options.caps is None else np.array(options.caps, int)[depths]
    cut = (ranks > 0) & (options.adaptive | (caps < ranks))
    threshold = options.tol / 2 * scale.level if options.adaptive else 0

    def write(caps: list[int], cut: np.ndarray) -> tuple[Blocks, Loss]:
        """With a column for each live coordinate, but truncated at the depths to be `cut`."""
        structure: Any = "upper" if not A.lower.width else "lower" if not A.upper.width else "full"
        B = Blocks.block_diagonal(A.leaves, A.rows, A.cols, structure).with_zero_factors(caps)
        B = B.with_factors(*map(allocate, B.factors))
        B, above = _write_above(B, A.upper, cut, threshold, (None, weights))
        B, below = _write_above(B.H, A.lower, cut, threshold, (weights, None))
        return B.H.with_leaves(A.leaves), above.worst(below)

    oversized = ~cut & (exact > ranks)  # such blocks are first written with all their coordinates
    columns = np.where(oversized, exact, np.minimum(caps, ranks) if oversized.any() else caps)
    blocks, loss = write(columns.tolist(), cut)
    if cut.any():
        whole, _ = write((exact * cut).tolist(), np.zeros_like(cut))  # only derivatives read it
        blocks = follow(blocks, whole, depths[cut].tolist(), orthonormal=False)
    if oversized.any():
        blocks = with_caps(with_feasible_caps(blocks), caps.tolist())
    loss = loss.against(scale)
    blocks = watched(A, blocks, loss.error) if cut.any() else blocks
    if options.axes and options.axes[0].depth > A.rows.depth:
        blocks, in_leaves = _split_leaves(blocks, matrix, threshold)
        loss = loss.plus(in_leaves)
    return blocks.packed(), loss


def _split_leaves(B: Blocks, matrix: Unwritten, threshold: ArrayLike) -> tuple[Blocks, Loss]:
    """B, which was written on merged leaves, with the finer depths of the options too."""
    A, options, scale, weights = matrix
    rows, cols = cast(tuple[Axis, Axis], options.axes)
    ranks = np.multiply(full_ranks(rows, cols), A.width > 0).tolist()
    caps = ranks if options.caps is None else options.caps

    def whole(blocks: Array, depth: int, stored: slice) -> tuple[LowRank, Loss]:
        if not ranks[depth]:
            return LowRank(blocks[..., :0], blocks.mT[..., :0]), NO_LOSS
        return written_out(blocks, depth, stored, rows, cols), NO_LOSS

    def write(blocks: Array, depth: int, stored: slice) -> tuple[LowRank, Loss]:
        if not ranks[depth] or (caps[depth] >= ranks[depth] and not options.adaptive):
            return whole(blocks, depth, stored)[0].with_cap(caps[depth]), NO_LOSS
        w = jnp.ones((1, 1), scale.norm.dtype)
        if weights is not None:
            w = swap_siblings(nonzero(regrouped(weights, A.cols, cols)).reshape(2 << depth, -1))
            w = strided(w, stored.start, stored.step)
        blocks *= w[:, None]
        noise = roundoff(blocks.dtype) / 2 * length(lax.collapse(blocks, 1), 1)[:, None]
        (U, V), loss = truncate(blocks, caps[depth], jnp.maximum(threshold, noise))
        return LowRank(U, V / w[..., None]), loss

    blocks, losses = split(B, rows, cols, write)
    loss = functools.reduce(Loss.plus, losses).against(scale)
    if loss.nothing:
        return blocks, loss
    return watched(split(B, rows, cols, whole)[0], blocks, loss.error), loss


def _write_above(
    B: Blocks, chain: AnyChain, cut: np.ndarray, threshold: ArrayLike, weights: tuple
) -> tuple[Blocks, Loss]:
    """B with the chain's blocks above its leaves. The `weights` are for its rows and columns."""
    if chain.width == 0:
        return B, NO_LOSS
    chain, found, loss = chain.read(), _NO_PROJECTORS, NO_LOSS
    if cut.any():
        sides = zip((chain.g, chain.h), weights, strict=True)
        g, h = (x if w is None else x * w[..., None] for x, w in sides)
        weighted = Chain(g, chain.t, h, chain.since)  # its projectors serve the chain itself
        found, loss = _projectors(weighted, B.caps, np.flatnonzero(cut).tolist(), threshold)
    return _expand(B, chain, cut, found) if B.factors else B, loss


def _projectors(
    chain: Chain, caps: Sequence[int], depths: Sequence[int], threshold: ArrayLike
) -> tuple[tuple[Array, Array], Loss]:
    """X and Y, with which `G X^H Y H^H` is the truncated block at each boundary of these depths.

    G stacks the g of the first sibling, carried up to the boundary by t, and H the h of the second.
    Neither is formed: their triangular factors take two small QR decompositions per leaf, where
    the finished blocks would take one per leaf and depth. X stands at the leaf after the boundary,
    and Y at the one before.
    """
    chain, threshold = lax.stop_gradient((chain, threshold))
    left = _triangular_factors(chain)
    right = _triangular_factors(chain.flipped(), reverse=True)
    (count, *_), size = left.shape, max(chain.g.shape[1], chain.h.shape[1])
    ranks = [min(size * count >> (depth + 1), chain.width) for depth in range(len(caps))]
    at, columns = boundary_depths(count), max(caps[depth] for depth in depths)

    found, boundaries = [], np.zeros(0, int)
    for band in bands(ranks, depths):
        rank = max(ranks[band[0]], columns)  # the factors of a small sibling end in rows of zeros

        def cut_block(boundary: tuple[Array, Array], rank: int = rank) -> tuple[tuple, Loss]:
            leaf, cap = boundary
            # JAX 0.10 would hoist half of a `pick` out of the loop, and with it its own mesh.
            take = partial(lax.dynamic_index_in_dim, keepdims=False, **FORWARD)
            reduced = LowRank(take(left, leaf - 1)[:rank], take(right, leaf)[:rank])
            return projector(reduced, columns, cap, threshold)

        leaves = np.flatnonzero(np.isin(at, band))
        found.append(each(cut_block, (leaves, np.array(caps)[at[leaves]])))
        boundaries = np.append(boundaries, leaves)
    (X, Y), losses = jax.tree.map(lambda *x: concatenate(x), *found)
    errors = jnp.where(at[boundaries, None] == depths, losses.size[:, None], 0).max(0)
    index = np.zeros(count + 1, int)  # nothing reads the projectors of other boundaries
    index[boundaries] = np.arange(len(boundaries))
    return (X[index[:-1]], Y[index[1:]]), Loss(errors, losses.at_cap).total()


def _triangular_factors(chain: Chain, reverse: bool = False) -> Inexact[Array, "leaves K K"]:
    """For each leaf but the last, R of the G of the largest sibling that ends with it.

    A sibling's R and the product of its t stand at its last leaf, until those of its parent replace
    them. An accelerator joins many pairs of siblings at once.
    """
    count, m, K = chain.g.shape
    together = min(count // 2, lapack.GROUP) if for_accelerator() else 1
    together = together if lapack.qr_batch_pays(together, 2 * K, K) else 1

    def join(nodes: tuple[Array, Array], pairs: tuple[Array, ...]) -> tuple[tuple, None]:
        (R, t), (first, second, rows) = nodes, pairs
        carried, product = (pick(x, first) @ pick(t, second) for x in nodes)
        # Rows of zeros must come last to stay zero.
        G = lax.dynamic_update_slice_in_dim(pad_rows(carried, 2 * K), pick(R, second), rows, 1)
        R = R.at[second].set(triangular_factor(G), **IN_BOUNDS)
        return (R, t.at[second].set(product, **IN_BOUNDS)), None

    R = each(lambda g: triangular_factor(pad_rows(g, max(m, K))), chain.g)
    if count <= 2:
        return R
    span, last = _joins(count, together)
    leaves = np.arange(count, dtype=np.int32)[:: -1 if reverse else 1]
    pairs = leaves[last - span], leaves[last], np.minimum(m * span[:, 0], K)
    return scan(join, (R, chain.transitions), pairs)[0][0]


def _joins(leaves: int, together: int) -> tuple[np.ndarray, np.ndarray]:
    """The span and the last leaves of pairs of siblings, from the finest up, but for the root's.

    Each step has so many pairs of one depth, with repeats if there are fewer.
    """
    spans = 1 << np.arange(leaves.bit_length() - 2, dtype=np.int32)
    steps = np.maximum(leaves // (2 * spans * together), 1)
    span = np.repeat(spans, steps)[:, None]
    number = np.arange(len(span) * together).reshape(-1, together)
    return span, ((number + 1) * 2 * span - 1) % leaves


def _expand(B: Blocks, chain: Chain, cut: Bool[np.ndarray, " depth"], found: _Projectors) -> Blocks:
    """B with the chain's blocks above its leaves.

    At a block's boundary, C is its projector if the depth is `cut`, or picks the live coordinates.
    """
    depths, slots = B.columns.depths, B.columns.slots
    places = np.argsort(np.argsort(chain.since, kind="stable"))  # live coordinates come first
    whole = (np.array(chain.since) <= depths[:, None]) & (slots[:, None] == places)

    def feed(_: Chain, projector: Array | None, touches: Array) -> Array:
        if projector is None or not projector.size:
            return jnp.where(touches, whole, 0)
        chosen = pad_rows(projector, max(len(projector), slots.max() + 1))[slots]
        return jnp.where(touches, jnp.where(cut[depths, None], chosen, whole), 0)

    return _expand_both(B, chain, feed, *found)


def pull_back(Z: Chained, A: Blocks) -> Blocks:
    """The gradient of `Re tr(Z^H A)` in A's leaves and factors: Z's blocks times the latter."""
    if Z.rows.depth < A.depth:  # Z is on merged leaves, so go back through their products
        A = A.with_factors(A.Uh, A.Vh) if A.structure == "full" else A.packed()
        coarse, transposed = jax.vjp(partial(merged, depth=Z.rows.depth), A)
        return transposed(pull_back(Z, coarse).conj())[0].conj()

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
        factors[side] = _walk(factors[side], B, chain, feed, fed, forward=side != 0)
    return B.with_factors(*factors)


def _walk(factor: Array, B: Blocks, chain: AnyChain, feed: _Feed, fed: Any, forward: bool) -> Array:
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
