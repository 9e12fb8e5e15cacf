"""`save` and `load`: matrices and factorizations by the meaning of their blocks."""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import DTYPES, warn
from .._call.result import Report
from .._factor.qr.hqr import QR
from .._hodlr.matrix import HODLR
from .._jax.tracing import compiled, is_traced
from .._limits import load_limit
from .._matrix.blocks import Blocks, Columns, Structure
from .._partition import Axis, no_leaf_wide
from . import archive
from .archive import Archive, BadFile, File

VERSION = 1

_HISTORY = "inherited", "capped"  # the fields of a report that a file holds unless they are zero

_INDEX_BYTES = 16  # for each leaf's size, and each of its rows and columns, in masks and lists


def save(path: File, x: HODLR | QR) -> None:
    """Write a matrix or a factorization, or a batch of them, to a versioned `.npz` file.

    The file at `path`, to which no suffix is added, is replaced in one step or not at all.
    `path` may also be an open binary file, a pipe or a device, which is written to and flushed.

    Raises:
        OSError: If the device fails, or a stream is full or would block.

    Examples:
        >>> import jhodlr, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jhodlr.save(path := pathlib.Path(folder, "A.npz"), jhodlr.eye(4, leaf_size=2))
        ...     print(jhodlr.load(path).shape)
        (4, 4)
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
    stored = sum(np.asarray(x).nbytes for x in arrays.values())
    loaded = sum(
        _padded_bytes(A._blocks.rows, A._blocks.cols, A.max_rank, A.error.shape, A.dtype)
        for A in matrices.values()
    )
    if stored + loaded > load_limit(stored):
        warn(
            f"`load` will refuse this file: it is nearly all padding, and its {stored:,} bytes "
            f"expand to {loaded:,}. Build the matrix with leaves that are alike."
        )
    archive.write(path, arrays)


def load(path: File) -> HODLR | QR:
    """Read what `save` wrote, in this release or an earlier one. No code in the file is run.

    `path` may also be an open binary file, which is read from where it stands to its end.

    Raises:
        ValueError: If the file is truncated or damaged, is not jhodlr's, is from a newer release,
            holds double precision while `jax_enable_x64` is off, or would expand to over 256 MiB
            and 1,024 times its size.
        OSError: If the device fails.

    Examples:
        >>> import io, jhodlr
        >>> jhodlr.save(file := io.BytesIO(), 3 * jhodlr.eye(4, leaf_size=2))
        >>> print(jhodlr.load(io.BytesIO(file.getvalue())).diagonal())
        [3. 3. 3. 3.]
    """
    with archive.reading(path) as file:
        label = file.read("format", "biufcSUO") if "format" in file else np.array("")
        if label.ndim or label.item() != "jhodlr":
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


def _factor_mask(axis: Axis, depth: int, structure: Structure, name: str) -> np.ndarray:
    """The rows of the factor U or V that a file holds, by leaf."""
    first = (np.arange(axis.count) & (axis.count >> (depth + 1))) == 0
    stored = first == ((structure == "upper") == (name == "U"))
    return axis.mask if structure == "full" else axis.mask & stored[:, None]


def _describe(A: HODLR) -> dict[str, Any]:
    blocks = A._blocks
    arrays = {
        "row_sizes": np.array(blocks.rows.sizes, np.int64),
        "column_sizes": np.array(blocks.cols.sizes, np.int64),
        "part": blocks.structure,
        "error": np.asarray(A._report.error),
        "failure": np.asarray(A._report.cause),
        "leaves": np.asarray(blocks.leaves)[..., _leaf_mask(blocks.rows, blocks.cols)],
    }
    history = {name: np.asarray(getattr(A._report, name)) for name in _HISTORY}
    arrays |= {name: x for name, x in history.items() if x.any()}
    for name, axis, adjoint in ("U", blocks.rows, blocks.Uh), ("V", blocks.cols, blocks.Vh):
        factor = np.asarray(adjoint).conj().mT
        for depth in range(blocks.depth):
            mask = _factor_mask(axis, depth, blocks.structure, name)
            arrays[f"{name}{depth}"] = factor[..., blocks.columns.of_depth(depth)][..., mask, :]
    return arrays


def _padded_bytes(
    rows: Axis, cols: Axis, caps: Sequence[int], batch: tuple[int, ...], dtype: np.dtype
) -> int:
    """What `load` allocates for a matrix. Even an empty batch has masks for its partition."""
    m, n, K = rows.padded_size, cols.padded_size, sum(caps)
    entries = math.prod(batch) * (m * n + K * (m + n))
    return rows.count * (entries * dtype.itemsize + (m + n + K) * _INDEX_BYTES)


def _read_axis(file: Archive, name: str) -> Axis:
    sizes = file.read(name, "iu", (None,))
    file.reserve(len(sizes) * _INDEX_BYTES)
    return Axis(tuple(sizes.tolist()))


def _read_matrix(file: Archive, letter: str) -> HODLR:
    rows, cols = (_read_axis(file, f"{letter}.{name}_sizes") for name in ("row", "column"))
    structure = cast(Structure, str(file.read(f"{letter}.part", "U", ())))
    valid = rows.count == cols.count and rows.count.bit_count() == 1
    if not valid or min(rows.sizes + cols.sizes) < 0 or 0 in (rows.size, cols.size):
        raise BadFile(f"is damaged: {rows} and {cols} are no partition")
    if structure not in ("full", "upper", "lower"):
        raise BadFile(f"is damaged: {structure!r} is no part of a matrix")

    error = file.read(f"{letter}.error", "f")
    batch = error.shape
    cause = file.read(f"{letter}.failure", "f", batch)
    count = sum(m * n for m, n in zip(rows.sizes, cols.sizes, strict=True))
    entries = file.read(f"{letter}.leaves", "fc", (*batch, count))
    dtype = _usable(entries.dtype)
    for_leaves = _padded_bytes(rows, cols, (), batch, dtype)
    file.reserve(for_leaves)

    def read(name: str, axis: Axis, depth: int, cap: int | None) -> np.ndarray:
        count = int(_factor_mask(axis, depth, structure, name).sum())
        return file.read(f"{letter}.{name}{depth}", dtype.kind, (*batch, count, cap))

    def by_leaf(name: str, axis: Axis, levels: list[np.ndarray]) -> jax.Array:
        adjoint = np.zeros((*batch, axis.count, columns.count, axis.padded_size), dtype)
        for depth, values in enumerate(levels):
            mask = _factor_mask(axis, depth, structure, name)
            adjoint.mT[..., columns.of_depth(depth)][..., mask, :] = values.conj()
        return jnp.asarray(adjoint)

    U = [read("U", rows, depth, None) for depth in range(rows.depth)]
    columns = Columns(tuple(x.shape[-1] for x in U))
    file.reserve(_padded_bytes(rows, cols, columns.caps, batch, dtype) - for_leaves)
    V = [read("V", cols, depth, cap) for depth, cap in enumerate(columns.caps)]
    leaves = np.zeros((*batch, rows.count, rows.padded_size, cols.padded_size), dtype)
    if entries.size:  # the mask is as large as the leaves, also for an empty batch
        leaves[..., _leaf_mask(rows, cols)] = entries
    blocks = Blocks.block_diagonal(jnp.asarray(leaves), rows, cols, structure)
    blocks = blocks.with_factors(by_leaf("U", rows, U), by_leaf("V", cols, V), caps=columns.caps)
    names = (f"{letter}.{name}" for name in _HISTORY)
    history = (file.read(x, "f", batch) if x in file else np.zeros(batch) for x in names)
    fields = (jnp.asarray(x, jnp.finfo(dtype).dtype) for x in (error, cause, *history))
    return _close(blocks, Report(*fields))


_close = compiled(lambda blocks, report: HODLR(blocks.packed(), report))


def _read_qr(file: Archive) -> QR:
    A, Y, T, R = (_read_matrix(file, letter) for letter in "AYTR")
    columns = (A.partition[1],) * 2
    partitions = (Y.partition, T.partition, R.partition) == (A.partition, columns, columns)
    alike = len({(x.dtype, x.error.shape) for x in (A, Y, T, R)}) == 1
    if not (partitions and alike and no_leaf_wide(*map(Axis, A.partition))):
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
