"""Orthonormal bases for a chain's state, and its compression to fewer coordinates."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._arguments import roundoff
from .._dense import lapack
from .._dense.arrays import adj, length, nonzero, power_norm, probes
from .._dense.basis import basis
from .._failure import Loss
from .._matrix.norms import rough_norm
from .._matrix.partition import Axis
from .._tracing import scan, vary_like
from .chain import Chain, Chained, boundary_depths, step_back

_SPARE = 4  # sketch columns that measure what the others missed
_NOISE = 8  # a pivot of the sketch within this many roundoffs means that it had room to spare
_ERROR_STEPS = 2


def basis_sizes(live: Sequence[int], rows: Sequence[int]) -> np.ndarray:
    """How many vectors a nested basis has at each step: no more than the rows it has met."""
    steps = zip(live, rows, strict=True)
    sizes = itertools.accumulate(steps, lambda size, s: min(s[0], size + s[1]), initial=0)
    return np.array(list(sizes)[1:], np.int32)


def orthonormalize(chain: Chain, cols: Axis, width: int | None = None) -> tuple[Chain, Array]:
    """The same matrix with orthonormal columns in each `[h[j]; t[j]^H]`, in one backward scan.

    This is the paper's left-orthogonalization, for all blocks beneath a leaf at once. If more than
    `width` coordinates are live, the basis spans a random sketch of them instead. The second result
    tells whether any sketch was full, so that something may be lost.
    """
    if chain.width == 0:
        return chain, jnp.array(False)
    chain = chain.sorted()
    k = chain.width if width is None else min(width, chain.width)
    live = chain.live(boundary_depths(cols.count))
    sizes = basis_sizes(np.minimum(live, k)[::-1].tolist(), cols.sizes[::-1])[::-1]
    lossy = (live > k) & (np.append(sizes[1:], 0) + cols.sizes > k)
    real = None if cols.even else np.pad(cols.mask, [(0, 0), (0, k)], constant_values=True)
    sketches, weights = None, length(_sketch(lax.stop_gradient(chain), _SPARE)[:, :k], -1)
    if k < chain.width:
        exact = jnp.eye(chain.width, k, dtype=chain.g.dtype)
        sketches = jnp.where(lossy[:, None, None], _sketch(chain, k), exact)
        weights = jnp.where(lossy[:, None], 1, weights)

    def step(rho: Array, leaf: tuple) -> tuple[Array, tuple[Array, Array, Array]]:
        """`rho^H` holds the old state's coordinates in the basis of the boundary after the leaf."""
        t, h, sketch, size, real, weights = leaf
        stack = jnp.vstack([h, adj(step_back(t, rho))])
        S = stack if sketch is None else stack @ sketch
        E = basis(S, size, real, weights)
        return adj(stack) @ E, (rho, E, _is_full(E, S))

    start = jnp.zeros((chain.width, k), chain.g.dtype)
    inputs = chain.t, chain.h, sketches, sizes, real, weights
    _, (rho, E, full) = scan(step, start, inputs, reverse=True)
    result = Chain(chain.g @ rho, adj(E[:, cols.width :]), E[:, : cols.width], chain.since[:k])
    return result, jnp.any(full & lossy)


def _sketch(chain: Chain, width: int) -> Inexact[Array, "leaves K width"]:
    """Random combinations of all rows before each leaf, in the state's coordinates."""
    return chain.states_before(probes((*chain.g.shape[:2], width), chain.g.dtype, seed=1))


def _is_full(E: Array, S: Array) -> Bool[Array, ""]:
    if S.shape[1] == 0:
        return jnp.array(True)
    last = lax.stop_gradient(S[:, -1])
    return jnp.abs(jnp.vdot(E[:, -1], last)) > _NOISE * roundoff(S.dtype) * length(last)


def compress_chains(A: Chained, lower: int | None, upper: int | None) -> tuple[Chained, Loss]:
    """A with an orthonormal lower chain, and chains no wider than given (None: as they are).

    The loss is absolute. If a sketch was full, the power method measures it.
    """
    below, full = orthonormalize(A.lower, A.rows, lower)
    above = A.upper
    if upper is not None and upper < above.width:
        above, also_full = orthonormalize(above, A.cols, upper)
        full |= also_full
    result = Chained(A.leaves, above, below, A.rows, A.cols)
    if (below.width, above.width) == (A.lower.width, A.upper.width):
        return result, Loss()
    frozen = vary_like(lax.stop_gradient((A, result)), A)
    nothing = vary_like(jnp.zeros((), A.leaves.real.dtype), A)
    return result, Loss(lax.cond(full, _distance, lambda *_: nothing, *frozen), full)


def narrow(A: Chained, width: int | None) -> tuple[Chained, Loss]:
    """A with chains no wider than `width` (None: as they are), and the relative loss."""
    if width is None or width >= max(A.lower.width, A.upper.width):
        return A, Loss()
    A, loss = compress_chains(A, width, width)
    return A, loss.relative_to(rough_norm(A))


def _distance(A: Chained, B: Chained) -> Float[Array, ""]:
    """The 2-norm of A - B, which have the same leaves."""

    def difference(A: Chained, B: Chained, x: Array) -> Array:
        above = A.upper.apply(x) - B.upper.apply(x)
        return above + (A.lower.apply_adjoint(x) - B.lower.apply_adjoint(x))

    start = vary_like(probes((A.cols.count, A.cols.width, 1), A.dtype, seed=2), A)
    return power_norm(
        lambda x: difference(A, B, x), lambda y: difference(A.H, B.H, y), start, _ERROR_STEPS
    )


def width_needed(chain: Chain, cols: Axis, threshold: Array) -> Array:
    """The least `width` at which `orthonormalize` loses no more than about `threshold`."""
    K = chain.width
    if K == 0:
        return jnp.array(0)
    chain, _ = orthonormalize(chain, cols)
    missed = lapack.triangular_factor(_sketch(chain, K + _SPARE))[..., K:] / nonzero(threshold)
    beyond = jnp.cumsum(jnp.mean(jnp.abs(missed) ** 2, -1)[:, ::-1], -1)[:, ::-1]
    return jnp.sum(beyond.sum(0) > 1)
