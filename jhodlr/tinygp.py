"""A solver for tinygp's Gaussian processes: `GaussianProcess(..., solver=HODLRSolver)`."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._arguments import missing, native
from ._call import Operation
from ._chain.chain import Chain, Chained, pivots
from ._construct.cluster import cluster
from ._construct.kernel import from_samples
from ._construct.points import trace_kernel
from ._failure import Report
from ._linalg.cholesky import chained_cholesky
from ._matrix.blocks import Blocks
from ._matrix.cautions import warn_of_lost_pivots
from ._matrix.hodlr import HODLR, layout, with_room
from ._matrix.partition import Padded, on_columns
from ._ranks import FACTOR_ROOM, MaxRank, Options, chain_width
from ._rules.implicit import solve_triangle
from ._tracing import compiled, scoped

try:
    from tinygp import kernels, noise
    from tinygp.solvers.solver import Solver
except ImportError as error:
    raise missing("tinygp", "jhodlr.tinygp", "tinygp") from error

__all__ = ["HODLRSolver"]


class HODLRSolver(Solver):
    """Likelihood, conditioning and sampling in O(k^2 n log n), for any tinygp kernel.

    Points may come in any order: the solver clusters them, and undoes the permutation. Its square
    root of the covariance is triangular in the clustered order only, which tinygp does not mind.

    tinygp demands dense arrays from `covariance`, which is n x n, and from `condition`, which
    forms the n x p cross-covariance with p test points: n x n if there are none.

    Args:
        kernel: The kernel.
        X: The points: an array, or any pytree of arrays with a common first axis.
        noise: The noise model.
        covariance: The covariance with its noise, if tinygp has formed it already.
        leaf_size: As for `jhodlr.from_dense`. Pass this and the rest to `GaussianProcess`.
        tol: As for `jhodlr.from_dense`. Keep it well below the noise variance over the norm of
            the covariance.
        max_rank: As for `jhodlr.from_dense`, and so needed under `jit` and `grad`.
        strict: As for `jhodlr.from_dense`.
    """

    X: Any
    _order: Int[Array, " n"]
    _matrix: HODLR
    _leaves: Array  # of the Cholesky factor
    _chain: Chain | None  # beneath them, unless its arrays would be empty

    @scoped
    def __init__(
        self,
        kernel: kernels.Kernel,
        X: Any,
        noise: noise.Noise,
        *,
        covariance: Any | None = None,
        leaf_size: int | None = None,
        tol: float | None = None,
        max_rank: MaxRank = None,
        strict: bool = True,
    ) -> None:
        self.X = X = jax.tree.map(lambda x: jnp.asarray(native(x)), X)
        self._order = order = cluster(dict(enumerate(jax.tree.leaves(X))), leaf_size=leaf_size)
        points = order, jax.tree.map(lambda x: x[order], X)
        diag = jnp.asarray(noise.diagonal())[order] if covariance is None else None
        entry = trace_kernel(_Covariance(kernel, noise, covariance), "kernel", points, points, diag)
        self._matrix, options = from_samples(
            "HODLRSolver", entry, points, points, places=(points[1], points[1]), diag=diag,
            hermitian=True, leaf_size=leaf_size, partition=None, tol=tol, max_rank=max_rank,
            strict=strict, verify="auto",
        )  # fmt: skip
        (self._leaves, self._chain), dropped = _cholesky(
            "HODLRSolver", with_room(self._matrix), options=options
        )
        warn_of_lost_pivots("HODLRSolver", self._leaves, layout(self._matrix).rows, dropped)

    @property
    def _factor(self) -> Chained:
        zero, axis = Chain.empty(self._leaves), layout(self._matrix).rows
        return Chained(self._leaves, zero, self._chain or zero, axis, axis)

    def variance(self) -> Float[Array, " n"]:
        """The diagonal of the covariance."""
        return _restore(self._matrix.diagonal(), self._order)

    def covariance(self) -> Float[Array, "n n"]:
        """The covariance, as a dense array."""
        return _restore(_restore(self._matrix.to_dense(), self._order).T, self._order).T

    def normalization(self) -> Float[Array, ""]:
        """Half the log determinant of 2 pi times the covariance."""
        log_pivots = jnp.log(pivots(self._factor).real)
        return jnp.sum(log_pivots) + len(self._order) / 2 * math.log(2 * math.pi)

    def solve_triangular(self, y: Array, *, transpose: bool = False) -> Array:
        """Solve with the square root of the covariance, or with its transpose."""
        operation = "solve transposed" if transpose else "solve"
        return _through(self._factor, self._order, jnp.asarray(y), operation=operation)

    def dot_triangular(self, y: Array) -> Array:
        """Multiply by the square root of the covariance."""
        return _through(self._factor, self._order, jnp.asarray(y), operation="multiply")

    @scoped
    def condition(self, kernel: kernels.Kernel, X_test: Any | None, noise: noise.Noise) -> Array:
        """The dense covariance at the test points, given the data."""
        X_test = self.X if X_test is None else X_test
        whitened = self.solve_triangular(kernel(self.X, X_test))
        return noise + kernel(X_test, X_test) - whitened.T @ whitened


class _Covariance(eqx.Module):
    """One entry for two numbered points, without the noise's diagonal unless `dense` has it."""

    kernel: kernels.Kernel
    noise: noise.Noise
    dense: Array | None

    def __call__(self, first: tuple[Array, Any], second: tuple[Array, Any]) -> Array:
        (i, s), (j, t) = first, second
        if self.dense is not None:
            return jnp.asarray(self.dense)[i, j]
        return self.kernel.evaluate(s, t) + self._correlated_noise(i, j)

    def _correlated_noise(self, i: Array, j: Array) -> Array | int:
        if isinstance(self.noise, noise.Diagonal):
            return 0
        if isinstance(self.noise, noise.Dense):
            return jnp.where(i == j, 0, jnp.asarray(self.noise.value)[i, j])
        if isinstance(self.noise, noise.Banded):
            bands, apart = jnp.asarray(self.noise.off_diags), jnp.abs(i - j)
            inside = (apart > 0) & (apart <= bands.shape[1])
            return jnp.where(inside, bands[jnp.minimum(i, j), apart - 1], 0)
        raise TypeError(
            f"`HODLRSolver` takes Diagonal, Banded or Dense noise, not {type(self.noise).__name__}."
        )


@Operation
def _cholesky(report: Report, A: Blocks, *, options: Options) -> tuple[tuple, Report]:
    L, dropped, report = chained_cholesky(report, A, chain_width(options, FACTOR_ROOM), options)
    return ((L.leaves, L.lower if L.lower.width else None), dropped), report


def _restore(x: Array, order: Array) -> Array:
    return jnp.zeros_like(x).at[order].set(x, unique_indices=True)


@compiled
def _through(L: Chained, order: Array, y: Array, *, operation: str) -> Array:
    """Apply L or its inverse in the clustered order, to an array with any trailing axes."""

    def apply(x: Padded) -> Padded:
        if operation == "multiply":
            return L.apply(x)
        return solve_triangle(L, x, adjoint=operation != "solve", lower=True)

    if y.shape[:1] != order.shape:
        raise ValueError(f"Expected {len(order)} values, one for each point, not shape {y.shape}.")
    columns = y[order].reshape(len(order), -1).astype(jnp.result_type(y, L.dtype))
    L = jax.tree.map(lambda x: x.astype(columns.dtype), L)
    return _restore(on_columns(apply, columns, L.rows, L.rows), order).reshape(y.shape)
