"""The search for caps, for a function that has no lossless ones and was given none."""

import dataclasses
import math
from collections.abc import Callable

import jax

from .._arguments import roundoff
from .._causes import Cause
from .._jax.tracing import without_debugging
from .._options import Options
from .._partition import Axis, full_ranks, require_memory_for_factors
from .._ranks import trial_caps
from .attempt import Attempt

_WORTH_LARGER_CAPS = 10  # a loss that larger caps do not divide by this is noise in the entries
_ENOUGH_TO_DECIDE = 96  # no cap helps an iteration that cannot converge, and each costs more


def search_caps(
    attempt_at: Callable[[Options], Attempt], rows: Axis, cols: Axis, options: Options
) -> tuple[Attempt, Options]:
    """The first attempt whose caps suffice, and its options.

    A constructor that meets `tol` may still lose more than is `Attainable`. It then gets larger
    caps as long as they help.
    """
    limits, adequate = full_ranks(rows, cols), None
    for caps in trial_caps(limits):
        remedy = "Pass a smaller `max_rank`, loosen `tol`, or order points with `jhodlr.cluster`."
        require_memory_for_factors(rows, cols, caps, float, remedy)
        trial = dataclasses.replace(options, caps=caps, strict=options.strict or caps != limits)
        with without_debugging():  # an attempt that overflows is NaN
            attempt = attempt_at(trial)
        cause = int(attempt.report.cause)
        if cause == Cause.OVERFLOW and adequate is None:
            continue
        if cause == Cause.UNDECIDED and max(caps) < _ENOUGH_TO_DECIDE:
            continue
        if adequate and (cause or not _WORTH_LARGER_CAPS * _size(attempt) < _size(adequate[0])):
            return (
                attempt_at(_above_noise(*adequate)) if options.keeps_noise else adequate[0]
            ), trial
        must_grow, may_grow = (False, False) if cause else _shortfall(attempt, trial)
        if not may_grow:
            break
        adequate = None if must_grow else (attempt, trial)
    return attempt, trial


def _size(attempt: Attempt) -> float:
    return sum(float(loss.size) for loss in attempt.losses)


def _shortfall(attempt: Attempt, trial: Options) -> tuple[bool, bool]:
    """Whether a constructor needs larger caps for a graded matrix, and whether they may help."""
    if attempt.attainable is None or not attempt.losses:
        return False, False
    loss, (threshold, floor) = jax.device_get((attempt.losses[0], attempt.attainable))
    depth = len(trial.caps or ())
    short = loss.at_cap and loss.scale.graded and loss.size > depth * trial.tol * loss.scale.rest
    return bool(short and loss.size > floor), bool(short or loss.size > 2 * depth * threshold)


def _above_noise(attempt: Attempt, trial: Options) -> Options:
    """The attempt filled its caps with noise in the entries. These options stop short of that."""
    error = _size(attempt) / float(attempt.losses[0].scale.norm)
    tol = min(10.0 ** math.ceil(math.log10(2 * error)), trial.tol)
    tol = max(tol, roundoff(attempt.report.error.dtype))
    return dataclasses.replace(trial, tol=tol, strict=False, keeps_noise=False)
