"""Custom derivative rules that hold in both modes, to any order, and on every supported JAX."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from .tracing import OLD_JAX, Static, Tree, scoped, vary_like, varying


class custom_jvp:
    """`jax.custom_jvp`, with a rule that is `scoped` and is still there for a second derivative.

    When JAX 0.10 differentiates a scan in reverse, it inlines such calls in the body and forgets
    their rules. It leaves a `cond` alone if the predicate seems to depend on the loop, as one that
    is made from the first argument does. XLA then removes the `cond`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = jax.custom_jvp(function)

    def __call__(self, *args: Any) -> Any:
        return _behind_cond(self._function, *args) if OLD_JAX else self._function(*args)

    def defjvp(self, rule: Callable[[tuple, tuple], tuple], symbolic_zeros: bool = False) -> None:
        self._function.defjvp(scoped(rule), symbolic_zeros=symbolic_zeros)


def tangent_rule(rule: Callable[..., Any]) -> custom_jvp:
    """Make a function `f(value, *args)` that returns `value`, with the tangent that `rule` gives.

    The rule takes the same arguments, and last the tuple of their tangents.
    """

    def unchanged(value: Any, *_: Any) -> Any:
        return value

    def jvp(primals: tuple, tangents: tuple) -> tuple:
        value = function(*primals)
        return value, rule(value, *primals[1:], tangents)

    unchanged.__name__ = rule.__name__
    function = custom_jvp(unchanged)
    function.defjvp(jvp)
    return function


def to_first_order(tree: Tree, message: str) -> Tree:
    """`tree`, whose second derivative raises `NotImplementedError` with this message."""
    return _first_order(tree, Static(message))


@custom_jvp
def _first_order(tree: Any, message: Static) -> Any:
    return tree


@tangent_rule
def _refuse(tree: Any, message: Static, tangents: tuple) -> NoReturn:
    raise NotImplementedError(message.value)


_first_order.defjvp(lambda primals, tangents: (_refuse(*primals), tangents[0]))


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


@partial(jax.jit, static_argnums=0)
def _behind_cond(function: Callable[..., Any], *args: Any) -> Any:
    def never(*args: Any) -> Any:
        shapes = jax.eval_shape(function, *args)
        return vary_like(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), args[0])

    def call(*args: Any) -> Any:
        return vary_like(function(*args), args[0])

    return lax.cond(_always(lax.stop_gradient(args[0])), call, never, *args)


@custom_vmap
def _always(_: Any) -> Bool[Array, ""]:
    """True, and never batched: `vmap` would turn the `cond` into a `select`."""
    return jnp.array(True)


_always.def_vmap(lambda _size, _batched, x: (_always(x), False))


def unless_differentiated(quick: Tree, general: Tree) -> Tree:
    """`quick`, with the derivatives of the equal `general`. XLA drops what goes unused."""
    return _with_tangent_of(*vary_like((quick, general), quick, general))


@tangent_rule
def _with_tangent_of(quick: Any, general: Any, tangents: tuple) -> Any:
    return tangents[1]


def unless_transformed(quick: Tree, general: Tree) -> Tree:
    """`quick`, but the equal `general` under `vmap`, derivatives and `jax.linear_transpose`.

    A transposition skips the steps that made `quick` only if they are one compiled function.
    """
    return _either(quick, general, always=True)


def under_derivative(general: Tree, *, otherwise: Tree) -> Tree:
    """The same, but only a derivative takes `general`, for its value too."""
    return _either(otherwise, general, always=False)


def _either(quick: Tree, general: Tree, always: bool) -> Tree:
    both = jax.tree.leaves(vary_like((quick, general), quick, general))
    return jax.tree.unflatten(jax.tree.structure(general), _either_one.bind(*both, always=always))


def _quick(both: Sequence[Any]) -> list[Any]:
    return list(both[: len(both) // 2])


def _general(both: Sequence[Any]) -> list[Any]:
    return list(both[len(both) // 2 :])


def _transpose(cotangents: Sequence[Any], *both: Any, always: bool) -> list[Any]:
    pairs = zip(cotangents, (_general if always else _quick)(both), strict=True)
    taken, other = (
        [y if ad.is_undefined_primal(x) else None for y, x in pairs],
        [None] * len(cotangents),
    )
    return other + taken if always else taken + other


def _batch(axis: Any, both: Sequence[Any], axes: Sequence[Any], always: bool) -> tuple[list, list]:
    if all(x is None for x in axes):
        return _either_one.bind(*both, always=always), _general(axes)
    if always:
        return _general(both), _general(axes)
    return _either_one.bind(*in_front(axis, both, axes), always=always), [0] * (len(both) // 2)


def in_front(axis: Any, arrays: Sequence[Array], axes: Sequence[Any]) -> list[Array]:
    """Within a rule of `vmap`: these arrays with the batch's axis first, even if they lack it."""

    @scoped
    def moved(arrays: list[Array]) -> list[Array]:
        return jax.vmap(lambda x: x, (list(axes),), axis_size=axis.size)(arrays)

    return moved(list(arrays))


# A primitive, because `custom_jvp` and `custom_vmap` have no say in a transposition.
_either_one = Primitive("jhodlr_either")
_either_one.multiple_results = True
_either_one.def_impl(lambda *both, always: _quick(both))
_either_one.def_abstract_eval(lambda *both, always: _general(both))
mlir.register_lowering(_either_one, lambda _context, *both, always: _quick(both))
ad.primitive_jvps[_either_one] = lambda x, dx, always: (_general(x), _general(dx))
ad.primitive_transposes[_either_one] = _transpose
batching.fancy_primitive_batchers[_either_one] = _batch
