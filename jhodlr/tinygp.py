"""A solver for tinygp's Gaussian processes: `GaussianProcess(..., solver=HODLRSolver)`."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import HODLR, Cholesky, RankOverflowError, cho_factor, cluster, from_kernel
from ._arguments import as_array, missing, native, warn
from ._construct.bands import reordered_bands
from ._construct.kernel.public import Verify, check_verify
from ._jax.arrays import pick
from ._jax.tracing import scoped
from ._ranks import MaxRank, rung

try:
    from tinygp import kernels
    from tinygp.noise import Banded, Dense, Diagonal, Noise
    from tinygp.solvers.solver import Solver
except ImportError as error:
    raise missing("tinygp", "jhodlr.tinygp", "tinygp") from error

__all__ = ["HODLRSolver"]


class HODLRSolver(Solver):
    """Likelihood, conditioning and sampling in O(k^2 n log n), for any tinygp kernel.

    Points may come in any order: the solver clusters them, and undoes the permutation. Its square
    root of the covariance is triangular in the clustered order only, which tinygp does not mind.
    Only a quasiseparable kernel needs sorted points, because tinygp predicts with it on its own.

    tinygp demands dense arrays from `covariance`, which is n x n, and from `condition`, which
    forms the n x p cross-covariance with p test points: n x n if there are none.

    Args:
        kernel: The kernel.
        X: The points: an array, or any pytree of arrays with a common first axis.
        noise: The noise model: `Diagonal`, `Banded` or `Dense`. No entry of it is left to sampling.
        covariance: The covariance with its noise, if tinygp has formed it already.
        leaf_size: As for `jhodlr.from_kernel`. Pass this and the rest to `GaussianProcess`.
        tol: As for `jhodlr.from_kernel`.
        max_rank: As for `jhodlr.from_kernel`, and so needed under `jit` and `grad`.
        strict: As for `jhodlr.from_kernel`.
        order: "auto" reorders the points by `jhodlr.cluster` with the kernel. "given" keeps them.
        verify: As for `jhodlr.from_kernel`.

    Examples:
        >>> import jhodlr, numpy as np, tinygp
        >>> kernel, x = tinygp.kernels.Exp(), np.arange(8.0)
        >>> options = {"solver": jhodlr.tinygp.HODLRSolver, "leaf_size": 4, "max_rank": 2}
        >>> gp = tinygp.GaussianProcess(kernel, x, diag=0.1, **options)
        >>> dense = tinygp.GaussianProcess(kernel, x, diag=0.1)
        >>> np.allclose(gp.log_probability(np.sin(x)), dense.log_probability(np.sin(x)))
        True
    """

    X: Any
    _order: Int[Array, " n"]
    _matrix: HODLR
    _factor: Cholesky
    _sorting_checked: bool = eqx.field(static=True)

    @scoped
    def __init__(
        self,
        kernel: kernels.Kernel,
        X: Any,
        noise: Noise,
        *,
        covariance: Any | None = None,
        leaf_size: int | None = None,
        tol: float | None = None,
        max_rank: MaxRank = None,
        strict: bool = True,
        order: Literal["auto", "given"] = "auto",
        verify: Verify = "auto",
    ) -> None:
        if order not in ("auto", "given"):
            raise ValueError(f'`order` must be "auto" or "given", not {order!r}.')
        if covariance is None and not isinstance(noise, Diagonal | Banded | Dense):
            raise TypeError(
                f"`HODLRSolver` takes Diagonal, Banded or Dense noise, not {type(noise).__name__}."
            )
        check_verify(verify)
        self.X = jax.tree.map(lambda x: jnp.asarray(native(x)), X)
        self._sorting_checked = _warn_now_if_unsorted(kernel, X)

        fields, structure = jax.tree.flatten(X)
        points: dict[int, Any] = dict(enumerate(fields))  # a record, even if X is a tuple

        def evaluate(s: dict, t: dict) -> Array:
            return kernel.evaluate(*(jax.tree.unflatten(structure, x.values()) for x in (s, t)))

        if order == "auto":
            self._order = cluster(points, leaf_size=leaf_size, kernel=evaluate)
            points = dict(enumerate(pick(x, self._order) for x in jax.tree.leaves(self.X)))
        else:
            self._order = jnp.arange(len(fields[0]))
        options: dict[str, Any] = {"tol": tol, "max_rank": max_rank, "strict": strict}
        build = functools.partial(from_kernel, hermitian=True, leaf_size=leaf_size, **options)
        if covariance is not None or isinstance(noise, Dense):
            A = _with_dense(build, evaluate, points, self._order, noise, covariance)
        else:
            diag = pick(as_array(noise.diagonal(), "noise"), self._order)
            A = build(kernel=evaluate, x=points, diag=diag, verify=verify)
            if isinstance(noise, Banded):
                bands = as_array(noise.off_diags, "noise", A.dtype)
                A += reordered_bands("HODLRSolver", bands, self._order, A, **options)
        self._matrix = A
        self._factor = _factor_with_room(A, tol) if max_rank is None else cho_factor(A, **options)

    def variance(self) -> Float[Array, " n"]:
        """The diagonal of the covariance."""
        return self._restore(self._matrix.diagonal())

    def covariance(self) -> Float[Array, "n n"]:
        """The covariance, as a dense array."""
        return self._restore(self._restore(self._matrix.to_dense()).T).T

    @scoped
    def normalization(self) -> Float[Array, ""]:
        """Half the log determinant of 2 pi times the covariance."""
        return (self._factor.slogdet()[1] + len(self._order) * math.log(2 * math.pi)) / 2

    def solve_triangular(self, y: Array, *, transpose: bool = False) -> Array:
        """Solve with the square root of the covariance, or with its transpose."""
        return self._through(functools.partial(self._factor.whiten, adjoint=transpose), y)

    def dot_triangular(self, y: Array) -> Array:
        """Multiply by the square root of the covariance."""
        return self._through(self._factor.color, y)

    @scoped
    def condition(self, kernel: kernels.Kernel, X_test: Any | None, noise: Noise) -> Array:
        """The dense covariance at the test points, given the data."""
        if isinstance(kernel, kernels.quasisep.Quasisep) and not self._sorting_checked:
            jax.debug.callback(_warn_if, _unsorted(kernel, self.X))
        X_test = self.X if X_test is None else X_test
        whitened = self.solve_triangular(kernel(self.X, X_test))
        return noise + kernel(X_test, X_test) - whitened.T @ whitened

    def _restore(self, x: Array) -> Array:
        return jnp.zeros_like(x).at[self._order].set(x, unique_indices=True)

    def _through(self, apply: Callable[[Array], Array], y: Array) -> Array:
        """Apply an operator in the clustered order, to an array with any trailing axes."""
        y, n = as_array(y, "y"), len(self._order)
        if y.shape[:1] != (n,):
            raise ValueError(f"Expected {n} values, one for each point, not shape {y.shape}.")
        columns = pick(y, self._order).reshape(n, math.prod(y.shape[1:]))
        return self._restore(apply(columns)).reshape(y.shape)


def _with_dense(
    build: Callable, kernel: Callable, points: Any, order: Array, noise: Any, covariance: Any
) -> HODLR:
    """Beside an n x n array, checking every entry costs little."""
    if covariance is not None:
        whole = as_array(covariance, "covariance")
        return build(lambda s, t: whole[s["i"], t["i"]], {"i": order}, verify="all")
    dense = as_array(noise.value, "noise")

    def entry(s: dict, t: dict) -> Array:
        return kernel(s["x"], t["x"]) + jnp.where(s["i"] == t["i"], 0, dense[s["i"], t["i"]])

    return build(entry, {"i": order, "x": points}, diag=pick(jnp.diag(dense), order), verify="all")


def _factor_with_room(A: HODLR, tol: float | None) -> Cholesky:
    """At a cap, and not by `tol` alone, which would drop what A kept for the sake of its noise."""
    cap = rung(max(A.max_rank, default=0))
    while 2 * cap < sum(A.max_rank):
        with contextlib.suppress(RankOverflowError):
            return cho_factor(A, tol=tol, max_rank=cap)
        cap *= 2
    return cho_factor(A, tol=tol, max_rank=rung(sum(A.max_rank)))


def _unsorted(kernel: kernels.quasisep.Quasisep, X: Any) -> Bool[Array, ""]:
    times = jax.vmap(kernel.coord_to_sortable)(X)
    return jnp.any(times[1:] < times[:-1])


def _warn_now_if_unsorted(kernel: kernels.Kernel, X: Any) -> bool:
    """Whether that could be told, as it can even under `jit` for points that are constants."""
    if not isinstance(kernel, kernels.quasisep.Quasisep):
        return False
    with jax.ensure_compile_time_eval():
        unsorted = _unsorted(kernel, jax.tree.map(lambda x: jnp.asarray(native(x)), X))
    if known := not isinstance(unsorted, jax.core.Tracer):
        _warn_if(unsorted)
    return known


def _warn_if(unsorted: Bool[Array, ""]) -> None:
    if unsorted:
        warn(
            "With a quasiseparable kernel, tinygp predicts the mean at new points without the "
            "solver, and is wrong unless the data are sorted. These are not: sort them first. "
            "The likelihood is right in any order."
        )
