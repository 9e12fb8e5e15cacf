"""Finding caps for a function that has no lossless ones, when the user gave none."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from .._accuracy.noise import Noise, fail_if_line_is_lost, fail_if_noise_is_lost
from .._accuracy.scale import Scale
from .._arguments import roundoff, warn
from .._causes import Cause
from .._hodlr.matrix import HODLR, layout
from .._jax.tracing import without_debugging
from .._matrix.blocks import Blocks
from .._partition import Axis, full_ranks, require_memory_for_factors
from .._ranks import Options, require_caps, trial_caps
from .cautions import Dropped, Lines, warn_of_lost_details
from .driver import settle
from .report import Loss, Report

_WORTH_A_WARNING = 200  # a smaller matrix costs next to nothing, whatever its ranks
_WORTH_MORE_ROOM = 10  # a loss that larger caps do not divide by this is noise in the entries
_ENOUGH_TO_DECIDE = 96  # no cap helps an iteration that cannot converge, and each costs more


class Outcome(NamedTuple):
    """What an attempt dropped, and whether larger caps are called for without an overflow."""

    dropped: Dropped
    needs_room: Bool[Array, ""]
    wants_room: Bool[Array, ""]  # if it helps

    @classmethod
    def of(
        cls,
        loss: Loss,
        scale: Scale,
        options: Options,
        wished: ArrayLike = np.inf,
        noise: ArrayLike = 0,
    ) -> "Outcome":
        """For an absolute loss, a threshold that is `wished` for, and the `noise` in the input."""
        error, depth = jnp.asarray(loss.error, scale.norm.dtype), len(options.caps or ())
        short = scale.graded & loss.at_cap & (error > depth * options.tol * scale.level)
        wants_room = short | (error > 2 * depth * wished)
        return cls(Dropped(error, scale.norm), short & (error > noise), wants_room)


def judged(
    report: Report,
    A: Blocks,
    loss: Loss,
    scale: Scale,
    noise: Noise,
    options: Options,
    shifted: bool = False,
) -> Report:
    """With a constructor's absolute loss, and an overflow if a cap missed `tol` or the `noise`.

    A matrix that is `shifted` by a multiple of the identity has no small lines to look for.
    """
    report = report.truncated(scale.relative(loss), options, A.depth)
    if options.keeps_noise and not options.adaptive and A.rows == A.cols and not shifted:
        report = fail_if_line_is_lost(report, A, scale.norm)
    return fail_if_noise_is_lost(report, noise, scale.norm)


Built = tuple[HODLR, Outcome]
Attempt = Callable[[Options], tuple[Any, Report]]


def search_caps(name: str, attempt: Attempt, rows: Axis, cols: Axis, options: Options) -> Any:
    """Make the attempt at the user's caps, or at growing ones until they suffice.

    If its results are a tuple, that may end in an `Outcome`.
    """
    require_caps(options, name)
    if options.caps is not None:
        return settle(name, *attempt(options), options)
    limits, adequate = full_ranks(rows, cols), None
    for caps in trial_caps(limits):
        remedy = "Pass a smaller `max_rank`, loosen `tol`, or order points with `jhodlr.cluster`."
        require_memory_for_factors(rows, cols, caps, float, remedy)
        trial = dataclasses.replace(options, caps=caps, strict=options.strict or caps != limits)
        with without_debugging():  # an attempt that overflows is NaN
            results, report = attempt(trial)
        outcome: Any = results[-1] if isinstance(results, tuple) else None
        if report.cause == Cause.OVERFLOW and adequate is None:
            continue
        if report.cause == Cause.UNDECIDED and max(caps) < _ENOUGH_TO_DECIDE:
            continue
        if adequate and not _WORTH_MORE_ROOM * outcome.dropped.size < adequate[1][-1].dropped.size:
            results, report = (
                attempt(_above_noise(*adequate)) if options.keeps_noise else adequate[1:]
            )
            break
        if not (isinstance(outcome, Outcome) and outcome.wants_room):
            break
        adequate = None if outcome.needs_room else (trial, results, report)
    return settle(name, results, report, trial)


def _above_noise(trial: Options, results: Built, _: Report) -> Options:
    """An attempt has filled its caps with noise in the entries. This one stops short of that."""
    size, norm = map(float, results[1].dropped)
    tol = min(10.0 ** math.ceil(math.log10(2 * size / norm)), trial.tol)
    tol = max(tol, roundoff(results[0].dtype))
    return dataclasses.replace(trial, tol=tol, strict=False, keeps_noise=False)


def construct(
    name: str,
    attempt: Attempt,
    lines: Lines,
    rows: Axis,
    cols: Axis,
    options: Options,
    added: Array | None = None,
) -> HODLR:
    """`search_caps` for a constructor, which warns of useless caps and of a harmful loss."""
    A, outcome = search_caps(name, attempt, rows, cols, options)
    off_diagonal = rows.size * cols.size - np.dot(rows.sizes, cols.sizes)
    useless = A.depth and sum(A.shape) * sum(A.max_rank) >= off_diagonal
    if options.adaptive and useless and min(A.shape) >= _WORTH_A_WARNING:
        warn(
            f"`{name}` needed ranks {A.max_rank}, at which HODLR saves nothing over the dense "
            "matrix. If its rows and columns belong to points, order them with `jhodlr.cluster`."
        )
    warn_of_lost_details(name, layout(A), outcome.dropped, lines, added, options.strict)
    return A
