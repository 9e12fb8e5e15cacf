"""A user's function as data: its steps are static, and every number in it is an array.

`jit` would compile a new lambda again, and miss a changed global in an old one. So every call
traces the function, and compares the traces. Only what the user has jitted still hides a global.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..tracing import is_traced, scoped, vary_like, varying
from .jaxprs import constants, translate
from .program import Program
from .running import in_both_modes, run

_RULE_ORDER = 2  # custom rules are compared up to the second derivative


class Traced(eqx.Module):
    """A function of pytrees that returns one array, of the shape and dtype `result`."""

    numbers: list[Array]
    program: Program = eqx.field(static=True)
    result: jax.ShapeDtypeStruct = eqx.field(static=True)
    axes: frozenset[Any] = eqx.field(static=True)  # of `shard_map`, over which arguments vary

    @jax.jit
    def __call__(self, *args: Any) -> Array:
        flat = vary_like(jax.tree.leaves(args), axes=self.axes)
        return run(self.program, self.numbers, *flat)[0]

    def __repr__(self) -> str:
        """Short, because each `vmap` asks for it."""
        return f"Traced({self.result})"

    def in_both_modes(self) -> "Traced | None":
        """The same function, in which a `custom_vjp` has a forward mode too. None if too costly."""
        program = in_both_modes(self.program)
        return program and dataclasses.replace(self, program=program)


@scoped
def trace(function: Callable[..., Array], name: str, *examples: Any, beside: Any = ()) -> Traced:
    """`function` as it is now, for arguments with the shapes and dtypes of `examples`.

    `beside` holds the arrays that the real arguments will be computed from. They tell whether the
    call may be differentiated, and over which device axes it varies.
    """
    jaxpr = _jaxpr(function, name, examples)
    if axes := varying((constants(jaxpr), beside)):
        examples = vary_like(jax.tree.map(jnp.zeros_like, examples), axes=axes)
        jaxpr = _jaxpr(function, name, examples)
    order = _RULE_ORDER if is_traced(constants(jaxpr), beside) else 0  # concrete values use no rule
    numbers: list[Any] = []
    # Inside the user's `jit`, a new program costs no compilation, so rules need not be compared.
    program = translate(jaxpr, numbers, None if is_traced() else order)
    result = program.out_types[0]
    return Traced(numbers, program, jax.ShapeDtypeStruct(result.shape, result.dtype), axes)


def _jaxpr(function: Callable[..., Array], name: str, examples: Sequence[Any]) -> Any:
    try:  # a new wrapper, or JAX would answer with a cached trace
        return jax.make_jaxpr(lambda *args: function(*args))(*examples)
    except jax.errors.TracerBoolConversionError as error:
        error.add_note(f"`{name}` is traced, so it must choose by `jnp.where`, and not by `if`.")
        raise
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        error.args = (
            f"`{name}` is traced, so it cannot hand its arguments to NumPy, SciPy or `math`. Use "
            "`jax.numpy`, and `jnp.asarray` on a table that it indexes. Or call other code through "
            '`jax.pure_callback(..., vmap_method="broadcast_all")`.\n' + str(error),
        )
        raise
