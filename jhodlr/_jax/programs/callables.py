"""A user's function as data: its steps are static, and every number in it is an array.

`jit` knows a function by its identity. It would compile a new lambda again, and miss a changed
global in an old one. So a function is traced on every call, and known by what the trace shows.
"""

import dataclasses
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ..tracing import is_traced, scoped, vary_like, varying
from .program import NESTED, WITH_RULES, Program, bind, run, split

_RULE_DEPTH = 2  # custom rules are compared up to the second derivative

_RULES = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"


@dataclasses.dataclass(frozen=True)
class _Known:
    """A value that is equal to all others with its key."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


class Traced(eqx.Module):
    """A function of pytrees that returns one array, of the shape and dtype `result`."""

    numbers: list[Array]
    program: _Known = eqx.field(static=True)
    result: jax.ShapeDtypeStruct = eqx.field(static=True)
    axes: frozenset[Any] = eqx.field(static=True)  # of `shard_map`, over which arguments vary

    @jax.jit
    def __call__(self, *args: Any) -> Array:
        flat = vary_like(jax.tree.leaves(args), axes=self.axes)
        return run(self.program.value, self.numbers, *flat)[0]


@scoped
def trace(function: Callable[..., Array], name: str, *examples: Any, beside: Any = ()) -> Traced:
    """`function` as it is now, for arguments of these shapes and dtypes.

    They will be computed from `beside` and from what the function itself closes over.
    """
    closed = _jaxpr(function, name, examples)
    if axes := varying((closed.consts, beside)):
        examples = vary_like(jax.tree.map(jnp.zeros_like, examples), axes=axes)
        closed = _jaxpr(function, name, examples)
    numbers: list[Any] = []
    program = split(closed, numbers)
    # Concrete values need no rules. And within the caller's program, a new key compiles nothing.
    depth = None if is_traced() else _RULE_DEPTH * is_traced(numbers, beside)
    result = jax.ShapeDtypeStruct(closed.out_avals[0].shape, closed.out_avals[0].dtype)
    return Traced(numbers, _Known(_key(program, depth), program), result, axes)


def _jaxpr(function: Callable[..., Array], name: str, examples: Sequence[Any]) -> Any:
    try:  # JAX has no trace of a new wrapper in its cache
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


def _key(program: Program, depth: int | None) -> Hashable:
    """Equal for programs that do the same with the same numbers, as do `depth` derivatives.

    What cannot be compared makes keys differ, as any custom rule does if `depth` is None.
    """

    def of_step(equation: core.JaxprEqn, inputs: tuple, nested: tuple) -> Hashable:
        inner = tuple(_key(x, depth) for x in nested)
        apart = NESTED[equation.primitive] if nested else ()
        return operation_key(equation, depth, apart), inputs, inner

    steps = tuple(of_step(*step) for step in program.steps)
    return program.avals, program.refs, steps, program.outputs


def operation_key(
    equation: core.JaxprEqn, depth: int | None, apart: Sequence[str] = ()
) -> Hashable:
    """The part of a key for one equation, without its inputs and the parameters set `apart`."""
    has_rule = equation.primitive in WITH_RULES
    skipped = _RULES if has_rule else apart
    params = tuple(
        (name, _parameter(x, depth)) for name, x in equation.params.items() if name not in skipped
    )
    # JAX interns the context, which holds settings such as `threefry_partitionable`.
    return equation.primitive, equation.ctx, params, _rule(equation, depth) if has_rule else None


def _parameter(x: Any, depth: int | None) -> Hashable:
    """Stricter than `==`, for which 1, 1.0 and True are the same, and so are 0.0 and -0.0."""
    kind: Any = type(x)
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):  # its numbers stay where they are
        numbers: list[Any] = []
        return _key(split(x, numbers), depth), tuple(map(_value, numbers))
    if isinstance(x, tuple | list | Mapping):
        items = x.items() if isinstance(x, Mapping) else x
        return kind, tuple(_parameter(item, depth) for item in items)
    if isinstance(x, float | complex | np.inexact | np.ndarray):
        return kind, _value(np.asarray(x))
    if isinstance(x, jax.tree_util.PyTreeDef):  # whose static data reach a callback
        return _parameter((x.node_data(), x.children()), depth)
    if hasattr(x, "callback_func"):
        return _callback(x.callback_func), _parameter(x.in_tree, depth)
    return kind, x


def _value(x: Any) -> Hashable:
    if isinstance(x, jax.core.Tracer) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return object()
    return x.dtype, x.shape, np.asarray(x).tobytes()


def _callback(function: Any) -> Hashable:
    """By the identity of all that it holds, since objects that are equal may still act differently.

    A lambda inside the user's function is a new object in each trace, with the same cells. So is a
    bound method, with the same owner.
    """
    if isinstance(function, types.MethodType):
        return _callback(function.__func__), _identity(function.__self__)
    if isinstance(function, types.BuiltinFunctionType):  # which compares its owner by identity
        return function
    if not isinstance(function, types.FunctionType) or function.__dict__:
        return _identity(function)
    shared = function.__globals__, function.__defaults__, function.__kwdefaults__
    return function.__code__, *map(_identity, (*shared, *(function.__closure__ or ())))


def _identity(x: Any) -> Hashable:
    return _Known(id(x), x)  # which keeps x alive, so that its id is not reused


def _rule(equation: core.JaxprEqn, depth: int | None) -> Hashable:
    """A custom rule is known by its trace, which shows the values that it closes over."""
    if not depth:
        return object() if depth is None else None
    avals: list[Any] = [x.aval for x in equation.invars]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]
    fixed = equation.params["num_consts"]

    def pull_back(*args: Array) -> Any:
        def call(*moving: Array) -> list[Array]:
            return bind(equation, *args[:fixed], *moving)

        values, backward = jax.vjp(call, *args[fixed:])
        return values, backward(values)

    try:
        return _parameter(jax.make_jaxpr(pull_back)(*shapes), depth - 1)
    except Exception:  # a rule may refuse what nobody will ask of it
        return object()
