"""The one way into and out of a public call.

A public function checks its arguments and calls an `Operation`, which is mathematics with a few
declared needs. The driver parses the options, rounds the operands' caps, searches for caps, raises,
warns, and cuts off unused columns. `attempt.py` has the part of that which is compiled.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax

from .._accuracy.findings import Findings
from .._accuracy.loss import Loss
from .._arguments import common_dtype, roundoff
from .._causes import Cause
from .._jax.tracing import is_traced, on_current_mesh, without_debugging
from .._limits import require_memory_for_factors
from .._partition import Axis, full_ranks
from .._ranks import MaxRank, Options, parse_options, require_caps, trial_caps
from .attempt import Attempt, compile_attempt, parameters
from .cautions import warn_if_chains_are_costly, warn_if_larger_than_dense
from .result import Result, raise_if_failed

_NO_OPTIONS = Options(tol=0.0)

_WORTH_LARGER_CAPS = 10  # a loss that larger caps do not divide by this is noise in the entries
_ENOUGH_TO_DECIDE = 96  # no cap helps an iteration that cannot converge, and each costs more


@dataclasses.dataclass(frozen=True)
class Operation:
    """A computation on blocks or chains, with what the driver must know of it.

    Attributes:
        compute: Takes the operands, and static arguments by keyword. A matrix comes as `Blocks`.
            Matrices, factorizations and arrays have one dtype and are checked to be finite, and any
            other pytree comes as it is. If it names them, it also gets the `options`, and the
            largest error that its operands have `inherited`.
            It returns a pytree of `Blocks`, `Chained`, `Stored` and arrays, and its `Loss`. In
            place of that it may return a list of `Findings`, which are judged in order.
        returns: What the results are. "factors" are `Stored`, and "same caps" is one matrix with
            the caps of the first operand.
        on_chains: Whether it works on chains, which without `max_rank` may be costly.
        truncates: Whether it truncates even if it is given neither `tol` nor `max_rank`.
        searches: The same, and it has no lossless caps, so they must be given or found by trial.
        guess: A rank that the search can start from, given the first operand and the options.
        lossless_caps: For exact arithmetic, the caps that result from the operands' `Blocks`.
        caution: Warns of a concrete result, given the `Call`, that result and its losses.
        packed: Whether its `Blocks` are `packed` already, which saves a copy of them.
        finite: Picks the results that must be finite.
        shortcut: A faster `compute`, which need not allow `vmap`, derivatives or a transposition.
        scope: Runs the compiled part, given that function, the operands and the static arguments.
        derivative: Makes the derivative right where ranks change. It gets the compiled part as a
            function of the operands and the options, then those two.
    """

    compute: Callable[..., tuple[Any, Findings]]
    returns: Literal["matrices", "same caps", "factors", "arrays"] = "matrices"
    on_chains: bool = False
    truncates: bool = False
    searches: bool = False
    guess: Callable[[Any, Options], int] = lambda *_: 0
    lossless_caps: Callable[..., Sequence[int]] | None = None
    caution: Callable[["Call", Any, list[Loss]], None] | None = None
    packed: bool = False
    finite: Callable[[Any], Any] = lambda results: results
    shortcut: Callable[..., tuple[Any, Findings]] | None = None
    scope: Callable[..., Attempt] | None = None
    derivative: Callable[..., Attempt] | None = None

    def __call__(self, *operands: Any, **keywords: Any) -> Any:
        """The results. Keywords that `start` does not take are static arguments of `compute`."""
        own = {key: keywords.pop(key) for key in parameters(Operation.start) & {*keywords}}
        results = self.start(*operands, **own).finish(**keywords)
        return results._with_caps(operands[0].max_rank) if self.returns == "same caps" else results

    def or_nan(self, *operands: Any, **static: Any) -> Any:
        """The results at the operands' own caps. A failure never raises."""
        return Call(self, "", operands, _NO_OPTIONS).attempt(**static).results

    def start(
        self,
        *operands: Any,
        name: str | None = None,
        axes: tuple[Axis, Axis] | None = None,
        tol: float | None = None,
        max_rank: MaxRank = None,
        strict: bool = True,
    ) -> "Call":
        """The call, for a caller that derives static arguments from its options.

        Args:
            operands: The first gives the partition that the options refer to.
            name: That of the public function, if it is not that of `compute`.
            axes: The rows and columns of the result, if they are not the first operand's.
            tol: As the user gave it, like `max_rank` and `strict`.
        """
        name, options = name or self.compute.__name__.lstrip("_"), _NO_OPTIONS
        matrices = [x._layout() for x in operands if isinstance(x, Result)]
        if "options" in parameters(self.compute):
            first: Any = matrices[0] if matrices else operands[0]
            axes = axes or (first.rows, first.cols)
            typed = first, *matrices, *filter(eqx.is_inexact_array, operands)
            dtype = common_dtype(*(x.dtype for x in typed))
            truncates, traced = self.truncates or self.searches, is_traced(operands)
            options = parse_options(tol, max_rank, strict, *axes, dtype, traced, truncates)
            if options.caps and self.returns == "matrices":
                remedy = "Lower `max_rank`: outside `jit`, a call without it shows what suffices."
                require_memory_for_factors(*axes, options.caps, dtype, remedy)
        if options.caps is None and self.on_chains:
            widest = max(matrices, key=lambda A: sum(A.caps))
            warn_if_chains_are_costly(name, widest, writes=self.returns == "matrices")
        if options.caps is None and self.lossless_caps:
            warn_if_larger_than_dense(name, matrices[0], self.lossless_caps(*matrices))
        rounds = self._rounds(options)
        rounded = tuple(x._rounded() if rounds and isinstance(x, Result) else x for x in operands)
        return Call(self, name, rounded, options, axes)

    def _rounds(self, options: Options) -> bool:
        """Operands' caps are rounded up, unless those of the result would follow from them."""
        if self.returns in ("arrays", "same caps") or options.adaptive:
            return True
        return options.caps is not None and (self.on_chains or self.truncates or self.searches)


def operation(**needs: Any) -> Callable[[Callable[..., tuple[Any, Findings]]], Operation]:
    """The decorator that makes a function an `Operation` with these attributes."""
    return lambda compute: Operation(compute, **needs)


class Call(NamedTuple):
    """One call of an operation."""

    operation: Operation
    name: str
    operands: tuple  # with their caps rounded
    options: Options
    axes: Any = None

    def attempt(self, *more: Any, **static: Any) -> Attempt:
        attempt = compile_attempt(self.operation)
        operands = on_current_mesh((*self.operands, *more))
        return attempt(*operands, options=self.options, static=tuple(static.items()))

    def finish(self, *more: Any, **static: Any) -> Any:
        """The results, given `more` operands and the static arguments."""
        operation, options = self.operation, self.options

        def attempt_at(options: Options) -> Attempt:
            return self._replace(options=options).attempt(*more, **static)

        if operation.searches:
            require_caps(options, self.name)
        if operation.searches and options.caps is None:
            with without_debugging():
                least = operation.guess(self.operands[0], options)
            attempt, options = _search_caps(attempt_at, self.axes, options, least)
            results, report, losses, _ = attempt
        else:
            results, report, losses, _ = attempt_at(options)
        if is_traced(results, report):  # they hold NaN after a failure
            return results
        checked = () if operation.returns == "factors" else operation.finite(results)
        raise_if_failed(self.name, report, checked, options)
        if options.adaptive:
            results = jax.tree.map(_trimmed, results, is_leaf=lambda x: isinstance(x, Result))
        if operation.caution:
            operation.caution(self, results, losses)
        return results


def _trimmed(x: Any) -> Any:
    return x._with_caps(None) if isinstance(x, Result) else x


def _search_caps(
    attempt_at: Callable[[Options], Attempt],
    axes: tuple[Axis, Axis],
    options: Options,
    least: int = 0,
) -> tuple[Attempt, Options]:
    """The first attempt whose caps suffice, and its options.

    A constructor that meets `tol` may still lose more than is `Attainable`. It then gets larger
    caps as long as they help.
    """
    limits, adequate = full_ranks(*axes), None
    for caps in trial_caps(limits, least):
        remedy = "Pass a smaller `max_rank`, loosen `tol`, or order points with `jhodlr.cluster`."
        require_memory_for_factors(*axes, caps, float, remedy)
        trial = dataclasses.replace(options, caps=caps, strict=options.strict or caps != limits)
        with without_debugging():  # an attempt that overflows is NaN
            attempt = attempt_at(trial)
        cause = int(attempt.report.cause)
        if cause == Cause.OVERFLOW and adequate is None:
            continue
        if cause == Cause.UNDECIDED and max(caps) < _ENOUGH_TO_DECIDE:
            continue
        if adequate and (cause or not _WORTH_LARGER_CAPS * _size(attempt) < _size(adequate[0])):
            attempt = attempt_at(_above_noise(*adequate)) if options.keeps_noise else adequate[0]
            break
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
