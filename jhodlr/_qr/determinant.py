"""The determinant from a factorization, and its derivative `tr(A^-1 dA)` from A itself.

Differentiating the factors would miss any tangent that changes a rank. The trace does not.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._chain import algebra
from .._chain.chain import Chained
from .._chain.doubling import to_blocks
from .._dense.arrays import adj, nonzero
from .._dense.lowrank import LowRank
from .._matrix.blocks import Blocks
from .._tracing import precise
from .factored import Matrix, inverse, pivots_of, sweep_within

SignAndLog = tuple[Inexact[Array, ""], Float[Array, ""]]


def log_determinant(A: Blocks, tau: Array, R: Matrix, width: int | None) -> SignAndLog:
    """`(sign, log abs det)` of `A = Q R`. The derivative compresses A's chains to `width`."""
    tau, pivots = lax.stop_gradient((tau, pivots_of(R)))
    sign = jnp.prod(jnp.sign(pivots))
    if jnp.iscomplexobj(tau):  # a reflector's determinant is -tau / conj(tau)
        sign *= jnp.prod(jnp.where(A.cols.mask, -tau / nonzero(jnp.conj(tau)), 1))
        sign /= nonzero(jnp.abs(sign))
    else:
        sign *= (-1) ** A.cols.size
    return _with_derivative(A, (sign + 0.0, jnp.sum(jnp.log(jnp.abs(pivots)))), width)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _with_derivative(A: Blocks, value: SignAndLog, width: int | None) -> SignAndLog:
    return value


@_with_derivative.defjvp
@precise
def _trace_rule(
    width: int | None, primals: tuple[Blocks, SignAndLog], tangents: tuple[Blocks, SignAndLog]
) -> tuple[SignAndLog, SignAndLog]:
    (sign, log), dA = _with_derivative(*primals, width), tangents[0]
    G = _gradient(primals[0], width)
    terms = zip((G.leaves, *G.U, *dA.V), (dA.leaves, *dA.U, *G.V), strict=True)
    trace = sum(jnp.sum(jnp.conj(a) * b) for a, b in terms)
    turn = sign * (trace - jnp.real(trace)) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return (sign, log), (turn, jnp.real(trace))


def _inverse_adjoint(A: Blocks, width: int | None) -> Chained:
    return inverse(sweep_within(A, width)[0]).H


def _pull_back(Z: Chained, A: Blocks) -> Blocks:
    """The gradient in A's factors of `Re tr(Z^H A)`."""
    pairs = zip(to_blocks(Z)[0].restrict(A.part).pairs(), A.pairs(), strict=True)
    factors = [LowRank(z.U @ (adj(z.V) @ a.V), z.V @ (adj(z.U) @ a.U)) for z, a in pairs]
    return A.with_pairs(factors).with_leaves(Z.leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def _gradient(A: Blocks, width: int | None) -> Blocks:
    return _pull_back(_inverse_adjoint(A, width), A)


@_gradient.defjvp
@precise
def _hessian_rule(
    width: int | None, primals: tuple[Blocks], tangents: tuple[Blocks]
) -> tuple[Blocks, Blocks]:
    """`Z = A^-H` moves by `-Z dA^H Z`, which is linear in A's place and needs no basis."""
    (A,) = primals
    Z = _inverse_adjoint(A, width)

    def to_first_order(B: Blocks) -> Blocks:
        moved = algebra.multiply(Z, algebra.multiply(Chained.of(B).H, Z))
        return jax.tree.map(jnp.subtract, _pull_back(Z, B), _pull_back(moved, A))

    return _gradient(A, width), jax.jvp(to_first_order, primals, tangents)[1]
