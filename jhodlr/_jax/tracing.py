"""Compiling under the library's own settings, and what the type of a traced value tells of it."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax

from .devices import automatically, explicitly_spread

# 0.12.1 is the first release seen to keep custom rules inside a scan, and to run batched LAPACK
# calls side by side without hanging.
OLD_JAX = jaxlib.version.__version_info__ < (0, 12, 1)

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


def vary_like(tree: Tree, *others: Any, axes: frozenset[Any] = frozenset()) -> Tree:
    """`tree`, marked as varying over every device axis that `others` vary over, and over `axes`.

    `shard_map` demands that a loop's carry keep its type, and `vmap` over an explicit mesh that
    the carry know that mesh. Without a mesh, this does nothing.
    """
    axes |= varying(others)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        tree = jax.tree.map(_join_mesh, tree)

    def mark(x: Any) -> Any:
        return lax.pcast(x, tuple(axes - varying(x)), to="varying") if axes - varying(x) else x

    return jax.tree.map(mark, tree) if axes else tree


def varying(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which any of these arrays varies."""
    traced = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in traced))


def _join_mesh(x: Any) -> Any:
    """Arrays made from scratch are on the current mesh, but constants and scalars are on none."""
    if eqx.is_array(x) and jax.typeof(x).sharding.mesh.empty:
        return jnp.where(jnp.ones((1, *x.shape), bool), x, x)[0]
    return x


def on_current_mesh(tree: Tree) -> Tree:
    """The operands of a call, marked as lying on the user's explicit mesh.

    Without `jit`, JAX 0.10 would leave their cotangents on the automatic mesh that the call uses.
    """

    def join(x: Any) -> Any:
        traced = isinstance(x, jax.core.Tracer)
        return jax.sharding.reshard(x, jax.typeof(x).sharding.spec) if traced else x

    mesh = jax.sharding.get_abstract_mesh()
    needed = OLD_JAX and mesh.explicit_axes and len(mesh.axis_names) == 1 and not is_traced()
    return jax.tree.map(join, tree) if needed else tree
