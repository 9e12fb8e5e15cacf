"""Finding caps for a function that has no lossless ones, when the user gave none."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._arguments import Options, require_caps, warn
from .._failure import Cause
from .._matrix.arithmetic import full_ranks
from .._matrix.hodlr import HODLR, settle
from .._matrix.partition import Axis

_FIRST_CAP = 32
_GROWTH = 3  # each try is compiled, so few large steps beat many small ones
_WORTH_A_WARNING = 200  # a smaller matrix costs next to nothing, whatever its ranks


def search_caps(
    name: str, build: Callable[[Options], Sequence[HODLR]], rows: Axis, cols: Axis, options: Options
) -> list[HODLR]:
    """Run the kernel `build` at the user's caps, or at growing ones until none overflows."""
    require_caps(options, name)
    trial, limits, cap = options, full_ranks(rows, cols), _FIRST_CAP
    while True:
        if options.caps is None:
            caps = tuple(min(cap, limit) for limit in limits)
            trial = dataclasses.replace(options, caps=caps, strict=options.strict or caps != limits)
        results = build(trial)
        if (
            options.caps is not None
            or trial.caps == limits
            or results[0]._report.cause != Cause.OVERFLOW
        ):
            return [settle(name, A, trial) for A in results]
        cap *= _GROWTH


def construct(
    name: str, build: Callable[[Options], HODLR], rows: Axis, cols: Axis, options: Options
) -> HODLR:
    """`search_caps` for a constructor, which warns if the caps that it finds are useless."""
    (A,) = search_caps(name, lambda at: [build(at)], rows, cols, options)
    off_diagonal = rows.size * cols.size - np.dot(rows.sizes, cols.sizes)
    useless = A.depth and sum(A.shape) * sum(A.max_rank) >= off_diagonal
    if options.shrink and useless and min(A.shape) >= _WORTH_A_WARNING:
        warn(
            f"`{name}` needed ranks {A.max_rank}, at which HODLR saves nothing over the dense "
            "matrix. If its rows and columns belong to points, order them with `jhodlr.cluster`."
        )
    return A
