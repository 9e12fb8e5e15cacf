"""The one way into and out of a public call.

A public function checks its arguments and calls an `Operation`, which is mathematics with a few
declared needs. The driver parses the options, rounds the operands' caps, searches for caps, raises,
warns, and cuts off unused columns. `attempt.py` has the part of that which is compiled.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax

from .._accuracy.findings import Findings
from .._accuracy.loss import Loss
from .._arguments import common_dtype
from .._jax.tracing import is_traced
from .._jax.varying import on_current_mesh
from .._options import MaxRank, Options, parse_options, require_caps
from .._partition import Axis, require_memory_for_factors
from .attempt import Attempt, compile_attempt
from .cautions import warn_if_chains_are_costly, warn_if_larger_than_dense
from .failure import raise_if_failed
from .result import Result, Stored
from .search import search_caps

_NO_OPTIONS = Options(tol=0.0)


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
        lossless_caps: For exact arithmetic, the caps that result from the operands' `Blocks`.
        caution: Warns of a concrete result, given the `Call`, that result and its losses.
        finite: Picks the results that must be finite.
        shortcut: A faster `compute`, which need not allow `vmap`, derivatives or a transposition.
        scope: Runs the compiled part, given that function, the operands and the static arguments.
    """

    compute: Callable[..., tuple[Any, Findings]]
    returns: Literal["matrices", "same caps", "factors", "arrays"] = "matrices"
    on_chains: bool = False
    truncates: bool = False
    searches: bool = False
    lossless_caps: Callable[..., Sequence[int]] | None = None
    caution: Callable[["Call", Any, list[Loss]], None] | None = None
    finite: Callable[[Any], Any] = lambda results: results
    shortcut: Callable[..., tuple[Any, Findings]] | None = None
    scope: Callable[..., Attempt] | None = None

    def __call__(self, *operands: Any, **keywords: Any) -> Any:
        """The results. Keywords that `start` does not take are static arguments of `compute`."""
        own = {key: keywords.pop(key) for key in _KEYWORDS_OF_START if key in keywords}
        return self.start(*operands, **own).finish(**keywords)

    def or_nan(self, *operands: Any, **static: Any) -> Any:
        """The results at the operands' own caps. A failure never raises."""
        return Call(self, "", operands, operands, _NO_OPTIONS).attempt(**static).results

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
        matrices = [A for A in matrices if A is not None]
        if "options" in _parameters(self.compute):
            first: Any = matrices[0] if matrices else operands[0]
            axes = axes or (first.rows, first.cols)
            dtype = common_dtype(
                *(x.dtype for x in (first, *matrices, *filter(eqx.is_inexact_array, operands)))
            )
            truncates, traced = self.truncates or self.searches, is_traced(operands)
            options = parse_options(tol, max_rank, strict, *axes, dtype, traced, truncates)
            if options.caps and matrices and self.returns == "matrices":
                remedy = "Lower `max_rank`, or leave it out."
                require_memory_for_factors(*axes, options.caps, dtype, remedy)
        if options.caps is None and self.on_chains:
            warn_if_chains_are_costly(name, max(matrices, key=lambda A: sum(A.caps)))
        if options.caps is None and self.lossless_caps:
            warn_if_larger_than_dense(name, matrices[0], self.lossless_caps(*matrices))
        rounds = self._rounds(options)
        rounded = tuple(x._rounded() if rounds and isinstance(x, Result) else x for x in operands)
        return Call(self, name, operands, rounded, options, axes)

    def _rounds(self, options: Options) -> bool:
        """Operands' caps are rounded up, unless those of the result would follow from them."""
        if self.returns in ("arrays", "same caps") or options.adaptive:
            return True
        return options.caps is not None and (self.on_chains or self.truncates or self.searches)


_KEYWORDS_OF_START = "name", "axes", "tol", "max_rank", "strict"


def operation(**needs: Any) -> Callable[[Callable[..., tuple[Any, Findings]]], Operation]:
    """The decorator that makes a function an `Operation` with these attributes."""
    return lambda compute: Operation(compute, **needs)


class Call(NamedTuple):
    """One call of an operation."""

    operation: Operation
    name: str
    given: tuple  # the operands as the user has them
    operands: tuple  # and as the compiled code gets them
    options: Options
    axes: Any = None

    def attempt(self, *more: Any, **static: Any) -> Attempt:
        operation, operands = self.operation, on_current_mesh((*self.operands, *more))
        attempt = compile_attempt(operation.compute, operation.shortcut, operation.scope)
        return attempt(*operands, options=self.options, static=tuple(static.items()))

    def finish(self, *more: Any, **static: Any) -> Any:
        """The results, given `more` operands and the static arguments."""
        operation, options = self.operation, self.options

        def attempt_at(options: Options) -> Attempt:
            return self._replace(options=options).attempt(*more, **static)

        if operation.searches:
            require_caps(options, self.name)
        if operation.searches and options.caps is None:
            (results, report, losses, _), options = search_caps(attempt_at, *self.axes, options)
        else:
            results, report, losses, _ = attempt_at(options)
        raise_if_failed(self.name, report, _without_stored(operation.finite(results)), options)
        if operation.returns == "same caps":
            results = results._with_caps(self.given[0].max_rank)
        elif options.adaptive:
            results = _map_results(lambda x: x._with_caps(None), results)
        if operation.caution and not is_traced(results, losses):
            operation.caution(self, results, losses)
        return results


@functools.cache
def _parameters(function: Callable) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)


def _map_results(change: Callable[[Result], Any], tree: Any) -> Any:
    def is_result(x: Any) -> bool:
        return isinstance(x, Result)

    return jax.tree.map(lambda x: change(x) if is_result(x) else x, tree, is_leaf=is_result)


def _without_stored(results: Any) -> Any:
    """Private factors are not searched for NaN."""
    return _map_results(lambda x: x._report if isinstance(x, Stored) else x, results)
