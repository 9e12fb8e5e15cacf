"""Changes of a concrete matrix's caps that compile nothing.

Caps that are found from values differ for nearly every parameter, and each would need a program of
its own. So operands get zero columns that round their caps up to a short ladder of sizes, and
results lose their unused columns again. Both happen on the host.
"""

import collections
import weakref
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from .._jax.devices import on_host
from .._jax.tracing import compiled, is_traced
from .._matrix.blocks import Blocks
from .._matrix.truncation import column_sources, with_caps
from .._ranks import ladder_caps

_SMALL = 2**28  # bytes of factors. Beyond them, work takes about as long as compiling it does
_REMEMBERED = 8  # arrays, as many as a QR has, so that a loop of solves does not copy them again

_recent: collections.OrderedDict[tuple, tuple[weakref.ref, Array]] = collections.OrderedDict()


def on_ladder(A: Blocks) -> Blocks:
    """A with its caps rounded up, if it is concrete."""
    if is_traced(A):
        return A
    caps = ladder_caps(A.caps, A.full_ranks)
    if caps == A.caps or not _suits_host(A, caps):
        return A
    return A.with_factors(*(_widened(x, A.caps, caps) for x in A.factors), caps=caps)


def for_products(A: Blocks) -> Blocks:
    """`on_ladder`, unless all caps are one multiple of four.

    A product compiles in a moment but may run thousands of times, so zero columns cost more.
    """
    return A if len(set(A.caps)) == 1 and A.caps[0] % 4 == 0 else on_ladder(A)


def with_used_caps(A: Blocks) -> Blocks:
    """Drop the trailing columns that no block uses."""
    used, caps = on_host(_in_use(A)), np.zeros(A.depth, int)
    np.maximum.at(caps, A.columns.depths[used], A.columns.slots[used] + 1)
    return off_ladder(A, tuple(caps.tolist()))


def off_ladder(A: Blocks, caps: tuple[int, ...]) -> Blocks:
    """A without the columns beyond `caps`, which must hold nothing."""
    if caps == A.caps:
        return A
    if is_traced(A) or not _suits_host(A, caps):
        return _packed_with_caps(A, caps=caps)
    return A.with_factors(*(_moved(x, A.caps, caps) for x in A.factors), caps=caps)


def _suits_host(A: Blocks, caps: Sequence[int]) -> bool:
    local = all(isinstance(x, jax.Array) and len(x.devices()) == 1 for x in A.factors)
    return local and sum(x.nbytes for x in A.factors) * sum(caps) <= _SMALL * sum(A.caps)


def _moved(factor: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    source = column_sources(old, new)
    moved = np.asarray(factor).take(source, -2)
    moved[..., source < 0, :] = 0
    return jax.device_put(moved, factor.sharding if factor.committed else None)


def _widened(factor: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """`_moved`, remembered for the last few arrays while they live."""
    key = id(factor), old, new
    entry = _recent.pop(key, None)
    if entry is None:
        entry = weakref.ref(factor, lambda _: _recent.pop(key, None)), _moved(factor, old, new)
    _recent[key] = entry
    if len(_recent) > _REMEMBERED:
        _recent.popitem(last=False)
    return entry[1]


@compiled
def _in_use(A: Blocks) -> Array:
    return (A.restrict("full").Vh != 0).any((0, 2))


@compiled
def _packed_with_caps(A: Blocks, *, caps: tuple[int, ...]) -> Blocks:
    return with_caps(A, caps).packed()
