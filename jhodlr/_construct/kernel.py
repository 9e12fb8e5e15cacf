"""A HODLR matrix from a function of two points."""

from collections.abc import Callable

from jax.typing import ArrayLike
from jaxtyping import Array

from .._arguments import as_array, as_diagonal
from .._matrix.hodlr import HODLR
from .._matrix.partition import Partition, parse_partition, require_square_leaves
from .._ranks import MaxRank, Options, parse_options
from .._tracing import filter_compiled, is_traced
from .adaptive import construct
from .cluster import as_points, coordinates
from .sampling import Source, sample, take


def from_kernel(
    kernel: Callable[[Array, Array], ArrayLike],
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    diag: ArrayLike | None = None,
    hermitian: bool = False,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """The matrix of `kernel(x[i], y[j])`, from O(k n log n) of its entries.

    Near points must be near in order too: sort them, or reorder them by `cluster`. Each block is
    checked on entries that it did not fit, which sets `error`. Sampling cannot see a few isolated
    entries between points that are far apart.

    Args:
        kernel: A JAX function of two points that returns a scalar. It may close over traced values.
        x: The points of the rows, of shape (m,) or (m, dim).
        y: The points of the columns. By default they are `x`.
        diag: A scalar or a vector to add to the diagonal.
        hermitian: A promise that `kernel(s, t)` is the conjugate of `kernel(t, s)`. It halves the
            work, and makes the blocks above the leaves exactly the adjoints of those beneath.
        leaf_size: As for `from_dense`.
        partition: As for `from_dense`.
        tol: As for `from_dense`.
        max_rank: As for `from_dense`.
        strict: As for `from_dense`.
    """
    if not callable(kernel):
        raise TypeError(f"`kernel` must be a function of two points, not {type(kernel).__name__}.")
    if hermitian and y is not None:
        raise ValueError("`hermitian=True` is for one set of points: leave out `y`.")
    x = as_points(x, "x")
    y = x if y is None else as_points(y, "y")
    if x.shape[1:] != y.shape[1:]:
        raise ValueError(
            f"x and y must be points of one space, not shapes {x.shape} and {y.shape}."
        )
    source = Source(kernel, x, y, coordinates(x), coordinates(y), bool(hermitian))
    return from_samples("from_kernel", source, diag, leaf_size, partition, tol, max_rank, strict)[0]


def from_samples(
    name: str,
    source: Source,
    diag: ArrayLike | None,
    leaf_size: int | None,
    partition: Partition,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
) -> tuple[HODLR, Options]:
    """`from_kernel` on points that have been checked. It also returns the options as parsed."""
    shape = len(source.x_place), len(source.y_place)
    rows, cols = parse_partition(shape, leaf_size, partition)
    first = _first_entry(source)
    if first.size != 1:
        raise ValueError(
            f"`kernel` must return a scalar for two points, not shape {first.shape}. For points "
            "with several coordinates, reduce over them, as in `jnp.sum((s - t) ** 2)`."
        )
    dtype = first.dtype
    if diag is not None or source.hermitian:
        require_square_leaves(rows, cols, f"{name}(diag=...)" if diag is not None else "hermitian")
    if diag is not None:
        diag = as_diagonal(diag, "diag", shape, dtype)
        dtype = diag.dtype
    options = parse_options(
        tol, max_rank, strict, shape=shape, depth=rows.depth, dtype=dtype,
        traced=is_traced(first, source, diag), truncates=True,
    )  # fmt: skip
    A = construct(name, lambda at: sample(source, diag, dtype, rows, cols, at), rows, cols, options)
    return A, options


@filter_compiled
def _first_entry(source: Source) -> Array:
    """One entry, which shows the dtype, and whether the kernel closes over traced values."""
    value = source.kernel(take(source.x, 0), take(source.y, 0))
    typed = hasattr(value, "dtype") and value.dtype.kind in "fc"
    return as_array(value, "kernel(s, t)", None if typed else source.x_place.dtype)
