"""The widths that a tolerance asks of a matrix's chains. Finding them needs concrete values."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.scale import scale_of
from .._dense.arrays import adj, nonzero, probes
from .._dense.householder import triangular_factor
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks
from .._matrix.columns import Columns
from .._partition import Axis
from .._ranks import TEST_COLUMNS, Widths, rung, trial_widths
from .chain import AnyChain, Chained, states
from .orthonormal import Plan, sketch_rows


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
    """What `orthonormalize` would miss shows in a second sketch, of the rows beneath each leaf."""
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
