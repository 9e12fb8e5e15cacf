"""Norms of a matrix in `Blocks`."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._dense import lapack
from .._dense.arrays import adj, length, nonzero, power_norm, probes
from .._tracing import vary_like
from .blocks import Blocks, Padded, by_leaf, by_sibling
from .partition import Axis

_POWER_STEPS = 3  # a tolerance needs only the first digit of the norm
_LANCZOS_STEPS = 40


class Operator(Protocol):
    """A matrix that multiplies padded columns."""

    @property
    def cols(self) -> Axis: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def H(self) -> "Operator": ...
    def apply(self, x: Padded) -> Padded: ...


def _start(A: Operator) -> Padded:
    return vary_like(A.cols.clear(probes((A.cols.count, A.cols.width, 1), A.dtype)), A)


def rough_norm(A: Operator) -> Float[Array, ""]:
    """A cheap estimate of the 2-norm from below, which tolerances are relative to."""
    A = lax.stop_gradient(A)
    return power_norm(A.apply, A.H.apply, _start(A), _POWER_STEPS)


def departure(Q: Operator) -> Float[Array, ""]:
    """A cheap estimate of `|Q^H Q - I|` from below."""
    Q = lax.stop_gradient(Q)

    def defect(x: Padded) -> Padded:
        return Q.H.apply(Q.apply(x)) - x

    return power_norm(defect, defect, _start(Q), _POWER_STEPS)


def two_norm(A: Blocks) -> Float[Array, ""]:
    """`|A v|` at the Ritz vector v of a Golub-Kahan bidiagonalization, never above the 2-norm.

    The norm is stationary in v, so holding v fixed leaves the first derivative exact.
    """
    frozen = lax.stop_gradient(A)

    def step(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
        u, v, beta = carry
        u = frozen.apply(v) - beta * u
        alpha = length(u)
        u /= nonzero(alpha)
        following = frozen.H.apply(u) - alpha * v
        beta = length(following)
        return (u, following / nonzero(beta), beta), (v, alpha, beta)

    v = _start(frozen)
    start = jnp.zeros((A.rows.count, A.rows.width, 1), A.dtype), v / length(v), 0 * length(v)
    steps = min(_LANCZOS_STEPS, min(A.shape) + 1)
    _, (vectors, alpha, beta) = lax.scan(step, vary_like(start, A), length=steps)
    weights = lapack.svd(jnp.diag(alpha) + jnp.diag(beta[:-1], 1))[2][:, 0]
    ritz = jnp.tensordot(weights.astype(A.dtype), vectors, 1)
    return length(A.apply(ritz / length(ritz)))


def column_norms(A: Blocks) -> Float[Array, "leaves width"]:
    """The Euclidean norm of each column, from the Gram matrices of the left factors."""
    terms, sizes = [], [jnp.abs(A.leaves).max(1)]
    for U, V in A.H.restrict("full").pairs():  # the rows of the adjoint, which come in order
        scales = length(lax.stop_gradient(V), -2)[:, None]
        terms.append((U * nonzero(scales), V / nonzero(scales)))
        sizes.append(by_leaf(jnp.abs(U) * scales, A.cols).max(2, initial=0))
    size = nonzero(lax.stop_gradient(jnp.stack(sizes).max(0)))[..., None]

    squares = jnp.vecdot(A.leaves.mT / size, A.leaves.mT / size)
    for depth, (U, V) in enumerate(terms):
        U /= by_sibling(size, depth)
        squares += by_leaf(jnp.vecdot(U, U @ (adj(V) @ V))[..., None], A.cols)[..., 0]
    squares = jnp.where(squares.real < 0, 0, squares.real)
    return jnp.sqrt(nonzero(squares)) * (squares != 0) * size[..., 0]
