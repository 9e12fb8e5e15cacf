"""The compiled part of a call: from public operands to public results, with NaN after a failure."""

import functools
import inspect
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._accuracy.findings import Amplified, Attainable, not_finite
from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import as_dtype, common_dtype
from .._chain.chain import Chained
from .._chain.writing import to_blocks
from .._jax.nans import nan_if, nan_in_place_if, nan_unless_finite
from .._jax.rules import unless_transformed
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks
from .._ranks import Options
from .result import Report, Result, Stored, public


class Attempt(NamedTuple):
    """The outcome of a call at one set of caps."""

    results: Any
    report: Report
    losses: list[Loss]  # for warnings, and for the search for caps
    attainable: Attainable | None


Run = Callable[[tuple, Options], Attempt]  # a call's compiled part


@functools.cache
def compile_attempt(operation: Any) -> Callable[..., Attempt]:
    """An `Operation` as one jitted function of its operands, options and static arguments."""

    def attempt(*operands: Any, options: Options, static: tuple) -> Attempt:
        def plain(operands: tuple, options: Options) -> Attempt:
            return _run(operation, options, dict(static), operands)

        def run(operands: tuple) -> Attempt:
            if operation.derivative:
                return operation.derivative(jax.jit(plain, static_argnums=1), operands, options)
            return plain(operands, options)

        return operation.scope(run, operands, dict(static)) if operation.scope else run(operands)

    attempt.__name__ = operation.compute.__name__
    return compiled(attempt)


def _run(operation: Any, options: Options, static: dict[str, Any], operands: tuple) -> Attempt:
    def evaluate(compute: Callable, opened: list[Any], start: Report | None) -> Attempt:
        # After a failure this is NaN. So whatever reads it comes after the check of the operands.
        offered = {"options": options, "inherited": start and nan_if(start.failed, start.inherited)}
        asked = {name: x for name, x in offered.items() if name in parameters(compute)}
        results, findings = compute(*opened, **asked, **static)
        return _close(results, findings, start, opened, options, operation.packed)

    def shortcut(*given: Any) -> Attempt:
        return evaluate(operation.shortcut, *given)

    given = _open(operands)
    attempt = evaluate(operation.compute, *given)
    if operation.shortcut:
        attempt = unless_transformed(jax.jit(shortcut)(*given), attempt)
    if not isinstance(attempt.results, Array):
        return attempt
    # A single array may be linear in an operand, and must stay so. So operands are checked last.
    result = reduce(nan_unless_finite, filter(eqx.is_inexact_array, operands), attempt.results)
    return attempt._replace(results=result, report=_checked(attempt.report, operands))


def _open(operands: tuple) -> tuple[list[Any], Report | None]:
    """Results and arrays in their common dtype, and the report of those results.

    Other operands stay as they are.
    """
    typed = {i: x for i, x in enumerate(operands) if isinstance(x, Result | Array)}
    typed = {i: x._open() if isinstance(x, Result) else x for i, x in typed.items()}
    if not (numbers := [*filter(eqx.is_inexact_array, jax.tree.leaves(typed))]):
        return list(operands), None
    dtype = common_dtype(*numbers)
    typed = jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, typed)
    report = Report.clean(dtype)
    for x in operands:
        report = report.after(x._report, x.ok) if isinstance(x, Result) else report
    return [typed.get(i, x) for i, x in enumerate(operands)], report


def _close(
    given: Any, findings: Any, start: Report | None, operands: list, options: Options, packed: bool
) -> Attempt:
    """Judge the findings, and turn what an operation has `given` back into public results."""
    findings = jax.tree.leaves(findings, is_leaf=lambda x: not isinstance(x, list))
    results, tree = jax.tree.flatten(given, lambda x: isinstance(x, Blocks | Chained | Stored))
    results, written = _write_chains(results, findings, options)

    def judged(*findings: Any) -> Report:
        report = start or Report.clean(as_dtype(results[0].dtype))
        for finding in findings:
            report = report.judge(finding, options)
        return report if isinstance(given, Array) else _checked(report, operands)

    def report_of(x: Any) -> Report:
        return judged(x.report) if isinstance(x, Stored) and x.report is not None else report

    report = judged(*findings, written)

    matrices = {i: x for i, x in enumerate(results) if isinstance(x, Blocks)}
    if packed:  # one loop for all, so that it waits for every reader of every result
        matrices = nan_in_place_if(report.failed, matrices)
    else:
        matrices = {i: nan_if(report.failed, x).packed() for i, x in matrices.items()}
    closed = [public(matrices.get(i, x), report_of(x)) for i, x in enumerate(results)]
    losses = [x for x in (*findings, written) if isinstance(x, Loss) and not x.nothing]
    goal = next((x for x in findings if isinstance(x, Attainable)), None)
    return Attempt(jax.tree.unflatten(tree, closed), report, *lax.stop_gradient((losses, goal)))


def _checked(report: Report, operands: Sequence[Any]) -> Report:
    """An array that is not finite is the cause of a failure, unless another operand had failed."""
    condition, cause = not_finite(*filter(eqx.is_inexact_array, operands))
    return report.replace(cause=jnp.where(condition & (report.cause >= 0), cause, report.cause))


def _write_chains(results: list, findings: list, options: Options) -> tuple[Any, Loss]:
    """The results with `Blocks` for each `Chained`, and what that lost.

    No cap is to blame for dropping less than the error that the conditioning has added anyway.
    """
    written = (to_blocks(x, options) if isinstance(x, Chained) else (x, NO_LOSS) for x in results)
    blocks, losses = zip(*written, strict=True)
    loss = reduce(Loss.worst, losses)
    amplified = sum(x.error for x in findings if isinstance(x, Amplified))
    return blocks, loss.blamed_if(loss.error > amplified)


@functools.cache
def parameters(function: Callable) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters)
