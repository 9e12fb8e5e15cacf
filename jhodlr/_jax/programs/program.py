"""A jaxpr apart from its numbers, which runs again with others, and on any mesh."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.core import primitives
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .control import control
from .refs import Cell, on_cells, with_true_refs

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
    """A jaxpr without its numbers. Index i reads its i-th value, and `~i` the i-th number.

    Its values are its arguments, its own copies of the `Ref`s that it closed over, and the results
    of its steps.
    """

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    avals: tuple[Any, ...]  # of its arguments
    refs: tuple[int, ...]  # the numbers that those copies start from


def split(closed: Any, numbers: list[Any]) -> Program:
    """The program of a jaxpr, whose constants and literals are appended to `numbers`."""
    jaxpr = getattr(closed, "jaxpr", closed)

    def number(value: Any, aval: Any) -> int:
        numbers.append(value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype))
        return ~(len(numbers) - 1)

    def read(atom: Any) -> int:
        return number(atom.val, atom.aval) if isinstance(atom, core.Literal) else index[atom]

    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    index, refs = {}, {}
    for var, value in constants:
        if isinstance(var.aval, jax.ref.AbstractRef):
            refs[var] = number(value[...], var.aval)
        else:
            index[var] = number(value, var.aval)
    made = [*jaxpr.invars, *refs, *(var for equation in jaxpr.eqns for var in equation.outvars)]
    index |= {var: i for i, var in enumerate(made)}
    steps = (
        Step(e, tuple(map(read, e.invars)), tuple(split(x, numbers) for x in _nested(e)))
        for e in jaxpr.eqns
    )
    avals = tuple(var.aval for var in jaxpr.invars)
    return Program(tuple(steps), tuple(map(read, jaxpr.outvars)), avals, tuple(refs.values()))


def _nested(equation: core.JaxprEqn) -> list[Any]:
    if equation.params.get("branches_platforms"):  # only lowering may choose among these
        return []
    return jax.tree.leaves([equation.params[name] for name in NESTED.get(equation.primitive, ())])


def run(program: Program, numbers: Sequence[Array], *args: Array) -> list[Array]:
    values: list[Any] = [*args, *(Cell(jnp.asarray(numbers[~index])) for index in program.refs)]

    def read(index: int) -> Array:
        return values[index] if index >= 0 else numbers[~index]

    for step in program.steps:
        values += run_step(step, numbers, list(map(read, step.inputs)))
    return list(map(read, program.outputs))


def run_step(step: Step, numbers: Sequence[Array], args: list[Array]) -> list[Array]:
    equation = step.equation
    if bodies := [functools.partial(run, body, numbers) for body in step.nested]:
        return control(equation, bodies, *args)
    if (results := on_cells(equation, args)) is not None:
        return results
    return with_true_refs(functools.partial(_bind_here, equation), args)


def equations(program: Program) -> Iterator[core.JaxprEqn]:
    """All of them, however deeply they are nested."""
    waiting = [step.equation for step in program.steps]
    while waiting:
        yield (equation := waiting.pop())
        waiting += [e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns]


def bind(equation: core.JaxprEqn, *args: Array) -> list[Array]:
    with equation.ctx.manager:
        return _apply(equation.primitive, equation.params, args)


def _apply(primitive: core.Primitive, params: dict[str, Any], args: Sequence[Array]) -> list[Array]:
    result = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def _bind_here(equation: core.JaxprEqn, *args: Array) -> list[Array]:
    """`bind` on the current mesh. A kernel is traced outside the `shard_map` that runs it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return bind(equation, *args)
    if equation.primitive in WITH_RULES and _meshes(equation) - {mesh}:
        return _with_rule_here(equation)(*args)
    anywhere = NamedSharding(mesh, PartitionSpec())
    params = {
        k: anywhere if isinstance(x, NamedSharding) and x.mesh != mesh else x
        for k, x in equation.params.items()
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
