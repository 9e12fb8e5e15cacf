"""Run a program with any numbers, and on any mesh.

Control flow is built again around bodies that close over the numbers. The contents of cells pass
through it as further values.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..moving import Moving, no_tangent, with_rule
from ..tracing import vary_like
from .program import WITH_RULES, Program, Source, Step, interpret

_BOTH_MODES = "custom_vjp with a forward rule"  # the name of such a step
_SHORT = 8
_FEW_RESULTS = 64  # a forward derivative of a `custom_vjp` calls its rule once for each


@dataclasses.dataclass(eq=False)
class Cell:
    """What stands for a `Ref` while a program runs."""

    content: Array


class Cells:
    """The distinct cells among a step's inputs."""

    def __init__(self, args: Sequence[Any]) -> None:
        self.cells = list(dict.fromkeys(x for x in args if isinstance(x, Cell)))

    def read(self) -> list[Array]:
        return [cell.content for cell in self.cells]

    def write(self, contents: Sequence[Array]) -> None:
        for cell, content in zip(self.cells, contents, strict=True):
            cell.content = content

    def call(self, body: Callable, args: Sequence[Any], contents: list[Array]) -> tuple[list, list]:
        """`body` as a pure function: its results from these contents, and the contents after it."""
        before = self.read()
        self.write(contents)
        results, after = body(*args), self.read()
        self.write(before)
        return results, after


def run_on_cells(step: Step, args: Sequence[Any]) -> list[Any]:
    """The results of a step that may make, read or write a `Ref`."""
    if step.name == "new_ref":
        return [Cell(jnp.asarray(args[0]))]
    if step.name == "empty_ref":
        return [Cell(jnp.zeros(x.shape, x.dtype)) for x in step.out_types]
    if step.name == "broadcast_to":  # it prepares a `Ref`'s indices, and has no rule for `vmap`
        return [jnp.broadcast_to(args[0], step.out_types[0].shape)]
    if step.name in ("freeze", "free_ref") and isinstance(args[0], Cell):
        return [args[0].content for _ in step.out_types]
    if step.name in ("get", "swap", "addupdate") and isinstance(args[0], Cell):
        indices = step.options["indices"](args[1 if step.name == "get" else 2 :])
        if indices is not None:
            return _access(step.name, args, indices)
    cells = Cells(args)  # any other operation gets JAX's own `Ref`s
    refs = {cell: jax.new_ref(cell.content) for cell in cells.cells}
    results = step.bind(*(refs[x] if isinstance(x, Cell) else x for x in args))
    cells.write([ref[...] for ref in refs.values()])
    return results


def _access(name: str, args: Sequence[Any], indices: list[tuple]) -> list[Array]:
    """Read, replace or add to the part of a cell that these indices select one after another."""
    cell = args[0]
    parts = [cell.content]
    for index in indices:
        parts.append(parts[-1][index])
    old = parts.pop()
    if name != "get":
        new = args[1] if name == "swap" else old + args[1]
        for outer, index in zip(parts[::-1], indices[::-1], strict=True):
            new = outer.at[index].set(new)
        cell.content = jnp.asarray(new)
    return [] if name == "addupdate" else [old]


def run(program: Program, numbers: Sequence[Array], *args: Any) -> list[Array]:
    return interpret(program, args, partial(constant, numbers), partial(run_step, numbers))


def constant(numbers: Sequence[Array], source: Source) -> Array:
    return numbers[~source] if isinstance(source, int) else source.value


def run_step(numbers: Sequence[Array], step: Step, args: list[Any]) -> list[Any]:
    if step.name == _BOTH_MODES:
        return _with_forward_rule(dataclasses.replace(step, name=step.kind), *args)
    if step.kind in WITH_RULES and _is_from_another_mesh(step):
        return _with_rule_on_this_mesh(step)(*args)
    if _is_short_sum(step):
        terms = jnp.unstack(functools.reduce(operator.mul, args))
        return [functools.reduce(operator.add, terms)]
    if step.kind in ("plain", *WITH_RULES):
        return run_on_cells(step, args)
    bodies = [partial(run, body, numbers) for body in step.bodies]
    if step.kind == "call":
        return bodies[0](*args)
    if step.kind == "scan":
        return _scan(step, bodies[0], args)
    cells = Cells(args)
    if step.kind == "checkpoint":
        body = jax.checkpoint(partial(cells.call, bodies[0], args), **step.options)
        results, contents = body(cells.read())
    elif step.kind == "cond":
        branches = [partial(cells.call, body, args[1:]) for body in bodies]
        results, contents = lax.switch(args[0], branches, cells.read())
    else:
        results, contents = _while(step, bodies, args, cells)
    cells.write(contents)
    return results


def _is_short_sum(step: Step) -> bool:
    """As over a point's coordinates. Unless it is written out, XLA hands it to a slow library."""
    if step.name not in ("reduce_sum", "dot_general") or step.out_types[0].shape:
        return False
    dtype = step.out_types[0].dtype
    return all(x.ndim == 1 and 1 < x.size <= _SHORT and x.dtype == dtype for x in step.in_types)


def _while(step: Step, bodies: Sequence[Callable], args: list, cells: Cells) -> tuple[list, list]:
    """If the user's `vmap` has batched the condition, each member stops at its own time."""
    body, condition = bodies
    for_condition, for_body, start = step.grouped(args)

    def test(carry: list[Array], contents: list[Array]) -> tuple[Array, list[Array]]:
        (going,), contents = cells.call(condition, for_condition + carry, contents)
        return going, contents

    def advance(state: tuple[list, list]) -> tuple[list, list]:
        old = state[0]
        going, contents = test(*state)
        new, contents = cells.call(body, for_body + old, contents)
        if going.ndim:  # the batch axes are the first axes of all that is carried
            masks = (lax.broadcast_in_dim(going, x.shape, range(going.ndim)) for x in new)
            new = list(map(lax.select, masks, new, old))
        return new, contents

    end = lax.while_loop(lambda state: test(*state)[0].any(), advance, (start, cells.read()))
    return end[0], test(*end)[1] if cells.cells else []  # the last test may write to cells too


def _scan(step: Step, body: Callable, args: list[Any]) -> list[Array]:
    """The contents of fixed cells are carried, and those of scanned ones are stacked again."""
    fixed, start, scanned = step.grouped(args)
    fixed_cells = Cells(fixed)

    def advance(state: tuple[list, list], slices: list[Any]) -> tuple[tuple, tuple]:
        carry, contents = state
        pairs = zip(slices, scanned, strict=True)
        slices = [Cell(x) if isinstance(whole, Cell) else x for x, whole in pairs]
        results, contents = fixed_cells.call(body, fixed + carry + slices, contents)
        return (results[: len(carry)], contents), (results[len(carry) :], Cells(slices).read())

    stacks = [x.content if isinstance(x, Cell) else x for x in scanned]
    state = start, fixed_cells.read()
    (carry, contents), (stacked, written) = lax.scan(advance, state, stacks, **step.options)
    fixed_cells.write(contents)
    Cells(scanned).write(written)
    return carry + stacked


def _is_from_another_mesh(step: Step) -> bool:
    """A kernel is traced outside the `shard_map` that runs it."""
    current = jax.sharding.get_abstract_mesh()
    if current.empty:
        return False
    meshes = step.options["mesh"], *(x.sharding.mesh for x in step.in_types + step.out_types)
    return any(not mesh.empty and mesh != current for mesh in meshes)


def _with_rule_on_this_mesh(step: Step) -> Callable[..., list[Array]]:
    """A custom rule works only on its own mesh. So it is traced there, and its steps run here."""

    def value(*args: Array) -> list[Array]:
        return run(step.bodies[0], (), *args)

    def derivative(args: Sequence[Array], changes: Sequence[Array]) -> list[Array]:
        rule = step.options["derivative"](forward=step.kind == "custom_jvp")
        return run(rule, (), *args, *changes)[len(step.out_types) :]  # the values come first

    if step.kind == "custom_jvp":
        forward = jax.custom_jvp(value)
        forward.defjvp(lambda x, dx: (forward(*x), derivative(x, dx)))
        return forward
    backward = jax.custom_vjp(value)
    backward.defvjp(lambda *x: (backward(*x), x), lambda x, dy: tuple(derivative(x, dy)))
    return backward


def in_both_modes(program: Program) -> Program | None:
    """The program with a forward rule for each `custom_vjp`, or None if one has many results."""
    steps = []
    for step in program.steps:
        if step.kind == "custom_vjp":
            if sum(x.size for x in step.out_types) > _FEW_RESULTS:
                return None
            steps.append(dataclasses.replace(step, name=_BOTH_MODES))
            continue
        bodies: Any = (
            step.bodies if step.kind in WITH_RULES else tuple(map(in_both_modes, step.bodies))
        )
        if None in bodies:
            return None
        steps.append(dataclasses.replace(step, bodies=bodies))
    return program._replace(steps=tuple(steps))


def _with_forward_rule(step: Step, *args: Array) -> list[Array]:
    """Each real number among the results moves by its gradient times the inputs' tangents."""

    def rule(given: Moving, tangents: list[Array]) -> tuple[list[Array], list[Any]]:
        results, pull_back = jax.vjp(lambda x: run_step((), step, given.at(x)), given.arrays)

        def slope(i: int, unit: Array) -> Any:
            cotangents = no_tangent(results)
            cotangents[i] = vary_like(unit, results)
            pairs = zip(pull_back(cotangents)[0], tangents, strict=True)
            return sum(jnp.sum(g * dx).real.astype(unit.real.dtype) for g, dx in pairs)

        def tangent(i: int, y: Array) -> Array:
            units = jnp.eye(y.size, dtype=y.dtype).reshape(y.size, *y.shape)
            parts = (1, 1j) if jnp.iscomplexobj(y) else (1,)
            slopes = [c * jax.vmap(partial(slope, i))(units / c) for c in parts]
            return sum(slopes[1:], slopes[0]).reshape(y.shape)

        return results, [
            tangent(i, y) if eqx.is_inexact_array(y) else no_tangent(y)
            for i, y in enumerate(results)
        ]

    return with_rule(lambda x: run_step((), step, x), rule, list(args))
