"""The public matrix type."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Inexact, Int

from .._accuracy.loss import NO_LOSS, Loss
from .._arguments import as_array, as_diagonal, as_dtype, as_left_operand, as_operand
from .._call.cautions import warn_if_larger_than_dense
from .._call.driver import Operation
from .._call.ladder import for_products, off_ladder, on_ladder, with_used_caps
from .._call.result import Matrix, Report, public
from .._jax.devices import gathered
from .._jax.tracing import compiled
from .._matrix import arithmetic, entries
from .._matrix.arithmetic import product_caps
from .._matrix.blocks import Blocks
from .._matrix.boundaries import moved
from .._matrix.leaves import merged
from .._matrix.truncation import with_feasible_caps
from .._partition import Axis, require_square_leaves, shared_axis


class HODLR(Matrix):
    """A matrix whose off-diagonal blocks have low rank at every depth of a binary partition.

    Build one with `from_dense`, `from_kernel` or another constructor. It is an immutable pytree of
    floating-point arrays, with a static partition and static rank caps.

    `A @ x`, `x @ A`, `c * A`, `A / c` and `-A` are exact. So are `A + B`, `A - B` and `A @ B`,
    whose caps grow to what suffices: follow them with `truncate`.

    `A[i, j]` and `A[i]` are arrays of entries, by NumPy's rules for integers, slices, integer
    arrays and masks. Each entry costs the sum of the caps. An index that is out of range raises
    `IndexError`, or gives NaN if it is traced.

    `jax.grad(f)(A)` is a `HODLR` that holds the cotangents of A's factors, not a matrix. Apply it
    with `jax.tree.map` or Optax, never as `A - step * gradient`.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_dense(np.eye(8) + 1, leaf_size=2)
        >>> A.shape, A.depth, A.max_rank, (A + A).max_rank
        ((8, 8), 2, (1, 1), (2, 2))
        >>> np.allclose(A @ np.ones(8), 9)
        True
    """

    __array_ufunc__ = None  # or a NumPy array on the left of an operator would swallow A
    __iter__ = None  # or Python would look up row after row. So would NumPy, given a `__len__`

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        """NumPy would otherwise wrap A as one object, and `numpy.dot` multiply it by each entry."""
        raise TypeError(
            "This matrix is no array: call `to_dense` for one, or use `@` for a product."
        )

    def _entries(self) -> Blocks:
        return on_ladder(self._blocks)

    def _open(self) -> Blocks:
        return layout(self)

    def _rounded(self) -> "HODLR":
        return HODLR(on_ladder(layout(self)), self._report)

    def _with_caps(self, caps: tuple[int, ...] | None) -> "HODLR":
        blocks = with_used_caps(self._blocks) if caps is None else off_ladder(self._blocks, caps)
        return HODLR(blocks, self._report)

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
        ranks = entries.ranks
        for _ in batch_shape(self):
            ranks = jax.vmap(ranks)
        return ranks(on_ladder(self._blocks))

    @property
    def T(self) -> "HODLR":
        """The transpose."""
        return HODLR(layout(self).T, self._report)

    @property
    def H(self) -> "HODLR":
        """The conjugate transpose."""
        return HODLR(layout(self).H, self._report)

    @property
    def real(self) -> "HODLR":
        """The real part. That of a complex matrix has twice the caps."""
        return _real(self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> "HODLR":
        """The imaginary part, with twice the caps. That of a real matrix is zero."""
        return _imag(self)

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
        return HODLR(jax.tree.map(lambda x: x.astype(target), self._blocks), report)

    def diagonal(self) -> Inexact[Array, " n"]:
        """The diagonal. The leaves must be square."""
        blocks = square_layout(self, "diagonal")
        return entries.main_diagonal(Blocks.block_diagonal(blocks.leaves, blocks.rows, blocks.cols))

    def trace(self) -> Inexact[Array, ""]:
        """The sum of the entries `A[i, i]`."""
        return entries.trace(layout(self))

    def __getitem__(self, key: Any) -> Inexact[Array, "..."]:
        return entries.look_up(layout(self), key)

    def add_diagonal(self, d: ArrayLike) -> "HODLR":
        """`A + diag(d)` for a scalar or a vector `d`. The leaves must be square."""
        square_layout(self, "add_diagonal")
        return _add_diagonal(self, as_diagonal(d, "d", self.shape, self.dtype))

    def to_dense(self) -> Inexact[Array, "m n"]:
        """The matrix as an m x n array."""
        return entries.to_dense(jax.tree.map(gathered, on_ladder(layout(self))))

    def to_factors(self) -> tuple[Array | Sequence[Array], list[Array], list[Array]]:
        """`(leaves, U, V)`, the arguments of `from_factors` that give this matrix back.

        The leaves are one stacked array if all have the same shape, and a list otherwise.
        """
        blocks = layout(self)
        U, V = entries.factors(blocks)
        if blocks.rows.even and blocks.cols.even:
            return blocks.leaves, U, V
        sizes = zip(gathered(blocks.leaves), *self.partition, strict=True)
        return [lax.slice(leaf, (0, 0), (m, n)) for leaf, m, n in sizes], U, V

    @overload
    def __matmul__(self, other: "HODLR") -> "HODLR": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, HODLR):
            x = as_operand(other, "x", self.shape, 1, self.dtype)
            return entries.apply(for_products(layout(self)), x)
        A, B = for_product(self, other)
        caps = product_caps(A._blocks, B._blocks)
        warn_if_larger_than_dense("A @ B", A._blocks, caps, "jhodlr.matmul")
        return _multiply(A, B, name="A @ B")

    def __rmatmul__(self, other: ArrayLike) -> Array:
        x = as_left_operand(other, self.shape, self.dtype)
        return entries.apply(for_products(layout(self)), x, from_left=True)

    def __add__(self, other: "HODLR") -> "HODLR":
        if not isinstance(other, HODLR):
            raise TypeError(
                f"Only a HODLR matrix can be added to one, not {type(other).__name__}: use "
                "`add_diagonal`, `jhodlr.add_low_rank`, or `jhodlr.from_dense` with A's partition."
            )
        return _add(*on_one_partition(self, other, "add"), name="A + B")

    __radd__ = __add__

    def __sub__(self, other: "HODLR") -> "HODLR":
        return self + (-other if isinstance(other, HODLR) else other)

    def __rsub__(self, other: "HODLR") -> "HODLR":
        return -self + other

    def __neg__(self) -> "HODLR":
        return self * -1

    def __mul__(self, c: ArrayLike) -> "HODLR":
        return _scale(self, self._scalar(c), name="c * A")

    __rmul__ = __mul__

    def __truediv__(self, c: ArrayLike) -> "HODLR":
        return self * (1 / self._scalar(c))

    def _scalar(self, c: Any) -> Array:
        if isinstance(c, HODLR) or np.ndim(c) != 0:
            raise TypeError(
                "`*` and `/` take a scalar. The matrix product is `A @ B`, and the entrywise one "
                "is `jhodlr.hadamard(A, B)`."
            )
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


def layout(A: HODLR, name: str = "A") -> Blocks:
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


def square_layout(A: HODLR, function: str, name: str = "A") -> Blocks:
    """`layout`, for a function that needs square leaves."""
    blocks = layout(A, name)
    require_square_leaves(blocks.rows, blocks.cols, function)
    return blocks


@public.register
def _as_hodlr(A: Blocks, report: Report) -> HODLR:
    return HODLR(A, report)


def on_axes(A: HODLR, rows: Axis, cols: Axis) -> HODLR:
    """A on partitions that are no finer than its own."""
    same = (rows, cols) == (A._blocks.rows, A._blocks.cols)
    return A if same else _on_axes(A, rows=rows, cols=cols)


@compiled
def _on_axes(A: HODLR, *, rows: Axis, cols: Axis) -> HODLR:
    return A._holding(moved(merged(A._blocks, rows.depth), rows, cols))


def for_product(A: HODLR, B: HODLR, verb: str = "multiply") -> list[HODLR]:
    """A and B on one partition of A's columns and B's rows. Square leaves stay square."""
    a, b = layout(A), layout(B, "B")
    if (inner := shared_axis(a.cols, b.rows)) is None:
        raise ValueError(
            f"Cannot {verb}: A's column partition must be B's row partition, or nest with it. "
            + _both(A, B)
        )
    rows = inner if a.rows == a.cols else a.rows.merged(inner.depth)
    cols = inner if b.rows == b.cols else b.cols.merged(inner.depth)
    return [on_axes(A, rows, inner), on_axes(B, inner, cols)]


def on_one_partition(A: HODLR, B: HODLR, verb: str) -> list[HODLR]:
    a, b = layout(A), layout(B, "B")
    rows, cols = shared_axis(a.rows, b.rows), shared_axis(a.cols, b.cols)
    if rows is None or cols is None:
        raise ValueError(f"Cannot {verb}: the partitions differ, and do not nest. {_both(A, B)}")
    return [on_axes(X, rows, cols) for X in (A, B)]


def _both(A: HODLR, B: HODLR) -> str:
    a, b = (f"shape {x.shape} with partition ({x._blocks.rows}, {x._blocks.cols})" for x in (A, B))
    return f"A has {a}, and B has {b}. Build both with the same `partition` or `leaf_size`."


def _exact(function: Callable[..., Blocks], same_caps: bool = False) -> Operation:
    """The operation of some exact arithmetic, whose caps grow no larger than their blocks."""

    @functools.wraps(function)
    def compute(*operands: Any) -> tuple[Blocks, Loss]:
        result = function(*operands)
        return result if same_caps else with_feasible_caps(result), NO_LOSS

    return Operation(compute, "same caps" if same_caps else "matrices")


_scale = _exact(arithmetic.scale, same_caps=True)
_add_diagonal = _exact(arithmetic.add_diagonal, same_caps=True)
_add, _multiply = _exact(arithmetic.add), _exact(arithmetic.multiply)
_real, _imag = _exact(arithmetic.real), _exact(arithmetic.imag)
