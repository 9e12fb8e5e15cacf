"""The compiled part of a call: from public operands to public results, with NaN after a failure."""

import functools
import inspect
from collections.abc import Callable, Sequence
from functools import partial, reduce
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
from .report import Report
from .result import Result, Stored, public


class Attempt(NamedTuple):
    """The outcome of a call at one set of caps."""

    results: Any
    report: Report
    losses: list[Loss]  # for warnings, and for the search for caps
    attainable: Attainable | None


@functools.cache
def compile_attempt(operation: Any) -> Callable[..., Attempt]:
    """An `Operation` as one jitted function of its operands, options and static arguments."""
    compute, shortcut, scope = operation.compute, operation.shortcut, operation.scope

    def run(operands: tuple, **keywords: Any) -> Attempt:
        opened, start = _open(operands)
        attempt = _evaluate(opened, start, compute=compute, **keywords)
        if shortcut:
            quick = _evaluate_compiled(opened, start, compute=shortcut, **keywords)
            attempt = unless_transformed(quick, attempt)
        if not isinstance(attempt.results, Array):
            return attempt
        # One array may be linear in an operand, and must stay so. So their check comes last.
        result = reduce(nan_unless_finite, filter(eqx.is_inexact_array, operands), attempt.results)
        return attempt._replace(results=result, report=_checked(attempt.report, operands))

    def attempt(*operands: Any, options: Options, static: tuple) -> Attempt:
        call = partial(run, options=options, static=static, packed=operation.packed)
        return scope(call, operands, dict(static)) if scope else call(operands)

    attempt.__name__ = compute.__name__
    return compiled(attempt)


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


def _evaluate(
    operands: list[Any],
    start: Report | None,
    *,
    compute: Callable,
    options: Options,
    static: tuple,
    packed: bool,
) -> Attempt:
    offered = {"options": options, "inherited": start and nan_if(start.failed, start.inherited)}
    asked = {name: x for name, x in offered.items() if name in parameters(compute)}
    tree: Any
    results, findings = compute(*operands, **asked, **dict(static))
    findings = jax.tree.leaves(findings, is_leaf=lambda x: not isinstance(x, list))
    results, tree = jax.tree.flatten(results, lambda x: isinstance(x, Blocks | Chained | Stored))
    results, written = _write_chains(results, findings, options)

    start = start or Report.clean(as_dtype(results[0].dtype))
    report = reduce(lambda report, x: report.judge(x, options), [*findings, written], start)
    if tree.num_nodes > 1 or not isinstance(results[0], Array):
        report = _checked(report, operands)
    matrices = {
        i: x if packed else x.packed() for i, x in enumerate(results) if isinstance(x, Blocks)
    }
    matrices = nan_in_place_if(report.failed, matrices) if matrices else {}
    results = tree.unflatten(public(matrices.get(i, x), report) for i, x in enumerate(results))
    losses = [x for x in (*findings, written) if isinstance(x, Loss) and not x.nothing]
    attainable = next((x for x in findings if isinstance(x, Attainable)), None)
    return Attempt(results, report, *lax.stop_gradient((losses, attainable)))


_evaluate_compiled = compiled(_evaluate)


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
