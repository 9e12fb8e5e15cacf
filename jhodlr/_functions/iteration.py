"""The one way to iterate at fixed caps.

An iterate is a pair of chains of one width. A step computes exactly, which widens them, and `fit`
compresses its result to that width again. So a step is compiled once, however often it runs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import roundoff
from .._call.driver import Operation
from .._call.search import search_caps
from .._chain.chain import Chain, Chained
from .._chain.compression import compress_chains
from .._dense.arrays import length, pad_columns, pad_rows
from .._factor.qr.sweep import sweep
from .._hodlr.matrix import HODLR, layout, options_for, with_room
from .._jax.tracing import Tree, in_any_member, scan, vary_like
from .._matrix.blocks import Blocks
from .._ranks import MaxRank, Options, Widths, iterate_width

Fitted = tuple[Chained, Float[Array, ""]]

_NOISE = 32  # a step that loses fewer roundoffs would gain nothing from more room


def run(
    name: str,
    operation: Operation,
    *operands: HODLR,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
    **static: Any,
) -> Any:
    """Call a function at the user's caps, or at growing ones that its largest operand bounds."""
    like = max(operands, key=lambda A: min(A.shape))
    options = options_for(like, tol, max_rank, strict, *operands, truncates=True)
    attempt = functools.partial(operation.attempt, *map(with_room, operands), **static)
    rows, cols = layout(like).rows, layout(like).cols
    return search_caps(name, lambda at: attempt(options=at), rows, cols, options)


def first_iterate(A: Blocks, options: Options) -> Fitted:
    """A at the width that these caps call for."""
    return fit(Chained.of(A), min(iterate_width(options), _full_width(A)))


def fit(X: Chained, width: int) -> Fitted:
    """X as an iterate of this width."""
    X, lost = narrowed(X, width)
    return _at_width(X, width), lost


def narrowed(X: Chained, width: int) -> Fitted:
    """X with chains no wider than this, of which the lower is orthonormal, and the relative loss.

    That is what the sketches show: nothing at roundoff, and otherwise rather too much.
    """
    X, (missed, largest) = compress_chains(X, Widths(width, width))
    norm = jnp.maximum(largest, length(X.leaves) / X.cols.size**0.5)
    lossy = (missed > _NOISE * roundoff(X.dtype) * norm) & (width < _full_width(X))
    return X, lax.stop_gradient(jnp.where(lossy, missed / norm, 0))


def within_step(Z: Chained, X: Chained) -> Fitted:
    """What a step makes on its way, as narrow as the iterate X. If X is exact, Z stays so."""
    return narrowed(Z, X.width if X.width < _full_width(X) else Z.width)


def inverse(X: Chained) -> Chained:
    """Of an iterate. Its upper chain is three times as wide as it has to be."""
    return sweep(X).inverse()


def iterate(
    step: Callable[[Int[Array, ""], Tree], tuple[Tree, Float[Array, ""]]],
    start: Tree,
    steps: int,
    going: Callable[[Int[Array, ""], Tree], Bool[Array, ""]],
) -> tuple[Tree, Float[Array, " steps"]]:
    """The last state, and what each step lost. Steps are skipped unless the state is `going`.

    It is a scan, since a `while_loop` has no reverse mode. That mode keeps a state for each step,
    and computes the rest again. A batch goes on while any member does, and the others stand still.
    """
    real = jnp.finfo(jax.tree.leaves(start)[0].dtype).dtype

    def take(state: Tree, number: Array, wanted: Array) -> tuple[Tree, Array]:
        select = functools.partial(jax.tree.map, functools.partial(jnp.where, wanted))
        given = select(state, lax.stop_gradient(state))  # an unwanted step may make NaN
        return select(step(number, given), skip(state))

    def skip(state: Tree, *_: Array) -> tuple[Tree, Array]:
        return vary_like((state, jnp.zeros((), real)), state)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(state: Tree, number: Array) -> tuple[Tree, Array]:
        wanted = going(number, lax.stop_gradient(state))
        return lax.cond(in_any_member(wanted), take, skip, state, number, wanted)

    return scan(advance, start, np.arange(steps, dtype=np.int32))


def _full_width(A: Blocks | Chained) -> int:
    """A rank that nothing on either side of a boundary between leaves can exceed."""
    m, n = np.cumsum(A.rows.sizes), np.cumsum(A.cols.sizes)
    return int(max(np.minimum(m, n[-1] - n).max(), np.minimum(n, m[-1] - m).max()))


def _at_width(X: Chained, width: int) -> Chained:
    """X with both chains exactly `width` wide, and every coordinate live at every depth."""

    def uniform(chain: Chain) -> Chain:
        t = pad_rows(pad_columns(chain.transitions, width), width)
        return Chain(pad_columns(chain.g, width), t, pad_columns(chain.h, width), (0,) * width)

    leaves, upper, lower = X.read()
    return Chained(leaves, uniform(upper), uniform(lower), X.rows, X.cols)
