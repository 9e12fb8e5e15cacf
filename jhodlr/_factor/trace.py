"""The derivative of a determinant, `tr(A^-1 dA)`, and its second derivative.

Both are taken from A. Differentiating its factors would miss any tangent that changes a rank.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._chain import algebra
from .._chain.chain import Chained
from .._chain.expansion import pull_back
from .._chain.reachable import with_reachable_states
from .._jax.rules import custom_jvp, tangent_rule
from .._jax.shortcuts import unless_differentiated
from .._jax.tracing import compiled
from .._jax.varying import vary_like
from .._matrix.blocks import Blocks


class Slogdet(NamedTuple):
    """A determinant, as `sign * exp(logabsdet)`."""

    sign: Inexact[Array, ""]
    logabsdet: Float[Array, ""]


def with_trace_rule(value: Slogdet, A: Blocks, factors: Any) -> Slogdet:
    """`value`, which is A's determinant, with its derivatives. The `Factors` are those of A."""
    value, factors = lax.stop_gradient((vary_like(value, A), factors))
    return _determinant(value, A, factors)


@tangent_rule
def _determinant(value: Slogdet, A: Blocks, factors: Any, tangents: tuple) -> Slogdet:
    G, dA, sign = _gradient(A, factors), tangents[1], value.sign
    terms = (G.leaves, dA.leaves), (dA.Uh, G.Uh), (G.Vh, dA.Vh)
    trace = sum(jnp.sum(jnp.conj(a) * b) for a, b in terms)
    turn = sign * (trace - jnp.real(trace)) if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return Slogdet(turn, jnp.real(trace))


@custom_jvp
@compiled
def _gradient(A: Blocks, factors: Any) -> Blocks:
    return _on_both_sides(factors.gradient(A))


@_gradient.defjvp
def _gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Blocks, Blocks]:
    return _moving_gradient(_gradient(*primals), primals[0], tangents[0], primals[1])


@compiled
def _moving_gradient(G: Blocks, A: Blocks, dA: Blocks, factors: Any) -> tuple[Blocks, Blocks]:
    """`G = pull_back(X^H, A)` and its tangent. `X = A^-1` moves by `-X (dA X)`.

    `dA X` is often far smaller than its terms, so it is brought to its true size before X meets it.
    Terms of G and of its tangent cancel too, so G's value is taken again from the same X.
    """
    X = factors.invert_afresh(A)

    def linear_terms(B: Blocks) -> tuple[Blocks, ...]:
        relative = with_reachable_states(algebra.multiply(Chained.of(B), X))
        terms = pull_back(X.H, B), pull_back(algebra.multiply(X, relative).H, A)
        return tuple(map(_on_both_sides, terms))

    (again, _), moved = jax.jvp(linear_terms, (A,), (dA,))
    return unless_differentiated(again, G), jax.tree.map(jnp.subtract, *moved)


def _on_both_sides(G: Blocks) -> Blocks:
    G = G.restrict("full")
    return G.with_factors(G.Uh, G.Vh)
