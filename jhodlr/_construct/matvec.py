"""A HODLR matrix from products with it and its adjoint, by randomized peeling."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._accuracy.findings import Attainable, Failure, Findings, not_finite
from .._accuracy.loss import Loss, Scale
from .._accuracy.noise import leaf_pivots, threshold_for
from .._accuracy.scale import power_norm, scale_of
from .._arguments import as_array, as_dtype, as_key, as_shape, common_dtype, roundoff
from .._causes import Cause
from .._dense.arrays import length
from .._dense.householder import basis
from .._hodlr.matrix import HODLR
from .._jax.arrays import concatenate
from .._jax.programs.callables import Traced, trace
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.tiles import from_levels, regroup, to_levels
from .._matrix.truncation import truncate_blocks
from .._partition import Axis, Padded, Partition, Partitioned, identity_leaves, parse_partition
from .._ranks import OVERSAMPLING, MaxRank, Options
from .common import constructor, constructor_findings
from .operator import Operator, by_probing

_Product = Callable[[Array], ArrayLike]

_POWER_STEPS = 4
_PRODUCT_ROUNDOFFS = 16  # a product may spread this many roundoffs of the norm over all entries
_PEELED_ROUNDOFFS = 4  # and a block's singular values below so many are made of that


def from_matvec(
    matvec: _Product,
    rmatvec: _Product,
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

    `error` is measured with a few more products, by the power method on the difference. Both
    functions are traced on every call, as a kernel is, and new numbers in them compile nothing.

    The arguments that are not listed here are those of `from_dense`.

    Args:
        matvec: A JAX function that multiplies the matrix with one vector.
        rmatvec: The same for the conjugate transpose.
        shape: (m, n), or n for a square matrix.
        key: The `jax.random` key of the test vectors. By default a fixed one.
        dtype: The dtype of the test vectors: by default JAX's default float. If `matvec` returns a
            wider dtype, that is used.

    Examples:
        >>> import jax.numpy as jnp, jhodlr
        >>> def sums_from_the_end(v):
        ...     return jnp.cumsum(v[::-1])[::-1]
        >>> A = jhodlr.from_matvec(jnp.cumsum, sums_from_the_end, 8, leaf_size=4, max_rank=2)
        >>> print(A.ranks, jnp.allclose(A[7], 1))
        [1] True
    """
    if not (callable(matvec) and callable(rmatvec)):
        raise TypeError("`matvec` and `rmatvec` must be functions. For an array, use `from_dense`.")
    shape, key = as_shape(shape), as_key(0 if key is None else key)
    rows, cols = parse_partition(shape, leaf_size, partition)
    operator = _trace(matvec, rmatvec, rows, cols, as_dtype(dtype), key)
    return _from_matvec(
        operator, key, name="from_matvec", tol=tol, max_rank=max_rank, strict=strict
    )


class Products(Partitioned, Protocol):
    """A pytree that multiplies padded columns, as does its adjoint."""

    @property
    def H(self) -> "Products": ...
    def apply(self, x: Padded) -> Padded: ...


def _trace(
    matvec: _Product, rmatvec: _Product, rows: Axis, cols: Axis, dtype: np.dtype, *beside: Any
) -> Operator:
    """Both products as data, on vectors of the widest dtype that either returns."""

    def traced(product: _Product, name: str, size: int) -> Traced:
        vector = jax.ShapeDtypeStruct((size,), dtype)
        return trace(
            lambda x: as_array(product(x), f"{name}(x)", dtype), name, vector, beside=beside
        )

    forward, backward = traced(matvec, "matvec", cols.size), traced(rmatvec, "rmatvec", rows.size)
    if (forward.result.shape, backward.result.shape) != ((rows.size,), (cols.size,)):
        raise ValueError(
            f"For a matrix of shape {rows.size, cols.size}, `matvec` and `rmatvec` must return "
            f"shapes {(rows.size,)} and {(cols.size,)}, not {forward.result.shape} and "
            f"{backward.result.shape}."
        )
    wider = common_dtype(forward.result.dtype, backward.result.dtype)
    if wider != dtype or forward.axes != backward.axes:  # each will be given the other's results
        return _trace(matvec, rmatvec, rows, cols, wider, beside, forward, backward)
    return Operator(forward, backward, rows, cols)


def _blocks_times(operator: Products, known: Blocks, x: Padded, depth: int) -> Padded:
    """The blocks of a depth times `x`, given those of the coarser depths.

    First siblings and second siblings are probed apart, so that no diagonal block is mixed in.
    """
    second = ((np.arange(len(x)) & (len(x) >> (depth + 1))) != 0)[:, None, None]
    apart = concatenate([x * second, x * ~second], -1)
    upper, lower = jnp.split(operator.apply(apart) - known.apply(apart), 2, -1)
    return jnp.where(second, lower, upper)


def peel(operator: Products, key: PRNGKeyArray, *, options: Options) -> tuple[Blocks, Findings]:
    rows, cols, dtype, caps = operator.rows, operator.cols, operator.dtype, options.caps or ()

    def draw(axis: Axis, count: int, stream: int) -> Padded:
        shape = axis.count, axis.padded_size, count
        return axis.clear(jax.random.normal(jax.random.fold_in(key, stream), shape, dtype))

    zero = jnp.zeros((rows.count, rows.padded_size, cols.padded_size), dtype)
    A = Blocks.block_diagonal(zero, rows, cols)
    U, V = to_levels(A)
    for depth, (cap, limit) in enumerate(zip(caps, A.full_ranks, strict=True)):
        tests = draw(cols, min(cap + OVERSAMPLING, limit), depth)
        sketch = _blocks_times(operator, A, tests, depth)
        sketch, present = (regroup(x, 2 << depth) for x in (sketch, jnp.asarray(rows.mask)))
        bases, _ = jax.vmap(basis)(sketch, present.sum(1), None if rows.even else present)
        U[depth] = regroup(bases, rows.count)
        V[depth] = _blocks_times(operator.H, A.H, U[depth], depth)
        A = from_levels(zero, U, V, rows, cols)
    identity = identity_leaves(cols, cols, dtype)
    A = A.with_leaves(operator.apply(identity) - A.apply(identity))

    x, y = vary_like((draw(cols, 1, len(caps)), draw(rows, 1, len(caps) + 1)), A)
    norm = power_norm(operator.apply, operator.H.apply, x, _POWER_STEPS)
    peeled = scale_of(A)
    scale = Scale(norm, jnp.where(peeled.graded, peeled.rest, norm))
    pivots = leaf_pivots(A, options)
    threshold = threshold_for(scale, options.tol, pivots, _PEELED_ROUNDOFFS)
    A, loss = truncate_blocks(A, caps, threshold)
    error = power_norm(_difference(operator, A), _difference(operator.H, A.H), x, _POWER_STEPS)
    mismatch = jnp.abs(jnp.vdot(y, operator.apply(x)) - jnp.vdot(operator.H.apply(y), x))
    allowed = 100 * max(options.tol, float(jnp.finfo(dtype).eps) ** 0.75) * norm * length(x)
    rounding = _PRODUCT_ROUNDOFFS * roundoff(dtype) * norm
    at_cap = False if loss.nothing else loss.at_cap.any()
    return A, [
        not_finite(A, error),
        Failure(mismatch > allowed, Cause.NOT_ADJOINT),
        constructor_findings(A, Loss(error, at_cap), scale, pivots, options),
        Attainable(jnp.maximum(threshold, rounding), rounding),
    ]


_from_matvec = constructor(derivative=by_probing)(peel)


def _difference(operator: Products, A: Blocks) -> Callable[[Padded], Padded]:
    """The product with `operator - A`, without the roundoff of a huge diagonal entry."""

    def apply(x: Padded) -> Padded:
        y = operator.apply(x)
        difference = y - lax.stop_gradient(A).apply(x)
        return jnp.where(jnp.abs(difference) < roundoff(y.dtype) * jnp.abs(y), 0, difference)

    return apply
