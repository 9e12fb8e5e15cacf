"""What a kernel's trace shows: the labels that it gives to points, and whether it is symmetric.

A label is a value that depends on only one of the two points, and that can jump between neighbours:
one that was looked up, or that comes from a comparison, a remainder, a random draw or a callback.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._dense.arrays import probes
from ..._jax.programs.callables import Traced
from ..._jax.programs.program import CALLS, Program, Step, interpret
from ..._jax.programs.running import Cell, constant, run_step
from ..._jax.tracing import vary_like

ROW, COLUMN = 1, 2  # bits for the arguments of a kernel that a value depends on
_BOTH = ROW | COLUMN

_LOOKUPS = {"gather", "dynamic_slice", "get"}
_JUMPS = {"rem", "floor", "ceil", "round", "sign", "and", "or", "xor", "random_bits"}
_JUMPS |= {"scatter", "scatter-add", "dynamic_update_slice", "cond", "while", "scan"}
_JUMPS |= {"pure_callback", "ffi_call"}

_WIDEST = 32  # a label with more entries is replaced by a few random combinations of them
_COMBINATIONS = 4

_COMMUTATIVE = {"mul", "max", "min", "eq", "ne", "and", "or"}
_EVEN = {"abs", "square", "cos", "cosh"}
# These change their sign with that of each argument.
_ODD = {"neg", "mul", "div", "dot_general", "sin", "tan", "sinh", "tanh", "reduce_sum", "pvary"}
_ODD |= {"convert_element_type", "broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}

# Products are compared as sorted lists of factors, up to this length. Each squaring doubles it.
_MOST_FACTORS = 16


@dataclasses.dataclass
class _Value:
    """An array or a cell, the points that it depends on, and whether it can jump."""

    array: Any
    sides: int = 0
    jumps: bool = False

    def holding(self, array: Any) -> "_Value":
        return _Value(array, self.sides, self.jumps)


def largest_table(kernel: Traced) -> int:
    """The number of entries of the largest array that the kernel indexes."""

    def within(program: Program) -> int:
        own = [step.in_types[0].size for step in program.steps if step.name in _LOOKUPS]
        nested = [within(body) for step in program.steps for body in step.bodies]
        return max(own + nested, default=0)

    return within(kernel.program)


def labels(kernel: Traced, x: Any, y: Any, sides: int) -> list[Array]:
    """The labels that depend on these `sides` of each pair `x[i], y[i]`, as n x k real arrays."""

    def arguments(point: Any, side: int) -> list[_Value]:
        return [_Value(x, side) for x in vary_like(jax.tree.leaves(point), axes=kernel.axes)]

    def of_pair(s: Any, t: Any) -> list[Array]:
        _, found = _search(kernel.program, kernel.numbers, arguments(s, ROW) + arguments(t, COLUMN))
        distinct = {id(label.array): label.array for label in found if label.sides & sides}
        return [part for array in distinct.values() for part in _as_vectors(array)]

    of_pairs = jax.vmap(of_pair)
    return of_pairs(x, y) if jax.eval_shape(of_pairs, x, y) else []


def _is_cell(value: _Value) -> bool:
    return isinstance(value.array, Cell)


def _is_label(value: _Value) -> bool:
    return value.jumps and value.sides in (ROW, COLUMN) and not _is_cell(value)


def _sides(values: Sequence[_Value]) -> int:
    return functools.reduce(operator.or_, (x.sides for x in values), 0)


def _search(
    program: Program, numbers: Sequence[Array], args: list[_Value]
) -> tuple[list[_Value], list[_Value]]:
    """A program's results, and the labels that it returns or combines with the other point.

    It runs on copies of the cells among its arguments, so the search leaves those unchanged.
    """
    found: list[_Value] = []

    def follow(program: Program, args: list[_Value]) -> list[_Value]:
        return interpret(program, args, lambda source: _Value(constant(numbers, source)), apply)

    def apply(step: Step, given: list[_Value]) -> list[_Value]:
        if step.kind in CALLS:
            return follow(step.bodies[0], given)
        results = run_step(numbers, step, [x.array for x in given])
        sides, inputs_jump = _sides(given), any(x.jumps for x in given)
        looks_up = step.name in _LOOKUPS and _sides(given[1:]) != 0
        if sides == _BOTH:
            found.extend(filter(_is_label, given))
            if looks_up:  # `table[minimum(i, j)]` is a label of i if it is evaluated at j = i
                found.extend(_Value(x, sides) for x in results)
            found.extend(_search_control_flow(step, numbers, given))
        for cell in filter(_is_cell, given):  # the step may have written any input to it
            cell.sides, cell.jumps = sides, inputs_jump
        jumps = sides != 0 and (looks_up or inputs_jump or _can_jump(step))
        return [_Value(x, sides, jumps) for x in results]

    copies = [x.holding(Cell(x.array.content)) if _is_cell(x) else x for x in args]
    results = follow(program, copies)
    return results, [*found, *filter(_is_label, results)]


def _can_jump(step: Step) -> bool:
    def dtype_kinds(types: Sequence[Any]) -> set[str]:
        return {getattr(getattr(x, "dtype", None), "kind", "") for x in types}

    before, after = dtype_kinds(step.in_types), dtype_kinds(step.out_types)
    compares, rounds = "b" in after, "f" in before and not after.isdisjoint("iu")
    return step.name in _JUMPS or compares or rounds


def _search_control_flow(step: Step, numbers: Sequence[Array], given: list[_Value]) -> list[_Value]:
    """The labels of all branches, of all steps of a scan, and of the first step of a while loop."""
    if step.kind == "cond":
        return [label for body in step.bodies for label in _search(body, numbers, given[1:])[1]]
    if step.kind == "while":
        _, fixed, carried = step.grouped(given)
        return _search(step.bodies[0], numbers, fixed + carried)[1]
    if step.kind != "scan":
        return []
    fixed, carried, scanned = step.grouped(given)
    if any(map(_is_cell, scanned)):
        return []
    found: list[_Value] = []

    def advance(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        args = [*fixed, *(_Value(x, _BOTH) for x in carry), *map(_Value.holding, scanned, slices)]
        results, found[:] = _search(step.bodies[0], numbers, args)
        return [x.array for x in results[: len(carry)]], [x.array for x in found]

    start, stacks = [x.array for x in carried], [x.array for x in scanned]
    _, stacked = lax.scan(advance, start, stacks, **step.options)
    return list(map(_Value.holding, found, stacked))


def _as_vectors(label: Array) -> list[Array]:
    """A label of any shape and dtype as a few short real vectors."""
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


class _Term(NamedTuple):
    """The value that a symbol stands for, times a sign."""

    symbol: int
    sign: int = 1
    factors: tuple["_Term", ...] = ()  # if it is a product


def is_symmetric(kernel: Traced) -> bool:
    """True only if the kernel is a real scalar, and `kernel(s, t)` is `kernel(t, s)`.

    The program is evaluated on symbols for (s, t) and for (t, s), and values that are provably
    equal get the same symbol. That suffices for kernels of a distance or an inner product, and of
    amplitudes at both points. It spares the check of `hermitian=True` on entries.
    """
    if kernel.result.shape != (1, 1) or kernel.result.dtype.kind != "f":
        return False
    symbols: dict[Hashable, int] = {}

    def term(expression: Hashable) -> _Term:
        return _Term(symbols.setdefault(expression, len(symbols)))

    def apply(step: Step, given: list[_Term]) -> list[_Term]:
        if step.kind in CALLS:
            return interpret(step.bodies[0], given, term, apply)
        operation, operands, sign = _normal_form(step, given)
        factors = tuple(operands) if operation == "product" else ()
        results = (term((operation, *operands, i)) for i in range(len(step.out_types)))
        return [_Term(x.symbol, sign, factors) for x in results]

    half = len(kernel.program.in_types) // 2
    s, t = ([term((point, i)) for i in range(half)] for point in "st")
    forward, swapped = (interpret(kernel.program, args, term, apply) for args in (s + t, t + s))
    return forward == swapped


def _normal_form(step: Step, given: list[_Term]) -> tuple[Hashable, list[_Term], int]:
    """The operation, its operands in a fixed order, and the sign that was taken out of them."""
    if step.has_effects:  # each read of a `Ref` may differ
        return object(), given, 1
    name, types, sign = step.name, step.in_types + step.out_types, 1
    if all(_has_negatives(x.dtype) for x in types):
        if name in ("add", "sub"):
            second = _Term(given[1].symbol, given[1].sign * (-1 if name == "sub" else 1))
            first, second = sorted([given[0], second])
            operands = [_Term(first.symbol), _Term(second.symbol, first.sign * second.sign)]
            return "sum", operands, first.sign
        factors = sorted(factor for x in given for factor in x.factors or [_Term(x.symbol)])
        if name == "mul" and len(factors) <= _MOST_FACTORS and len({x.dtype for x in types}) == 1:
            return "product", factors, given[0].sign * given[1].sign
        if name in _ODD | _EVEN | {"integer_pow"}:
            is_even = name in _EVEN or step.options.get("power", 1) % 2 == 0
            sign = 1 if is_even else math.prod(x.sign for x in given)
            given = [_Term(x.symbol) for x in given]
    inner_product = name == "dot_general" and [x.ndim for x in types] == [1, 1, 0]
    commutes = name in _COMMUTATIVE or inner_product
    return (step.key, step.bodies), sorted(given) if commutes else given, sign


def _has_negatives(dtype: Any) -> bool:
    """Whether `-(a - b)` is `b - a`. Differences of short integers may well wrap around."""
    long_integer = jnp.issubdtype(dtype, jnp.signedinteger) and dtype.itemsize >= 4
    return long_integer or jnp.issubdtype(dtype, jnp.inexact)
