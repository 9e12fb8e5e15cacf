"""Derivative rules that act the same on a tangent, however small it is.

A rule that tests its tangents must allow for errors in proportion to the input's tangent, which it
cannot see from deep within a program. So tangents are enlarged on their way in until they are as
large as the input, and shrunk on their way out. That is no linear map, so reverse mode skips it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from .moving import Moving, Rule
from .rules import in_front
from .tracing import Tree, scoped, vary_like

_IN, _OUT = -1, 1  # the powers of a tangent's size that it is multiplied by


def in_proportion(rule: Rule, gauge: Callable[[Any], Inexact[Array, " k"]]) -> Rule:
    """`rule`, for tangents that change the `gauge` of its input by a norm of one or more.

    That also holds for those of a further derivative.
    """

    def proportioned(given: Moving, tangents: list[Array]) -> tuple[Any, Any]:
        value, change = jax.jvp(lambda x: gauge(given.at(x)), (given.arrays,), (tangents,))
        inner = Moving(_cross(_IN, given.tree, value), given.moves)
        results, changes = rule(inner, _cross(_IN, tangents, value, change))
        return _cross(_OUT, results, value), _cross(_OUT, changes, value, change)

    return proportioned


def _cross(way: int, tree: Tree, gauge: Array, *changes: Array) -> Tree:
    """`tree`, rescaled for each change of the gauge: these, and those of later derivatives."""

    def cross(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        return _rescale.bind(vary_like(x, gauge), gauge, *changes, ways=(way,) * (1 + len(changes)))

    return jax.tree.map(cross, tree)


@scoped
def _rescaled(x: Array, _: Array, *changes: Array, ways: tuple[int, ...]) -> Array:
    """The first of the `ways` is for later changes. Axes that lead the gauge's are a batch's."""
    for change, way in zip(changes, ways[1:], strict=True):
        size = jnp.sqrt(jnp.sum(jnp.abs(change) ** 2, -1))
        least = jnp.finfo(size.dtype).eps ** 0.5  # so that roundoff is not taken for a tangent
        factor = jnp.where(size < 1, jnp.maximum(size, least), 1) ** way
        x *= jnp.expand_dims(factor, range(factor.ndim, x.ndim)).astype(x.dtype)
    return x


def _jvp(args: Sequence[Array], tangents: Sequence[Any], ways: tuple[int, ...]) -> tuple:
    value, (dx, change, *_) = _rescale.bind(*args, ways=ways), tangents
    if isinstance(dx, ad.Zero):
        return value, dx
    if isinstance(change, ad.Zero):
        return value, _rescale.bind(dx, *args[1:], ways=ways)
    return value, _rescale.bind(dx, *args[1:], change, ways=(*ways, ways[0]))


def _transposed(cotangent: Any, x: Any, *gauges: Any, ways: tuple[int, ...]) -> list[Any]:
    """Cotangents cross the other way. Changes of the gauge that are linear here drop out."""
    if isinstance(cotangent, ad.Zero) or not ad.is_undefined_primal(x):
        return [None] * (1 + len(gauges))
    pairs = zip(gauges, (-ways[0], *ways[1:]), strict=True)
    known, ways = zip(*(pair for pair in pairs if not ad.is_undefined_primal(pair[0])), strict=True)
    return [_rescale.bind(cotangent, *known, ways=ways)] + [None] * len(gauges)


def _batched(axis: Any, args: Sequence[Array], dims: Sequence, ways: tuple[int, ...]) -> tuple:
    if all(dim is None for dim in dims):
        return _rescale.bind(*args, ways=ways), None
    return _rescale.bind(*in_front(axis, args, dims), ways=ways), 0


_rescale = Primitive("jhodlr_rescale")
_rescale.def_impl(_rescaled)
_rescale.def_abstract_eval(lambda x, *_, ways: x)
mlir.register_lowering(_rescale, mlir.lower_fun(_rescaled, multiple_results=False))
ad.primitive_jvps[_rescale] = _jvp
ad.primitive_transposes[_rescale] = _transposed
batching.fancy_primitive_batchers[_rescale] = _batched
