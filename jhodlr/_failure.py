"""How a call fails: an exception where values are concrete, and NaN where they are traced."""

import abc
import enum
import functools
import operator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from ._ranks import Options
from ._tracing import is_traced, scoped

Tree = TypeVar("Tree")


class RankOverflowError(ValueError):
    """A rank cap was too small for the tolerance."""


class _Undecided(RankOverflowError, np.linalg.LinAlgError):
    """Either a rank cap or the matrix kept an iteration from converging."""


class Cause(enum.IntEnum):
    """Why a call failed. Saved files hold these numbers, so they never change."""

    NOT_FINITE = 1
    OVERFLOW = 2
    SINGULAR = 3
    NOT_POSITIVE = 4
    RANK_DEFICIENT = 5
    NOT_ADJOINT = 6
    DISAGREED = 7
    GROWTH = 8
    IMAGINARY_AXIS = 9
    NEGATIVE_AXIS = 10
    HALF_PLANES = 11
    UNDECIDED = 12
    INACCURATE = 13
    TOO_LARGE = 14
    NOT_HERMITIAN = 15


_FAILURES: dict[Cause, tuple[type[Exception], str]] = {
    Cause.NOT_FINITE: (
        ValueError,
        "a value is not finite (NaN or Inf). Remove such entries, or rescale if they overflowed.",
    ),
    Cause.OVERFLOW: (
        RankOverflowError,
        "rank overflow: the cap is too small for the tolerance. Raise `max_rank`, loosen `tol`, "
        "order points with `jhodlr.cluster`, or pass `strict=False` to accept the error.",
    ),
    Cause.SINGULAR: (
        np.linalg.LinAlgError,
        "the matrix is singular: a pivot is exactly zero. `jhodlr.lstsq` with `damp` regularizes.",
    ),
    Cause.NOT_POSITIVE: (
        np.linalg.LinAlgError,
        "the matrix is not positive definite: a pivot is not positive. Shift it with "
        "`add_diagonal`, build it with a smaller `tol`, or factor it with `jhodlr.hqr`.",
    ),
    Cause.RANK_DEFICIENT: (
        np.linalg.LinAlgError,
        "the matrix is rank deficient: a pivot is at roundoff. Regularize with a larger `damp`.",
    ),
    Cause.NOT_ADJOINT: (
        ValueError,
        "`rmatvec` is not the adjoint of `matvec`. Both must be linear, and `rmatvec` must apply "
        "the conjugate transpose.",
    ),
    Cause.DISAGREED: (
        ValueError,
        "the devices fitted different matrices. All processes must pass the same points and "
        "kernel, and all devices must round alike. Or build on one device, and `jhodlr.shard` it.",
    ),
    Cause.GROWTH: (
        np.linalg.LinAlgError,
        "a pivot is zero, or the growth of the factors spoils `tol`: the matrix is nearly singular "
        "or needs row exchanges between leaves. Factor it with `jhodlr.hqr`, which needs none.",
    ),
    Cause.IMAGINARY_AXIS: (
        np.linalg.LinAlgError,
        "the iteration did not converge: an eigenvalue lies on the imaginary axis (zero, if the "
        "matrix is singular), or too near it for this precision. Shift it with `add_diagonal`.",
    ),
    Cause.NEGATIVE_AXIS: (
        np.linalg.LinAlgError,
        "the iteration did not converge: an eigenvalue lies on the negative real axis (zero, if "
        "the matrix is singular), or too near it for this precision. Shift it with "
        "`add_diagonal`.",
    ),
    Cause.HALF_PLANES: (
        np.linalg.LinAlgError,
        "the spectra lie on opposite sides of the imaginary axis, or one lies on both, and not in "
        "the same half plane. Adding c I to A and -c I to B leaves a Sylvester equation as it is.",
    ),
    Cause.UNDECIDED: (
        _Undecided,
        "rank overflow in an iteration that did not converge. Raise `max_rank`, unless an "
        "eigenvalue lies on the imaginary axis or, for `sqrtm`, on the negative real axis: then "
        "no cap helps.",
    ),
    Cause.INACCURATE: (
        np.linalg.LinAlgError,
        "roundoff spoils the result: the problem is too ill conditioned, or its norm too large, "
        "for this precision. Loosen `tol` or use double precision. For the root of a positive "
        "definite matrix, pass `hermitian=True`.",
    ),
    Cause.TOO_LARGE: (
        ValueError,
        "the result overflows its dtype, and is not finite. Scale the matrix, or for `expm` take "
        "out a factor by shifting it with `add_diagonal`.",
    ),
    Cause.NOT_HERMITIAN: (
        ValueError,
        "`hermitian=True` is false: `kernel(s, t)` differs from the adjoint of `kernel(t, s)`. "
        "Leave the option out, or make the kernel Hermitian.",
    ),
}


class Loss(NamedTuple):
    """What a truncation dropped, and whether a cap, not the tolerance, made it do so.

    It is `ruinous` if that is too much beside a huge diagonal, however small beside the norm.
    """

    error: Float[Array, ""] | float = 0.0
    at_cap: Bool[Array, ""] | bool = False
    ruinous: Bool[Array, ""] | None = None

    @property
    def nothing(self) -> bool:
        """Whether no truncation was even tried, so that no norm has to be computed for it."""
        return isinstance(self.error, float)

    def plus(self, other: "Loss") -> "Loss":
        flags = [x.ruinous for x in (self, other) if x.ruinous is not None]
        ruinous = functools.reduce(operator.or_, flags) if flags else None
        return Loss(self.error + other.error, self.at_cap | other.at_cap, ruinous)

    def worst(self, other: "Loss") -> "Loss":
        if self.nothing or other.nothing:
            return self.plus(other)
        return self.plus(other)._replace(error=jnp.maximum(self.error, other.error))

    def largest(self) -> "Loss":
        """Of the losses of blocks side by side."""
        return self if self.nothing else jax.tree.map(jnp.max, self)

    def total(self) -> "Loss":
        """Of the losses of different depths."""
        return self if self.nothing else self.largest()._replace(error=jnp.sum(self.error))


class Report(eqx.Module):
    """The error of one call and the cause of its failure.

    Attributes:
        error: The relative 2-norm of what the call truncated.
        cause: Zero, a `Cause`, or minus the `Cause` that an input failed with. It is a float
            because `jax.grad` accepts no other leaves.
    """

    error: Float[Array, ""]
    cause: Float[Array, ""]

    @classmethod
    def on(cls, dtype: DTypeLike, *inputs: Any) -> "Report":
        """The report of a call on `inputs`, each a `Result` or a pytree of arrays."""
        zero = jnp.zeros((), jnp.finfo(dtype).dtype)
        report = cls(zero, zero)
        for x in inputs:
            if isinstance(x, Result):
                earlier = jnp.round(jnp.abs(x._report.cause))
                report = report.fail(~x.ok, jnp.where(earlier > 0, -earlier, Cause.NOT_FINITE))
            else:
                report = report.fail(~all_finite(x), Cause.NOT_FINITE)
        return report

    def fail(self, failed: ArrayLike, cause: ArrayLike) -> "Report":
        """Record `cause` if `failed`, unless something failed before."""
        cause = jnp.where(failed & (self.cause == 0), cause, self.cause)
        return Report(self.error, lax.stop_gradient(cause.astype(self.cause.dtype)))

    def truncated(self, loss: Loss, options: Options, depth: int) -> "Report":
        """Record a relative loss, and an overflow if a cap pushed it beyond the tolerance."""
        error = lax.stop_gradient(self.error + loss.error).astype(self.error.dtype)
        allowed = options.allowed(depth)
        exceeded = (error > allowed) | (False if loss.ruinous is None else loss.ruinous)
        # The first term is static: where nothing is enforced, XLA can then drop an unread loss.
        overflow = (allowed < np.inf) & loss.at_cap & exceeded
        return Report(error, self.cause).fail(overflow, Cause.OVERFLOW)

    @property
    def poison(self) -> Float[Array, ""]:
        """One, or NaN after a failure. Multiplying by it makes derivatives NaN as well."""
        return jnp.where(self.cause == 0, 1, jnp.nan).astype(self.cause.dtype)


class Result(eqx.Module):
    """A matrix or factorization that carries the report of the call that made it."""

    if TYPE_CHECKING:  # a field of one subclass, and a property of the other

        @property
        def _report(self) -> Report: ...

    @property
    def error(self) -> Float[Array, ""]:
        """The estimated relative 2-norm of what the call that made this truncated."""
        return self._report.error

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if this result, or anything it was made from, failed."""
        return all_finite(self._entries(), self._report.cause.ndim)

    @abc.abstractmethod
    def _entries(self) -> Any:
        """The arrays that a failure turns into NaN."""

    @abc.abstractmethod
    def _open(self) -> Any:
        """What compiled code computes with."""


@functools.partial(jax.jit, static_argnames="batch_axes")
def all_finite(tree: Any, batch_axes: int = 0) -> Bool[Array, "..."]:
    """`x - x` is NaN unless x is finite. For real x, XLA sums it without a copy."""
    finite = jnp.array(True)
    for x in filter(jnp.size, jax.tree.leaves(tree)):
        axes, real = tuple(range(batch_axes, x.ndim)), jnp.issubdtype(x.dtype, jnp.floating)
        finite &= jnp.sum(x - x, axes) == 0 if real else jnp.all(jnp.isfinite(x), axes)
    return finite


def raise_if_failed(name: str, report: Report, values: Any, options: Options | None = None) -> None:
    """Raise the failure of the call `name`, unless its `values` are traced and hold NaN instead."""
    if is_traced(report, values):
        return
    cause = int(report.cause) or (0 if all_finite(values) else Cause.NOT_FINITE)
    if not cause:
        return
    exception, message = _FAILURES[Cause(abs(cause))]
    if cause < 0:
        message = f"an input is NaN because the call that made it failed: {message}"
    elif cause == Cause.OVERFLOW and options is not None:
        caps = options.caps or ()
        given = caps[0] if len(set(caps)) == 1 else caps
        reached = f"max_rank={given} left an error of {float(report.error):.1e}"
        message = f"{reached} at tol={options.tol:.1e}, a {message}"
    raise exception(f"`{name}`: {message}")


@scoped
def check(result: Tree) -> Tree:
    """Return `result`, or raise with the cause if it failed, also inside `jax.jit`.

    Use what it returns, or JAX drops the check. While traced it is a host callback
    (`equinox.error_if`): one failed member stops a whole batch, and neither `jax.export` nor the
    persistent compilation cache accepts the program. To avoid all three, return `result.ok`.

    Args:
        result: A `HODLR`, a factorization, an array, or a pytree of those. Arrays must be finite.

    Examples:
        >>> import jax, jhodlr
        >>> A = jhodlr.gallery.random(0, 8, rank=2, leaf_size=4)
        >>> B = jax.jit(lambda A: jhodlr.truncate(A, max_rank=1))(A)  # NaN: the cap is too small
        >>> try:
        ...     jhodlr.check(B)
        ... except jhodlr.RankOverflowError:
        ...     print(B.ok)
        False
    """
    cause = jnp.zeros((), int)
    for x in jax.tree.leaves(result, is_leaf=lambda x: isinstance(x, Result)):
        cause = jnp.where(cause == 0, _cause_of(x), cause)
    messages = [f"`check`: {_FAILURES[known][1]}" for known in Cause]
    if is_traced(result):
        return eqx.branched_error_if(result, cause != 0, jnp.maximum(cause - 1, 0), messages)
    if cause:
        raise _FAILURES[Cause(int(cause))][0](messages[int(cause) - 1])
    return result


def _cause_of(x: Any) -> Array:
    if not isinstance(x, Result):
        return jnp.where(all_finite(x), 0, Cause.NOT_FINITE)
    recorded = jnp.round(jnp.abs(x._report.cause)).astype(int)
    return jnp.max(jnp.where(x.ok, 0, jnp.maximum(recorded, Cause.NOT_FINITE)))
