"""Solves whose derivative is one more solve, and so holds whatever a tangent does to the ranks."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax

from .._chain.chain import Chained, substitute
from .._jax.rules import linear_solve
from .._matrix.blocks import Blocks
from .._partition import Padded

Matrix: TypeAlias = Blocks | Chained


def implicit_solve(
    A: Matrix,
    factors: Any,
    solve: Callable[[Any, Padded, bool], Padded],
    b: Padded,
    adjoint: bool,
) -> Padded:
    """`solve(factors, b, adjoint)`, which inverts A or its adjoint, differentiated through A."""
    return linear_solve(
        (A.H if adjoint else A, lax.stop_gradient(factors)),
        b,
        lambda given, x: given[0].apply(x),
        lambda given, y: solve(given[1], y, adjoint),
        lambda given, y: jnp.conj(solve(given[1], jnp.conj(y), not adjoint)),
    )


def solve_triangle(T: Matrix, b: Padded, adjoint: bool, lower: bool, unit: bool = False) -> Padded:
    """`substitute`, for a T that has blocks on that side of its leaves only."""

    def solve(T: Matrix, b: Padded, adjoint: bool) -> Padded:
        return substitute(T, b, adjoint, lower, unit)

    return implicit_solve(with_triangular_leaves(T, lower, unit), T, solve, b, adjoint)


def with_triangular_leaves(T: Matrix, lower: bool, unit: bool) -> Matrix:
    """T with one triangle of each leaf, and with ones on the diagonal if `unit`."""
    leaves = jnp.tril(T.leaves) if lower else jnp.triu(T.leaves)
    return T.with_leaves(
        jnp.where(jnp.eye(leaves.shape[1], dtype=bool), 1, leaves) if unit else leaves
    )
