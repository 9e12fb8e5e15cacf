"""The derivatives that all factorizations share, which are taken from A itself.

A solve's is one more solve, and a determinant's is `tr(A^-1 dA)`. Differentiating the factors
instead would miss any tangent that changes a rank.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._chain import algebra
from .._chain.chain import Chained, substitute
from .._chain.substitution import with_reachable_states
from .._chain.writing import pull_back
from .._jax.rules import custom_jvp, linear_solve, tangent_rule, unless_differentiated
from .._jax.tracing import compiled, vary_like
from .._matrix.blocks import Blocks
from .._partition import Padded

Matrix: TypeAlias = Blocks | Chained


def implicit_solve(A: Matrix, solve: Callable[..., Padded], *given: Any, adjoint: bool) -> Padded:
    """`solve(*given, adjoint)`, which inverts A or its adjoint, differentiated through A.

    The last of what is `given` is the right side, and the rest has no derivative.
    """
    return linear_solve(
        (A.H if adjoint else A, lax.stop_gradient(given[:-1])),
        given[-1],
        lambda fixed, x: fixed[0].apply(x),
        lambda fixed, y: solve(*fixed[1], y, adjoint),
        lambda fixed, y: jnp.conj(solve(*fixed[1], jnp.conj(y), not adjoint)),
    )


def solve_triangle(T: Matrix, b: Padded, adjoint: bool, lower: bool, unit: bool = False) -> Padded:
    """`substitute`, for a T that has blocks on that side of its leaves only."""
    solve = partial(substitute, lower=lower, unit=unit)
    return implicit_solve(with_triangular_leaves(T, lower, unit), solve, T, b, adjoint=adjoint)


def with_triangular_leaves(T: Matrix, lower: bool, unit: bool) -> Matrix:
    """T with one triangle of each leaf, and with ones on the diagonal if `unit`."""
    leaves = jnp.tril(T.leaves) if lower else jnp.triu(T.leaves)
    return T.with_leaves(jnp.where(np.eye(leaves.shape[1]), 1, leaves) if unit else leaves)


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
