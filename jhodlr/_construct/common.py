"""What the constructors that truncate share: their findings, and their warnings."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._accuracy.findings import Findings
from .._accuracy.loss import DOMINANCE, Loss, Scale
from .._accuracy.noise import Noise, PivotSizes, smallest_line
from .._arguments import roundoff, warn
from .._call.cautions import harmed_below, warn_of_harm
from .._call.driver import Call, operation
from .._dense.arrays import length
from .._hodlr.matrix import HODLR, layout
from .._jax.devices import on_host
from .._jax.loops import only_if
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks
from .._ranks import Options
from .guess import AT_ONCE

_WORTH_A_WARNING = 200  # a smaller matrix costs next to nothing, whatever its ranks
_MOST = 1024  # how many small rows, or columns, are compared with the true ones


def constructor_findings(
    A: Blocks, loss: Loss, scale: Scale, pivots: PivotSizes, options: Options, shifted: bool = False
) -> list[Findings]:
    """The loss, and what a cap must not come near: the noise, and A's smallest row or column.

    A matrix that is `shifted` by a multiple of the identity has no small rows to look for.
    """
    findings: list[Findings] = [loss.against(scale), Noise(pivots, scale.norm)]
    watched = options.keeps_noise and options.strict and not options.adaptive
    if watched and A.rows == A.cols and not shifted and not loss.nothing:
        least = only_if(loss.at_cap, smallest_line, A, scale.norm, otherwise=scale.norm)
        findings.append(Noise(least, scale.norm))
    return findings


def _caution(call: Call, A: HODLR, losses: list[Loss]) -> None:
    """Warn of useless ranks, and of a loss that harms `diag`, a row or a column."""
    blocks, source = layout(A), call.operands[0]
    off_diagonal = math.prod(A.shape) - np.dot(*A.partition)
    useless = A.depth and sum(A.shape) * sum(A.max_rank) >= off_diagonal
    if call.options.adaptive and useless and min(A.shape) >= _WORTH_A_WARNING:
        warn(
            f"`{call.name}` needed ranks {A.max_rank}, at which HODLR saves nothing over the dense "
            "matrix. If its rows and columns belong to points, order them with `jhodlr.cluster`."
        )
    if not (bound := harmed_below(losses)):
        return
    diag = getattr(source, "diag", None)
    sizes = np.abs(np.zeros(0) if diag is None else on_host(diag))
    if (least := sizes[sizes > 0].min(initial=np.inf)) < bound:
        return warn_of_harm(call.name, losses, "a `diag` of", least, scale=False)
    if not call.options.strict:  # any error was accepted, so only unusually small lines count
        bound = min(bound, float(losses[0].scale.norm) / np.sqrt(A.shape[0]) / DOMINANCE)
    for adjoint in (False, True) if A.shape[0] == A.shape[1] else ():
        if found := _harmed_line(blocks, adjoint, source, bound):
            line = f"{'column' if adjoint else 'row'} {found[0]}, which it changed, of norm"
            return warn_of_harm(call.name, losses, line, found[1])


# A constructor's first operand has `rows`, `cols` and `dtype`. Its `lines(index, adjoint=...)` are
# true rows of the matrix, or of its adjoint. It may also have a `diag`.
constructor = partial(operation, searches=True, caution=_caution)


def _harmed_line(A: Blocks, adjoint: bool, source: Any, bound: float) -> tuple[int, float] | None:
    """A row, or a column, that has changed and whose norm is below the bound, and that norm."""
    peaks = _peaks(A.leaves, int(not adjoint))[(A.cols if adjoint else A.rows).mask]
    suspects = np.flatnonzero(peaks < bound)  # its part in a leaf is no larger than a row
    suspects = suspects[:: -(-len(suspects) // _MOST) or 1]
    for start in range(0, len(suspects), AT_ONCE):
        index = jnp.asarray(np.resize(suspects[start : start + AT_ONCE], AT_ONCE))
        true = source.lines(index, adjoint=adjoint)
        sizes, changes = map(on_host, _compare(A, index, true, adjoint=adjoint))
        harmed = (sizes > 0) & (sizes < bound) & (changes > 16 * roundoff(A.dtype) * sizes)
        if harmed.any():
            return int(np.asarray(index)[harmed][0]), sizes[harmed][0]
    return None


def _peaks(leaves: Array, axis: int) -> np.ndarray:
    """The largest magnitudes along an axis of each leaf. Leaves on several devices stay there."""
    if len(leaves.devices()) > 1:
        return on_host(jnp.abs(leaves).max(axis + 1))
    return np.array([np.abs(leaf).max(axis) for leaf in np.asarray(leaves)])


@compiled
def _compare(A: Blocks, index: Array, true: Array, *, adjoint: bool) -> tuple[Array, Array]:
    """The norms of the true lines, and of how A's differ from them."""
    units = (jnp.arange(A.shape[0])[:, None] == index).astype(A.dtype)
    return length(true, 1), length((A if adjoint else A.H) @ units - true.conj().T, 0)
