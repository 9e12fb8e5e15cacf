"""Equations of control flow, built again around bodies that close over their numbers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import primitives
from jaxtyping import Array

from .refs import Cell, Cells


def control(equation: core.JaxprEqn, bodies: Sequence[Callable], *args: Any) -> list[Array]:
    primitive, cells = equation.primitive, Cells(args)
    if primitive is primitives.jit_p:
        return bodies[0](*args)
    if primitive is primitives.remat_p:
        body = functools.partial(cells.call, bodies[0], slice(None))
        results, contents = jax.checkpoint(body, policy=equation.params["policy"])(cells.read())
    elif primitive is primitives.cond_p:
        branches = [functools.partial(cells.call, body, slice(1, None)) for body in bodies]
        results, contents = lax.switch(args[0], branches, cells.read())
    elif primitive is primitives.while_p:
        results, contents = _while(equation.params, bodies, cells)
    else:
        return _scan(equation, bodies[0], list(args))
    cells.write(contents)
    return results


def _while(params: dict[str, Any], bodies: Sequence[Callable], cells: Cells) -> tuple[list, list]:
    """If the user's `vmap` has batched the condition, each member stops at its own time."""
    a, b = np.cumsum([params["cond_nconsts"], params["body_nconsts"]])
    batch_axes = params["cond_jaxpr"].out_avals[0].ndim

    def goes_on(carry: list[Array], contents: list[Array]) -> tuple[list, list]:
        return cells.call(bodies[0], slice(a), contents, *carry)

    def step(state: tuple[list, list]) -> tuple[list, list]:
        (going,), contents = goes_on(*state)
        carry, contents = cells.call(bodies[1], slice(a, b), contents, *state[0])
        if batch_axes:  # which lead the axes of all that is carried
            masks = (lax.broadcast_in_dim(going, x.shape, range(batch_axes)) for x in carry)
            carry = list(map(lax.select, masks, carry, state[0]))
        return carry, contents

    start = list(cells.args[b:]), cells.read()
    end = lax.while_loop(lambda state: goes_on(*state)[0][0].any(), step, start)
    return end[0], goes_on(*end)[1] if cells.cells else []  # the condition may write too


def _scan(equation: core.JaxprEqn, body: Callable, args: list[Any]) -> list[Array]:
    """The contents of fixed cells are carried, and those of scanned ones are stacked again."""
    a, b = np.cumsum(scan_layout(equation))
    fixed, scanned = Cells(args[:a]), Cells(args[b:])

    def step(state: tuple[list, list], slices: list[Array]) -> tuple[tuple, tuple]:
        pairs = zip(slices, scanned.args, strict=True)
        own = Cells([Cell(x) if isinstance(whole, Cell) else x for x, whole in pairs])
        results, contents = fixed.call(body, slice(None), state[1], *state[0], *own.args)
        return (results[: b - a], contents), (results[b - a :], own.read())

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    start, stacks = (args[a:b], fixed.read()), scanned.replaced(scanned.read())
    (carry, contents), (stacked, changed) = lax.scan(step, start, stacks, **options)
    fixed.write(contents)
    scanned.write(changed)
    return [*carry, *stacked]


def scan_layout(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's first inputs are fixed, and how many after those are carried."""

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim == aval.ndim for x, aval in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, equation.params["jaxpr"].out_avals)
    return unstacked(equation.invars, equation.params["jaxpr"].in_avals) - carried, carried
