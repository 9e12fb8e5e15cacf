"""A program's `Ref`s as plain arrays, so that it runs as a pure function.

With true ones, JAX can neither batch a branch, nor checkpoint, nor always differentiate.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array


@dataclasses.dataclass(eq=False)
class Cell:
    """What stands for a `Ref` while a program runs."""

    content: Array


class Cells:
    """The cells among the inputs of control flow, whose contents must pass through it as values."""

    def __init__(self, args: Sequence[Any]) -> None:
        self.args = args
        self.cells = list(dict.fromkeys(x for x in args if isinstance(x, Cell)))

    def read(self) -> list[Array]:
        return [cell.content for cell in self.cells]

    def write(self, contents: Sequence[Array]) -> None:
        for cell, content in zip(self.cells, contents, strict=True):
            cell.content = content

    def replaced(self, others: Sequence[Any]) -> list[Any]:
        """The inputs, with these in the place of the cells."""
        return [others[self.cells.index(x)] if isinstance(x, Cell) else x for x in self.args]

    def call(
        self, body: Callable, inputs: slice, contents: Sequence[Array], *more: Array
    ) -> tuple[list[Array], list[Array]]:
        """The results of `body` on new cells with these contents, and what it leaves in them."""
        copies = [*map(Cell, contents)]
        results = body(*self.replaced(copies)[inputs], *more)
        return results, [copy.content for copy in copies]


def on_cells(equation: core.JaxprEqn, args: Sequence[Any]) -> list[Any] | None:
    """The results of an equation that makes, reads or writes a `Ref`, and None for any other."""
    name = equation.primitive.name
    if name == "new_ref":
        return [Cell(jnp.asarray(args[0]))]
    if name == "empty_ref":
        aval: Any = equation.outvars[0].aval
        return [Cell(jnp.zeros(aval.shape, aval.dtype))]
    if name == "broadcast_to":  # of a `Ref`'s indices, for which `vmap` has no rule
        return [jnp.broadcast_to(args[0], equation.params["shape"])]
    if not (args and isinstance(cell := args[0], Cell)):
        return None
    if name in ("freeze", "free_ref"):
        return [cell.content for _ in equation.outvars]
    if name not in ("get", "swap", "addupdate"):
        return None
    views = equation.params["tree"].unflatten(args[1 if name == "get" else 2 :])
    if not all(hasattr(view, "indices") for view in views):
        return None
    indices, nested = [tuple(map(_as_index, view.indices)) for view in views], [cell.content]
    for index in indices:  # several for `ref.at[i][j]`
        nested.append(nested[-1][index])
    old = nested.pop()
    if name != "get":
        new = args[1] if name == "swap" else old + args[1]
        for outer, index in zip(nested[::-1], indices[::-1], strict=True):
            new = outer.at[index].set(new)
        cell.content = jnp.asarray(new)
    return [] if name == "addupdate" else [old]


def _as_index(x: Any) -> Any:
    if not hasattr(x, "stride"):
        return x
    if isinstance(x.start, int):
        return slice(x.start, x.start + x.size * x.stride, x.stride)
    return jax.ds(x.start, x.size, x.stride)


def with_true_refs(function: Callable[..., list[Array]], args: Sequence[Any]) -> list[Array]:
    """Call a function that knows nothing of cells."""
    cells = Cells(args)
    refs = [*map(jax.new_ref, cells.read())]
    results = function(*cells.replaced(refs))
    cells.write([ref[...] for ref in refs])
    return results
