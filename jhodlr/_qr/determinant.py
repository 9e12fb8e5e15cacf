"""The determinant from a factorization, and its derivative `tr(A^-1 dA)` from A itself.

Differentiating the factors would miss any tangent that changes a rank. The trace does not.
"""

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
from .._tracing import Static, durable, kernel, precise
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
    value = sign + 0.0, jnp.sum(jnp.log(jnp.abs(pivots)))  # adding zero turns -0 into 0
    return durable(_with_derivative, value, A, Static(width))


@jax.custom_jvp
def _with_derivative(value: SignAndLog, A: Blocks, width: Static) -> SignAndLog:
    return value


@_with_derivative.defjvp
@precise
def _trace_rule(primals: tuple, tangents: tuple) -> tuple[SignAndLog, SignAndLog]:
    (sign, log), dA = durable(_with_derivative, *primals), tangents[1]
    G = durable(_gradient, *primals[1:])
    terms = zip((G.leaves, *G.U, *dA.V), (dA.leaves, *dA.U, *G.V), strict=True)
    trace = sum(jnp.sum(jnp.conj(a) * b) for a, b in terms)
    turn = sign * (trace - jnp.real(trace)) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return (sign, log), (turn, jnp.real(trace))


def _inverse_adjoint(A: Blocks, width: Static) -> Chained:
    return inverse(sweep_within(A, width.value)[0]).H


def _pull_back(Z: Chained, A: Blocks) -> Blocks:
    """The gradient in A's factors of `Re tr(Z^H A)`."""
    pairs = zip(to_blocks(Z)[0].restrict(A.part).pairs(), A.pairs(), strict=True)
    factors = [LowRank(z.U @ (adj(z.V) @ a.V), z.V @ (adj(z.U) @ a.U)) for z, a in pairs]
    return A.with_pairs(factors).with_leaves(Z.leaves)


@jax.custom_jvp
@kernel()
def _gradient(A: Blocks, width: Static) -> Blocks:
    return _pull_back(_inverse_adjoint(A, width), A)


@_gradient.defjvp
@precise
def _hessian_rule(primals: tuple, tangents: tuple) -> tuple[Blocks, Blocks]:
    """`Z = A^-H` moves by `-Z dA^H Z`, which is linear in A's place and needs no basis."""
    A, width = primals
    Z = _inverse_adjoint(A, width)

    def to_first_order(B: Blocks) -> Blocks:
        moved = algebra.multiply(Z, algebra.multiply(Chained.of(B).H, Z))
        return jax.tree.map(jnp.subtract, _pull_back(Z, B), _pull_back(moved, A))

    return durable(_gradient, A, width), jax.jvp(to_first_order, (A,), tangents[:1])[1]
