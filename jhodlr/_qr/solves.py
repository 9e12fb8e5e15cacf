"""Solves from a factorization, with the failures that its pivots can cause."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arguments import roundoff
from .._failure import Cause, Report
from .._matrix.blocks import Padded, on_columns
from .._matrix.norms import column_norms
from .factored import Solver, fail_if_singular, pivots_of


def pseudo_solve(solver: Solver, b: Array, report: Report, adjoint: bool) -> tuple[Array, Report]:
    """`pinv(A) b`, which solves least squares, or `pinv(A^H) b`, which has least norm."""
    rows, cols = solver.A.rows, solver.A.cols
    source, target = (cols, rows) if adjoint else (rows, cols)

    def solve(b: Padded) -> Padded:
        if rows == cols:
            return solver.square(b, adjoint)
        zero = jnp.zeros((target.count, target.width, b.shape[-1]), b.dtype)
        return solver.augmented(zero, b)[0] if adjoint else solver.augmented(b, zero)[1]

    if rows == cols:
        report = fail_if_singular(report, solver.R)
    else:
        report = _require_full_rank(solver, report)
    return report.poison(on_columns(solve, b, source, target)), report


def _require_full_rank(solver: Solver, report: Report) -> Report:
    """Fail on a pivot within the rounding error of its own column, which grows like sqrt(m)."""
    A = lax.stop_gradient(solver.A)
    noise = roundoff(A.dtype) * math.sqrt(A.rows.size) * column_norms(A)
    return report.fail(jnp.any(jnp.abs(pivots_of(solver.R)) <= noise), Cause.RANK_DEFICIENT)
