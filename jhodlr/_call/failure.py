"""How a failure becomes an exception: at once where values are concrete, or else by `check`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._causes import FAILURES, Cause
from .._jax.nans import all_finite
from .._jax.tracing import Tree, is_traced, scoped
from .._options import Options
from .report import Report
from .result import Result


def raise_if_failed(name: str, report: Report, values: Any, options: Options) -> None:
    """Raise the failure of the call `name`, unless its `values` are traced and hold NaN instead."""
    if is_traced(report, values):
        return
    cause = int(report.cause) or (0 if all_finite(values) else Cause.NOT_FINITE)
    if not cause:
        return
    exception, message = FAILURES[Cause(abs(cause))]
    if cause < 0:
        message = f"an input is NaN because the call that made it failed: {message}"
    elif cause == Cause.OVERFLOW and options.caps is not None:
        caps = options.caps
        given = caps[0] if len(set(caps)) == 1 else caps
        reached = f"max_rank={given} left an error of {float(report.error):.1e}"
        message = f"{reached} at tol={options.tol:.1e}, a {message}"
    raise exception(f"`{name}`: {message}")


@scoped
def check(result: Tree) -> Tree:
    """Return `result`, or raise with the cause if it failed, also inside `jax.jit`.

    Use what it returns, or JAX drops the check. While traced it is a host callback
    (`equinox.error_if`): one failed member stops a whole batch, and neither `jax.export` nor the
    persistent compilation cache accepts the program. To avoid all three, return `result.ok`.

    Args:
        result: A `HODLR`, a factorization, an array, or a pytree of those. Arrays must be finite.

    Examples:
        >>> import jax, jhodlr
        >>> A = jhodlr.gallery.random(0, 8, rank=2, leaf_size=4)
        >>> B = jax.jit(lambda A: jhodlr.truncate(A, max_rank=1))(A)  # NaN: the cap is too small
        >>> try:
        ...     jhodlr.check(B)
        ... except jhodlr.RankOverflowError:
        ...     print(B.ok)
        False
    """
    cause = jnp.zeros((), int)
    for x in jax.tree.leaves(result, is_leaf=lambda x: isinstance(x, Result)):
        cause = jnp.where(cause == 0, _cause_of(x), cause)
    messages = [f"`check`: {FAILURES[known][1]}" for known in Cause]
    if is_traced(result):
        return eqx.branched_error_if(result, cause != 0, jnp.maximum(cause - 1, 0), messages)
    if cause:
        raise FAILURES[Cause(int(cause))][0](messages[int(cause) - 1])
    return result


def _cause_of(x: Any) -> Array:
    if not isinstance(x, Result):
        return jnp.where(all_finite(x), 0, Cause.NOT_FINITE)
    recorded = jnp.round(jnp.abs(x._report.cause)).astype(int)
    return jnp.max(jnp.where(x.ok, 0, jnp.maximum(recorded, Cause.NOT_FINITE)))
