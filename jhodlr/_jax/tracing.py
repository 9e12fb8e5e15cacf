"""The few habits that make every function safe under every JAX transformation."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .devices import automatically, explicitly_spread

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# 0.12.1 is the first release seen to need neither `durable` nor LAPACK calls made one at a time.
OLD_JAX = jaxlib.version.__version_info__ < (0, 12, 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A Python value that passes through JAX's transformations as a pytree without arrays."""

    value: Any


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


def on_current_mesh(tree: Tree) -> Tree:
    """Without `jit`, JAX 0.10 would leave these tracers' cotangents on a call's automatic mesh."""

    def join(x: Any) -> Any:
        traced = isinstance(x, jax.core.Tracer)
        return jax.sharding.reshard(x, jax.typeof(x).sharding.spec) if traced else x

    mesh = jax.sharding.get_abstract_mesh()
    needed = OLD_JAX and mesh.explicit_axes and len(mesh.axis_names) == 1 and not is_traced()
    return jax.tree.map(join, tree) if needed else tree


def _join_mesh(x: Any) -> Any:
    """Arrays made from scratch are on the current mesh, but constants and scalars are on none."""
    if eqx.is_array(x) and jax.typeof(x).sharding.mesh.empty:
        return jnp.where(jnp.ones((1, *x.shape), bool), x, x)[0]
    return x


def varying(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which any of these arrays varies."""
    traced = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in traced))


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    start: Tree,
    xs: Any,
    reverse: bool = False,
    reads: Any = (),
) -> tuple[Tree, Any]:
    """`lax.scan` from a constant start, also inside `shard_map`. `step` closes over `reads`."""
    return lax.scan(step, vary_like(start, start, xs, reads), xs, reverse=reverse)


def linear_solve(
    operands: Any,
    b: Tree,
    multiply: Callable[[Any, Tree], Tree],
    solve: Callable[[Any, Tree], Tree],
    solve_transposed: Callable[[Any, Tree], Tree],
) -> Tree:
    """`lax.custom_linear_solve` for three functions of `operands` and a vector.

    Inside `shard_map` it needs all that they close over to vary alike. So they close over nothing
    but `operands`, and `jit` keeps their constants to themselves.
    """
    if varying((operands, b)):
        operands, b = vary_like((operands, b), operands, b)
        multiply, solve, solve_transposed = map(jax.jit, (multiply, solve, solve_transposed))
    return lax.custom_linear_solve(
        lambda x: multiply(operands, x),
        b,
        lambda _, y: solve(operands, y),
        lambda _, y: solve_transposed(operands, y),
    )


def durable(function: Callable[..., Any], *args: Any) -> Any:
    """Call a `custom_jvp` function so that its rule is still there for a second derivative.

    When JAX 0.10 differentiates a scan in reverse, it inlines such calls in the body and forgets
    their rules. It leaves a `cond` alone if the predicate seems to depend on the loop, as one of
    `args[0]` does. XLA then removes the `cond`.
    """
    if not OLD_JAX:
        return function(*args)
    return _behind_cond(function, *args)


def unless_transformed(quick: Tree, general: Tree) -> Tree:
    """`quick`, or the equal `general` under `vmap`, derivatives and `jax.linear_transpose`.

    XLA drops the unused one. A transposition skips the steps that made `quick` only if they are
    one compiled function.
    """
    both = jax.tree.leaves(vary_like((quick, general), quick, general))
    return jax.tree.unflatten(jax.tree.structure(general), _unless_transformed.bind(*both))


def unless_differentiated(quick: Tree, general: Tree) -> Tree:
    """`quick`, with the derivatives of the equal `general`, whose value XLA then drops."""
    return durable(_unless_differentiated, *vary_like((quick, general), quick, general))


@jax.custom_jvp
def _unless_differentiated(quick: Any, general: Any) -> Any:
    return quick


_unless_differentiated.defjvp(lambda x, dx: (durable(_unless_differentiated, *x), dx[1]))


def _quick(both: Sequence[Any]) -> list[Any]:
    return list(both[: len(both) // 2])


def _general(both: Sequence[Any]) -> list[Any]:
    return list(both[len(both) // 2 :])


def _transpose_general(cotangents: Sequence[Any], *both: Any) -> list[Any]:
    pairs = zip(cotangents, _general(both), strict=True)
    return [None] * len(cotangents) + [y if ad.is_undefined_primal(x) else None for y, x in pairs]


def _batch_general(_axis: Any, both: Sequence[Any], axes: Sequence[Any]) -> tuple[list, list]:
    batched = any(axis is not None for axis in axes)
    return _general(both) if batched else _unless_transformed.bind(*both), _general(axes)


# A primitive, because `custom_jvp` and `custom_vmap` have no say in a transposition.
_unless_transformed = Primitive("jhodlr_unless_transformed")
_unless_transformed.multiple_results = True
_unless_transformed.def_impl(lambda *both: _quick(both))
_unless_transformed.def_abstract_eval(lambda *both: _general(both))
mlir.register_lowering(_unless_transformed, lambda _context, *both: _quick(both))
ad.primitive_jvps[_unless_transformed] = lambda x, dx: (_general(x), _general(dx))
ad.primitive_transposes[_unless_transformed] = _transpose_general
batching.fancy_primitive_batchers[_unless_transformed] = _batch_general


@functools.partial(jax.jit, static_argnums=0)
def _behind_cond(function: Callable[..., Any], *args: Any) -> Any:
    def never(*args: Any) -> Any:
        shapes = jax.eval_shape(function, *args)
        return vary_like(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), args[0])

    def call(*args: Any) -> Any:
        return vary_like(function(*args), args[0])

    return lax.cond(_always(lax.stop_gradient(args[0])), call, never, *args)


@custom_vmap
def _always(_: Any) -> jax.Array:
    """True, and never batched: `vmap` would turn the `cond` into a `select`."""
    return jnp.array(True)


_always.def_vmap(lambda _size, _batched, x: (_always(x), False))


@custom_vmap
def in_any_member(flag: jax.Array) -> jax.Array:
    """The flag, or under `vmap` whether any member has it set. A `cond` on that stays one."""
    return flag


in_any_member.def_vmap(lambda _size, _batched, flag: (in_any_member(flag.any(0)), False))


@custom_vmap
def or_batched(flag: jax.Array) -> jax.Array:
    """The flag, or true under `vmap`. Unlike `in_any_member`, no device has to ask another."""
    return flag


or_batched.def_vmap(lambda _size, _batched, _flag: (jnp.array(True), False))
