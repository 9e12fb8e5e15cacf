"""A proof from a kernel's trace that it is symmetric, which spares the check of `hermitian=True`.

The program is evaluated on symbols for (s, t) and for (t, s), and values that are provably equal
get the same symbol. That suffices for real kernels that depend on a distance or an inner product,
and on amplitudes at both points. All others are checked on entries.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._jax.programs.callables import Traced
from ..._jax.programs.program import CALLS, Step, interpret

_COMMUTATIVE = {"mul", "max", "min", "eq", "ne", "and", "or"}
_EVEN = {"abs", "square", "cos", "cosh"}
# These change their sign with that of each argument.
_ODD = {"neg", "mul", "div", "dot_general", "sin", "tan", "sinh", "tanh", "reduce_sum", "pvary"}
_ODD |= {"convert_element_type", "broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}

# Products are compared as sorted lists of factors, up to this length. Each squaring doubles it.
_MOST_FACTORS = 16


class _Term(NamedTuple):
    """The value that a symbol stands for, times a sign."""

    symbol: int
    sign: int = 1
    factors: tuple["_Term", ...] = ()  # if it is a product


def is_symmetric(kernel: Traced) -> bool:
    """True only if the kernel is a real scalar, and `kernel(s, t)` is `kernel(t, s)`."""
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
