"""What all compressing constructors share: finding caps when the user gave none."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._arguments import Options, require_caps, warn
from .._matrix.arithmetic import full_ranks
from .._matrix.hodlr import HODLR, settle
from .._matrix.partition import Axis

_FIRST_CAP = 32
_GROWTH = 3  # each try is compiled, so few large steps beat many small ones
_WORTH_A_WARNING = 512  # a smaller matrix costs next to nothing, whatever its ranks


def construct(
    name: str, build: Callable[[Options], HODLR], rows: Axis, cols: Axis, options: Options
) -> HODLR:
    """Run the kernel `build` at the user's caps, or at growing ones until none is in the way."""
    require_caps(options, name)
    if options.caps is not None:
        return settle(name, build(options), options)
    limits = np.array(full_ranks(rows, cols), int)
    caps = np.minimum(_FIRST_CAP, limits)
    while True:
        trial = dataclasses.replace(options, caps=tuple(map(int, caps)), strict=False)
        A = settle(name, build(trial), trial)
        short = np.equal(A.max_rank, caps) | (A.error > max(A.depth, 1) * options.tol)
        if not np.any(short & (caps < limits)):
            break
        caps = np.minimum(np.where(short, _GROWTH * caps, caps), limits)
    if (
        min(A.shape) >= _WORTH_A_WARNING
        and A.depth
        and sum(A.shape) * sum(A.max_rank) >= rows.size * cols.size
    ):
        warn(
            f"`{name}` needed ranks {A.max_rank}, at which HODLR saves nothing over the dense "
            "matrix. If its rows and columns belong to points, order them with `jhodlr.cluster`."
        )
    return A
