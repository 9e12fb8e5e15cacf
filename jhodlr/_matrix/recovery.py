"""The gradient in a block, rebuilt whole from the cotangents of its factors.

If G is the gradient in the block `U V^H`, reverse mode hands back `G V` and `G^H U`. Those are
sketches of G. Solves, determinants, products and entries give a G of low rank, and then

    G = (G V) pinv(U^H G V) (U^H G).

That is the generalized Nystrom method of Nakatsukasa, "Fast and stable randomized low-rank matrix
approximation" (2020). Spare columns are filled at random to widen the sketches. The last is held
out, to choose the rank and to test the result.

For an estimate Z of G, the gradient in the exact matrix is Z itself, plus the usual rule applied to
what Z leaves of the cotangents. That is right for any Z if no rank changes.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._accuracy.scale import start_vector
from .._accuracy.tangents import Compared, nan_if_dropped, refused
from .._arguments import roundoff, unseen
from .._dense import lapack
from .._dense.arrays import adj, length, nonzero
from .._dense.runs import Runs
from .._jax.arrays import stack
from .._jax.loops import scan
from .._jax.modes import reverse_only
from .._jax.moving import Moving, with_rule
from .._jax.nans import nan_if
from .._partition import Padded
from .blocks import Blocks, exchange
from .lowrank import LowRank
from .spare import FEW, filled_at_random, unit_of
from .tiles import Tiles, map_depths

_WORTHWHILE = 10  # an estimate must be this many times closer to G than zero is
_FAINTEST = 300  # a random vector seldom sees a direction this many times less than usual
_AS_WELL = 4  # errors within this factor count as equal


class Exact(eqx.Module):
    """A matrix before its truncation, with `rows`, `cols` and a `dtype`.

    By default it is read through `apply`, for padded columns, and `lines`, which gives its rows.
    """

    def compared(self: Any, B: Blocks, error: Float[Array, ""]) -> Compared:
        """With its truncation B."""
        x = start_vector(B)[..., None]
        whole = self.apply(x)
        return Compared(whole, whole - B.apply(x), error, roundoff(B.dtype))

    def pairing(self: Any, Z: Blocks) -> Float[Array, ""]:
        """`Re tr(Z^H A)`. By default it reads all entries, one leaf's rows at a time."""

        @jax.checkpoint
        def add(total: Array, leaf: tuple[Array, Array]) -> tuple[Array, None]:
            index, present = leaf
            units = Z.rows.pad((jnp.arange(Z.rows.size)[:, None] == index) & present)
            columns = Z.cols.unpad(Z.apply_adjoint(units.astype(Z.dtype)))
            return total + jnp.sum(columns * self.lines(index, adjoint=False).T).real, None

        start = jnp.zeros((), jnp.finfo(Z.dtype).dtype)
        return scan(add, start, (Z.rows.index, Z.rows.mask), reads=(self, Z))[0]


class ExactBlocks(Exact):
    A: Blocks

    def apply(self, x: Padded) -> Padded:
        return self.A.apply(x)

    def pairing(self, Z: Blocks) -> Float[Array, ""]:
        A, Z = self.A.restrict("full"), Z.restrict("full")
        same = A.columns.depths[:, None] == Z.columns.depths
        spans = np.broadcast_to(A.columns.spans[:, None], same.shape)
        left, right = A.Uh @ adj(Z.Uh), exchange(A.Vh @ adj(Z.Vh), spans)
        return (jnp.vdot(Z.leaves, A.leaves) + jnp.vdot(left, jnp.where(same, right, 0))).real


def recovering(
    B: Blocks, exact: Exact, error: Float[Array, ""], certain: ArrayLike = False
) -> Blocks:
    """B, which is a truncation of `exact` to this error, with a gradient that may raise its ranks.

    In forward mode, a tangent that B cannot hold becomes NaN. In reverse mode, nothing tells if
    there is one. But if that is `certain`, a gradient that cannot be recovered is NaN.
    """
    return with_rule(_first, _rule, (B, exact, error, jnp.asarray(certain))) if B.depth else B


def _first(given: tuple) -> Blocks:
    return given[0]


def _rule(given: Moving, tangents: list) -> tuple[Blocks, Blocks]:
    B, changes = recovering(*given.tree), given.at(tangents, jnp.zeros_like)[0]
    if B.factors:
        B = filled_at_random(B)
        filled = Moving((B, *given.tree[1:]), given.moves)
        changes = jax.tree.map(
            jnp.add, changes, reverse_only(changes, _pull_back, filled, tangents)
        )
    return B, nan_if_dropped(changes, lambda x: x[1].compared(x[0], x[2]), given, tangents)


def _pull_back(given: Moving, cotangent: Blocks) -> list[Array]:
    """The cotangents that Z gives to the exact matrix, and those that it takes from B."""
    B, _, error, certain = given.tree
    Z, doubt = _recovered(B, cotangent.conj())
    for_exact, for_B = with_rule(lambda x: (x[0], x[0]), _twins, (Z, error))

    def difference(arrays: list[Array]) -> Float[Array, ""]:
        B, exact, *_ = given.at(arrays)
        return exact.pairing(for_exact) - ExactBlocks(B).pairing(for_B)

    return nan_if(certain & ~(doubt <= refused(error)), jax.grad(difference)(given.arrays))


def _twins(given: Moving, tangents: list[Array]) -> tuple[tuple, tuple]:
    """Z twice. A second reverse derivative is NaN unless their cotangents cancel.

    What is left of them is the normal part of the direction in which the first was taken. That
    raises the rank of G, which Z cannot follow.
    """

    def pull_back(given: Moving, cotangents: tuple[Blocks, Blocks]) -> list[Array]:
        whole, left = cotangents[0], cotangents[0].Vh + cotangents[1].Vh
        wrong = length(left) > refused(given.tree[1]) * (length(whole.Vh) + length(whole.leaves))
        return [jnp.where(wrong, np.nan, jnp.zeros_like(x)) for x in given.arrays]

    both, changes = (given.tree[0],) * 2, (given.at(tangents, jnp.zeros_like)[0],) * 2
    return both, jax.tree.map(jnp.add, changes, reverse_only(changes, pull_back, given, tangents))


def _recovered(B: Blocks, sketches: Blocks) -> tuple[Blocks, Float[Array, ""]]:
    """An estimate of G, and its largest error in a block, relative to the largest block."""
    filling = unseen(B.dtype) * unit_of(B)

    def recover(tiles: Tiles, kept: LowRank, sketch: LowRank) -> tuple[LowRank, Array]:
        return _recover(kept, sketch, tiles.cap(B), filling, tiles.runs)

    depths = np.flatnonzero(B.caps).tolist()
    Z, sizes = map_depths(recover, [B, sketches], sketches.with_zero_factors(B.caps), depths)
    error, size = sizes.max(0)
    return Z.cleared(), jnp.where(all(B.caps), error / nonzero(size), np.inf)


def _recover(
    kept: LowRank, sketch: LowRank, cap: Array, filling: Array, runs: Runs
) -> tuple[LowRank, Float[Array, " 2"]]:
    """Z for the blocks of one depth, with the largest error and norm, as the last column shows.

    A factor or a matrix function may have had room to follow only the `FEW` last fillings. So there
    is one estimate with all columns, and one without the other fillings.
    """
    u, v = (runs.lengths(x)[:, None] for x in kept)
    GV, GhU, slot = sketch.U / nonzero(v), sketch.V / nonzero(u), np.arange(kept.cap)
    core, tested, random = runs.sum(adj(kept.U / nonzero(u)) @ GV), slot == cap - 1, u * v < filling

    def estimate(used: Bool[Array, "tiles 1 k"]) -> tuple[Array, ...]:
        return _nystrom(LowRank(GV, GhU), core, used, tested, runs)

    few = ~random | (slot >= cap - FEW)
    both = lax.map(estimate, stack([few, jnp.ones_like(few)]))
    better = both[2][1] < both[2][0] / _WORTHWHILE
    left, right, error = (jnp.where(better, x[1], x[0]) for x in both)
    whole = runs.lengths(lax.stop_gradient(GV))[:, None]
    held_out = jnp.sum(whole, -1, where=tested, keepdims=True)
    is_random = jnp.any(random & tested, -1, keepdims=True)
    useful = is_random & (_WORTHWHILE * error < held_out)
    L, R = GV @ right * useful, GhU @ left * useful
    L -= L @ (adj(left) @ (core - lax.stop_gradient(core)) @ right)  # for a second derivative

    root = _root_size(GhU, runs)
    error = jnp.where(is_random, root * jnp.where(useful, error, held_out), np.inf)
    return LowRank(L, R), stack([error.max(), jnp.maximum(root * held_out.max(), whole.max())])


def _root_size(x: Array, runs: Runs) -> Float[Array, ""]:
    """A random unit vector sees about one over this of any column."""
    return jnp.sqrt((runs.size * x.shape[1]).astype(x.real.dtype))


def _nystrom(
    sketches: LowRank, core: Array, used: Array, tested: Array, runs: Runs
) -> tuple[Array, Array, Float[Array, "tiles 1 1"]]:
    """`right @ left^H`, the pseudoinverse of the `used` part of the core, and what it misses.

    Its rank is the least that does about as well as any on both sketches' `tested` column. A term
    that the core sees far less of than a random vector would is noise over noise, and is left out.
    """
    (GV, GhU), core = lax.stop_gradient((sketches, core))
    used, ranks = used & ~tested, np.arange(len(tested))
    left, s, right = runs.once(lapack.svd, core * (used & used.mT))
    left *= used.mT
    right *= used.mT
    sizes = jnp.maximum(runs.lengths(GV @ right), runs.lengths(GhU @ left))
    right *= ((_FAINTEST * _root_size(GV, runs) * s > sizes) / nonzero(s))[:, None]

    def errors(sketch: Array, core: Array, inner: Array, outer: Array) -> Float[Array, "tiles 1 k"]:
        target, known = (jnp.sum(x, -1, where=tested, keepdims=True) for x in (sketch, core))
        by_rank = adj(inner) @ known * (ranks[:, None] < ranks)
        return runs.lengths(target - sketch @ (outer @ by_rank))[:, None]

    worst = jnp.maximum(errors(GV, core, left, right), errors(GhU, adj(core), right, left))
    rank = jnp.argmax(worst <= _AS_WELL * worst.min(-1, keepdims=True), -1, keepdims=True)
    return left * (ranks < rank), right * (ranks < rank), jnp.take_along_axis(worst, rank, -1)
