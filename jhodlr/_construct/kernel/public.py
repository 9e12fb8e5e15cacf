"""A HODLR matrix from a function of two points, or of two indices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from ..._arguments import as_diagonal, as_shape
from ..._hodlr.matrix import HODLR
from ..._hodlr.operations import parts_of_mesh, shard
from ..._jax.devices import Parts, gathered
from ..._jax.programs.callables import Traced
from ..._partition import Partition, parse_partition, partition_points, require_square_leaves
from ..._ranks import MaxRank
from .points import as_points, count, nan_if_rounded, one_of, trace_kernel
from .sampling import sample
from .source import CHEAP_TO_READ, Source
from .traces import largest_table

Verify = Literal["auto", "all", "sample"]

_PAIRS_PER_STORED = 16  # are cheap to verify, for each entry of an array that the kernel indexes


def from_kernel(
    kernel: Callable[[Any, Any], ArrayLike],
    x: Any,
    y: Any = None,
    *,
    diag: ArrayLike | None = None,
    hermitian: bool = False,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    verify: Verify = "auto",
    mesh: Mesh | None = None,
) -> HODLR:
    """The matrix of `kernel(x[i], y[j])`, fitted to O(k n log n) of its entries.

    Near points must be near in order too: sort them, or reorder them by `cluster`. Each block is
    checked on entries that it did not fit. What a check finds is repaired, and what is left sets
    `error`. The kernel is traced on every call, and new numbers in it compile nothing.

    The arguments that are not listed here are those of `from_dense`.

    Args:
        kernel: A JAX function of two points, which may close over traced values. If it returns a
            p x q array, each point has p rows and q columns, which stay together in one leaf.
        x: The m points of the rows: an array of shape (m,) or (m, dim), or a record. That is a
            dict, a named tuple or an Equinox module of arrays of length m, whose dtypes are kept.
        y: The points of the columns. By default they are `x`.
        diag: A scalar or a vector to add to the diagonal. Its smallest magnitude is the noise
            that is kept without `tol`, and then the leaves need not be searched for that.
        hermitian: A promise that `kernel(s, t)` is the adjoint of `kernel(t, s)`, to `tol`. It is
            checked on the entries that are read, and a false one is a failure. Only half of the
            blocks are then fitted, and the matrix is exactly Hermitian, unless `diag` is complex.
        leaf_size: As for `from_dense`. It counts columns, and not points.
        verify: "all" checks every entry, in O(m n) time. "sample" checks some, and can miss a few
            isolated entries between ordinary points. "auto" checks all up to 4,096 points, and
            also if the kernel indexes an array that is nearly as large as the matrix.
        mesh: A mesh as for `shard`. The matrix is then built already spread, and no device ever
            holds it whole. Each still needs all points, and scratch for the blocks of one depth.

    Examples:
        >>> import jax.numpy as jnp, jhodlr
        >>> x = jnp.linspace(0, 1, 400)
        >>> A = jhodlr.from_kernel(lambda s, t: jnp.exp(-abs(s - t)), x, diag=0.1, max_rank=4)
        >>> print(A.ranks, jnp.allclose(A[0, -1], jnp.exp(-1)))
        [1 1] True
    """
    if hermitian and y is not None:
        raise ValueError("`hermitian=True` is for one set of points: leave out `y`.")
    if mesh is not None:
        x, y = jax.tree.map(gathered, (x, y))
    given = x, x if y is None else y
    x = as_points(x, "x")
    y = x if y is None else as_points(y, "y")
    if _space(x) != _space(y):
        shapes = (jax.tree.map(jnp.shape, points) for points in (x, y))
        raise ValueError(
            "x and y must be points of one space, not shapes {} and {}.".format(*shapes)
        )
    with _apart_from(mesh):
        traced = trace_kernel(kernel, "kernel", x, y, diag)
    x = nan_if_rounded(traced, given, x, y)
    return _from_samples(
        "from_kernel", traced, x, y, diag=diag, hermitian=hermitian, leaf_size=leaf_size,
        partition=partition, tol=tol, max_rank=max_rank, strict=strict, verify=verify, mesh=mesh,
    )  # fmt: skip


def from_entries(
    entry: Callable[[Array, Array], ArrayLike],
    shape: int | tuple[int, int],
    *,
    diag: ArrayLike | None = None,
    hermitian: bool = False,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
    verify: Verify = "auto",
    mesh: Mesh | None = None,
) -> HODLR:
    """The matrix of `entry(i, j)`. It is `from_kernel` on the indices, which stay integers.

    The arguments that are not listed here are those of `from_kernel`.

    Args:
        entry: A JAX function of a row and a column index, of JAX's default integer type, that
            returns a scalar.
        shape: (m, n), or n for a square matrix.

    Examples:
        >>> import jhodlr, numpy as np
        >>> hilbert = jhodlr.from_entries(lambda i, j: 1 / (i + j + 1), 4, leaf_size=2, max_rank=2)
        >>> np.allclose(1 / hilbert[0], [1, 2, 3, 4])
        True
    """
    shape = as_shape(shape)
    parse_partition(shape, leaf_size, partition)
    i, j = map(jnp.arange, shape)
    with _apart_from(mesh):
        traced = trace_kernel(entry, "entry", i, j, diag)
    if traced.result.shape != (1, 1):
        raise ValueError(f"`entry` must return a scalar, not shape {traced.result.shape}.")
    return _from_samples(
        "from_entries", traced, i, j, diag=diag, hermitian=hermitian, leaf_size=leaf_size,
        partition=partition, tol=tol, max_rank=max_rank, strict=strict, verify=verify, mesh=mesh,
    )  # fmt: skip


def check_verify(verify: Verify) -> None:
    if verify not in get_args(Verify):
        raise ValueError(f'`verify` must be "auto", "all" or "sample", not {verify!r}.')


def _apart_from(mesh: Mesh | None) -> AbstractContextManager:
    """A kernel will run inside `shard_map`, so its trace must not know of `jax.set_mesh`."""
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def _space(points: Any) -> tuple:
    return jax.tree.structure(points), [x.shape for x in jax.tree.leaves(one_of(points))]


def _from_samples(name: str, kernel: Traced, x: Any, y: Any, diag: Any, **given: Any) -> HODLR:
    """`from_kernel` on points that have been checked, `given` its other arguments."""
    hermitian, verify, mesh = map(given.pop, ("hermitian", "verify", "mesh"))
    leaves = given.pop("leaf_size"), given.pop("partition")
    check_verify(verify)
    rows, cols = partition_points((count(x), count(y)), kernel.result.shape, *leaves)
    shape, dtype, added = (rows.size, cols.size), kernel.result.dtype, None
    if diag is not None or hermitian:
        require_square_leaves(rows, cols, f"{name}(diag=...)" if diag is not None else "hermitian")
    if diag is not None:
        added = as_diagonal(diag if mesh is None else gathered(diag), "diag", shape, dtype)
        dtype = added.dtype
    source = Source(kernel, x, y, rows, cols, dtype, bool(hermitian), added)
    cheap = count(x) * count(y) <= max(CHEAP_TO_READ**2, _PAIRS_PER_STORED * largest_table(kernel))
    verify_all = verify == "all" or (verify == "auto" and cheap)
    parts = Parts(1) if mesh is None else parts_of_mesh(mesh, rows)
    A = sample(source, name=name, verify_all=verify_all, parts=parts, **given)
    return A if mesh is None else shard(A, mesh)  # also after unused caps were cut off
