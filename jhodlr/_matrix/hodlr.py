"""The public matrix type."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Inexact, Int

from .._arguments import (
    MaxRank,
    Options,
    as_array,
    as_diagonal,
    as_dtype,
    as_left_operand,
    as_operand,
    parse_options,
)
from .._dense.arrays import diagonal
from .._failure import Report, Result, raise_if_failed
from .._tracing import is_traced, kernel
from . import arithmetic
from .blocks import Blocks, by_leaf
from .partition import require_square_leaves
from .truncation import shrink, warn_if_larger_than_dense


class HODLR(Result):
    """A matrix whose off-diagonal blocks have low rank at every depth of a binary partition.

    Build one with `from_dense`, `from_kernel` or another constructor. It is an immutable pytree of
    floating-point arrays, with a static partition and static rank caps.

    `A @ x`, `x @ A`, `c * A`, `A / c` and `-A` are exact. So are `A + B`, `A - B` and `A @ B`,
    whose caps grow to what suffices: follow them with `truncate`.

    `jax.grad(f)(A)` is a `HODLR` that holds the cotangents of A's factors, not a matrix. Apply it
    with `jax.tree.map` or Optax, never as `A - step * gradient`.
    """

    _blocks: Blocks
    _report: Report

    __array_ufunc__ = None  # or a NumPy array on the left of an operator would swallow A

    def _entries(self) -> Blocks:
        return self._blocks

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._blocks.shape

    @property
    def dtype(self) -> np.dtype:
        """float32, float64, complex64 or complex128."""
        return self._blocks.dtype

    @property
    def depth(self) -> int:
        """The number of times the matrix is split: it has `2**depth` leaves."""
        return self._blocks.depth

    @property
    def partition(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """`(row_sizes, column_sizes)` of the leaves."""
        return self._blocks.rows.sizes, self._blocks.cols.sizes

    @property
    def nbytes(self) -> int:
        """The memory that the leaves and factors take, padding included."""
        return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(self._blocks))

    @property
    def max_rank(self) -> tuple[int, ...]:
        """The static rank cap at each depth, coarsest first."""
        return self._blocks.caps

    @property
    def ranks(self) -> Int[Array, " depth"]:
        """The largest rank in use at each depth. After `truncate` it is the numerical rank."""
        ranks = _ranks
        for _ in batch_shape(self):
            ranks = jax.vmap(ranks)
        return ranks(self)

    @property
    def T(self) -> "HODLR":
        """The transpose."""
        return HODLR(stored(self).T, self._report)

    @property
    def H(self) -> "HODLR":
        """The conjugate transpose."""
        return HODLR(stored(self).H, self._report)

    def conj(self) -> "HODLR":
        """The complex conjugate."""
        return HODLR(self._blocks.conj(), self._report)

    def astype(self, dtype: DTypeLike) -> "HODLR":
        """The same matrix in another of the four dtypes. A complex matrix must stay complex."""
        target = as_dtype(dtype)
        if jnp.dtype(dtype).kind not in "fc" or (self.dtype.kind, target.kind) == ("c", "f"):
            raise TypeError(
                f"Casting {self.dtype} to {jnp.dtype(dtype)} would change the matrix, not only its "
                "precision. Choose a floating-point dtype, and a complex one for a complex matrix."
            )
        report = jax.tree.map(lambda x: x.astype(jnp.finfo(target).dtype), self._report)
        return HODLR(self._blocks.astype(target), report)

    def diagonal(self) -> Inexact[Array, " n"]:
        """The diagonal. The leaves must be square."""
        blocks = stored(self)
        require_square_leaves(blocks.rows, blocks.cols, "diagonal")
        return blocks.rows.unpad(diagonal(blocks.leaves))

    def add_diagonal(self, d: ArrayLike) -> "HODLR":
        """`A + diag(d)` for a scalar or a vector `d`. The leaves must be square."""
        require_square_leaves(stored(self).rows, self._blocks.cols, "add_diagonal")
        d = as_diagonal(d, "d", self.shape, self.dtype)
        return settle("add_diagonal", _add_diagonal(self, d))

    def to_dense(self) -> Inexact[Array, "m n"]:
        """The matrix as an m x n array."""
        return _to_dense(self)

    def to_factors(self) -> tuple[Array | Sequence[Array], list[Array], list[Array]]:
        """`(leaves, U, V)`, the arguments of `from_factors` that give this matrix back.

        The leaves are one stacked array if all have the same shape, and a list otherwise.
        """
        blocks = stored(self)
        U, V = _factors(self)
        if blocks.rows.even and blocks.cols.even:
            return blocks.leaves, U, V
        sizes = zip(blocks.leaves, *self.partition, strict=True)
        return [leaf[:m, :n] for leaf, m, n in sizes], U, V

    @overload
    def __matmul__(self, other: "HODLR") -> "HODLR": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, HODLR):
            return _apply(self, as_operand(other, "x", self.shape, 1, self.dtype))
        require_inner_match(self, other)
        caps = arithmetic.product_caps(self._blocks, other._blocks)
        warn_if_larger_than_dense("A @ B", self._blocks, caps, "jhodlr.matmul")
        return settle("A @ B", _multiply(self, other))

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return _apply_from_left(self, as_left_operand(other, self.shape, self.dtype))

    def __add__(self, other: "HODLR") -> "HODLR":
        if not isinstance(other, HODLR):
            raise TypeError(
                f"Only a HODLR matrix can be added to one, not {type(other).__name__}: use "
                "`add_diagonal`, `jhodlr.add_low_rank`, or `jhodlr.from_dense` with A's partition."
            )
        if self.partition != other.partition:
            raise ValueError(f"Cannot add: the partitions differ. {_both(self, other)}")
        return settle("A + B", _add(self, other))

    __radd__ = __add__

    def __sub__(self, other: "HODLR") -> "HODLR":
        return self + (-other if isinstance(other, HODLR) else other)

    def __rsub__(self, other: "HODLR") -> "HODLR":
        return -self + other

    def __neg__(self) -> "HODLR":
        return self * -1

    def __mul__(self, c: ArrayLike) -> "HODLR":
        return settle("c * A", _scale(self, self._scalar(c)))

    __rmul__ = __mul__

    def __truediv__(self, c: ArrayLike) -> "HODLR":
        return self * (1 / self._scalar(c))

    def _scalar(self, c: Any) -> Array:
        if isinstance(c, HODLR) or np.ndim(c) != 0:
            raise TypeError("`*` and `/` take a scalar. The matrix product is `A @ B`.")
        return as_array(c, "c", self.dtype)

    def __repr__(self) -> str:
        if not hasattr(self._blocks.leaves, "dtype"):  # a pytree of axes or shardings
            return f"HODLR(shape={self.shape}, depth={self.depth})"
        batch = f"batch={batch_shape(self)}, " if batch_shape(self) else ""
        power = min(int(math.log10(self.nbytes)) // 3, 3)
        memory = f"{self.nbytes / 1000**power:.3g} {('B', 'kB', 'MB', 'GB')[power]}"
        return (
            f"HODLR({batch}shape={self.shape}, dtype={self.dtype}, depth={self.depth}, "
            f"max_rank={self.max_rank}, memory={memory})"
        )


def batch_shape(A: HODLR) -> tuple[int, ...]:
    """The leading axes that `vmap` left on the arrays of A."""
    return A._blocks.leaves.shape[:-3]


def stored(A: HODLR, name: str = "A") -> Blocks:
    """A's storage as it is, once A is known to be one HODLR matrix."""
    if not isinstance(A, HODLR):
        raise TypeError(
            f"`{name}` must be a HODLR matrix, not {type(A).__name__}: build one with "
            "`jhodlr.from_dense`, `from_sparse` or `from_kernel`."
        )
    if batch_shape(A):
        raise ValueError(
            f"`{name}` is a batch of shape {batch_shape(A)} of matrices of shape {A.shape}: "
            f"use it inside `jax.vmap`, or pick one with `jax.tree.map(lambda x: x[0], {name})`."
        )
    return A._blocks


def blocks_of(A: HODLR, dtype: DTypeLike | None = None) -> Blocks:
    """A's storage, as kernels compute with it: padded with zeros, and cast to `dtype`."""
    return stored(A).cleared().astype(dtype or A.dtype)


def finish(blocks: Blocks, report: Report) -> HODLR:
    """The last step of a kernel that returns a matrix."""
    return HODLR(report.poison(blocks).cleared(), report)


def settle(name: str, A: HODLR, options: Options | None = None) -> HODLR:
    """The last step of a public function that returns a matrix: raise, or shrink the caps."""
    raise_if_failed(name, A._report, A._blocks, options)
    if options is not None and options.shrink:
        return dataclasses.replace(A, _blocks=shrink(A._blocks))
    return A


def options_for(
    A: HODLR,
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
    *others: Any,
    shape: tuple[int, int] | None = None,
    compresses: bool = False,
) -> Options:
    """The options of a call on A and `others`, whose result has A's shape unless given."""
    depth = stored(A).depth
    dtype = jnp.result_type(A.dtype, *(x.dtype for x in others))
    return parse_options(
        tol, max_rank, strict, shape=shape or A.shape, depth=depth, dtype=dtype,
        traced=is_traced(A, others), compresses=compresses,
    )  # fmt: skip


def require_inner_match(A: HODLR, B: HODLR) -> None:
    if stored(A).cols != stored(B, "B").rows:
        raise ValueError(
            f"Cannot multiply: A's column partition must be B's row partition. {_both(A, B)}"
        )


def _both(A: HODLR, B: HODLR) -> str:
    a, b = (f"shape {x.shape} with partition ({x._blocks.rows}, {x._blocks.cols})" for x in (A, B))
    return f"A has {a}, and B has {b}. Build both with the same `partition` or `leaf_size`."


@kernel()
def _ranks(A: HODLR) -> Array:
    return jnp.array([ranks.max() for ranks in blocks_of(A).block_ranks()], int)


@kernel()
def _to_dense(A: HODLR) -> Array:
    # After a failure every entry is NaN, also in blocks that are not stored.
    blocks = stored(A)
    return blocks.to_dense() * jnp.where(jnp.isnan(blocks.leaves).any(), jnp.nan, 1)


@kernel()
def _factors(A: HODLR) -> tuple[list[Array], list[Array]]:
    full = A._blocks.restrict("full")
    U = [full.rows.unpad(by_leaf(x, full.rows)) for x in full.U]
    return U, [full.cols.unpad(by_leaf(x, full.cols)) for x in full.V]


@kernel()
def _apply(A: HODLR, x: Array) -> Array:
    return stored(A) @ x  # the zeros that pad x meet whatever pads A


@kernel()
def _apply_from_left(A: HODLR, x: Array) -> Array:
    return (stored(A).T @ x.T).T


@kernel()
def _scale(A: HODLR, c: Array) -> HODLR:
    return finish(arithmetic.scale(blocks_of(A, c.dtype), c), Report.on(c.dtype, A, c))


@kernel()
def _add_diagonal(A: HODLR, d: Array) -> HODLR:
    return finish(arithmetic.add_diagonal(blocks_of(A, d.dtype), d), Report.on(d.dtype, A, d))


@kernel()
def _add(A: HODLR, B: HODLR) -> HODLR:
    dtype = jnp.result_type(A.dtype, B.dtype)
    return finish(arithmetic.add(blocks_of(A, dtype), blocks_of(B, dtype)), Report.on(dtype, A, B))


@kernel()
def _multiply(A: HODLR, B: HODLR) -> HODLR:
    dtype = jnp.result_type(A.dtype, B.dtype)
    product = arithmetic.multiply(blocks_of(A, dtype), blocks_of(B, dtype))
    return finish(product, Report.on(dtype, A, B))
