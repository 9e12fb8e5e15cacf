"""Recompression of `Blocks`: the paper's operator T, applied to every off-diagonal block."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from .._arguments import Options, warn
from .._dense.arrays import widen
from .._dense.lowrank import compress
from .._failure import Loss
from .arithmetic import full_ranks
from .blocks import Blocks
from .norms import rough_norm


def truncate_blocks(A: Blocks, caps: Sequence[int], threshold: ArrayLike) -> tuple[Blocks, Loss]:
    """Drop singular values up to `threshold` or beyond `caps`. The loss is absolute."""
    pairs, loss = [], Loss()
    for pair, cap in zip(A.pairs(), caps, strict=True):
        pair, dropped = compress(pair, cap, threshold)
        pairs.append(pair)
        loss = loss.plus(dropped)
    return A.with_pairs(pairs), loss


def recompress(A: Blocks, options: Options) -> tuple[Blocks, Loss]:
    """Drop singular values below `tol` times A's norm, or beyond the caps. The loss is relative."""
    norm, caps = rough_norm(A), options.caps
    if caps is None:
        caps = tuple(map(min, A.caps, full_ranks(A.rows, A.cols)))
    A, loss = truncate_blocks(A, caps, options.tol * norm)
    return A, loss.relative_to(norm)


def fit(A: Blocks, options: Options) -> tuple[Blocks, Loss]:
    """Bring an exact result to the caps asked for, and truncate it only if that takes it."""
    if options.lossless:
        return A, Loss()
    if options.caps is not None and all(np.less_equal(A.caps, options.caps)):
        return with_caps(A, options.caps), Loss()
    return recompress(A, options)


def with_caps(A: Blocks, caps: Sequence[int]) -> Blocks:
    """Append zero columns to the factors, or drop their last columns."""
    U, V = (
        tuple(widen(x[..., :cap], cap) for x, cap in zip(factors, caps, strict=True))
        for factors in (A.U, A.V)
    )
    return dataclasses.replace(A, U=U, V=V)


def shrink(A: Blocks) -> Blocks:
    """Drop the trailing columns that no block uses. This needs concrete values."""
    used = (np.flatnonzero(np.asarray(V).any((0, 1))) for V in A.V)
    return _with_caps(A, tuple(int(columns.max(initial=-1)) + 1 for columns in used))


_with_caps = jax.jit(with_caps, static_argnums=1)


def warn_if_larger_than_dense(
    name: str, A: Blocks, caps: Sequence[int], use: str = "", scratch: int = 0
) -> None:
    """Warn before allocating lossless factors that outgrow a dense matrix, and 256 MB.

    `use` names the function that takes a cap, and `scratch` counts entries needed on the way.
    """
    limits = full_ranks(A.rows, A.cols)
    needed = (sum(A.shape) * sum(map(min, caps, limits)) + scratch) * A.dtype.itemsize
    dense = math.prod(A.shape) * A.dtype.itemsize
    if needed > max(dense, 256e6):
        warn(
            f"`{name}` without `max_rank` uses lossless rank caps, which take "
            f"{needed / 1e9:.2g} GB here, against {dense / 1e9:.2g} GB for the dense matrix. "
            f"Pass `max_rank` to `{use or name}`, or `truncate` its input."
        )
