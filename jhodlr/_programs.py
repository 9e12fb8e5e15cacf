"""A jaxpr apart from its numbers, which runs again with others, and on any mesh."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import primitives
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

# The parameters that hold the programs of control flow, whose numbers become arrays too.
NESTED = {
    primitives.jit_p: ("jaxpr",),
    primitives.remat_p: ("jaxpr",),
    primitives.scan_p: ("jaxpr",),
    primitives.cond_p: ("branches",),
    primitives.while_p: ("cond_jaxpr", "body_jaxpr"),
}
INLINED = primitives.jit_p, primitives.remat_p  # whose value is that of their one program
WITH_RULES = primitives.custom_jvp_call_p, primitives.custom_vjp_call_p


class Step(NamedTuple):
    equation: core.JaxprEqn
    inputs: tuple[int, ...]
    nested: tuple["Program", ...]


class Program(NamedTuple):
    """A jaxpr without its numbers. Index i reads its i-th value, and `~i` the i-th number."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    avals: tuple[Any, ...]  # of its arguments


def split(closed: Any, numbers: list[Any]) -> Program:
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
        Step(e, tuple(map(read, e.invars)), tuple(split(x, numbers) for x in _nested(e)))
        for e in jaxpr.eqns
    )
    avals = tuple(var.aval for var in jaxpr.invars)
    return Program(tuple(steps), tuple(map(read, jaxpr.outvars)), avals)


def _nested(equation: core.JaxprEqn) -> list[Any]:
    if equation.params.get("branches_platforms"):  # only lowering may choose among these
        return []
    return jax.tree.leaves([equation.params[name] for name in NESTED.get(equation.primitive, ())])


def run(program: Program, numbers: Sequence[Array], *args: Array) -> list[Array]:
    values = list(args)

    def read(index: int) -> Array:
        return values[index] if index >= 0 else numbers[~index]

    for step in program.steps:
        values += run_step(step, numbers, list(map(read, step.inputs)))
    return list(map(read, program.outputs))


def run_step(step: Step, numbers: Sequence[Array], args: list[Array]) -> list[Array]:
    bodies = [functools.partial(run, body, numbers) for body in step.nested]
    return _control(step.equation, bodies, args) if bodies else _bind_here(step.equation, *args)


def is_ref(x: Any) -> bool:
    return isinstance(jax.typeof(x), jax.ref.AbstractRef)


def bind(equation: core.JaxprEqn, *args: Array) -> list[Array]:
    with equation.ctx.manager:
        return _apply(equation.primitive, equation.params, args)


def _apply(primitive: core.Primitive, params: dict[str, Any], args: Sequence[Array]) -> list[Array]:
    result = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def _bind_here(equation: core.JaxprEqn, *args: Array) -> list[Array]:
    """`bind` on the current mesh. A kernel is traced outside the `shard_map` that runs it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or _meshes(equation) <= {mesh}:
        return bind(equation, *args)
    if equation.primitive in WITH_RULES:
        return _with_rule_here(equation)(*args)
    anywhere = NamedSharding(mesh, PartitionSpec())
    params = {
        k: anywhere if isinstance(x, NamedSharding) else x for k, x in equation.params.items()
    }
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        return _apply(equation.primitive, params, args)


def _meshes(equation: core.JaxprEqn) -> set[AbstractMesh]:
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    with equation.ctx.manager:
        meshes = jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in avals)
    return {mesh for mesh in meshes if not mesh.empty}


def _with_rule_here(equation: core.JaxprEqn) -> Callable[..., list[Array]]:
    """A custom rule works only on its own mesh. So it is traced there, and its steps run here."""
    inputs, outputs = ([x.aval for x in side] for side in (equation.invars, equation.outvars))
    there = functools.partial(bind, equation)

    def steps(closed: Any, *args: Array) -> list[Array]:
        numbers: list[Any] = []
        return run(split(closed, numbers), numbers, *args)

    def derivative(rule: Callable, changed: list[Any], args: Any, changes: Any) -> list[Array]:
        with equation.ctx.manager:
            closed = jax.make_jaxpr(rule)(inputs, [x.to_tangent_aval() for x in changed])
        return steps(closed, *args, *changes)

    def value(*args: Array) -> list[Array]:
        return steps(equation.params["call_jaxpr"], *args)

    if equation.primitive is primitives.custom_jvp_call_p:
        push = functools.partial(derivative, lambda x, dx: jax.jvp(there, x, dx)[1], inputs)
        forward = jax.custom_jvp(value)
        forward.defjvp(lambda x, dx: (forward(*x), push(x, dx)))
        return forward
    pull = functools.partial(derivative, lambda x, dy: jax.vjp(there, *x)[1](dy), outputs)
    backward = jax.custom_vjp(value)
    backward.defvjp(lambda *x: (backward(*x), x), lambda x, dy: tuple(pull(x, dy)))
    return backward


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
    fixed, carried = scan_layout(equation)
    end = fixed + carried

    def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*args[:fixed], *carry, *x)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, args[fixed:end], args[end:], **options)
    return [*carry, *stacked]


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's first inputs are fixed, and how many after those are carried."""

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim == aval.ndim for x, aval in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, equation.params["jaxpr"].out_avals)
    return unstacked(equation.invars, equation.params["jaxpr"].in_avals) - carried, carried
