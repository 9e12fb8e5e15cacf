"""A proof from a kernel's trace that it is symmetric, which spares the check of `hermitian=True`.

The steps are followed for (s, t) and for (t, s), and equal values get equal numbers. It suffices
for real kernels that depend on a distance or an inner product. All others are checked on entries.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from .._callables import Traced
from .._programs import INLINED, Program

_COMMUTATIVE = {"mul", "max", "min", "eq", "ne", "and", "or"}
_EVEN = {"abs", "square", "cos", "cosh"}
# These change their sign with that of each argument.
_ODD = {"neg", "mul", "div", "dot_general", "sin", "tan", "sinh", "tanh", "reduce_sum", "pvary"}
_ODD |= {"convert_element_type", "broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}


class _Term(NamedTuple):
    """A value, or its negative."""

    number: int
    sign: int = 1


_Numbers = dict[Hashable, int]


def is_symmetric(kernel: Traced) -> bool:
    """True only if the kernel is a real scalar, and `kernel(s, t)` is `kernel(t, s)`."""
    program: Program = kernel.program.value
    half = len(program.avals) // 2
    if kernel.result.shape != (1, 1) or kernel.result.dtype.kind != "f":
        return False
    numbers: _Numbers = {}
    fields = [_term(numbers, ("argument", i)) for i in range(2 * half)]
    swapped = fields[half:] + fields[:half]
    return _follow(program, fields, numbers) == _follow(program, swapped, numbers)


def _term(numbers: _Numbers, recipe: Hashable, sign: int = 1) -> _Term:
    return _Term(numbers.setdefault(recipe, len(numbers)), sign)


def _follow(program: Program, args: Sequence[_Term], numbers: _Numbers) -> list[_Term]:
    values = list(args)

    def read(index: int) -> _Term:
        return values[index] if index >= 0 else _term(numbers, ("constant", index))

    for equation, inputs, nested in program.steps:
        given = list(map(read, inputs))
        if equation.primitive in INLINED:
            values += _follow(nested[0], given, numbers)
            continue
        name, operands, sign = _normal_form(equation, given)
        recipe: Hashable = name, tuple(operands), tuple(equation.params.items()), equation.ctx
        recipe = object() if equation.effects else recipe  # each read of a `Ref` may differ
        values += [_term(numbers, (recipe, i), sign) for i in range(len(equation.outvars))]
    return list(map(read, program.outputs))


def _normal_form(equation: core.JaxprEqn, given: list[_Term]) -> tuple[Any, list[_Term], int]:
    """The operation, its operands in a fixed order, and the sign that was taken out of them."""
    name, sign = equation.primitive.name, 1
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    if all(_has_negatives(x.dtype) for x in avals):
        if name in ("add", "sub"):
            second = _Term(given[1].number, given[1].sign * (-1 if name == "sub" else 1))
            first, second = sorted([given[0], second])
            operands = [_Term(first.number), _Term(second.number, first.sign * second.sign)]
            return "sum", operands, first.sign
        if name in _ODD | _EVEN | {"integer_pow"}:
            power = equation.params.get("y", 2 if name in _EVEN else 1)
            sign = math.prod(x.sign for x in given) if power % 2 else 1
            given = [_Term(x.number) for x in given]
    inner_product = name == "dot_general" and [x.ndim for x in avals] == [1, 1, 0]
    commutes = name in _COMMUTATIVE or inner_product
    return equation.primitive, sorted(given) if commutes else given, sign


def _has_negatives(dtype: Any) -> bool:
    """Differences of short integers may well wrap around."""
    long_integer = jnp.issubdtype(dtype, jnp.signedinteger) and dtype.itemsize >= 4
    return long_integer or jnp.issubdtype(dtype, jnp.inexact)
