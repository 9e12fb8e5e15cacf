"""Compression of a matrix's chains, and the widths that a tolerance needs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.loss import NO_LOSS, Loss, Scale
from .._accuracy.power import power_norm, start_vector
from .._accuracy.scale import scale_of
from .._dense.arrays import adj, nonzero, probes
from .._dense.householder import triangular_factor
from .._jax.loops import only_if
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks, Columns
from .._partition import Axis, Padded
from .._ranks import TEST_COLUMNS, Options, Widths, rung, trial_widths
from .chain import AnyChain, Chained, states
from .orthonormal import Plan, orthonormalize, sketch_rows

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


def find_widths(
    A: Blocks, tol: float, needed: Callable[..., tuple[Array, Array]] | None = None
) -> tuple[Widths, int]:
    """Widths on the ladder at which each chain loses under `tol / 4`, and the least for the lower.

    A function other than `_widths_needed` may say what is `needed`.
    """
    for trial in trial_widths(tuple(map(min, A.caps, A.full_ranks))):
        lower, upper = map(int, (needed or _widths_needed)(A, tol=tol, trial=trial))
        if max(lower, upper) < trial:
            break
    return Widths(rung(lower), rung(upper)), lower


def plan_within(A: Blocks, caps: Sequence[int], width: int, used: int) -> Plan | None:
    """The plan for A's lower chain as if A had these `caps`, and the width were `used`."""
    columns = Columns(tuple(map(min, A.caps, A.full_ranks)))
    in_use = columns.slots < np.array(caps, int)[columns.depths]
    since = np.where(in_use, columns.depths, A.depth)  # no boundary is that deep
    return Plan.of(since.tolist(), A.rows, width, used) if used else None


@compiled
def _widths_needed(A: Blocks, *, tol: float, trial: int) -> tuple[Array, Array]:
    return widths_needed(A, allowed_loss(A, tol), trial)


def allowed_loss(A: Blocks, tol: float) -> Float[Array, ""]:
    return nonzero(tol / 4 * scale_of(A).level)


def widths_needed(A: Blocks, threshold: Float[Array, ""], trial: int) -> tuple[Array, Array]:
    """The least widths, up to `trial`, at which the lower and upper chain lose under `threshold`.

    What lies across each boundary is sketched from both sides. Its QR shows what k columns miss.
    """
    chained, size = Chained.of(A), trial + 2 * TEST_COLUMNS

    def needed(chain: AnyChain, rows: Axis, cols: Axis) -> Array:
        before = sketch_rows(chain, rows, trial + TEST_COLUMNS)[1:]
        x = probes((cols.count, cols.padded_size, size), A.dtype, seed=3)
        after = states(chain, cols.clear(x))[:-1]
        R = lax.map(lambda x: triangular_factor(adj(x[0] @ x[1])), (before, after))
        squares = jnp.mean(jnp.abs(R[..., trial:] / threshold) ** 2, -1).sum(0)
        # Beyond k columns, the sketch has `size - k` dimensions left, and each sees the residual.
        missed = jnp.cumsum(squares[::-1])[::-1][:trial] / (size - jnp.arange(trial))
        return jnp.sum(missed > 1)

    return needed(chained.lower, A.cols, A.rows), needed(chained.upper, A.rows, A.cols)
