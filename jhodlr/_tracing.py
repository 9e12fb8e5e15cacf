"""The few habits that make every kernel safe under every JAX transformation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


def precise(function: Function) -> Function:
    """Multiply in full precision, which accelerators do not by default.

    Derivative rules need this on their own: JAX traces them after their caller has returned.
    """

    @functools.wraps(function)
    def scoped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, scoped)


def kernel(*static: str) -> Callable[[Function], Function]:
    """Compile a function in full precision, with the named arguments static."""
    return lambda function: cast(Function, jax.jit(precise(function), static_argnames=static))


def filtered_kernel(function: Function) -> Function:
    """`kernel` for a function that takes the user's callables, whose arrays alone are traced."""
    return cast(Function, eqx.filter_jit(precise(function)))


def is_traced(*trees: Any) -> bool:
    """Whether results computed from `trees` will be abstract, so that Python cannot read them."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return True
    return isinstance(lax.neg(0), jax.core.Tracer)  # under jit, work on constants is staged too


def vary_like(tree: Tree, *others: Any) -> Tree:
    """`tree`, marked as varying over every device axis that `others` vary over.

    `shard_map` demands that a loop's carry keep its type. Adding an empty sum says so at no cost.
    """
    arrays = [lax.stop_gradient(x) for x in jax.tree.leaves(others) if _is_manual(x)]
    if not arrays:
        return tree
    zero = sum(jnp.sum(jnp.ravel(x)[:0] != 0) for x in arrays)
    return jax.tree.map(lambda x: x + jnp.asarray(zero, jnp.result_type(x)), tree)


def _is_manual(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and bool(jax.sharding.get_abstract_mesh().manual_axes)


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, xs: Any, reverse: bool = False
) -> tuple[Tree, Any]:
    """`lax.scan` from a constant start, also inside `shard_map`."""
    return lax.scan(step, vary_like(start, start, xs), xs, reverse=reverse)
