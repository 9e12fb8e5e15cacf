"""What constructors share to differentiate in directions that raise a rank.

The usual rule drops a tangent's *normal part*, which a block's columns cannot hold. An array may
move in any direction, so its gradient is always recovered. A kernel or an operator can be asked
first: its *slope* in one random direction of all its numbers shows if there is a normal part.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._accuracy.tangents import tolerance
from .._arguments import negligible
from .._call.attempt import Attempt, Run
from .._dense.arrays import length, nonzero, probes
from .._jax.arrays import stack
from .._jax.loops import in_any_member
from .._jax.moving import Moving
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.recovery import Exact, recovering
from .._ranks import Options

_FEW = 16  # in an array no larger, each number may have a unit of its own


def by_recovery(run: Run, operands: tuple, options: Options) -> Attempt:
    """The derivative of a constructor that compresses an array."""
    attempt = run(operands, options)
    A = attempt.results
    B = recovering(A._blocks, operands[0], tolerance(options, A.error, A.dtype))
    return with_blocks(attempt, B)


def with_blocks(attempt: Attempt, B: Blocks) -> Attempt:
    return attempt._replace(results=attempt.results._holding(B))


def recovering_if(
    needed: Bool[Array, ""], B: Blocks, exact: Exact, error: Float[Array, ""], certain: Array
) -> Blocks:
    """`recovering`, which reads every entry. So it is skipped unless a batch's member needs it."""

    def recover(B: Blocks, exact: Exact) -> Blocks:
        return vary_like(recovering(B, exact, error, certain), B, exact)

    return lax.cond(
        in_any_member(needed), recover, lambda B, exact: vary_like(B, B, exact), B, exact
    )


class Slope(NamedTuple):
    """The derivative of a matrix in a random direction.

    The matrix has a `glimpse`: some of its numbers, with about its Frobenius norm.
    """

    source: Moving
    direction: list[Array]
    size: Float[Array, ""]  # about its Frobenius norm

    @classmethod
    def random(cls, source: Moving, seed: int = 0) -> "Slope":
        """Each number, or each large array, changes the matrix by about the matrix's own size."""
        source = lax.stop_gradient(source)
        changes = [_random(x, 64 * i + seed) for i, x in enumerate(source.arrays)]
        counts = [x.size if x.size <= _FEW else 1 for x in changes]

        def weighted(weights: Float[Array, " groups"]) -> list[Array]:
            parts = zip(changes, jnp.split(weights, np.cumsum(counts)[:-1]), strict=True)
            return [
                (x * w.reshape(x.shape if w.size > 1 else ())).astype(x.dtype) for x, w in parts
            ]

        def glimpses(weights: Float[Array, " groups"]) -> tuple[Array, Array]:
            return jax.jvp(lambda x: source.at(x).glimpse(), (source.arrays,), (weighted(weights),))

        def effect(weights: Float[Array, " groups"]) -> tuple[Array, Array]:
            """Where terms cancel, it is so much larger that their roundoff stays unnoticed."""
            (value, _), (once, thrice) = jax.vmap(glimpses)(stack([weights, 3 * weights]))
            noise = length(once - thrice / 3)
            return nonzero(length(value)), jnp.maximum(length(once), noise / real.eps**0.5)

        real = jnp.finfo(source.tree.dtype)
        size, effects = jax.vmap(effect)(jnp.eye(sum(counts), dtype=real.dtype))
        weights = jnp.where(effects > negligible(real.dtype) * size, size / nonzero(effects), 1)
        return cls(source, weighted(weights), size[0])

    def of(self, function: Callable[[Any], Any]) -> Any:
        """That of a function of the matrix. It is a constant."""
        at = self.source.at
        return jax.jvp(lambda x: function(at(x)), (self.source.arrays,), (self.direction,))[1]


def _random(x: Array, seed: int) -> Array:
    """A change that is as large as x, or as one. No entry of it is small."""
    a, b = (probes((x.size,), x.dtype, seed + part).real.reshape(x.shape) for part in (16, 32))
    change = jnp.sign(a) + a + (1j * b if jnp.iscomplexobj(x) else 0)
    return change * jnp.maximum(jnp.abs(x) if x.size <= _FEW else jnp.abs(x).max(), 1)


def largest_moving(source: Moving, part: Callable[[Any], Any]) -> int:
    """The size of the largest array that moves in a part of the source, or zero."""
    moving = part(source.at(source.arrays, others=lambda _: None))
    return max((x.size for x in jax.tree.leaves(moving)), default=0)
