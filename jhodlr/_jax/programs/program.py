"""The library's own form of a traced function: how it compares, and the loop that interprets it."""

import itertools
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Value = TypeVar("Value")
Kind = Literal["plain", "call", "checkpoint", "custom_jvp", "custom_vjp", "cond", "while", "scan"]
WITH_RULES = "custom_jvp", "custom_vjp"
CALLS = "call", "checkpoint", *WITH_RULES  # their value is that of their only body


@dataclass(frozen=True)
class Keyed:
    """A value that is compared and hashed by its key."""

    key: Hashable
    value: Any = field(compare=False)

    @classmethod
    def of_array(cls, x: Any) -> "Keyed":
        """The key is the array's bytes. If they cannot be read, it equals no other."""
        if isinstance(x, jax.core.Tracer) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
            return cls(object(), x)
        return cls((x.dtype, x.shape, np.asarray(x).tobytes()), x)


def strict_key(x: Any) -> Hashable:
    """Stricter than `==`, for which 1, 1.0 and True are the same, and so are 0.0 and -0.0."""
    kind: Any = type(x)
    if isinstance(x, tuple | list | Mapping):
        return kind, *map(strict_key, x.items() if isinstance(x, Mapping) else x)
    if isinstance(x, float | complex | np.inexact | np.ndarray):
        return kind, Keyed.of_array(np.asarray(x))
    if isinstance(x, jax.tree_util.PyTreeDef):  # a callback can read its static data
        return strict_key((x.node_data(), x.children()))
    return kind, x


def callback_key(function: Any) -> Hashable:
    """The function's code and the identity of all it holds, as equal objects may act differently.

    Its own identity would not do. A lambda or a bound method is a new object in each trace.
    """
    if isinstance(function, types.MethodType):
        return callback_key(function.__func__), _identity(function.__self__)
    if isinstance(function, types.BuiltinFunctionType):  # these compare their owners by identity
        return function
    if not isinstance(function, types.FunctionType) or function.__dict__:
        return _identity(function)
    held = function.__globals__, function.__defaults__, function.__kwdefaults__
    return function.__code__, *map(_identity, (*held, *(function.__closure__ or ())))


def _identity(x: Any) -> Hashable:
    return Keyed(id(x), x)  # keeps x alive, so that its id is not reused


# Where an input comes from. An index i >= 0 counts the program's arguments and then the results of
# its steps. The index `~i` is the i-th of the separate `numbers`, and `Keyed` holds a fixed array.
Source = int | Keyed


@dataclass(frozen=True)
class Step:
    """One operation. Equal steps compute the same results from the same inputs."""

    kind: Kind
    name: str  # of the operation, such as "mul"
    inputs: tuple[Source, ...]
    bodies: tuple["Program", ...] = ()  # for a while loop, its body and then its condition
    key: Hashable = None  # compares the operation, its parameters and its custom derivative
    in_types: tuple[Any, ...] = field(default=(), compare=False)
    out_types: tuple[Any, ...] = field(default=(), compare=False)
    has_effects: bool = field(default=False, compare=False)
    group_sizes: tuple[int, ...] = field(default=(), compare=False)  # see `grouped`
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)  # listed in `jaxprs.py`
    bind: Any = field(default=None, compare=False)  # applies the operation as it was traced

    def grouped(self, args: Sequence[Value]) -> list[list[Value]]:
        """The inputs by their role.

        A scan has fixed, carried and scanned inputs. A while loop has the fixed inputs of its
        condition, those of its body, and carried ones.
        """
        bounds = [0, *itertools.accumulate(self.group_sizes), len(args)]
        return [list(args[start:end]) for start, end in itertools.pairwise(bounds)]


class Program(NamedTuple):
    """A function without its numbers. Equal programs do the same with the same numbers."""

    steps: tuple[Step, ...]
    outputs: tuple[Source, ...]
    in_types: tuple[Any, ...]
    out_types: tuple[Any, ...]


def interpret(
    program: Program,
    args: Sequence[Value],
    constant: Callable[[Source], Value],
    apply: Callable[[Step, list[Value]], Sequence[Value]],
) -> list[Value]:
    """The outputs, if `constant` gives the value of a number and `apply` the results of a step."""
    values = list(args)

    def read(source: Source) -> Value:
        return values[source] if isinstance(source, int) and source >= 0 else constant(source)

    for step in program.steps:
        values += apply(step, [read(source) for source in step.inputs])
    return [read(source) for source in program.outputs]
