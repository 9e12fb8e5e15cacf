"""Iterates: matrices as two chains of one fixed width, which a loop can carry.

A step computes exactly, which widens the chains, and `fit` compresses its result to that width
again. So a step is compiled once, however often it runs.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._accuracy.loss import Loss
from .._arguments import roundoff
from .._chain.chain import Chain, Chained
from .._chain.compression import compress
from .._dense.arrays import length, pad_columns, pad_rows
from .._factor.qr.sweep import sweep
from .._matrix.blocks import Blocks
from .._matrix.leaves import depth_for, merged
from .._ranks import Options, Widths, iterate_width

Fitted = tuple[Chained, Loss]

_NOISE = 32  # a step that loses fewer roundoffs would gain nothing from a larger width


def first_iterate(A: Blocks, options: Options, beside: Sequence[Blocks] = ()) -> Fitted:
    """A at the width that these caps call for, on leaves that suit it and all `beside` it."""
    width = min(iterate_width(options), max(map(_full_width, beside or [A])))
    A = merged(A, depth_for(*beside or [A], width=width, fixed=True))
    return fit(Chained.of(A), min(width, _full_width(A)))


def fit(X: Chained, width: int) -> Fitted:
    """X as an iterate: both chains are this wide, and every coordinate is live at every depth."""

    def padded(chain: Chain, orthonormal: bool) -> Chain:
        g, t, h = (pad_columns(x, width) for x in (chain.g, chain.transitions, chain.h))
        return Chain(g, pad_rows(t, width), h, (0,) * width, orthonormal)

    X, loss = narrowed(X, width)
    leaves, upper, lower = X.read()
    chains = padded(upper, orthonormal=False), padded(lower, lower.orthonormal)
    return Chained(leaves, *chains, X.rows, X.cols), loss


def narrowed(X: Chained, width: int) -> Fitted:
    """`compress`, with the loss that the sketches show: nothing at roundoff, or rather too much."""
    X, loss = compress(X, Widths(width, width), negligible=math.inf)
    if loss.nothing or width >= _full_width(X):
        return X, Loss.relative(jnp.zeros((), jnp.finfo(X.dtype).dtype))
    norm = jnp.maximum(loss.scale.norm, length(X.leaves) / X.cols.size**0.5)
    lossy = loss.size > _NOISE * roundoff(X.dtype) * norm
    return X, Loss.relative(lax.stop_gradient(jnp.where(lossy, loss.size / norm, 0)))


def within_step(Z: Chained, X: Chained) -> Fitted:
    """An intermediate Z, as narrow as the iterate X. If X needs no truncation, Z gets none."""
    return narrowed(Z, X.width if X.width < _full_width(X) else Z.width)


def inverse(X: Chained) -> Chained:
    """Of an iterate. Its upper chain is three times as wide as it has to be."""
    return sweep(X).inverse()


def _full_width(A: Blocks | Chained) -> int:
    """A rank that nothing on either side of a boundary between leaves can exceed."""
    m, n = np.cumsum(A.rows.sizes), np.cumsum(A.cols.sizes)
    return int(max(np.minimum(m, n[-1] - n).max(), np.minimum(n, m[-1] - m).max()))
