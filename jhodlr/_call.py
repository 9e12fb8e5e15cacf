"""The way in and out of a public call.

A public function validates its arguments and calls an `Operation`. That opens the operands, casts
them to one dtype, and starts a `Report` from them. The computation adds what it truncated and what
went wrong. `leave` then poisons and closes its results, and `settle` raises if it can.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ._arguments import common_dtype
from ._failure import Report, Result, raise_if_failed
from ._ranks import Options
from ._tracing import Tree, compiled, on_current_mesh, unless_transformed, vary_like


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
            return leave(*compute(Report.on(dtype, *operands), *opened, **static))

        self.attempt = compiled(attempt)  # gives NaN and the report where the call would raise
        self._finite = finite

    def __call__(self, name: str, *operands: Any, **static: Any) -> Any:
        attempt = self.attempt(*on_current_mesh(operands), **static)
        return settle(name, *attempt, static.get("options"), self._finite)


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


@functools.singledispatch
def trim(result: Any) -> Any:
    """A concrete result without the columns that it does not use."""
    return tuple(map(trim, result)) if type(result) is tuple else result
