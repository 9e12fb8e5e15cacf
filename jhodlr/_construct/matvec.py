"""A HODLR matrix from products with it and its adjoint, by randomized peeling."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._arguments import MaxRank, Options, as_dtype, as_key, as_shape, parse_options
from .._dense.arrays import length, power_norm
from .._dense.basis import basis
from .._dense.lowrank import LowRank
from .._failure import Cause, Loss, Report
from .._matrix.arithmetic import full_ranks
from .._matrix.blocks import Blocks, Padded, by_leaf, by_sibling, identity_leaves, swap_siblings
from .._matrix.hodlr import HODLR, finish
from .._matrix.partition import Axis, Partition, parse_partition
from .._matrix.truncation import truncate_blocks
from .._tracing import filtered_kernel, is_traced, vary_like
from .adaptive import construct

Product = Callable[[Array], ArrayLike]

_OVERSAMPLING = 10
_POWER_STEPS = 4


def from_matvec(
    matvec: Product,
    rmatvec: Product,
    shape: int | tuple[int, int],
    *,
    key: PRNGKeyArray | None = None,
    dtype: DTypeLike | None = None,
    leaf_size: int | None = None,
    partition: Partition = None,
    tol: float | None = None,
    max_rank: MaxRank = None,
    strict: bool = True,
) -> HODLR:
    """Compress a linear operator, from O(k log n) products and one for each column of a leaf.

    `error` is measured with a few more products, by the power method on the difference.

    Args:
        matvec: A JAX function that multiplies the matrix with one vector.
        rmatvec: The same for the conjugate transpose.
        shape: (m, n), or n for a square matrix.
        key: The `jax.random` key of the test vectors. By default a fixed one.
        dtype: The dtype of the test vectors: by default JAX's default float. If `matvec` returns a
            wider dtype, that is used.
        leaf_size: As for `from_dense`.
        partition: As for `from_dense`.
        tol: As for `from_dense`.
        max_rank: As for `from_dense`.
        strict: As for `from_dense`.
    """
    if not (callable(matvec) and callable(rmatvec)):
        raise TypeError("`matvec` and `rmatvec` must be functions. For an array, use `from_dense`.")
    shape, key = as_shape(shape), as_key(0 if key is None else key)
    rows, cols = parse_partition(shape, leaf_size, partition)
    products = _try_products(matvec, rmatvec, shape, as_dtype(dtype))
    dtype = as_dtype(jnp.result_type(as_dtype(dtype), *products))
    options = parse_options(
        tol, max_rank, strict, shape=shape, depth=rows.depth, dtype=dtype,
        traced=is_traced(products, key), compresses=True,
    )  # fmt: skip
    operator = _Operator(matvec, rmatvec, rows, cols)
    return construct("from_matvec", lambda at: _peel(operator, key, dtype, at), rows, cols, options)


@filtered_kernel
def _try_products(
    matvec: Product, rmatvec: Product, shape: tuple[int, int], dtype: np.dtype
) -> tuple[Array, Array]:
    """One product each, which show shapes, dtypes, and whether traced values are closed over."""
    y = jnp.asarray(matvec(jnp.ones(shape[1], dtype)))
    x = jnp.asarray(rmatvec(jnp.ones(shape[0], jnp.result_type(dtype, y))))
    if (y.shape, x.shape) != (shape[:1], shape[1:]):
        raise ValueError(
            f"For a matrix of shape {shape}, `matvec` and `rmatvec` must return shapes {shape[:1]} "
            f"and {shape[1:]}, not {y.shape} and {x.shape}."
        )
    return y, x


class _Operator(NamedTuple):
    matvec: Product
    rmatvec: Product
    rows: Axis
    cols: Axis

    @property
    def H(self) -> "_Operator":
        return _Operator(self.rmatvec, self.matvec, self.cols, self.rows)

    def apply(self, x: Padded) -> Padded:
        y = jax.vmap(lambda v: jnp.asarray(self.matvec(v)), 1, 1)(self.cols.unpad(x))
        return self.rows.pad(y.astype(x.dtype))


def _blocks_times(operator: _Operator, known: Blocks, x: Array, depth: int) -> Array:
    """The blocks of a depth times `x`, both by sibling, given those of the coarser depths.

    First siblings and second siblings are probed apart, so that no diagonal block is mixed in.
    """
    second = (np.arange(len(x)) % 2 == 1)[:, None, None]
    apart = by_leaf(jnp.concatenate([x * second, x * ~second], -1), operator.cols)
    upper, lower = jnp.split(by_sibling(operator.apply(apart) - known.apply(apart), depth), 2, -1)
    return jnp.where(second, lower, upper)


@filtered_kernel
def _peel(operator: _Operator, key: PRNGKeyArray, dtype: np.dtype, options: Options) -> HODLR:
    rows, cols, caps = operator.rows, operator.cols, options.caps or ()

    def draw(axis: Axis, count: int, stream: int) -> Padded:
        shape = axis.count, axis.width, count
        return axis.clear(jax.random.normal(jax.random.fold_in(key, stream), shape, dtype))

    zero = jnp.zeros((rows.count, rows.width, cols.width), dtype)
    A = Blocks.block_diagonal(zero, rows, cols)
    for depth, (cap, limit) in enumerate(zip(caps, full_ranks(rows, cols), strict=True)):
        width = min(cap + _OVERSAMPLING, limit)
        sketch = _blocks_times(operator, A, by_sibling(draw(cols, width, depth), depth), depth)
        real = by_sibling(jnp.asarray(rows.mask), depth)
        U = jax.vmap(basis)(sketch, real.sum(1), None if rows.even else real)
        pairs = A.pairs()
        pairs[depth] = LowRank(U, swap_siblings(_blocks_times(operator.H, A.H, U, depth)))
        A = A.with_pairs(pairs)
    identity = identity_leaves(cols, cols, dtype)
    A = A.with_leaves(operator.apply(identity) - A.apply(identity))

    x, y = vary_like((draw(cols, 1, len(caps)), draw(rows, 1, len(caps) + 1)), A)
    norm = power_norm(operator.apply, operator.H.apply, x, _POWER_STEPS)
    A, loss = truncate_blocks(A, caps, options.tol * norm)
    frozen = lax.stop_gradient(A)
    error = power_norm(
        lambda x: operator.apply(x) - frozen.apply(x),
        lambda y: operator.H.apply(y) - frozen.H.apply(y),
        x,
        _POWER_STEPS,
    )
    mismatch = jnp.abs(jnp.vdot(y, operator.apply(x)) - jnp.vdot(operator.H.apply(y), x))
    allowed = 100 * max(options.tol, float(jnp.finfo(dtype).eps) ** 0.75) * norm * length(x)
    report = Report.on(dtype, A, error).fail(mismatch > allowed, Cause.NOT_ADJOINT)
    return finish(A, report.truncated(Loss(error, loss.at_cap).relative_to(norm), options, A.depth))
