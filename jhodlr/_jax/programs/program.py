"""The library's own form of a traced function, and the one loop that interprets it."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

from .keys import Keyed

Value = TypeVar("Value")
Kind = Literal["plain", "call", "checkpoint", "custom_jvp", "custom_vjp", "cond", "while", "scan"]
WITH_RULES = "custom_jvp", "custom_vjp"
CALLS = "call", "checkpoint", *WITH_RULES  # their value is that of their only body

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
