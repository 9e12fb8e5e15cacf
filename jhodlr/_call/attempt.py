"""The compiled part of a call: from public operands to public results, with NaN after a failure."""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._accuracy.findings import Attainable, Findings, not_finite
from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import as_dtype, common_dtype
from .._chain.chain import Chained
from .._chain.writing import to_blocks
from .._jax.nans import nan_unless_finite
from .._jax.shortcuts import unless_transformed
from .._jax.tracing import compiled
from .._matrix.blocks import Blocks
from .._options import Options
from .report import Report
from .result import Result, Stored, public


class Attempt(NamedTuple):
    """The outcome at one set of caps."""

    results: Any
    report: Report
    losses: list[Loss]  # for warnings, and for the search for caps
    attainable: Attainable | None


@functools.cache
def compile_attempt(
    compute: Callable, shortcut: Callable | None, scope: Callable | None
) -> Callable[..., Attempt]:
    """The jitted function `(*operands, options, static)`. `Operation` explains the arguments."""

    def attempt(*operands: Any, options: Options, static: tuple) -> Attempt:
        run = partial(_attempt, compute, shortcut, options, dict(static))
        return run(*operands) if scope is None else scope(run, *operands, **dict(static))

    attempt.__name__ = compute.__name__
    return compiled(attempt)


def _attempt(
    compute: Callable, shortcut: Callable | None, options: Options, static: dict, *operands: Any
) -> Attempt:
    opened, arrays = _open(operands), [*filter(eqx.is_inexact_array, operands)]
    evaluate = partial(_evaluate, options=options, static=tuple(static.items()))
    start = _report_of_operands(operands, opened)
    if shortcut is None:
        attempt = evaluate(start, opened, arrays, compute=compute)
    else:
        quick = _evaluate_compiled(start, opened, arrays, compute=shortcut, **evaluate.keywords)
        attempt = unless_transformed(quick, evaluate(start, opened, arrays, compute=compute))
    if isinstance(attempt.results, Array):
        results = functools.reduce(nan_unless_finite, arrays, attempt.results)
        return attempt._replace(results=results)
    return attempt


def _open(operands: tuple) -> list[Any]:
    """Matrices, factorizations and arrays in their common dtype. Others stay as they are."""
    typed = {i: x for i, x in enumerate(operands) if isinstance(x, Result | Array)}
    typed = {i: x._open() if isinstance(x, Result) else x for i, x in typed.items()}
    if numbers := [*filter(eqx.is_inexact_array, jax.tree.leaves(typed))]:
        dtype = common_dtype(*numbers)
        typed = jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, typed)
    return [typed.get(i, x) for i, x in enumerate(operands)]


def _report_of_operands(operands: tuple, opened: list[Any]) -> Report | None:
    """What matrices and factorizations bring along, if there are any."""
    if not any(isinstance(x, Result) for x in operands):
        return None
    report = Report.clean(_dtype_of(opened))
    for x in operands:
        report = report.after(x._report, x.ok) if isinstance(x, Result) else report
    return report


def _dtype_of(tree: Any) -> np.dtype:
    return as_dtype(next((x.dtype for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)), None))


def _evaluate(
    start: Report | None,
    opened: list[Any],
    arrays: list[Array],
    *,
    compute: Callable,
    options: Options,
    static: tuple,
) -> Attempt:
    offered = {"options": options, "inherited": start and start.inherited}
    asked = {
        name: x for name, x in offered.items() if name in inspect.signature(compute).parameters
    }
    results, findings = compute(*opened, **asked, **dict(static))
    results, findings = _write_chains(results, _flatten(findings), options)

    start = start or Report.clean(_dtype_of(results))
    judged = functools.reduce(lambda report, x: report.judge(x, options), findings, start)
    # The arrays' check comes first among the failures. But a result that is one array may be linear
    # in them, and would not be if their check multiplied it. So it gets that check later.
    report = judged.replace(cause=start.cause).fail(*not_finite(arrays)).fail(True, judged.cause)
    convert = partial(public, report=judged if isinstance(results, Array) else report)
    results = jax.tree.map(convert, results, is_leaf=lambda x: isinstance(x, Blocks | Stored))
    losses = [x for x in findings if isinstance(x, Loss) and not x.nothing]
    attainable = next((x for x in findings if isinstance(x, Attainable)), None)
    return Attempt(results, report, *lax.stop_gradient((losses, attainable)))


_evaluate_compiled = compiled(_evaluate)


def _flatten(findings: Findings) -> list[Findings]:
    if not isinstance(findings, list):
        return [findings]
    return [x for part in findings for x in _flatten(part)]


def _write_chains(results: Any, findings: list[Findings], options: Options) -> tuple[Any, list]:
    """The results with `Blocks` for each `Chained`, and the findings with what that lost."""
    flat, tree = jax.tree.flatten(results, is_leaf=lambda x: isinstance(x, Chained))
    chains = [i for i, x in enumerate(flat) if isinstance(x, Chained)]
    if not chains:
        return results, findings
    worst = NO_LOSS
    for i in chains:
        flat[i], loss = to_blocks(flat[i], options)
        worst = worst.worst(loss)
    return tree.unflatten(flat), [*findings, worst]
