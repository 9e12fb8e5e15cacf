"""Warnings that a call will be costly, or that it met `tol` and yet lost something that matters.

They need concrete values, and work in NumPy, so that they compile nothing where all is well.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._accuracy.loss import DOMINANCE, Loss
from .._accuracy.noise import NOTICEABLE
from .._arguments import warn
from .._matrix.blocks import Blocks
from .._matrix.leaves import depth_for


def warn_if_larger_than_dense(
    name: str, A: Blocks, caps: Sequence[int], use: str = "", scratch: int = 0
) -> None:
    """Warn before allocating lossless factors that outgrow a dense matrix, and 256 MB.

    `use` names the function that takes a cap, and `scratch` counts entries needed on the way.
    """
    needed = (sum(A.shape) * sum(map(min, caps, A.full_ranks)) + scratch) * A.dtype.itemsize
    dense = math.prod(A.shape) * A.dtype.itemsize
    if needed > max(dense, 256e6):
        warn(
            f"`{name}` without `max_rank` uses lossless rank caps, which take "
            f"{needed / 1e9:.2g} GB here, against {dense / 1e9:.2g} GB for the dense matrix. "
            f"Pass `max_rank` to `{use or name}`, or `truncate` its input."
        )


def warn_if_chains_are_costly(name: str, A: Blocks, writes: bool) -> None:
    """Without a cap, a chain has a coordinate for each column of each depth that is not merged.

    A solver holds only that chain. Other operations write it as blocks too.
    """
    caps, depth = 2 * np.cumsum(np.minimum(A.caps, A.full_ranks)), depth_for(A, width=None)
    width = int(caps[:depth].max(initial=0))
    stored = caps.tolist() if writes else [width // 2]
    warn_if_larger_than_dense(name, A, stored, scratch=width**2 << depth)


def harmed_below(losses: list[Loss]) -> float:
    """The size below which something is harmed. Nearer the norm, `error` itself tells of that."""
    size = sum(float(loss.size) for loss in losses)
    norm = max((float(loss.scale.norm) for loss in losses), default=0)
    return min(size / NOTICEABLE, norm / DOMINANCE)


def warn_of_harm(name: str, losses: list[Loss], what: str, size: float, scale: bool = True) -> None:
    """Warn that the losses are too large beside `what`. If `scale`, scaling the matrix may help."""
    remedies = ["Pass a smaller `tol`, with a `max_rank` that allows it"]
    if scale:
        remedies.append("even out the scaling of rows and columns")
    if jnp.finfo(losses[0].size.dtype).bits == 32:
        remedies.append("work in double precision, with `jax_enable_x64`")
    warn(
        f"`{name}` dropped about {sum(float(loss.size) for loss in losses):.1e} beside {what} "
        f"{size:.1e}, so solutions and determinants may be far off. {', or '.join(remedies)}."
    )
