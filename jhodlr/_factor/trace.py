"""The derivative of a determinant, `tr(A^-1 dA)`, and its second derivative."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._chain import algebra
from .._chain.chain import Chained
from .._chain.reachable import with_reachable_states
from .._chain.spreading import pull_back
from .._jax.tracing import Static, compiled, durable, scoped, unless_differentiated
from .._matrix.blocks import Blocks

SignAndLog: TypeAlias = tuple[Inexact[Array, ""], Float[Array, ""]]


class Inverter(Protocol):
    """A pytree that inverts A: with the factors it holds, or `afresh`, which has a derivative."""

    def __call__(self, A: Blocks, afresh: bool) -> Chained: ...

    def matrix(self, A: Blocks) -> Chained:
        """What it inverts, which is linear in A."""

    def pull_back(self, Z: Chained, A: Blocks) -> Blocks:
        """`spreading.pull_back` of any Z, as that of `A^-H` would be taken."""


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
    return moving_gradient(durable(_gradient, *primals), primals[0], tangents[0], primals[1])


@compiled
def moving_gradient(G: Blocks, A: Blocks, dA: Blocks, invert: Inverter) -> tuple[Blocks, Blocks]:
    """`G = pull_back(X^H, A)` and its tangent. `X = A^-1` moves by `-X (dA X)`.

    `dA X` is often far smaller than its terms, so it is brought to its true size before X meets it.
    Terms of G and of its tangent cancel too, so G's value is taken again from the same X.
    """
    X = invert(A, afresh=True)

    def to_first_order(B: Blocks) -> tuple[Blocks, Blocks]:
        relative = with_reachable_states(algebra.multiply(invert.matrix(B), X))
        return pull_back(X.H, B), invert.pull_back(algebra.multiply(X, relative).H, A)

    (again, _), moved = jax.jvp(to_first_order, (A,), (dA,))
    return unless_differentiated(again, G), jax.tree.map(jnp.subtract, *moved)
