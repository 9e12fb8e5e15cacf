"""What one can do with Y, T and R, whether they are chains or HODLR blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arguments import Options
from .._chain import algebra
from .._chain.chain import Chained
from .._chain.compression import compress_chains
from .._dense.arrays import diagonal, heighten
from .._failure import Cause, Loss, Report
from .._matrix.blocks import Blocks, Padded, with_unit_padding
from .._matrix.norms import rough_norm
from .._tracing import linear_solve
from .sweep import Swept, sweep

Matrix = Blocks | Chained

_OVERSAMPLING = 4  # only R depends on the upper chain, so it may be wider than the caps


def sweep_within(
    A: Blocks, width: int | None, compress_upper: bool = True
) -> tuple[Swept, Loss, Array]:
    """The exact factors of A with its chains compressed to `width` (None: of A itself).

    Also returns the relative loss, and the norm that it is relative to.
    """
    upper = width + _OVERSAMPLING if compress_upper and width is not None else None
    chained, loss = compress_chains(Chained.of(A), width, upper)
    norm = rough_norm(chained)
    return sweep(chained), loss.relative_to(norm), norm


def chain_width(options: Options, room: int = 0) -> int | None:
    """The widest chain whose blocks fit some cap, and `room` more. None if there is no cap."""
    return max(options.caps) + room if options.caps else None


def pivot_rows(Y: Matrix, x: Padded) -> Padded:
    """The rows of x where R sits: in each leaf, as many as Y has columns."""
    return Y.cols.clear(x[:, : Y.cols.width])


def apply_Q(Y: Matrix, T: Matrix, x: Padded) -> Padded:
    x = heighten(x, Y.rows.width)
    return x - Y.apply(T.apply(Y.H.apply(x)))


def apply_Q_adjoint(Y: Matrix, T: Matrix, b: Padded) -> Padded:
    return pivot_rows(Y, b - Y.apply(T.H.apply(Y.H.apply(b))))


def form_Q(swept: Swept) -> Chained:
    """`(I - Y T Y^H)[:, pivots]` as chains."""
    Y = swept.Y
    top = Y.map_rows(lambda x: pivot_rows(Y, x), Y.cols)
    return algebra.shift(-1, algebra.multiply(Y, algebra.multiply(swept.T, top.H)))


def inverse(swept: Swept) -> Chained:
    """`R^-1 Q^H`."""
    return algebra.solve_upper(swept.R, form_Q(swept).H)


def pivots_of(R: Matrix) -> Array:
    """R's diagonal by leaf, with ones for its padding."""
    return diagonal(with_unit_padding(R.leaves, R.cols))


def fail_if_singular(report: Report, R: Matrix) -> Report:
    """As in LAPACK, only a pivot that is exactly zero is a failure."""
    return report.fail(jnp.any(pivots_of(R) == 0), Cause.SINGULAR)


def implicit_solve(
    A: Matrix, factors: Any, solve: Callable[[Any, Padded, bool], Padded], b: Padded, adjoint: bool
) -> Padded:
    """`solve(factors, b, adjoint)`, which inverts A or its adjoint, differentiated through A."""
    return linear_solve(
        (A.H if adjoint else A, factors),
        b,
        lambda given, x: given[0].apply(x),
        lambda given, y: solve(given[1], y, adjoint),
        lambda given, y: jnp.conj(solve(given[1], jnp.conj(y), not adjoint)),
    )


class Solver(NamedTuple):
    """Solves with `A = Q R`. Derivatives come from A, so the factors have none."""

    A: Blocks
    Y: Matrix
    T: Matrix
    R: Chained

    @classmethod
    def of(cls, A: Blocks, Y: Matrix, T: Matrix, R: Matrix) -> "Solver":
        return cls(A, *lax.stop_gradient((Y, T, Chained.of(R))))

    def square(self, b: Padded, adjoint: bool) -> Padded:
        """`A^-1 b` or `A^-H b`. The derivative is one more solve, exact for any tangent of A."""
        return implicit_solve(self.A, self, Solver._square, b, adjoint)

    def _square(self, b: Padded, adjoint: bool) -> Padded:
        if adjoint:
            return apply_Q(self.Y, self.T, self.R.substitute(b, adjoint=True))
        return self.R.substitute(apply_Q_adjoint(self.Y, self.T, b))

    def augmented(self, f: Padded, g: Padded) -> tuple[Padded, Padded]:
        """The solution (r, x) of the Hermitian system `r + A x = f`, `A^H r = g`.

        With g = 0, x solves least squares. With f = 0, r is the least-norm solution of `A^H r = g`.
        """

        m = self.A.rows.width  # r and x share one array: JAX mishandles a pair with one tangent

        def multiply(solver: Solver, unknowns: Padded) -> Padded:
            r, x = unknowns[:, :m], unknowns[:, m:]
            return jnp.hstack([r + solver.A.apply(x), solver.A.H.apply(r)])

        def solve(solver: Solver, right: Padded) -> Padded:
            (_, Y, T, R), f, g = solver, right[:, :m], right[:, m:]
            z = apply_Q_adjoint(Y, T, f) - R.substitute(g, adjoint=True)
            return jnp.hstack([f - apply_Q(Y, T, z), R.substitute(z)])

        def solve_transposed(solver: Solver, right: Padded) -> Padded:
            return jnp.conj(solve(solver, jnp.conj(right)))

        solution = linear_solve(self, jnp.hstack([f, g]), multiply, solve, solve_transposed)
        return solution[:, :m], solution[:, m:]
