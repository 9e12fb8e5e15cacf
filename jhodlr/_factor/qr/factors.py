"""Solves, least squares and determinants from `A = Q R`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from ..._accuracy.findings import Failure, Findings
from ..._accuracy.noise import Noise
from ..._causes import Cause
from ..._chain.chain import Chained, pivots, substitute
from ..._chain.compression import compress
from ..._chain.writing import pull_back
from ..._dense.arrays import nonzero
from ..._jax.arrays import hstack
from ..._jax.rules import linear_solve
from ..._matrix.blocks import Blocks
from ..._partition import Padded, on_columns
from ..._ranks import Widths
from ..base import Factors, column_roundoffs, pivot_sizes, unsolvable
from ..derivatives import Slogdet
from .orthogonal import CompactWY
from .sweep import Fronts, Swept, solve_square, sweep


class QRFactors(Factors):
    """Q and R, as the sweep leaves them or as HODLR factors.

    Attributes:
        widths: What A's chains were compressed to.
        swept: The sweep's own factors, if they are at hand. They spare a gradient a second sweep.
    """

    Q: Fronts | CompactWY
    R: Chained | Blocks
    widths: Widths
    swept: Swept | None

    @classmethod
    def of(cls, swept: Swept, widths: Widths) -> "QRFactors":
        return cls(swept.Q, swept.R, widths, swept)

    def substitute(self, b: Padded, adjoint: bool) -> Padded:
        return solve_square(self.Q, self.R, b, adjoint)

    def sign_and_log(self) -> Slogdet:
        return determinant_of_qr(self.Q.tau, self.R)

    def gradient(self, A: Blocks) -> Blocks:
        return pull_back((self.swept.inverse() if self.swept else self.invert_afresh(A)).H, A)

    def invert_afresh(self, A: Blocks) -> Chained:
        return sweep(compress(A, self.widths, math.inf)[0]).inverse()

    def findings(self, A: Blocks, solving: bool) -> Findings:
        if not solving:  # a determinant may well be zero
            return Noise(pivot_sizes(self.R), A)
        if A.rows == A.cols:
            return unsolvable(A, self.R)
        dependent = jnp.any(pivot_sizes(self.R) <= column_roundoffs(A))
        return [Failure(dependent, Cause.RANK_DEFICIENT), unsolvable(A, self.R)]

    def solve(self, A: Blocks, b: Array, adjoint: bool) -> Array:
        """`pinv(A) b`, which solves least squares, or `pinv(A^H) b`, which has least norm."""
        if A.rows == A.cols:
            return super().solve(A, b, adjoint)
        source, target = (A.cols, A.rows) if adjoint else (A.rows, A.cols)

        def solve(b: Padded) -> Padded:
            zero = jnp.zeros((target.count, target.padded_size, b.shape[-1]), b.dtype)
            r, x = _solve_augmented(A, self.Q, self.R, *((zero, b) if adjoint else (b, zero)))
            return r if adjoint else x

        return on_columns(solve, b, source, target)


def _solve_augmented(A: Blocks, Q: Any, R: Any, f: Padded, g: Padded) -> tuple[Padded, Padded]:
    """The solution (r, x) of the Hermitian system `r + A x = f`, `A^H r = g`.

    With g = 0, x solves least squares. With f = 0, r is the least-norm solution of `A^H r = g`.
    """
    m = A.rows.padded_size  # r and x share one array: JAX mishandles a pair with one tangent

    def multiply(given: tuple, unknowns: Padded) -> Padded:
        A, r, x = given[0], unknowns[:, :m], unknowns[:, m:]
        return hstack([r + A.apply(x), A.apply_adjoint(r)])

    def solve(given: tuple, right: Padded) -> Padded:
        (_, Q, R), f, g = given, right[:, :m], right[:, m:]
        z = Q.apply_adjoint(f) - substitute(R, g, adjoint=True)
        return hstack([f - Q.apply(z), substitute(R, z)])

    def solve_transposed(given: tuple, right: Padded) -> Padded:
        return jnp.conj(solve(given, jnp.conj(right)))

    given = A, *lax.stop_gradient((Q, R))
    solution = linear_solve(given, hstack([f, g]), multiply, solve, solve_transposed)
    return solution[:, :m], solution[:, m:]


def determinant_of_qr(tau: Inexact[Array, "leaves n"], R: Blocks | Chained) -> Slogdet:
    """That of `Q R`, given the scalars of Q's reflectors. It has no derivative."""
    tau, diagonal_of_R = lax.stop_gradient((tau, pivots(R)))
    sign = jnp.prod(jnp.sign(diagonal_of_R))
    if jnp.iscomplexobj(tau):  # a reflector's determinant is -tau / conj(tau)
        sign *= jnp.prod(jnp.where(R.cols.mask, -tau / nonzero(jnp.conj(tau)), 1))
        sign /= nonzero(jnp.abs(sign))
    else:
        sign *= (-1) ** R.cols.size
    return Slogdet(sign + 0.0, jnp.sum(jnp.log(jnp.abs(diagonal_of_R))))  # -0 becomes 0
