"""A proof from a kernel's trace that it is symmetric, which spares the check of `hermitian=True`.

The steps are followed for (s, t) and for (t, s), and equal values get equal numbers. It suffices
for real kernels that depend on a distance or an inner product, and on amplitudes at both points.
All others are checked on entries.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from ..._jax.programs.callables import Traced, operation_key
from ..._jax.programs.program import INLINED, Program

_COMMUTATIVE = {"mul", "max", "min", "eq", "ne", "and", "or"}
_EVEN = {"abs", "square", "cos", "cosh"}
# These change their sign with that of each argument.
_ODD = {"neg", "mul", "div", "dot_general", "sin", "tan", "sinh", "tanh", "reduce_sum", "pvary"}
_ODD |= {"convert_element_type", "broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}

_MOST_FACTORS = 16  # of a product whose order is ignored, as repeated squaring doubles them


class _Term(NamedTuple):
    """A value, or its negative."""

    number: int
    sign: int = 1
    factors: tuple["_Term", ...] = ()  # if it is a product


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


def _term(numbers: _Numbers, recipe: Hashable) -> _Term:
    return _Term(numbers.setdefault(recipe, len(numbers)))


def _follow(program: Program, args: Sequence[_Term], numbers: _Numbers) -> list[_Term]:
    values = [*args, *(_term(numbers, object()) for _ in program.refs)]

    def read(index: int) -> _Term:
        return values[index] if index >= 0 else _term(numbers, ("constant", index))

    for equation, inputs, nested in program.steps:
        given = list(map(read, inputs))
        if equation.primitive in INLINED:
            values += _follow(nested[0], given, numbers)
            continue
        # The proof must hold for any numbers, and those of control flow are its own.
        operation = id(nested) if nested else operation_key(equation, depth=0)
        if equation.effects:  # each read of a `Ref` may differ
            operation = object()
        operation, operands, sign = _normal_form(equation, operation, given)
        recipe, factors = (operation, tuple(operands)), operands if operation == "product" else []
        results = (_term(numbers, (recipe, i)) for i in range(len(equation.outvars)))
        values += [_Term(x.number, sign, tuple(factors)) for x in results]
    return list(map(read, program.outputs))


def _normal_form(
    equation: core.JaxprEqn, operation: Hashable, given: list[_Term]
) -> tuple[Hashable, list[_Term], int]:
    """The operation, its operands in a fixed order, and the sign that was taken out of them."""
    name, sign = equation.primitive.name, 1
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    if all(_has_negatives(x.dtype) for x in avals):
        if name in ("add", "sub"):
            second = _Term(given[1].number, given[1].sign * (-1 if name == "sub" else 1))
            first, second = sorted([given[0], second])
            operands = [_Term(first.number), _Term(second.number, first.sign * second.sign)]
            return "sum", operands, first.sign
        factors = sorted(factor for x in given for factor in x.factors or [_Term(x.number)])
        if name == "mul" and len(factors) <= _MOST_FACTORS and len({x.dtype for x in avals}) == 1:
            return "product", factors, given[0].sign * given[1].sign
        if name in _ODD | _EVEN | {"integer_pow"}:
            power = equation.params.get("y", 2 if name in _EVEN else 1)
            sign = math.prod(x.sign for x in given) if power % 2 else 1
            given = [_Term(x.number) for x in given]
    inner_product = name == "dot_general" and [x.ndim for x in avals] == [1, 1, 0]
    commutes = name in _COMMUTATIVE or inner_product
    return operation, sorted(given) if commutes else given, sign


def _has_negatives(dtype: Any) -> bool:
    """Differences of short integers may well wrap around."""
    long_integer = jnp.issubdtype(dtype, jnp.signedinteger) and dtype.itemsize >= 4
    return long_integer or jnp.issubdtype(dtype, jnp.inexact)
