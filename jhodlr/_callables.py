"""A user's function as data: its steps are static, and every number in it is an array.

`jit` knows a function by its identity. It would compile a new lambda again, and miss a changed
global in an old one. So a function is traced on every call, and known by what the trace shows.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import primitives
from jaxtyping import Array

from ._tracing import is_traced, scoped, vary_like, varying

_RULE_DEPTH = 2  # custom rules are compared up to the second derivative

# The parameters that hold the programs of control flow, whose numbers become arrays too.
_NESTED = {
    primitives.jit_p: ("jaxpr",),
    primitives.remat_p: ("jaxpr",),
    primitives.scan_p: ("jaxpr",),
    primitives.cond_p: ("branches",),
    primitives.while_p: ("cond_jaxpr", "body_jaxpr"),
}
_WITH_RULES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p
_RULES = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"


class _Step(NamedTuple):
    equation: core.JaxprEqn
    inputs: tuple[int, ...]
    nested: tuple["_Program", ...]


class _Program(NamedTuple):
    """A jaxpr without its numbers. Index i reads its i-th value, and `~i` the i-th number."""

    steps: tuple[_Step, ...]
    outputs: tuple[int, ...]
    avals: tuple[Any, ...]  # of its arguments


@dataclasses.dataclass(frozen=True)
class _Known:
    """A value that is equal to all others with its key."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)


class Traced(eqx.Module):
    """A function of pytrees that returns one array, of the shape and dtype `result`."""

    numbers: list[Array]
    program: _Known = eqx.field(static=True)
    result: jax.ShapeDtypeStruct = eqx.field(static=True)
    axes: frozenset[Any] = eqx.field(static=True)  # of `shard_map`, over which arguments vary

    @jax.jit
    def __call__(self, *args: Any) -> Array:
        flat = vary_like(jax.tree.leaves(args), axes=self.axes)
        return _run(self.program.value, self.numbers, *flat)[0]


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
    program = _split(closed, numbers)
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


def _split(closed: Any, numbers: list[Any]) -> _Program:
    """The program of a jaxpr, whose constants and literals are appended to `numbers`."""
    jaxpr = getattr(closed, "jaxpr", closed)

    def number(value: Any, aval: Any) -> int:
        numbers.append(value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype))
        return ~(len(numbers) - 1)

    def read(atom: Any) -> int:
        return number(atom.val, atom.aval) if isinstance(atom, core.Literal) else index[atom]

    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    index = {var: number(value, var.aval) for var, value in constants}
    made = [*jaxpr.invars, *(var for equation in jaxpr.eqns for var in equation.outvars)]
    index |= {var: i for i, var in enumerate(made)}
    steps = (
        _Step(e, tuple(map(read, e.invars)), tuple(_split(x, numbers) for x in _nested(e)))
        for e in jaxpr.eqns
    )
    avals = tuple(var.aval for var in jaxpr.invars)
    return _Program(tuple(steps), tuple(map(read, jaxpr.outvars)), avals)


def _nested(equation: core.JaxprEqn) -> list[Any]:
    if equation.params.get("branches_platforms"):  # only lowering may choose among these
        return []
    return jax.tree.leaves([equation.params[name] for name in _NESTED.get(equation.primitive, ())])


def _run(program: _Program, numbers: Sequence[Array], *args: Array) -> list[Array]:
    values = list(args)

    def read(index: int) -> Array:
        return values[index] if index >= 0 else numbers[~index]

    for equation, inputs, nested in program.steps:
        bodies = [functools.partial(_run, body, numbers) for body in nested]
        given = list(map(read, inputs))
        values += _control(equation, bodies, given) if bodies else _bind(equation, *given)
    return list(map(read, program.outputs))


def _bind(equation: core.JaxprEqn, *args: Array) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _control(equation: core.JaxprEqn, bodies: Sequence[Callable], args: list[Array]) -> list[Array]:
    """An equation of control flow, built again around bodies that close over their numbers."""
    primitive, params, body = equation.primitive, equation.params, bodies[-1]
    if primitive is primitives.jit_p:
        return body(*args)
    if primitive is primitives.remat_p:
        return jax.checkpoint(body, policy=params["policy"])(*args)
    if primitive is primitives.cond_p:
        return lax.switch(args[0], bodies, *args[1:])
    if primitive is primitives.while_p:
        a, b = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
        return lax.while_loop(
            lambda x: bodies[0](*args[:a], *x)[0], lambda x: body(*args[a:b], *x), args[b:]
        )

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim == aval.ndim for x, aval in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, params["jaxpr"].out_avals)
    end = unstacked(equation.invars, params["jaxpr"].in_avals)

    def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*args[: end - carried], *carry, *x)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, args[end - carried : end], args[end:], **options)
    return [*carry, *stacked]


def _key(program: _Program, depth: int | None) -> Hashable:
    """Equal for programs that do the same with the same numbers, as do `depth` derivatives.

    What cannot be compared makes keys differ, as any custom rule does if `depth` is None.
    """

    def of_step(equation: core.JaxprEqn, inputs: tuple, nested: tuple) -> Hashable:
        has_rule = equation.primitive in _WITH_RULES
        apart = _NESTED[equation.primitive] if nested else _RULES if has_rule else ()
        params = tuple(
            (name, _parameter(x, depth)) for name, x in equation.params.items() if name not in apart
        )
        inner = _rule(equation, depth) if has_rule else tuple(_key(x, depth) for x in nested)
        return equation.primitive, inputs, params, inner

    return program.avals, tuple(of_step(*step) for step in program.steps), program.outputs


def _parameter(x: Any, depth: int | None) -> Hashable:
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):  # its numbers stay where they are
        numbers: list[Any] = []
        return _key(_split(x, numbers), depth), tuple(map(_value, numbers))
    if isinstance(x, tuple):
        return tuple(_parameter(item, depth) for item in x)
    if hasattr(x, "callback_func"):
        return _callback(x.callback_func), x.in_tree
    return x


def _value(x: Any) -> Hashable:
    if isinstance(x, jax.core.Tracer) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return object()
    return x.dtype, x.shape, np.asarray(x).tobytes()


def _callback(function: Any) -> Hashable:
    """A lambda inside the user's function is a new object in each trace, with the same cells."""
    if not isinstance(function, types.FunctionType) or function.__dict__:
        return function
    shared = function.__globals__, function.__defaults__, function.__kwdefaults__
    held = *shared, *(function.__closure__ or ())
    return _Known((function.__code__, *map(id, held)), held)  # alive, so that no id is reused


def _rule(equation: core.JaxprEqn, depth: int | None) -> Hashable:
    """A custom rule is known by its trace, which shows the values that it closes over."""
    if not depth:
        return object() if depth is None else None
    avals: list[Any] = [x.aval for x in equation.invars]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]
    fixed = equation.params["num_consts"]

    def pull_back(*args: Array) -> Any:
        def call(*moving: Array) -> list[Array]:
            return _bind(equation, *args[:fixed], *moving)

        values, backward = jax.vjp(call, *args[fixed:])
        return values, backward(values)

    try:
        return _parameter(jax.make_jaxpr(pull_back)(*shapes), depth - 1)
    except Exception:  # a rule may refuse what nobody will ask of it
        return object()
