"""Sylvester and Lyapunov equations, after Roberts.

If the spectra of A and B lie in the right half plane, the sign of `[[A, C], [0, -B]]` is
`[[I, 2 X], [0, -I]]`. In the left one, it is the negative of that.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._accuracy.findings import Failure, Findings, judge_residual
from .._accuracy.scale import residual_norm, rough_norm
from .._call.driver import operation
from .._call.neighbour import at_neighbour
from .._causes import Cause
from .._chain import algebra
from .._chain.chain import Chained, pivots
from .._chain.writing import to_blocks
from .._dense.arrays import nonzero
from .._hodlr.matrix import HODLR, layout, on_axes, square_layout
from .._jax.arrays import concatenate
from .._matrix.arithmetic import scale
from .._matrix.blocks import Blocks
from .._partition import shared_axis
from .._ranks import MaxRank, Options
from .iteration import inverse, narrowed
from .newton import Converged, Sign, newton, rounding_error

_CROSSING = 1e-3  # of the smallest eigenvalue, since both it and the errors are rough estimates


def solve_sylvester(
    A: HODLR,
    B: HODLR,
    C: HODLR,
    *,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """The X with `A X + X B = C`. The spectra of A and B must lie in one open half plane.

    That may be the left one or the right one. The residual is relative to `(|A| + |B|) |X|`.

    Args:
        A: An m x m matrix with square leaves.
        B: An n x n matrix with square leaves.
        C: An m x n matrix whose partitions are those of A and B, or nearly nest with them.
        tol: The tolerance, relative to the norm of X.
        max_rank: As for `polar`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.solve_sylvester(A, 3 * A, A, max_rank=2).diagonal(), 1 / 4)
        True
    """
    A, B, C = _fitted("solve_sylvester", A, B, C)
    larger = max(layout(A).rows, layout(B).rows, key=lambda x: x.size)  # which may need larger caps
    return _solve_sylvester(
        A, B, C, axes=(larger, larger), tol=tol, max_rank=max_rank, strict=strict
    )


def solve_continuous_lyapunov(
    A: HODLR, C: HODLR, *, tol: float | None = None, max_rank: MaxRank = None, strict: bool = True
) -> HODLR:
    """The X with `A X + X A^H = C`, in two thirds of the time of `solve_sylvester`.

    Args:
        A: A matrix with square leaves, whose spectrum lies in the left or the right half plane.
        C: A matrix whose partition nearly nests with A's. It need not be Hermitian.
        tol: The tolerance, relative to the norm of X.
        max_rank: As for `polar`.
        strict: Whether a cap too small for `tol` is a failure.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.solve_continuous_lyapunov(A, A, max_rank=2).diagonal(), 1 / 2)
        True
    """
    name = "solve_continuous_lyapunov"
    A, _, C = _fitted(name, A, A, C)
    return _solve_sylvester(A, C, name=name, tol=tol, max_rank=max_rank, strict=strict)


def _fitted(name: str, A: HODLR, B: HODLR, C: HODLR) -> list[HODLR]:
    a, b, c = square_layout(A, name), square_layout(B, name, "B"), layout(C, "C")
    rows, cols = shared_axis(a.rows, c.rows), shared_axis(b.cols, c.cols)
    if rows is None or cols is None:
        raise ValueError(
            f"`{name}` needs a C of shape {(a.rows.size, b.cols.size)} with partition ({a.rows}, "
            f"{b.cols}), not of shape {C.shape} with ({c.rows}, {c.cols}). Pass that `partition` "
            "when you build C, or one that nests with it."
        )
    rows, cols = (axis.merged(min(rows.depth, cols.depth)) for axis in (rows, cols))
    return [on_axes(A, rows, rows), on_axes(B, cols, cols), on_axes(C, rows, cols)]


@operation(searches=True, derivative=at_neighbour)
def _solve_sylvester(*operands: Blocks, options: Options) -> tuple[Blocks, Findings]:
    """The operands are A, B and C. Without B it is `A^H`, which needs no iterate of its own."""
    *sides, C = operands
    norms, size = jnp.stack([rough_norm(x) for x in sides]), nonzero(rough_norm(C))
    norm = nonzero(norms.max())
    sides, C = [scale(x, 1 / norm) for x in sides], scale(C, 1 / size)
    cycles = [(i,) for i in range(len(sides))]
    end = newton([*sides, C], _invert, cycles, Cause.IMAGINARY_AXIS, options, triangular=True)
    *signs, twice = end.M
    side, mixed = _half_plane(signs)
    caps = tuple(min(cap, *C.shape) for cap in options.caps or ())  # A or B may have needed more
    of_X = dataclasses.replace(options, caps=caps).on(C.rows, C.cols)
    X, truncated = to_blocks(algebra.scale(side / 2, twice), of_X)

    A, B = sides[0], sides[1] if sides[1:] else sides[0].H
    residual = residual_norm(lambda x, A, B, C, X: A(X(x)) + X(B(x)) - C(x), A, B, C, X)
    residual /= nonzero((norms[0] + norms[-1]) / norm * rough_norm(X))
    errors = judge_residual(residual, truncated, end.loss, options.tol)
    failures: Findings = [end.failure, Failure(mixed, _why_mixed(end))]
    return scale(X, size / norm), [failures, errors, rounding_error(end.condition)]


def _invert(*M: Chained) -> Sign:
    """The inverse of `[[A, C], [0, -B]]` is `[[A^-1, A^-1 C B^-1], [0, -B^-1]]`."""
    *sides, C = M
    inverses = [narrowed(inverse(X), X.width)[0] for X in sides]  # ranks are those of X: no loss
    left, right = inverses[0], inverses[1] if inverses[1:] else inverses[0].H
    return *inverses, algebra.multiply(algebra.multiply(left, C), right)


def _why_mixed(end: Converged) -> Array:
    """Errors that are near the smallest eigenvalue in size may have taken it across the axis."""
    rounded = rounding_error(end.condition).error
    by_roundoff = jnp.where(rounded > _CROSSING, Cause.INACCURATE, Cause.HALF_PLANES)
    return jnp.where(end.loss.error * end.condition > _CROSSING, Cause.UNDECIDED, by_roundoff)


def _half_plane(signs: list[Chained]) -> tuple[Array, Array]:
    """The side of most eigenvalues, and whether any is on the other: that moves a trace by 2."""
    diagonal = concatenate([x.rows.unpad(pivots(x)).real for x in lax.stop_gradient(signs)])
    side = jnp.copysign(1, diagonal.sum())
    return side, jnp.sum(1 - side * diagonal) > 1
