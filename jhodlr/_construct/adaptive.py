"""Finding caps for a function that has no lossless ones, when the user gave none."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import warn
from .._call import settle
from .._failure import Cause, Report
from .._matrix.hodlr import HODLR
from .._matrix.partition import Axis, full_ranks
from .._ranks import Options, require_caps, trial_caps

Attempt = Callable[[Options], tuple[Any, Report]]

_WORTH_A_WARNING = 200  # a smaller matrix costs next to nothing, whatever its ranks


def search_caps(name: str, attempt: Attempt, rows: Axis, cols: Axis, options: Options) -> Any:
    """Make the attempt at the user's caps, or at growing ones until none overflows."""
    require_caps(options, name)
    if options.caps is not None:
        return settle(name, *attempt(options), options)
    limits = full_ranks(rows, cols)
    for caps in trial_caps(limits):
        trial = dataclasses.replace(options, caps=caps, strict=options.strict or caps != limits)
        results, report = attempt(trial)
        if report.cause != Cause.OVERFLOW:
            break
    return settle(name, results, report, trial)


def construct(name: str, attempt: Attempt, rows: Axis, cols: Axis, options: Options) -> HODLR:
    """`search_caps` for a constructor, which warns if the caps that it finds are useless."""
    A = search_caps(name, attempt, rows, cols, options)
    off_diagonal = rows.size * cols.size - np.dot(rows.sizes, cols.sizes)
    useless = A.depth and sum(A.shape) * sum(A.max_rank) >= off_diagonal
    if options.adaptive and useless and min(A.shape) >= _WORTH_A_WARNING:
        warn(
            f"`{name}` needed ranks {A.max_rank}, at which HODLR saves nothing over the dense "
            "matrix. If its rows and columns belong to points, order them with `jhodlr.cluster`."
        )
    return A
