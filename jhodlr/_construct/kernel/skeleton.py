"""The derivative of a sampled block, from a few of its rows and columns.

A matrix of rank k is `C core^-1 R` for k of its columns C and rows R that cross in `core`. That
holds for all nearby matrices of that rank, so it can be differentiated in the block's place.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from ..._dense import lapack
from ..._dense.arrays import adj, nonzero
from ..._dense.runs import Stack
from ..._jax.rules import linear_solve, tangent_rule, unless_differentiated
from ..._matrix.lowrank import LowRank, tangent
from .crosses import Crosses, coefficients
from .source import at


class Pivots(NamedTuple):
    """The rows and columns of a block's crosses, and the decomposition `L D U` of their core.

    These are all crosses, also those that truncation dropped: interpolation would amplify the loss.
    """

    rows: Int[Array, "tiles k"]
    cols: Int[Array, "tiles k"]
    weights: Inexact[Array, "tiles k"]  # D, which is zero where there is no cross
    triangles: Inexact[Array, "tiles k k"]  # L and U, which share their diagonal of ones

    @classmethod
    def of(cls, fit: Crosses, row_order: Array, col_order: Array) -> "Pivots":
        """For crosses of a block whose rows and columns were taken in these orders."""
        i, j, k = fit.pivots[..., 0], fit.pivots[..., 1], fit.capacity
        kept = fit.weights[:, None] != 0
        L, U = coefficients(fit.left, i), coefficients(fit.right, j)
        both = jnp.where(np.tri(k, dtype=bool), L.transpose(1, 2, 0), U.transpose(1, 0, 2))
        identity = np.eye(k, dtype=bool)
        triangles = jnp.where(kept & kept.mT & ~identity, both, identity)
        return cls(at(row_order, i), at(col_order, j), fit.weights, triangles)


class Skeleton(NamedTuple):
    """A block's entries in the columns of its crosses, in their rows, and in both."""

    C: Inexact[Array, "tiles m k"]
    R: Inexact[Array, "tiles k n"]
    core: Inexact[Array, "tiles k k"]


def follow(truncated: LowRank, skeleton: Skeleton, pivots: Pivots, runs: Stack) -> LowRank:
    """`truncated`, which follows its `skeleton` along the matrices of its rank."""
    kept = pivots.weights[:, None] != 0
    where = kept, kept.mT, kept
    skeleton = Skeleton(*(jnp.where(w, x, 0) for w, x in zip(where, skeleton, strict=True)))
    return _follow(truncated, skeleton, pivots, runs)


@tangent_rule
def _follow(
    truncated: LowRank, skeleton: Skeleton, pivots: Pivots, runs: Stack, tangents: tuple
) -> LowRank:
    """With `W = C core^-1` and `X = core^-1 R`, the block moves by `(dC - W dcore) X + W dR`."""
    (W, X), (dC, dR, dcore) = _interpolation(skeleton, pivots, runs), tangents[1]
    return tangent(truncated, LowRank(W, adj(X)), LowRank(dC - W @ dcore, adj(dR)), runs)


def _interpolation(skeleton: Skeleton, pivots: Pivots, runs: Stack) -> tuple[Array, Array]:
    """`C core^-1` and `core^-1 R`, which are well conditioned, though the core is not."""
    C, R, core = skeleton

    def inverses(triangles: Array) -> tuple[Array, ...]:
        return tuple(lapack.triangular_inverse(triangles, lower=lower) for lower in (True, False))

    L, U = runs.once(inverses, lax.stop_gradient(pivots.triangles))
    L /= nonzero(lax.stop_gradient(pivots.weights))[..., None]
    W, X = lax.stop_gradient(C) @ U @ L, U @ (L @ lax.stop_gradient(R))

    # One step of iterative refinement, whose value is zero, gives W and X their own derivatives.
    def corrected(X: Array, R: Array, core: Array, L: Array, U: Array) -> Array:
        defect = R - core @ X
        return X + linear_solve(
            (core, L, U),
            defect - lax.stop_gradient(defect),
            lambda given, x: given[0] @ x,
            lambda given, y: given[2] @ (given[1] @ y),
            lambda given, y: given[1].mT @ (given[2].mT @ y),
        )

    core = jnp.where(pivots.weights[..., None] != 0, core, 0)
    smooth = corrected(W.mT, C.mT, core.mT, U.mT, L.mT).mT, corrected(X, R, core, L, U)
    return unless_differentiated((W, X), smooth)
