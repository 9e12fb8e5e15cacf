"""Solvers without a cap: on narrow chains where those lose only roundoff, else on lossless ones.

A lossless chain has a coordinate for each column of each depth, though for points along a line a
few serve them all. Concrete values decide on the host. A traced call compiles both ways, and a
batch takes the narrow one only if all of its members can.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._accuracy.scale import extremes
from .._arguments import common_dtype, roundoff
from .._call.driver import Call
from .._chain.chain import Chained
from .._chain.compression import compress
from .._dense.arrays import length
from .._hodlr.matrix import layout
from .._jax.loops import in_any_local_member
from .._jax.tracing import Static, compiled, is_traced, on_current_mesh, without_debugging
from .._matrix.blocks import Blocks
from .._matrix.leaves import depth_for, merged_for
from .._ranks import narrow_width, sweep_widths

_ROUNDOFFS = 16  # of the largest block, which all boundaries together may lose
_GRADED = 1000  # a column this much smaller than a block's typical one would lose its own digits


class Narrow(NamedTuple):
    """A matrix on narrow chains, and whether it `fits` them."""

    A: Chained
    fits: Bool[Array, ""] | Static


def try_narrow(call: Call, factored: Callable[..., Blocks] | None = None) -> Narrow | None:
    """The call's matrix on narrow chains, unless it has a cap or `tol`, or little is to be gained.

    If it is not the first operand itself, it is `factored(*operands)`.
    """
    if call.options.caps is not None or call.options.adaptive:
        return None
    A, *others = call.operands
    blocks = layout(A)
    caps = tuple(map(min, blocks.caps, blocks.full_ranks))[: depth_for(blocks, width=None)]
    if not (width := narrow_width(caps)):
        return None
    with without_debugging():  # a matrix that is not finite fails later, with its cause
        narrow = _narrow(*on_current_mesh((blocks, others)), factored=factored, width=width)
    return narrow if is_traced(narrow) else narrow._replace(fits=Static(bool(narrow.fits)))


@compiled
def _narrow(A: Blocks, others: list[Any], *, factored: Callable | None, width: int) -> Narrow:
    A, others = lax.stop_gradient((A, others))
    dtype = common_dtype(*jax.tree.leaves((A, others)))
    A = jax.tree.map(lambda x: x.astype(dtype), A)
    A = factored(A, *others) if factored else A
    chained, loss = compress(merged_for(A, width), sweep_widths(width), negligible=math.inf)
    if loss.nothing:
        return Narrow(chained, jnp.array(True))
    least, _ = extremes(length(A.rows.clear(A.leaves), 1), A.cols)
    fits = loss.size <= _ROUNDOFFS * roundoff(dtype) * loss.scale.norm
    fits &= loss.scale.norm / math.sqrt(A.cols.size) <= _GRADED * least
    return Narrow(chained, ~in_any_local_member(~fits))
