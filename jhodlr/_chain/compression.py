"""Compression of a matrix's chains to fewer coordinates, and the measurement of what it lost."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._accuracy.power import power_norm, start_vector
from .._accuracy.scale import scale_of
from .._jax.loops import only_if
from .._matrix.blocks import Blocks
from .._options import Options
from .._partition import Padded
from .._ranks import Widths
from .chain import AnyChain, Chained
from .orthonormal import Plan, orthonormalize

_STEPS = 2  # of the power method, on a difference whose first singular value stands out


def compress(
    A: Blocks | Chained,
    widths: Widths,
    negligible: float = 0.0,
    scale: Scale | None = None,
    plan: Plan | None = None,
    beyond: Array | None = None,
    orthonormal: bool = True,
) -> tuple[Chained, Loss]:
    """A with an orthonormal lower chain and with chains no wider than given, and the loss.

    Args:
        A: The matrix.
        widths: The widths.
        negligible: Up to this relative size, the loss is taken from the sketches. Beyond it, it is
            measured by the power method. With infinity, that is not even compiled.
        scale: That of A, if it is known already.
        plan: For the lower chain, as for `orthonormalize`.
        beyond: Likewise.
        orthonormal: If false, a lower chain that is narrow enough stays as it is.
    """
    exact = Chained.of(A)
    upper, lower, loss = exact.upper, exact.lower, NO_LOSS
    if orthonormal or _is_wider(lower, widths.lower):
        lower, loss = orthonormalize(lower, exact.cols, exact.rows, widths.lower, plan, beyond)
    if _is_wider(upper, widths.upper):
        upper, above = orthonormalize(upper, exact.rows, exact.cols, widths.upper)
        loss = sketched_together(loss, above)
    result = Chained(exact.leaves, upper, lower, exact.rows, exact.cols)
    if negligible == math.inf:
        return result, loss
    return result, measured(loss, _distance, A, result, negligible=negligible, scale=scale)


def sketched_together(a: Loss, b: Loss) -> Loss:
    """Of two pieces of one matrix. Their rough sizes add up, and so do their rough scales."""
    return b if a.nothing else a if b.nothing else jax.tree.map(jnp.add, a, b)


def _is_wider(chain: AnyChain, width: int | None) -> bool:
    return width is not None and chain.width > width


def negligible_loss(options: Options) -> float:
    """A relative loss that is far too small for the tolerance, or for the noise, to notice."""
    return min(options.tol, 1e-10) / 100


def measured(
    sketched: Loss,
    distance: Callable[..., Float[Array, ""]],
    A: Blocks | Chained,
    *approximation: Any,
    negligible: float,
    scale: Scale | None = None,
) -> Loss:
    """The loss from the sketches if it is negligible, and else `distance(A, *approximation)`."""

    def measure(scale: Scale | None, A: Blocks | Chained, *approximation: Any) -> tuple:
        return distance(A, *approximation), scale or scale_of(A)

    if sketched.nothing:
        return sketched
    rough = sketched.size, scale or sketched.scale
    matters = ~(sketched.size <= negligible * rough[1].level)
    size, scale = only_if(matters, measure, scale, A, *approximation, otherwise=rough)
    return Loss(size, matters, scale)


def _distance(A: Blocks | Chained, B: Chained) -> Float[Array, ""]:
    """The 2-norm of A - B, which have the same leaves."""

    def difference(A: Blocks | Chained, B: Chained) -> Callable[[Padded], Padded]:
        return lambda x: A.apply_blocks(x) - B.apply_blocks(x)

    return power_norm(difference(A, B), difference(A.H, B.H), start_vector(A), _STEPS, reads=B)
