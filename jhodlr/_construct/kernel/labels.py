"""What a kernel's trace shows of its tables: the labels that it gives to points, and their size.

A label is a value that depends on one point, and that can jump between neighbours: one that was
looked up, or that comes from a comparison, a remainder, a random draw or a callback.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import primitives
from jaxtyping import Array

from ..._dense.arrays import probes
from ..._jax.programs.callables import Traced
from ..._jax.programs.control import scan_layout
from ..._jax.programs.program import INLINED, WITH_RULES, Program, Step, equations, run_step, split
from ..._jax.programs.refs import Cell
from ..._jax.tracing import vary_like

ROW, COLUMN = 1, 2  # bits for the arguments of a kernel that a value depends on
_BOTH = ROW | COLUMN

_LOOKUPS = {"gather", "dynamic_slice", "get"}
_JUMPS = {"rem", "floor", "ceil", "round", "sign", "and", "or", "xor", "random_bits"}
_JUMPS |= {"scatter", "scatter-add", "dynamic_update_slice", "cond", "while", "scan"}
_JUMPS |= {"pure_callback", "ffi_call"}

_WIDEST = 32  # a label with more entries is replaced by a few random combinations of them
_COMBINATIONS = 4


class _Value(NamedTuple):
    array: Any
    sides: int = 0
    jumps: bool = False


def largest_table(kernel: Traced) -> int:
    """The number of entries of the largest array that the kernel indexes."""
    lookups = (e for e in equations(kernel.program.value) if e.primitive.name in _LOOKUPS)
    tables: list[Any] = [e.invars[0].aval for e in lookups]
    return max((table.size for table in tables), default=0)


def labels(kernel: Traced, x: Any, y: Any, sides: int) -> list[Array]:
    """The labels that depend on these `sides` of each pair `x[i], y[i]`, as n x k real arrays."""

    def of_pair(s: Any, t: Any) -> list[Array]:
        fields = (vary_like(jax.tree.leaves(point), axes=kernel.axes) for point in (s, t))
        pairs = zip(fields, (ROW, COLUMN), strict=True)
        args = [_Value(field, side) for point, side in pairs for field in point]
        found: list[_Value] = []
        results = _follow(kernel.program.value, kernel.numbers, args, found)
        found += filter(_is_label, results)
        distinct = {id(label.array): label.array for label in found if label.sides & sides}
        return [part for array in distinct.values() for part in _as_vectors(array)]

    of_pairs = jax.vmap(of_pair)
    return of_pairs(x, y) if jax.eval_shape(of_pairs, x, y) else []


def _is_cell(value: _Value) -> bool:
    return isinstance(value.array, Cell)


def _is_label(value: _Value) -> bool:
    return value.jumps and value.sides in (ROW, COLUMN) and not _is_cell(value)


def _follow(
    program: Program, numbers: Sequence[Array], args: Sequence[_Value], found: list[_Value]
) -> list[_Value]:
    """Run a program, and append its labels to `found` where they meet the other point."""
    values = [*args, *(_Value(Cell(jnp.asarray(numbers[~index]))) for index in program.refs)]

    def read(index: int) -> _Value:
        return values[index] if index >= 0 else _Value(numbers[~index])

    for step in program.steps:
        given = list(map(read, step.inputs))
        values += _follow_step(step, numbers, given, found)
        for index, value in zip(step.inputs, given, strict=True):
            if index >= 0 and _is_cell(value):  # which may now hold any of the inputs
                values[index] = _Value(value.array, _sides(given), any(x.jumps for x in given))
    return list(map(read, program.outputs))


def _follow_step(
    step: Step, numbers: Sequence[Array], given: list[_Value], found: list[_Value]
) -> list[_Value]:
    equation, sides = step.equation, _sides(given)
    if equation.primitive in INLINED:
        return _follow(step.nested[0], numbers, given, found)
    if equation.primitive in WITH_RULES:
        own: list[Any] = []
        return _follow(split(equation.params["call_jaxpr"], own), own, given, found)

    results = run_step(step, numbers, [x.array for x in given])
    looks_up = equation.primitive.name in _LOOKUPS and _sides(given[1:]) != 0
    if sides == _BOTH:
        found += filter(_is_label, given)
        if looks_up:  # such as `table[minimum(i, j)]`, which tells of a point that meets itself
            found += [_Value(x, sides) for x in results]
        if step.nested:
            found += _within_control_flow(step, numbers, given)
    jumps = looks_up or _jumps(equation) or any(x.jumps for x in given)
    return [_Value(x, sides, jumps and sides != 0) for x in results]


def _sides(values: Sequence[_Value]) -> int:
    return functools.reduce(operator.or_, (x.sides for x in values), 0)


def _jumps(equation: core.JaxprEqn) -> bool:
    def kinds(variables: Sequence[Any]) -> set[str]:
        return {getattr(getattr(x.aval, "dtype", None), "kind", "") for x in variables}

    before, after = kinds(equation.invars), kinds(equation.outvars)
    rounds = "f" in before and not after.isdisjoint("iu")
    return equation.primitive.name in _JUMPS or "b" in after or rounds


def _within_control_flow(step: Step, numbers: Sequence[Array], given: list[_Value]) -> list[_Value]:
    """The labels of all branches, of all steps of a scan, and of the first step of a while loop."""
    primitive, params, found = step.equation.primitive, step.equation.params, list[_Value]()

    def look_into(program: Program, args: list[_Value]) -> list[_Value]:
        """On copies of the cells, which the step itself has changed already."""
        copies = (x._replace(array=Cell(x.array.content)) if _is_cell(x) else x for x in args)
        results = _follow(program, numbers, list(copies), found)
        found.extend(filter(_is_label, results))
        return results

    if primitive is primitives.cond_p:
        for branch in step.nested:
            look_into(branch, given[1:])
        return found
    if primitive is primitives.while_p:
        look_into(step.nested[1], given[params["cond_nconsts"] :])
        return found
    fixed, carried = scan_layout(step.equation)
    scanned = given[fixed + carried :]
    if any(map(_is_cell, scanned)):
        return []

    def body(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        found.clear()
        moving = [x._replace(array=part) for x, part in zip(scanned, slices, strict=True)]
        args = [*given[:fixed], *(_Value(x, _BOTH) for x in carry), *moving]
        results = look_into(step.nested[0], args)
        return [x.array for x in results[:carried]], [x.array for x in found]

    start, stacks = ([x.array for x in part] for part in (given[fixed:][:carried], scanned))
    _, stacked = lax.scan(body, start, stacks, length=params["length"], reverse=params["reverse"])
    return [label._replace(array=x) for label, x in zip(found, stacked, strict=True)]


def _as_vectors(label: Array) -> list[Array]:
    if jnp.issubdtype(label.dtype, jax.dtypes.prng_key):
        label = jax.random.key_data(label)
    flat = label.ravel()
    if jnp.iscomplexobj(flat):
        return [*_as_vectors(flat.real), *_as_vectors(flat.imag)]
    if flat.size <= _WIDEST:
        return [flat] if flat.size else []
    real = jax.dtypes.canonicalize_dtype(np.float64)
    combinations = (probes((_COMBINATIONS, flat.size), real) * flat.astype(real)).sum(1)
    return [combinations, jnp.count_nonzero(flat)[None]]
