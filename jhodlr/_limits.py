"""The sizes beyond which a call is refused before it allocates. docs/limits.md states them."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.typing import DTypeLike

from ._arguments import as_dtype
from ._jax.tracing import is_traced

MAX_SIZE = 2**28  # rows or columns
MAX_LEAVES = 2**24
MAX_NUMBERS = 2**38  # in a matrix's leaves, or in its factors

_LOAD_FLOOR = 2**28  # bytes that any file may expand to
_LOAD_RATIO = 1024  # padding expands a file at most by about its number of leaves


def require_size(shape: tuple[int, ...]) -> None:
    if max(shape) > MAX_SIZE:
        raise ValueError(
            f"A matrix of shape {tuple(shape)} is too large: the limit is {MAX_SIZE:,} rows and "
            "columns. Split the problem, or use fewer points."
        )


def require_leaf_count(count: int) -> None:
    if count > MAX_LEAVES:
        raise ValueError(
            f"A partition into {count:,} leaves is too large: the limit is {MAX_LEAVES:,}. "
            "Use a larger `leaf_size`."
        )


def require_memory(what: str, numbers: int, itemsize: int, remedy: str) -> None:
    """Refuse to store `numbers` beyond the limit, or beyond the memory of the CPUs that would.

    An accelerator refuses what it cannot hold, but a host promises it and then runs out. A traced
    call may be meant for another machine.
    """
    if numbers > MAX_NUMBERS:
        limit = f"the limit is {MAX_NUMBERS:,} numbers"
    elif numbers * itemsize > host_memory() and not is_traced() and jax.default_backend() == "cpu":
        limit = f"the memory holds {host_memory() / 1e9:.3g} GB"
    else:
        return
    raise ValueError(
        f"{what} are too large: they take {numbers:,} numbers, or "
        f"{numbers * itemsize // 10**9:,} GB, and {limit}. {remedy}"
    )


def load_limit(file_size: int) -> int:
    """The bytes that `load` may allocate for a file."""
    return max(_LOAD_FLOOR, _LOAD_RATIO * file_size)


def host_memory() -> float:
    """The bytes of memory of all processes' machines, if those are like this one."""
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * jax.process_count()


def require_memory_for_leaves(rows: Any, cols: Any, dtype: DTypeLike | None = None) -> None:
    require_memory(
        f"The dense leaves, {rows.count:,} stored at {rows.padded_size:,} x {cols.padded_size:,},",
        rows.count * rows.padded_size * cols.padded_size,
        as_dtype(dtype).itemsize,
        "Use a smaller `leaf_size`, a `partition` into leaves that are alike, or a smaller matrix.",
    )


def require_memory_for_factors(
    rows: Any, cols: Any, caps: Sequence[int], dtype: DTypeLike, remedy: str
) -> None:
    require_memory(
        f"The factors of a matrix of shape {(rows.size, cols.size)} with ranks up to "
        f"{max(caps, default=0):,}",
        rows.count * (rows.padded_size + cols.padded_size) * sum(caps),
        as_dtype(dtype).itemsize,
        remedy,
    )
