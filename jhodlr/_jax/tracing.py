"""Compiling under the library's own settings, and telling traced values from concrete ones."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar, cast

import jax
from jax import lax

from .devices import automatically, explicitly_spread

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A Python value that passes through JAX's transformations as a pytree without arrays."""

    value: Any


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Transient(Generic[Tree]):
    """A field that is emptied whenever its pytree is flattened, as at the boundary of `jit`.

    So it can hold traced values for later use in one program, which never become its outputs.
    """

    value: Tree | None = None

    def tree_flatten(self) -> tuple[tuple[None], None]:
        return (None,), None  # Orbax refuses a node without children

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Transient":
        return cls()


def _on_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """Arrays made from scratch can join a sharded batch only if they know its mesh."""
    if jax.sharding.get_abstract_mesh().empty:
        for x in jax.tree.leaves(tree):
            if isinstance(x, jax.core.Tracer) and not jax.typeof(x).sharding.mesh.empty:
                return jax.sharding.use_abstract_mesh(jax.typeof(x).sharding.mesh)
    return contextlib.nullcontext()


def scoped(function: Function) -> Function:
    """Run under the library's own settings, whatever the user's are, on the arguments' mesh.

    Those are NumPy's rules of promotion, and products in full precision, which accelerators do not
    use by default. Derivative rules need this too: JAX traces them after their caller has returned.
    """

    @functools.wraps(function)
    def within(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            _on_mesh_of(args),
        ):
            return function(*args, **kwargs)

    return cast(Function, within)


def compiled(function: Function) -> Function:
    """`jax.jit` of a `scoped` function, whose keyword-only arguments are static."""
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(function)
    def on_any_mesh(*args: Any, **kwargs: Any) -> Any:
        call, spread = functools.partial(function, **kwargs), explicitly_spread(args)
        return automatically(call, args, *spread) if spread else call(*args)

    return cast(Function, jax.jit(scoped(on_any_mesh), static_argnames=static))


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """Hide results that may be discarded from `jax_debug_nans` and `jax_debug_infs`."""
    with contextlib.ExitStack() as stack:
        for setting in jax.debug_nans, jax.debug_infs:
            if setting.value:  # merely entering weakens a check that the user turns on later
                stack.enter_context(setting(False))
        yield


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(*trees: Any) -> bool:
    """Whether results computed from `trees` will be abstract, so that Python cannot read them."""
    return has_tracer(trees) or has_tracer(lax.neg(0))  # under jit, work on constants is staged too
