"""The same matrix with the boundaries of its leaves elsewhere, at the price of larger caps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._partition import Axis
from .arithmetic import add
from .blocks import Blocks, Columns, leaf_numbers
from .entries import entries


def moved(A: Blocks, rows: Axis, cols: Axis) -> Blocks:
    """A on other partitions of the same depth. Each row or column that moves takes one term."""
    A = A if rows == A.rows else _on_rows(A, rows)
    return A if cols == A.cols else _on_rows(A.H, cols).H


def _on_rows(A: Blocks, rows: Axis) -> Blocks:
    """A row keeps its factors at the depths where its sibling stays, and else is written out."""
    A, leaf = A.restrict("full"), leaf_numbers(rows.count)[:, None]
    i, j = (jnp.asarray(axis.index)[:, None] for axis in (rows, A.cols))
    apart = A.rows.owners ^ rows.owners  # a row changes its sibling at all spans up to this

    stays = rows.pad(jnp.asarray(apart))[:, None] < A.columns.spans[:, None]
    Uh = jnp.where(stays, rows.pad(A.rows.unpad(A.Uh.mT)).mT, 0)
    B = Blocks.block_diagonal(entries(A, i.mT, j), rows, A.cols)
    kept = B.with_factors(Uh, A.Vh, caps=A.caps)

    columns, own = _arrivals(apart, rows)
    opposite = np.take_along_axis(own, leaf ^ columns.spans, 0)[..., None]
    units = (i == own[..., None]).astype(A.dtype)
    lines = jnp.where(opposite < 0, 0, entries(A, jnp.asarray(opposite), j))
    arrived = B.with_leaves(jnp.zeros_like(B.leaves)).with_factors(units, lines, caps=columns.caps)
    return add(kept, arrived).cleared()


def _arrivals(apart: Int[np.ndarray, " m"], rows: Axis) -> tuple[Columns, Int[np.ndarray, "_ K"]]:
    """For each leaf, the rows that are new to its sibling at each depth, filled up with -1."""
    tables = []
    for span in (rows.count >> (depth + 1) for depth in range(rows.depth)):
        new = np.flatnonzero(apart >= span)
        sibling = rows.owners[new] // span
        slot = np.arange(len(new)) - np.searchsorted(sibling, sibling)
        table = np.full((rows.count // span, slot.max(initial=-1) + 1), -1)
        table[sibling, slot] = new
        tables.append(table.repeat(span, 0))
    return Columns(tuple(table.shape[1] for table in tables)), np.hstack(tables)
