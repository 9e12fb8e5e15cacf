"""Solves from a factorization, with the failures that its pivots can cause."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arguments import roundoff
from .._failure import Cause, Report
from .._matrix.blocks import Padded, on_columns
from .._matrix.norms import column_norms
from .factored import Solver, pivots_of


def solve_square(solver: Solver, b: Array, report: Report) -> tuple[Array, Report]:
    """`A^-1 b`. As in LAPACK, only a pivot that is exactly zero is a failure."""
    report = report.fail(jnp.any(pivots_of(solver.R) == 0), Cause.SINGULAR)
    return report.poison(on_columns(solver.square, b, solver.A.rows, solver.A.cols)), report


def least_squares(solver: Solver, b: Array, report: Report) -> tuple[Array, Report]:
    """The x that minimizes `|A x - b|`."""
    rows, cols = solver.A.rows, solver.A.cols

    def solve(b: Padded) -> Padded:
        return solver.augmented(b, jnp.zeros((cols.count, cols.width, b.shape[-1]), b.dtype))[1]

    report = _require_full_rank(solver, report)
    return report.poison(on_columns(solve, b, rows, cols)), report


def least_norm(solver: Solver, b: Array, report: Report) -> tuple[Array, Report]:
    """The shortest x with `A^H x = b`."""
    rows, cols = solver.A.rows, solver.A.cols

    def solve(b: Padded) -> Padded:
        return solver.augmented(jnp.zeros((rows.count, rows.width, b.shape[-1]), b.dtype), b)[0]

    report = _require_full_rank(solver, report)
    return report.poison(on_columns(solve, b, cols, rows)), report


def _require_full_rank(solver: Solver, report: Report) -> Report:
    """Fail on a pivot within the rounding error of its own column, which grows like sqrt(m)."""
    A = lax.stop_gradient(solver.A)
    noise = roundoff(A.dtype) * math.sqrt(A.rows.size) * column_norms(A)
    return report.fail(jnp.any(jnp.abs(pivots_of(solver.R)) <= noise), Cause.RANK_DEFICIENT)
