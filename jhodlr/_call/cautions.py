"""Warnings that a result met its tolerance, and yet lost something small that matters.

They need concrete values, and work in NumPy, so that they compile nothing where all is well.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._accuracy.noise import NOTICEABLE
from .._accuracy.scale import DOMINANCE
from .._arguments import roundoff, warn
from .._dense.arrays import diagonal, length
from .._jax.devices import on_host
from .._jax.tracing import compiled, is_traced
from .._matrix.blocks import Blocks
from .._partition import Axis

_AT_ONCE, _MOST = 16, 1024  # how many small rows, or columns, are compared with the true ones

# The true rows of a matrix at these indices or, if the flag is set, those of its adjoint.
Lines = Callable[[Int[Array, " k"], bool], Inexact[Array, "k n"]]


class Dropped(NamedTuple):
    """The 2-norm of what a call dropped from a matrix, and of that matrix."""

    size: Float[Array, ""]
    norm: Float[Array, ""]

    def bound(self) -> float:
        """The size below which something is harmed. Nearer the norm, `error` itself tells."""
        return min(float(self.size) / NOTICEABLE, float(self.norm) / DOMINANCE)

    def warn(self, name: str, beside: str, size: float, scaling: bool = True) -> None:
        remedies = ["Pass a smaller `tol`, with a `max_rank` that allows it"]
        if scaling:
            remedies.append("even out the scaling of rows and columns")
        if jnp.finfo(self.size.dtype).bits == 32:
            remedies.append("work in double precision, with `jax_enable_x64`")
        warn(
            f"`{name}` dropped about {float(self.size):.1e} beside {beside} {size:.1e}, so "
            f"solutions and determinants may be far off. {', or '.join(remedies)}."
        )


def warn_of_lost_pivots(name: str, leaves: Array, axis: Axis, dropped: Dropped) -> None:
    """For the leaves of a Cholesky factor."""
    if is_traced(leaves, dropped) or dropped.bound() == 0:
        return
    least = float(np.abs(_diagonals(leaves)[axis.mask]).min()) ** 2
    if least < dropped.bound():
        dropped.warn(name, "a squared pivot of", least)


def warn_of_lost_details(
    name: str, A: Blocks, dropped: Dropped, lines: Lines, added: Array | None, strict: bool
) -> None:
    """For what a constructor made of a matrix, to whose diagonal it may have `added`.

    Unless `strict`, any error was accepted, so only lines far below a typical one count.
    """
    if is_traced(A, dropped) or dropped.bound() == 0:
        return
    sizes = np.abs(np.zeros(0) if added is None else on_host(added))
    if (least := sizes[sizes > 0].min(initial=np.inf)) < dropped.bound():
        return dropped.warn(name, "a `diag` of", least, scaling=False)
    typical = np.inf if strict else float(dropped.norm) / np.sqrt(A.shape[0])
    bound = min(dropped.bound(), typical / DOMINANCE)
    for adjoint in (False, True) if A.shape[0] == A.shape[1] else ():
        if found := _harmed_line(A, adjoint, lines, bound):
            line = "column" if adjoint else "row"
            return dropped.warn(name, f"{line} {found[0]}, which it changed, of norm", found[1])


def _harmed_line(A: Blocks, adjoint: bool, lines: Lines, bound: float) -> tuple[int, float] | None:
    """A row, or a column, that has changed and whose norm is below the bound, and that norm."""
    peaks = _peaks(A.leaves, int(not adjoint))[(A.cols if adjoint else A.rows).mask]
    suspects = np.flatnonzero(peaks < bound)  # its part in a leaf is no larger than a row
    suspects = suspects[:: -(-len(suspects) // _MOST) or 1]
    for start in range(0, len(suspects), _AT_ONCE):
        index = jnp.asarray(np.resize(suspects[start : start + _AT_ONCE], _AT_ONCE))
        sizes, changes = map(on_host, _compare(A, index, lines(index, adjoint), adjoint=adjoint))
        harmed = (sizes > 0) & (sizes < bound) & (changes > 16 * roundoff(A.dtype) * sizes)
        if harmed.any():
            return int(np.asarray(index)[harmed][0]), sizes[harmed][0]
    return None


def _diagonals(leaves: Array) -> np.ndarray:
    spread = len(leaves.devices()) > 1
    return on_host(diagonal(leaves)) if spread else np.diagonal(np.asarray(leaves), 0, 1, 2)


def _peaks(leaves: Array, axis: int) -> np.ndarray:
    """The largest magnitudes along an axis of each leaf. Leaves on several devices stay there."""
    if len(leaves.devices()) > 1:
        return on_host(jnp.abs(leaves).max(axis + 1))
    return np.array([np.abs(leaf).max(axis) for leaf in np.asarray(leaves)])


@compiled
def _compare(A: Blocks, index: Array, true: Array, *, adjoint: bool) -> tuple[Array, Array]:
    """The norms of the true lines, and of how A's differ from them."""
    A = A if adjoint else A.H
    units = (jnp.arange(A.shape[1])[:, None] == index).astype(A.dtype)
    return length(true, 1), length(A @ units - true.conj().T, 0)
