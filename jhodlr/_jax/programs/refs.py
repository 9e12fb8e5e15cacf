"""A program's `Ref`s as plain arrays, so that it runs as a pure function.

With JAX's own `Ref`s, batched branches, checkpoints and some derivatives would fail.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .program import Step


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
