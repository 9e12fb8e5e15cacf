"""How a call fails: an exception where values are concrete, and NaN where they are traced."""

import abc
import dataclasses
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

from .._arguments import roundoff
from .._causes import FAILURES, Cause
from .._jax.tracing import is_traced, scoped
from .._ranks import Options

Tree = TypeVar("Tree")

NO_DIGIT = 0.25  # a relative error that makes a result worthless
_CAP_ROUNDOFFS = 32  # a cap that drops fewer has dropped rounding errors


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

    def beyond(self, error: Float[Array, ""]) -> "Loss":
        """No cap is to blame for dropping less than the `error` that a result has anyway."""
        return self._replace(at_cap=self.at_cap & (self.error > error))

    def largest(self) -> "Loss":
        """Of the losses of blocks side by side."""
        return self if self.nothing else jax.tree.map(jnp.max, self)

    def total(self) -> "Loss":
        """Of the losses of different depths."""
        return self if self.nothing else self.largest()._replace(error=jnp.sum(self.error))


def beyond_roundoff(error: Float[Array, ""]) -> Float[Array, ""]:
    """A relative error, or zero below eps^(3/4), as roundoff leaves on any ordinary problem."""
    return jnp.where(error < jnp.finfo(error.dtype).eps ** 0.75, 0, error)


class Report(eqx.Module):
    """The error of one call and the cause of its failure.

    Attributes:
        error: The relative 2-norm of what the call truncated.
        cause: Zero, a `Cause`, or minus the `Cause` that an input failed with. It is a float
            because `jax.grad` accepts no other leaves.
        inherited: The largest `error` of any call that led to this one.
        capped: The most that a cap has dropped, here or in one of those, though the user gave
            neither `tol` nor `strict=False`. Only a later solve can tell if that was too much.
    """

    error: Float[Array, ""]
    cause: Float[Array, ""]
    inherited: Float[Array, ""]
    capped: Float[Array, ""]

    @classmethod
    def on(cls, dtype: DTypeLike, *inputs: Any) -> "Report":
        """The report of a call on `inputs`, each a `Result` or a pytree of arrays."""
        zero = jnp.zeros((), jnp.finfo(dtype).dtype)
        report = cls(zero, zero, zero, zero)
        for x in inputs:
            if isinstance(x, Result):
                earlier = jnp.round(jnp.abs(x._report.cause))
                report = report.fail(~x.ok, jnp.where(earlier > 0, -earlier, Cause.NOT_FINITE))
                report = report.after(x._report)
            else:
                report = report.fail(~all_finite(x), Cause.NOT_FINITE)
        return report

    def replace(self, **fields: ArrayLike) -> "Report":
        """With these fields, which have no derivative."""
        new = {name: jnp.asarray(x, self.error.dtype) for name, x in fields.items()}
        return dataclasses.replace(self, **lax.stop_gradient(new))

    def after(self, earlier: "Report") -> "Report":
        """Take over what an input has lost."""
        inherited = jnp.maximum(self.inherited, jnp.maximum(earlier.inherited, earlier.error))
        return self.replace(inherited=inherited, capped=jnp.maximum(self.capped, earlier.capped))

    def fail(self, failed: ArrayLike, cause: ArrayLike) -> "Report":
        """Record `cause` if `failed`, unless something failed before."""
        return self.replace(cause=jnp.where(failed & (self.cause == 0), cause, self.cause))

    def truncated(self, loss: Loss, options: Options, depth: int) -> "Report":
        """Record a relative loss, and an overflow if a cap pushed it beyond the tolerance."""
        report, allowed = self.replace(error=self.error + loss.error), options.allowed(depth)
        if allowed == np.inf:  # which is static, so that XLA can drop an unread loss
            return report
        if options.keeps_noise and not options.adaptive and not loss.nothing:
            harmless = jnp.maximum(self.inherited, _CAP_ROUNDOFFS * roundoff(self.error.dtype))
            capped = jnp.where(loss.at_cap & (loss.error > harmless), loss.error, 0)
            report = report.replace(capped=jnp.maximum(self.capped, capped))
        exceeded = (report.error > allowed) | (False if loss.ruinous is None else loss.ruinous)
        return report.fail(loss.at_cap & exceeded, Cause.OVERFLOW)

    def amplified(
        self, error: Float[Array, ""], options: Options, cause: ArrayLike = Cause.INACCURATE
    ) -> "Report":
        """Record the relative error that conditioning adds, and fail if it leaves no digit."""
        report = self.replace(error=self.error + error)
        return report.fail(~(error < NO_DIGIT), cause) if options.strict else report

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
    exception, message = FAILURES[Cause(abs(cause))]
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
    messages = [f"`check`: {FAILURES[known][1]}" for known in Cause]
    if is_traced(result):
        return eqx.branched_error_if(result, cause != 0, jnp.maximum(cause - 1, 0), messages)
    if cause:
        raise FAILURES[Cause(int(cause))][0](messages[int(cause) - 1])
    return result


def _cause_of(x: Any) -> Array:
    if not isinstance(x, Result):
        return jnp.where(all_finite(x), 0, Cause.NOT_FINITE)
    recorded = jnp.round(jnp.abs(x._report.cause)).astype(int)
    return jnp.max(jnp.where(x.ok, 0, jnp.maximum(recorded, Cause.NOT_FINITE)))
