"""Two ways to one value: a quick one, and a general one for the transformations that need it.

Both are traced, and XLA drops the one that goes unused.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .rules import tangent_rule
from .tracing import Tree
from .varying import vary_like


def unless_differentiated(quick: Tree, general: Tree) -> Tree:
    """`quick`, with the derivatives of `general`."""
    return _with_tangent_of(*vary_like((quick, general), quick, general))


@tangent_rule
def _with_tangent_of(quick: Any, general: Any, tangents: tuple) -> Any:
    return tangents[1]


def unless_transformed(quick: Tree, general: Tree) -> Tree:
    """`quick`, but `general` under `vmap`, derivatives and `jax.linear_transpose`.

    A transposition skips the steps that made `quick` only if they are one compiled function.
    """
    both = jax.tree.leaves(vary_like((quick, general), quick, general))
    return jax.tree.unflatten(jax.tree.structure(general), _unless_transformed.bind(*both))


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
