"""A matrix that is known by its products, and the derivative of its compression."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._accuracy.scale import start_vector
from .._accuracy.tangents import Compared, noticed, tolerance
from .._call.attempt import Attempt, Run
from .._jax.moving import Moving, is_differentiated, with_rule
from .._jax.programs.callables import Traced
from .._jax.rules import unless_differentiated
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks
from .._matrix.recovery import Exact
from .._partition import Axis, Padded
from .._ranks import Options
from .derivatives import Slope, by_recovery, largest_moving, recovering_if, with_blocks


class Operator(Exact):
    matvec: Traced
    rmatvec: Any  # `Traced` too, or an `_Adjoint`
    rows: Axis
    cols: Axis

    @property
    def dtype(self) -> np.dtype:
        return self.matvec.result.dtype

    @property
    def H(self) -> "Operator":
        return Operator(self.rmatvec, self.matvec, self.cols, self.rows)

    def apply(self, x: Padded) -> Padded:
        return self.rows.pad(jax.vmap(self.matvec, 1, 1)(self.cols.unpad(x)))

    @compiled
    def lines(self, index: Array, *, adjoint: bool) -> Array:
        M = self.H if adjoint else self
        units = (index[:, None] == jnp.arange(M.rows.size)).astype(M.dtype)
        return jnp.conj(jax.vmap(M.rmatvec)(units))

    def glimpse(self) -> Padded:
        return (self.for_slopes() or self).apply(start_vector(self)[..., None])

    def for_slopes(self) -> "Operator | None":
        """The same operator, whose products stay adjoint however their numbers move."""
        matvec = self.matvec.in_both_modes()
        if matvec is None or not _has_adjoint_slopes(matvec, self.cols.size):
            return None
        return Operator(matvec, _Adjoint(self.rmatvec, matvec), self.rows, self.cols)


class _Adjoint(eqx.Module):
    """`rmatvec`, with the derivatives of the adjoint of `matvec`."""

    rmatvec: Traced
    matvec: Traced

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        return self.rmatvec.result

    def __call__(self, y: Array) -> Array:
        x = lax.stop_gradient(self.rmatvec)(lax.stop_gradient(y))
        return unless_differentiated(x, _adjoint(self.matvec, jnp.zeros_like(x), y))


def _adjoint(matvec: Traced, zero: Array, y: Array) -> Array:
    return jnp.conj(jax.vjp(matvec, zero)[1](jnp.conj(y))[0])


def _has_adjoint_slopes(matvec: Traced, size: int) -> bool:
    """It has none if it runs a `while_loop`, or calls back to Python."""

    def slope(y: Array) -> Any:
        zero, changes = jnp.zeros(size, y.dtype), (eqx.filter(matvec, eqx.is_inexact_array), y)
        return eqx.filter_jvp(lambda f, y: _adjoint(f, zero, y), (matvec, y), changes)

    try:
        jax.eval_shape(slope, matvec.result)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def by_probing(run: Run, operands: tuple, options: Options) -> Attempt:
    """The derivative of a constructor that compresses an `Operator`.

    Recovering the gradient takes n products. So that is done only if the usual rule drops some of a
    slope, or for a second derivative.
    """

    def rule(given: Moving, tangents: list[Array]) -> tuple[Attempt, Any]:
        operator, key = given.tree
        if operator.for_slopes() is None:
            return jax.jvp(
                lambda x: by_recovery(run, given.at(x), options), (given.arrays,), (tangents,)
            )
        moving = given.first(operator)
        attempt, push = jax.linearize(
            lambda x: run((moving.at(x).for_slopes(), key), options), given.arrays
        )
        B, direction = attempt.results._blocks, Slope.random(moving).direction

        def compared(arrays: list[Array], B: Blocks) -> Compared:
            return moving.at(arrays).for_slopes().compared(B, error)

        error = tolerance(options, attempt.results.error, B.dtype)
        probe = lax.stop_gradient(((given.arrays, B), (direction, push(direction).results._blocks)))
        value, slope = jax.jvp(compared, *probe)
        special = value.drops(slope, noticed)
        # The many numbers of an array may move in far fewer directions than the slope's.
        certain = special & (largest_moving(moving, lambda x: x) < min(B.shape))

        def mended(arrays: list[Array], B: Blocks) -> Blocks:
            needed = special | is_differentiated(given.arrays)
            return recovering_if(needed, B, moving.at(arrays), error, certain)

        changes = push(tangents)
        B, dB = jax.jvp(mended, (given.arrays, B), (tangents, changes.results._blocks))
        return with_blocks(attempt, B), with_blocks(changes, dB)

    return with_rule(lambda x: run(x, options), rule, operands)
