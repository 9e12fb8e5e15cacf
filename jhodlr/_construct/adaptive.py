"""Finding caps for a function that has no lossless ones, when the user gave none."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._arguments import Options, require_caps, warn
from .._matrix.arithmetic import full_ranks
from .._matrix.hodlr import HODLR, settle
from .._matrix.partition import Axis

_FIRST_CAP = 32
_GROWTH = 3  # each try is compiled, so few large steps beat many small ones
_WORTH_A_WARNING = 256  # a smaller matrix costs next to nothing, whatever its ranks


def search_caps(
    name: str, build: Callable[[Options], Sequence[HODLR]], rows: Axis, cols: Axis, options: Options
) -> list[HODLR]:
    """Run the kernel `build` at the user's caps, or at growing ones until none is in the way."""
    require_caps(options, name)
    if options.caps is not None:
        return [settle(name, A, options) for A in build(options)]
    limits = np.array(full_ranks(rows, cols), int)
    caps = np.minimum(_FIRST_CAP, limits)
    while True:
        trial = dataclasses.replace(options, caps=tuple(map(int, caps)), strict=False)
        results = [settle(name, A, trial) for A in build(trial)]
        report = results[0]._report
        short = np.max([A.max_rank for A in results], 0) == caps
        if report.error > max(rows.depth, 1) * options.tol and not np.any(short & (caps < limits)):
            short[:] = True
        if not np.any(short & (caps < limits)):
            return results
        caps = np.minimum(np.where(short, _GROWTH * caps, caps), limits)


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
