"""The derivative of a determinant, `tr(A^-1 dA)`, and its second derivative."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._chain import algebra
from .._chain.chain import Chained
from .._chain.spreading import pull_back
from .._matrix.blocks import Blocks
from .._tracing import Static, compiled, durable, scoped

SignAndLog: TypeAlias = tuple[Inexact[Array, ""], Float[Array, ""]]


class Inverter(Protocol):
    """A pytree that inverts A: with the factors it holds, or `afresh`, which has a derivative."""

    def __call__(self, A: Blocks, afresh: bool) -> Chained: ...

    def matrix(self, A: Blocks) -> Chained:
        """What it inverts, which is linear in A."""


def with_trace_rule(value: SignAndLog, A: Blocks, invert: Inverter) -> SignAndLog:
    """`value`, which is `(sign, log abs det)` of A, with its derivatives in A."""
    return with_gradient(value, A, _gradient, invert)


def with_gradient(
    value: SignAndLog, A: Blocks, gradient: Callable[[Blocks, Any], Blocks], factors: Any
) -> SignAndLog:
    """The same, where `gradient(A, factors)` is `pull_back(A^-H, A)` with a rule of its own."""
    value, factors = lax.stop_gradient((value, factors))
    return durable(_determinant, value, A, factors, Static(gradient))


@jax.custom_jvp
def _determinant(value: SignAndLog, A: Blocks, factors: Any, gradient: Static) -> SignAndLog:
    return value


@_determinant.defjvp
@scoped
def _trace_rule(primals: tuple, tangents: tuple) -> tuple[SignAndLog, SignAndLog]:
    (sign, log), dA = durable(_determinant, *primals), tangents[1]
    _, A, factors, gradient = primals
    G = durable(gradient.value, A, factors).restrict("full")
    terms = (G.leaves, dA.leaves), (dA.Uh, G.Uh), (G.Vh, dA.Vh)
    trace = sum(jnp.sum(jnp.conj(a) * b) for a, b in terms)
    turn = sign * (trace - jnp.real(trace)) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return (sign, log), (turn, jnp.real(trace))


@jax.custom_jvp
@compiled
def _gradient(A: Blocks, invert: Inverter) -> Blocks:
    return pull_back(invert(A, afresh=False).H, A)


@_gradient.defjvp
@scoped
def _hessian_rule(primals: tuple, tangents: tuple) -> tuple[Blocks, Blocks]:
    """`Z = A^-H` moves by `-Z dA^H Z`, which is linear in A's place and needs no basis."""
    A, invert = primals
    Z = invert(A, afresh=True).H

    def to_first_order(B: Blocks) -> Blocks:
        moved = algebra.multiply(Z, algebra.multiply(invert.matrix(B).H, Z))
        return jax.tree.map(jnp.subtract, pull_back(Z, B), pull_back(moved, A))

    return durable(_gradient, *primals), jax.jvp(to_first_order, (A,), tangents[:1])[1]
