"""A Cholesky factor as a chain: its solves, its determinant, and their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.findings import Failure
from .._accuracy.loss import Loss
from .._causes import Cause
from .._chain.algebra import multiply
from .._chain.chain import Chained, pivots, substitute
from .._chain.compression import compress
from .._chain.triangular import chain_cholesky, definite_inverse, triangular_inverse
from .._chain.writing import pull_back
from .._dense.arrays import lower_half
from .._jax.loops import either
from .._jax.memory import after
from .._jax.moving import Moving, with_rule
from .._jax.nans import all_finite, nan_if
from .._jax.rules import under_derivative
from .._jax.tracing import Tree
from .._matrix.blocks import Blocks
from .._matrix.hermitian import mirrored
from .._matrix.leaves import merged
from .._matrix.spare import Lengths, has_terms
from .._partition import Padded, on_columns
from .._ranks import Widths
from .base import Factors, Slogdet, on_leaves_of, solve_triangle
from .narrow import Narrow


def factor_chain(
    A: Blocks, depth: int, width: int | None, negligible: float = np.inf, reader: Any = ()
) -> tuple[Chained, Loss]:
    """L as a chain no wider than `width`. It may overwrite A once another `reader` is done."""
    lower, loss = compress(merged(lower_triangle(A), depth), Widths(lower=width), negligible)
    return chain_cholesky(after((reader, loss), lower)), loss


def indefinite(L: Chained) -> Failure:
    """A pivot that is not positive has left NaN in the factor."""
    return Failure(~all_finite(pivots(L)), Cause.NOT_POSITIVE)


def cho_solve(L: Chained, b: Padded) -> Padded:
    return substitute(L, substitute(L, b, lower=True), adjoint=True, lower=True)


def lower_triangle(A: Blocks) -> Blocks:
    return A.restrict("lower")


class CholeskyFactors(Factors):
    """L. Without a cap there may be room for a `narrow` one too, and then one of the two is zero.

    So its shapes follow from A's, as `jit` and loops need them to.
    """

    L: Chained
    narrow: Chained | None = None
    is_narrow: Float[Array, ""] | None = None  # a float, since `jax.grad` accepts no other leaves

    @classmethod
    def narrow_or_lossless(cls, A: Blocks, narrow: Narrow, depth: int) -> "CholeskyFactors":
        def lossless() -> Chained:
            return factor_chain(A, depth, None)[0]

        def zeros(factor: Callable[[], Chained]) -> Chained:
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(factor))

        small = partial(chain_cholesky, narrow.A)
        flag = partial(jnp.full, (), dtype=A.leaves.real.dtype)
        return either(
            narrow.fits,
            lambda: cls(zeros(lossless), small(), flag(1)),
            lambda: cls(lossless(), zeros(small), flag(0)),
            A,
        )

    def use(self, work: Callable[[Chained], Tree], reads: Any = ()) -> Tree:
        """`work` on the factor that is not zero."""
        if self.narrow is None or self.is_narrow is None:
            return work(self.L)
        branches = partial(work, self.narrow), partial(work, self.L)
        return either(self.is_narrow != 0, *branches, (self, reads))

    def afresh(self, A: Blocks) -> Chained:
        """A factor like L, which unlike the stored one has a derivative."""
        return factor_chain(A, self.L.rows.depth, self.L.lower.width)[0]

    def holding_tangents(self, A: Blocks) -> Chained:
        """The lossless factor in place of a narrow one, which may have no room for a tangent."""
        return self.L if self.narrow is None else self.afresh(lax.stop_gradient(A))

    def substitute(self, A: Blocks, b: Padded, adjoint: bool) -> Padded:
        return self.use(lambda L: on_leaves_of(L, partial(cho_solve, L), b, A.rows), b)

    def sign_and_log(self) -> Slogdet:
        log = self.use(lambda L: jnp.log(pivots(L).real).sum())
        return Slogdet(jnp.ones((), self.L.dtype), 2 * log)

    def gradient(self, A: Blocks) -> Blocks:
        """It is Hermitian, so one triangle will do."""
        return mirrored(self.use(lambda L: pull_back(definite_inverse(L).H, lower_triangle(A)), A))

    def invert_afresh(self, A: Blocks) -> Chained:
        return definite_inverse(self.afresh(A))


def times_factor(A: Blocks, factors: CholeskyFactors, power: int, adjoint: bool, x: Array) -> Array:
    """`L x`, `L^-1 x` or `L^-H x`, differentiated through A.

    L moves by `L F`, where F is the lower triangle of `L^-1 dA L^-H` with half of its diagonal.
    That is exact at any rank.
    """

    def apply(L: Chained, x: Array) -> Array:
        solve = partial(solve_triangle, L, adjoint=adjoint, lower=True)
        return on_columns(L.apply if power == 1 else solve, x, L.rows, L.rows)

    def rule(given: Moving, tangents: list[Array]) -> tuple[Array, Array]:
        _, A, factors, x = given.tree
        y = times_factor(A, factors, power, adjoint, x)
        _, dA, _, dx = given.at(tangents, jnp.zeros_like)
        L = _moving_factor(factors.holding_tangents(A), A)
        if not jax.tree.leaves(given.at(tangents, lambda _: None)[1]):
            return y, apply(L, dx)
        W = triangular_inverse(L)

        def turned(A: Blocks) -> Array:
            F = multiply(W, multiply(Chained.of(merged(A, L.rows.depth)), W.H)).lower_part()
            F = F.with_leaves(lower_half(F.leaves))
            times = F.apply_adjoint if adjoint else F.apply
            return on_columns(times, x if power == 1 or adjoint else y, L.rows, L.rows)

        turn = jax.jvp(turned, (A,), (dA,))[1]
        if power == -1 and not adjoint:
            return y, apply(L, dx) - turn
        return y, apply(L, dx + power * turn)

    factors = lax.stop_gradient(factors)
    y = factors.use(lambda L: apply(L, x), x)
    ruled = jax.jit(partial(with_rule, lambda given: given[0], rule))((y, A, factors, x))
    return under_derivative(ruled, otherwise=y)


def _moving_factor(L: Chained, A: Blocks) -> Chained:
    """L. Only a second derivative differentiates it, which a term that A awaits would spoil."""

    def rule(given: Moving, tangents: list[Array]) -> tuple[Chained, Chained]:
        def factor(arrays: list[Array]) -> Chained:
            L, A = given.at(arrays)
            return CholeskyFactors(L).afresh(A)

        return jax.jvp(
            factor, (given.arrays,), (nan_if(has_terms(Lengths.awaited, given.tree[1]), tangents),)
        )

    return with_rule(lambda x: x[0], rule, (L, A))
