"""The way in and out of a public call.

A public function validates its arguments and calls an `Operation`. That opens the operands, casts
them to one dtype, and starts a `Report` from them. The computation adds what it truncated and what
went wrong. `leave` then poisons and closes its results, and `settle` raises if it can.

Operands that are plain arrays are checked apart from that, so that a solve stays linear in b.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arguments import common_dtype
from .._causes import Cause
from .._jax.tracing import Tree, compiled, on_current_mesh, scoped, unless_transformed, vary_like
from .._ranks import Options
from .report import Report, Result, all_finite, raise_if_failed


class Operation:
    """The compiled part of a public function.

    Args:
        compute: Takes a report, then the operands, then static arguments by keyword, of which
            `options` says what was asked of the ranks. Returns the results and the report.
        finite: Picks the results that must be finite, if not all must.
    """

    def __init__(
        self, compute: Callable[..., tuple[Any, Report]], finite: Callable[[Any], Any] = lambda x: x
    ) -> None:
        @functools.wraps(compute)
        def attempt(*operands: Any, **static: Any) -> tuple[Any, Report]:
            opened = [x._open() if isinstance(x, Result) else x for x in operands]
            dtype = common_dtype(*filter(eqx.is_inexact_array, jax.tree.leaves(opened)))
            opened = jax.tree.map(
                lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, opened
            )
            arrays = [x for x in operands if isinstance(x, Array)]
            start = Report.on(dtype, *(x for x in operands if not isinstance(x, Array)))
            results, report = compute(start, *opened, **static)
            whole = _with_check_of(arrays, start, report)
            if isinstance(results, Array | Poisoned):  # which may be linear in one of the arrays
                return functools.reduce(_nan_unless_finite, arrays, close(results, report)), whole
            return leave(results, whole)

        self.attempt = compiled(attempt)  # gives NaN and the report where the call would raise
        self._finite = finite

    def __call__(self, name: str, *operands: Any, **static: Any) -> Any:
        attempt = self.attempt(*on_current_mesh(operands), **static)
        return settle(name, *attempt, static.get("options"), self._finite)


class Poisoned(NamedTuple):
    """An array that a computation has multiplied by the poison of its failures already."""

    array: Array


def _with_check_of(arrays: list[Array], start: Report, end: Report) -> Report:
    """`end`, as if these operands had been checked at the `start` of the computation."""
    if not arrays:
        return end
    checked = end.replace(cause=start.cause).fail(~all_finite(arrays), Cause.NOT_FINITE)
    return checked.fail(True, end.cause)


@jax.custom_jvp
def _nan_unless_finite(result: Array, operand: Array) -> Array:
    """Unlike a product with the poison, this is linear in both, so JAX can transpose it."""
    return result + jnp.sum(0 * operand).real.astype(result.dtype)


@_nan_unless_finite.defjvp
@scoped
def _nan_unless_finite_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result, operand = primals
    poison = jnp.where(all_finite(operand), 1, np.nan).astype(result.dtype)
    return result * poison, tangents[0] * poison


def leave(results: Any, report: Report) -> tuple[Any, Report]:
    """The last step of compiled code: NaN after a failure, and public types for private ones."""
    return close(results, report), report


def poisoned(arrays: Tree, report: Report) -> Tree:
    """Large arrays with NaN after a failure. Success skips the loop, and so copies nothing."""

    def spoil(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.zeros_like(state[0]), jax.tree.map(lambda x: x * np.nan, state[1])

    start = vary_like(lax.stop_gradient((report.cause, arrays)), report, arrays)
    _, quick = lax.while_loop(lambda state: state[0] != 0, spoil, start)
    return unless_transformed(quick, jax.tree.map(lambda x: x * report.poison, arrays))


def settle(
    name: str,
    results: Any,
    report: Report,
    options: Options | None = None,
    finite: Callable[[Any], Any] = lambda x: x,
) -> Any:
    """The last step of a public function: raise its failure, or drop the caps that went unused."""
    raise_if_failed(name, report, finite(results), options)
    return trim(results) if options is not None and options.adaptive else results


@functools.singledispatch
def close(result: Any, report: Report) -> Any:
    """A result as users hold it. Each type that has a public form registers it."""
    if type(result) is tuple:
        return tuple(close(x, report) for x in result)
    return jax.tree.map(lambda x: x * report.poison if eqx.is_inexact_array(x) else x, result)


close.register(Report, lambda report, _: report)  # a factorization keeps its own
close.register(Poisoned, lambda result, _: result.array)


@functools.singledispatch
def trim(result: Any) -> Any:
    """A concrete result without the columns that it does not use."""
    return tuple(map(trim, result)) if type(result) is tuple else result
