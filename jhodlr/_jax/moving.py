"""Code that acts differently under a derivative, and knows which arrays that is taken in."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool

from .rules import custom_jvp
from .tracing import Tree, vary_like


class Moving(eqx.Module):
    """A pytree, and which of its arrays a derivative is taken in."""

    tree: Any
    moves: tuple[bool, ...] = eqx.field(static=True)

    @property
    def arrays(self) -> list[Array]:
        return [x for x, moves in zip(jax.tree.leaves(self.tree), self.moves, strict=True) if moves]

    def first(self, part: Any) -> "Moving":
        """The first `part` of the pytree, or one with the same arrays."""
        return Moving(part, self.moves[: len(jax.tree.leaves(part))])

    def at(self, arrays: Sequence[Any], others: Callable[[Array], Any] = lambda x: x) -> Any:
        """The pytree with these in place of the arrays that move, and a function of the others."""
        (leaves, structure), given = jax.tree.flatten(self.tree), iter(arrays)
        pairs = zip(leaves, self.moves, strict=True)
        new = [next(given) if moves else others(x) for x, moves in pairs]
        return jax.tree.unflatten(structure, new)


Rule = Callable[[Moving, list[Array]], tuple[Any, Any]]


def with_rule(function: Callable[[Any], Tree], rule: Rule, x: Any) -> Tree:
    """`function(x)`. Under a derivative, `rule` gives its value and tangent instead.

    The rule gets x, and the tangents of its arrays that move. Neither may close over traced values.
    """

    def jvp(primals: tuple, tangents: tuple) -> Any:
        changes = jax.tree.leaves(tangents)
        moves = tuple(not isinstance(dx, SymbolicZero) and _is_inexact(dx) for dx in changes)
        value, change = rule(Moving(primals[0], moves), Moving(changes, moves).arrays)
        value = vary_like(value, primals)

        def tangent(y: Array, dy: Any) -> Any:
            return vary_like(dy, y) if _is_inexact(y) else zero_from_primal(y, symbolic_zeros=True)

        return value, jax.tree.map(tangent, value, change)

    ruled = custom_jvp(lambda x: vary_like(function(x), x))
    ruled.defjvp(jvp, symbolic_zeros=True)
    return ruled(x)


def _is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def no_tangent(tree: Tree) -> Tree:
    """The tangent of a constant."""

    def zero(x: Array) -> Any:
        return jnp.zeros_like(x) if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)


def constant(function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)` with no derivative. Reverse mode spends no time on splitting its loops."""
    opaque = jax.custom_jvp(function)
    opaque.defjvp(lambda args, _: (value := opaque(*args), no_tangent(value)))
    return opaque(*lax.stop_gradient(args))


def is_differentiated(tree: Any) -> Bool[Array, ""]:
    """Whether a derivative is taken in any of these arrays. Within a rule, that is a second one."""
    return _is_differentiated(tree)


@custom_jvp
def _is_differentiated(_: Any) -> Bool[Array, ""]:
    return jnp.array(False)


_is_differentiated.defjvp(lambda *_: (jnp.array(True), no_tangent(jnp.array(True))))
