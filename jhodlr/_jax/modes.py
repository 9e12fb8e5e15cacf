"""Tangents of zero that do something in only one of the two modes of differentiation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float

from .moving import Moving, no_tangent
from .programs.jaxprs import types_of
from .rules import in_front
from .tracing import OLD_JAX, Tree, scoped, vary_like


def forward_test(
    measure: Callable[[Any], Tree],
    fails: Callable[[Tree, Tree], Bool[Array, ""]],
    given: Moving,
    tangents: list[Array],
) -> Float[Array, ""]:
    """Zero, but in forward mode NaN if `fails`, given `measure` of the pytree and its tangent.

    A second forward derivative is tested likewise. Reverse mode traces neither function.
    """
    structure, moves = jax.tree.structure(given.tree), given.moves

    def measured(known: list, linear: list) -> tuple:
        given = Moving(jax.tree.unflatten(structure, known), moves)
        return jax.jvp(lambda x: measure(given.at(x)), (given.arrays,), (linear,))

    zero = jnp.zeros((), np.float32)
    return _bind(_Test(measured, fails), [zero], jax.tree.leaves(given.tree), tangents)[0]


def reverse_only(
    like: Tree,
    pull_back: Callable[[Moving, Tree], list[Array]],
    given: Moving,
    tangents: list[Array],
) -> Tree:
    """Zeros `like` this. In reverse mode, `pull_back` takes their cotangent to the tangents'."""
    (zeros, of_result), moves = jax.tree.flatten(no_tangent(like)), given.moves
    known, structure = jax.tree.flatten(given.tree)

    @scoped
    def backward(known: list, cotangents: list) -> list:
        return pull_back(
            Moving(jax.tree.unflatten(structure, known), moves),
            jax.tree.unflatten(of_result, cotangents),
        )

    return jax.tree.unflatten(of_result, _bind(_PullBack(backward), zeros, known, tangents))


@dataclasses.dataclass(frozen=True, eq=False)
class _Test:
    measured: Callable[[list, list], tuple]  # from the known and the linear arguments
    fails: Callable[[Any, Any], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class _PullBack:
    backward: Callable[[list, list], list]  # from the known arguments and the cotangents


def _bind(mode: _Test | _PullBack, zeros: list, known: list, linear: list) -> list[Array]:
    zeros, known, linear = vary_like((zeros, known, linear), known, linear)
    return _one_mode.bind(*zeros, *known, *linear, mode=mode, counts=(len(zeros), len(known)))


def _groups(args: Sequence[Any], counts: tuple[int, int]) -> tuple[list, list, list]:
    """The zeros that stand for the results, the known arguments, and the linear ones."""
    a, b = np.cumsum(counts)
    return list(args[:a]), list(args[a:b]), list(args[b:])


def _forward(*args: Array, mode: Any, counts: tuple[int, int]) -> list[Array]:
    zeros, known, linear = _groups(args, counts)
    if isinstance(mode, _PullBack):
        return zeros
    failed = scoped(lambda *x: mode.fails(*mode.measured(*x)))(known, linear)
    return [jnp.where(failed, np.nan, zeros[0])]


def _transposed(cotangents: list, *args: Any, mode: Any, counts: tuple[int, int]) -> list[Any]:
    _, known, linear = _groups(args, counts)
    if all(isinstance(x, ad.Zero) for x in cotangents):
        return [None] * len(args)
    if isinstance(mode, _PullBack):
        pulled = mode.backward(known, list(map(ad.instantiate_zeros, cotangents)))
    else:  # JAX 0.10 cannot transpose a scan if one of its results gets no cotangent at all
        pulled = [_zeros(x) if OLD_JAX and ad.is_undefined_primal(x) else None for x in linear]
    pairs = zip(linear, pulled, strict=True)
    return [None] * sum(counts) + [y if ad.is_undefined_primal(x) else None for x, y in pairs]


def _zeros(x: Any) -> Array:
    return ad.instantiate_zeros(ad.Zero(*types_of([x])))


def _jvp(
    args: Sequence, tangents: Sequence, mode: Any, counts: tuple[int, int]
) -> tuple[list, list]:
    value = _one_mode.bind(*args, mode=mode, counts=counts)
    if isinstance(mode, _PullBack):
        return value, no_tangent(value)
    (zeros, known, linear), tangents = _groups(args, counts), tangents[counts[0] :]
    moves = tuple(not isinstance(x, ad.Zero) for x in tangents)

    def measured(known: list, linear: list) -> tuple:
        given = Moving((known[: counts[1]], known[counts[1] :]), moves)
        (value, _), (_, bend) = jax.jvp(
            lambda x: mode.measured(*given.at(x)), (given.arrays,), (linear,)
        )
        return value, bend

    changes = [x for x in tangents if not isinstance(x, ad.Zero)]
    return value, _bind(_Test(measured, mode.fails), zeros, known + linear, changes)


def _batched(
    axis: Any, args: Sequence, dims: Sequence, mode: Any, counts: tuple
) -> tuple[list, list]:
    """Tangents and results all get the batch's axis, so that each has its cotangent's shape."""
    if all(dim is None for dim in dims):
        return _one_mode.bind(*args, mode=mode, counts=counts), [None] * counts[0]
    zeros, _, linear = _groups(in_front(axis, args, dims), counts)
    known, of_known = _groups(args, counts)[1], _groups(dims, counts)[1]

    def batch(function: Callable, in_axes: Any = (of_known, 0)) -> Callable:
        return scoped(jax.vmap(function, in_axes, axis_size=axis.size))

    if isinstance(mode, _Test):
        mode = _Test(batch(mode.measured), batch(mode.fails, 0))
    else:
        mode = _PullBack(batch(mode.backward))
    return _one_mode.bind(*zeros, *known, *linear, mode=mode, counts=counts), [0] * counts[0]


# A primitive, because `custom_jvp` has no say in a transposition, and `custom_vjp` no forward mode.
_one_mode = Primitive("jhodlr_one_mode")
_one_mode.multiple_results = True
_one_mode.def_impl(_forward)
_one_mode.def_abstract_eval(lambda *types, mode, counts: types[: counts[0]])
mlir.register_lowering(_one_mode, mlir.lower_fun(_forward))
ad.primitive_jvps[_one_mode] = _jvp
ad.primitive_transposes[_one_mode] = _transposed
batching.fancy_primitive_batchers[_one_mode] = _batched
