"""Solves and determinants from `A = Q R`, with the failures that its pivots can cause."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._accuracy.noise import fail_if_noise_is_lost, level_if_capped
from ..._call.report import Report
from ..._causes import Cause
from ..._chain.chain import pivots, substitute
from ..._dense.arrays import diagonal, hstack, nonzero
from ..._jax.tracing import linear_solve
from ..._matrix.blocks import Blocks
from ..._partition import Padded, on_columns
from ..implicit import Matrix, implicit_solve
from ..pivots import column_roundoffs, fail_if_unsolvable, pivot_sizes
from ..trace import SignAndLog


class Isometry(Protocol):
    """Q, as HODLR factors or as the fronts of the sweep."""

    def apply(self, x: Padded) -> Padded: ...
    def apply_adjoint(self, b: Padded) -> Padded: ...


class Factors(NamedTuple):
    Q: Isometry
    R: Matrix


def pseudo_solve(
    report: Report, A: Blocks, factors: Factors, b: Array, adjoint: bool
) -> tuple[Array, Report]:
    """`pinv(A) b`, which solves least squares, or `pinv(A^H) b`, which has least norm."""
    source, target = (A.cols, A.rows) if adjoint else (A.rows, A.cols)

    def solve(b: Padded) -> Padded:
        if source == target:
            return implicit_solve(A, factors, solve_square, b, adjoint)
        zero = jnp.zeros((target.count, target.padded_size, b.shape[-1]), b.dtype)
        if adjoint:
            return _solve_augmented(A, factors, zero, b)[0]
        return _solve_augmented(A, factors, b, zero)[1]

    if source != target:
        small = jnp.abs(lax.stop_gradient(pivots(factors.R))) <= column_roundoffs(A)
        report = report.fail(jnp.any(small), Cause.RANK_DEFICIENT)
    report = fail_if_unsolvable(report, factors.R, level_if_capped(report, A))
    return on_columns(solve, b, source, target), report


def fail_if_cap_spoils(report: Report, A: Blocks, R: Matrix) -> Report:
    """For a determinant, which may well be zero."""
    return fail_if_noise_is_lost(report, pivot_sizes(R), level_if_capped(report, A))


def solve_square(factors: Factors, b: Padded, adjoint: bool) -> Padded:
    Q, R = factors
    return Q.apply(substitute(R, b, adjoint)) if adjoint else substitute(R, Q.apply_adjoint(b))


def _solve_augmented(A: Blocks, factors: Factors, f: Padded, g: Padded) -> tuple[Padded, Padded]:
    """The solution (r, x) of the Hermitian system `r + A x = f`, `A^H r = g`.

    With g = 0, x solves least squares. With f = 0, r is the least-norm solution of `A^H r = g`.
    """
    m = A.rows.padded_size  # r and x share one array: JAX mishandles a pair with one tangent

    def multiply(given: tuple[Blocks, Factors], unknowns: Padded) -> Padded:
        A, r, x = given[0], unknowns[:, :m], unknowns[:, m:]
        return hstack([r + A.apply(x), A.apply_adjoint(r)])

    def solve(given: tuple[Blocks, Factors], right: Padded) -> Padded:
        (Q, R), f, g = given[1], right[:, :m], right[:, m:]
        z = Q.apply_adjoint(f) - substitute(R, g, adjoint=True)
        return hstack([f - Q.apply(z), substitute(R, z)])

    def solve_transposed(given: tuple[Blocks, Factors], right: Padded) -> Padded:
        return jnp.conj(solve(given, jnp.conj(right)))

    given = A, lax.stop_gradient(factors)
    solution = linear_solve(given, hstack([f, g]), multiply, solve, solve_transposed)
    return solution[:, :m], solution[:, m:]


def sign_and_log(T: Array, R: Matrix) -> SignAndLog:
    """`(sign, log abs det)` of `Q R`, given the leaves of T. It has no derivative."""
    tau, diagonal_of_R = lax.stop_gradient((diagonal(T), pivots(R)))
    sign = jnp.prod(jnp.sign(diagonal_of_R))
    if jnp.iscomplexobj(tau):  # a reflector's determinant is -tau / conj(tau)
        sign *= jnp.prod(jnp.where(R.cols.mask, -tau / nonzero(jnp.conj(tau)), 1))
        sign /= nonzero(jnp.abs(sign))
    else:
        sign *= (-1) ** R.cols.size
    return sign + 0.0, jnp.sum(jnp.log(jnp.abs(diagonal_of_R)))  # adding zero turns -0 into 0
