"""`save` and `load`: matrices and factorizations by the meaning of their blocks."""

import math
import os
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import DTYPES
from .._failure import Report
from .._matrix.blocks import Blocks, Part, sides_of
from .._matrix.hodlr import HODLR
from .._matrix.partition import Axis, no_leaf_wide
from .._qr.result import QR
from .._tracing import is_traced
from . import archive
from .archive import Archive, BadFile

VERSION = 1


def save(path: str | os.PathLike[str], x: HODLR | QR) -> None:
    """Write a matrix or a factorization, or a batch of them, to a versioned `.npz` file.

    The file at `path`, to which no suffix is added, is replaced in one step or not at all.
    """
    if not isinstance(x, HODLR | QR):
        raise TypeError(f"`save(path, x)` takes a HODLR matrix or a QR, not {type(x).__name__}.")
    if is_traced(x):
        raise TypeError("`save` needs concrete values: call it outside `jit`, `vmap` and `grad`.")
    arrays: dict[str, Any] = {"format": "jhodlr", "version": VERSION, "kind": type(x).__name__}
    if isinstance(x, QR):
        arrays["chain_width"] = -1 if x._width is None else x._width
        matrices = {"A": x._A, "Y": x.Y, "T": x.T, "R": x.R}
    else:
        matrices = {"A": x}
    for letter, matrix in matrices.items():
        arrays |= {f"{letter}.{name}": value for name, value in _describe(matrix).items()}
    archive.write(path, arrays)


def load(path: str | os.PathLike[str]) -> HODLR | QR:
    """Read what `save` wrote, in this release or an earlier one. No code in the file is run.

    Raises:
        ValueError: If the file is truncated or damaged, is not jhodlr's, is from a newer release,
            or holds double precision while `jax_enable_x64` is off.
    """
    with archive.reading(path) as file:
        if "format" not in file or file.read("format", "biufcSUO").tolist() != "jhodlr":
            raise BadFile("is not a jhodlr file: it is a foreign .npz archive")
        version = int(file.read("version", "iu", ()))
        if version > VERSION:
            raise BadFile(
                f"has format version {version}, which is newer than this release's {VERSION}: "
                "upgrade jhodlr"
            )
        kind = str(file.read("kind", "U", ()))
        if version < 1 or kind not in ("HODLR", "QR"):
            raise BadFile(f"is damaged: it claims to hold a {kind!r} in version {version}")
        return _read_matrix(file, "A") if kind == "HODLR" else _read_qr(file)


def _leaf_mask(rows: Axis, cols: Axis) -> np.ndarray:
    return rows.mask[:, :, None] & cols.mask[:, None]


def _factor_mask(axis: Axis, depth: int, side: slice) -> np.ndarray:
    return axis.mask.reshape(2 << depth, -1)[side]


def _describe(A: HODLR) -> dict[str, Any]:
    blocks = A._blocks
    arrays = {
        "row_sizes": np.array(blocks.rows.sizes, np.int64),
        "column_sizes": np.array(blocks.cols.sizes, np.int64),
        "part": blocks.part,
        "error": np.asarray(A._report.error),
        "failure": np.asarray(A._report.cause),
        "leaves": np.asarray(blocks.leaves)[..., _leaf_mask(blocks.rows, blocks.cols)],
    }
    for name, axis, side in zip("UV", (blocks.rows, blocks.cols), blocks.sides, strict=True):
        for depth, factor in enumerate(getattr(blocks, name)):
            arrays[f"{name}{depth}"] = np.asarray(factor)[..., _factor_mask(axis, depth, side), :]
    return arrays


def _read_matrix(file: Archive, letter: str) -> HODLR:
    rows, cols = (
        Axis(tuple(file.read(f"{letter}.{name}_sizes", "iu", (None,)).tolist()))
        for name in ("row", "column")
    )
    part = cast(Part, str(file.read(f"{letter}.part", "U", ())))
    valid = rows.count == cols.count and rows.count.bit_count() == 1
    if not valid or min(rows.sizes + cols.sizes) < 0 or 0 in (rows.size, cols.size):
        raise BadFile(f"is damaged: {rows} and {cols} are no partition")
    if part not in ("full", "upper", "lower"):
        raise BadFile(f"is damaged: {part!r} is no part of a matrix")

    error = file.read(f"{letter}.error", "f")
    batch = error.shape
    cause = file.read(f"{letter}.failure", "f", batch)
    count = sum(m * n for m, n in zip(rows.sizes, cols.sizes, strict=True))
    entries = file.read(f"{letter}.leaves", "fc", (*batch, count))
    dtype = _usable(entries.dtype)
    _require_room(max(math.prod(batch), 1) * rows.count * rows.width * cols.width * dtype.itemsize)
    leaves = np.zeros((*batch, rows.count, rows.width, cols.width), dtype)
    leaves[..., _leaf_mask(rows, cols)] = entries

    def factor(name: str, axis: Axis, depth: int, side: slice, cap: int | None) -> np.ndarray:
        mask = _factor_mask(axis, depth, side)
        values = file.read(f"{letter}.{name}{depth}", dtype.kind, (*batch, int(mask.sum()), cap))
        _require_room(math.prod(batch) * mask.size * values.shape[-1] * dtype.itemsize)
        padded = np.zeros((*batch, *mask.shape, values.shape[-1]), dtype)
        padded[..., mask, :] = values
        return padded

    row_side, col_side = sides_of(part)
    U = tuple(factor("U", rows, d, row_side, None) for d in range(rows.depth))
    V = tuple(factor("V", cols, d, col_side, u.shape[-1]) for d, u in enumerate(U))
    blocks = jax.tree.map(
        jnp.asarray, Blocks(cast(Any, leaves), cast(Any, U), cast(Any, V), rows, cols, part)
    )
    return HODLR(blocks, Report(*(jnp.asarray(x, jnp.finfo(dtype).dtype) for x in (error, cause))))


def _read_qr(file: Archive) -> QR:
    A, Y, T, R = (_read_matrix(file, letter) for letter in "AYTR")
    columns = (A.partition[1],) * 2
    partitions = (Y.partition, T.partition, R.partition) == (A.partition, columns, columns)
    alike = len({(x.dtype, x.error.shape) for x in (A, Y, T, R)}) == 1
    if not (partitions and alike and no_leaf_wide(A._blocks.rows, A._blocks.cols)):
        raise BadFile("is damaged: its factors do not belong together")
    width = int(file.read("chain_width", "i", ()))
    return QR(Y, T, R, A, None if width < 0 else width)


def _usable(dtype: np.dtype) -> np.dtype:
    if dtype.name not in DTYPES:
        raise BadFile(f"is damaged: its entries have dtype {dtype}")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise BadFile(
            f"holds {dtype} entries, which JAX would round to single precision: set "
            '`jax.config.update("jax_enable_x64", True)` first'
        )
    return dtype


def _require_room(nbytes: int) -> None:
    """Padding can make an array far larger than the file, so a few bytes could claim any size."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    if nbytes > (os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 2**40):
        raise BadFile(f"is damaged, or too large for this machine: it needs {nbytes:,} bytes")
