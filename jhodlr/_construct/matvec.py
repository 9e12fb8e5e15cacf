"""A HODLR matrix from products with it and its adjoint, by randomized peeling."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._arguments import as_dtype, as_key, as_shape, common_dtype
from .._call import leave
from .._dense.arrays import length, power_norm
from .._dense.basis import basis
from .._failure import Cause, Loss, Report
from .._matrix.blocks import Blocks
from .._matrix.hodlr import HODLR
from .._matrix.levels import from_levels, regroup, to_levels
from .._matrix.partition import Axis, Padded, Partition, identity_leaves, parse_partition
from .._matrix.truncation import truncate_blocks
from .._ranks import OVERSAMPLING, MaxRank, Options, parse_options
from .._tracing import filter_compiled, is_traced, vary_like
from .adaptive import construct

Product = Callable[[Array], ArrayLike]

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
    dtype = common_dtype(as_dtype(dtype), *products)
    options = parse_options(
        tol, max_rank, strict, shape=shape, depth=rows.depth, dtype=dtype,
        traced=is_traced(products, key), truncates=True,
    )  # fmt: skip
    operator = _Operator(matvec, rmatvec, rows, cols)
    return construct("from_matvec", lambda at: _peel(operator, key, dtype, at), rows, cols, options)


@filter_compiled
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


def _blocks_times(operator: _Operator, known: Blocks, x: Padded, depth: int) -> Padded:
    """The blocks of a depth times `x`, given those of the coarser depths.

    First siblings and second siblings are probed apart, so that no diagonal block is mixed in.
    """
    second = ((np.arange(len(x)) & (len(x) >> (depth + 1))) != 0)[:, None, None]
    apart = jnp.concatenate([x * second, x * ~second], -1)
    upper, lower = jnp.split(operator.apply(apart) - known.apply(apart), 2, -1)
    return jnp.where(second, lower, upper)


@filter_compiled
def _peel(
    operator: _Operator, key: PRNGKeyArray, dtype: np.dtype, options: Options
) -> tuple[HODLR, Report]:
    rows, cols, caps = operator.rows, operator.cols, options.caps or ()

    def draw(axis: Axis, count: int, stream: int) -> Padded:
        shape = axis.count, axis.padded_size, count
        return axis.clear(jax.random.normal(jax.random.fold_in(key, stream), shape, dtype))

    zero = jnp.zeros((rows.count, rows.padded_size, cols.padded_size), dtype)
    A = Blocks.block_diagonal(zero, rows, cols)
    U, V = to_levels(A)
    for depth, (cap, limit) in enumerate(zip(caps, A.full_ranks, strict=True)):
        sketch = _blocks_times(
            operator, A, draw(cols, min(cap + OVERSAMPLING, limit), depth), depth
        )
        sketch, present = (regroup(x, 2 << depth) for x in (sketch, jnp.asarray(rows.mask)))
        bases = jax.vmap(basis)(sketch, present.sum(1), None if rows.even else present)
        U[depth] = regroup(bases, rows.count)
        V[depth] = _blocks_times(operator.H, A.H, U[depth], depth)
        A = from_levels(zero, U, V, rows, cols)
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
    return leave(
        A, report.truncated(Loss(error, jnp.any(loss.at_cap)).relative_to(norm), options, A.depth)
    )
