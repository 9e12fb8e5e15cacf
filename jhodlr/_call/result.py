"""What calls return: results with a report of their error, and an exception or NaN on failure."""

import abc
import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from .._accuracy.findings import NO_DIGIT, Amplified, Failure, Findings
from .._accuracy.loss import Loss
from .._accuracy.noise import Noise
from .._arguments import roundoff
from .._causes import Cause
from .._jax.nans import all_finite, nan_if
from .._jax.tracing import Tree, is_traced, scoped
from .._matrix.blocks import Blocks
from .._ranks import Options

_CAP_ROUNDOFFS = 32  # a cap that drops fewer has dropped rounding errors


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
    def clean(cls, dtype: DTypeLike) -> "Report":
        zero = jnp.zeros((), jnp.finfo(dtype).dtype)
        return cls(zero, zero, zero, zero)

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.cause != 0

    def replace(self, **fields: ArrayLike) -> "Report":
        """With these fields, which have no derivative."""
        new = {name: jnp.asarray(x, self.error.dtype) for name, x in fields.items()}
        return dataclasses.replace(self, **lax.stop_gradient(new))

    def after(self, earlier: "Report", ok: Bool[Array, ""]) -> "Report":
        """Take over what an operand has lost, and its failure unless it is `ok`."""
        cause = jnp.round(jnp.abs(earlier.cause))
        report = self.fail(~ok, jnp.where(cause > 0, -cause, Cause.NOT_FINITE))
        inherited = jnp.maximum(self.inherited, jnp.maximum(earlier.inherited, earlier.error))
        return report.replace(inherited=inherited, capped=jnp.maximum(self.capped, earlier.capped))

    def fail(self, condition: ArrayLike, cause: ArrayLike) -> "Report":
        """Record `cause` if the `condition` holds, unless something failed before."""
        return self.replace(cause=jnp.where(condition & (self.cause == 0), cause, self.cause))

    def judge(self, finding: Findings, options: Options) -> "Report":
        match finding:
            case Loss() if not finding.nothing:
                return self._truncated(finding, options)
            case Failure(condition, cause):
                return self.fail(condition, cause)
            case Noise():
                return self.fail(finding.is_lost(self.capped), Cause.NOISE_LOST)
            case Amplified(error, cause):
                report = self.replace(error=self.error + error)
                return report.fail(~(error < NO_DIGIT), cause) if options.strict else report
        return self

    def _truncated(self, loss: Loss, options: Options) -> "Report":
        """With this loss, and an overflow if a cap pushed the error beyond the tolerance."""
        report = self.replace(error=self.error + loss.error)
        if options.allowed == math.inf:  # which is static, so that XLA can drop an unread loss
            return report
        if options.keeps_noise and not options.adaptive:
            harmless = jnp.maximum(self.inherited, _CAP_ROUNDOFFS * roundoff(self.error.dtype))
            capped = jnp.where(loss.at_cap & (loss.error > harmless), loss.error, 0)
            report = report.replace(capped=jnp.maximum(self.capped, capped))
        exceeded = (report.error > options.allowed) | loss.ruinous
        return report.fail(loss.at_cap & exceeded, Cause.OVERFLOW)


class Result(eqx.Module):
    """A matrix or factorization that carries the report of the call that made it."""

    if TYPE_CHECKING:  # a field of some subclasses, and a property of others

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
        """What an operation computes with."""

    def _layout(self) -> Blocks:
        """The matrix whose partition and caps the options of a call refer to."""
        return self._open()

    def _rounded(self) -> Self:
        """With its caps rounded up, so that calls on similar operands share a program."""
        return self

    def _with_caps(self, caps: tuple[int, ...] | None) -> Self:
        """Without the unused columns beyond these caps, or without all of them."""
        return self


class Matrix(Result):
    """What the driver needs to know of `HODLR`, which stands above it."""

    _blocks: Blocks
    _report: Report

    def _holding(self, blocks: Blocks, report: Report | None = None) -> Self:
        return type(self)(blocks, report or self._report)


class Stored(eqx.Module):
    """Private factors, which an operation may return as they are.

    A failure leaves them unchanged, which saves a pass over them: whoever reads them checks the
    report first. Empty arrays are left out of the pytree, since Orbax refuses them.
    """

    arrays: list[Array]
    empty: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # the shapes of those
    tree: Any = eqx.field(static=True)
    report: Any = None  # which the driver fills in

    @classmethod
    def of(cls, factors: Any, findings: Findings | None = None) -> "Stored":
        """With `findings` of their own, they need not wait for the call's other results."""
        arrays, tree = jax.tree.flatten(factors)
        empty = tuple(None if x.size else x.shape for x in arrays)
        return cls([x for x in arrays if x.size], empty, tree, findings)

    def read(self) -> Any:
        arrays, dtype = iter(self.arrays), self.arrays[0].dtype
        every = (next(arrays) if shape is None else jnp.zeros(shape, dtype) for shape in self.empty)
        return self.tree.unflatten(every)

    def __reduce__(self) -> tuple:
        """A copy of `tree` cannot unflatten, since Equinox knows its markers by their identity."""
        outline = self.tree.unflatten(range(len(self.empty)))
        return _restored, (self.arrays, self.empty, outline, self.report)


def _restored(arrays: list[Array], empty: tuple, outline: Any, report: Report) -> Stored:
    return Stored(arrays, empty, jax.tree.structure(outline), report)


@functools.singledispatch
def public(result: Any, report: Report) -> Any:
    """One result as users hold it. `HODLR` registers itself for `Blocks`."""
    return nan_if(report.failed, result)


public.register(Stored, lambda result, report: dataclasses.replace(result, report=report))


def raise_if_failed(name: str, report: Report, values: Any, options: Options) -> None:
    """Raise the failure of the call `name`. It is one too if its `values` are not finite."""
    cause = int(report.cause) or (0 if all_finite(values) else Cause.NOT_FINITE)
    if not cause:
        return
    message = Cause(abs(cause)).message
    if cause < 0:
        message = f"an input is NaN because the call that made it failed: {message}"
    elif cause == Cause.OVERFLOW and options.caps is not None:
        given = options.caps[0] if len(set(options.caps)) == 1 else options.caps
        reached = f"max_rank={given} left an error of {float(report.error):.1e}"
        message = f"{reached} at tol={options.tol:.1e}, a {message}"
    raise Cause(abs(cause)).exception(f"`{name}`: {message}")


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
    messages = [f"`check`: {known.message}" for known in Cause]
    if is_traced(result):
        return eqx.branched_error_if(result, cause != 0, jnp.maximum(cause - 1, 0), messages)
    if cause:
        raise Cause(int(cause)).exception(messages[int(cause) - 1])
    return result


def _cause_of(x: Any) -> Array:
    if not isinstance(x, Result):
        return jnp.where(all_finite(x), 0, Cause.NOT_FINITE)
    recorded = jnp.round(jnp.abs(x._report.cause)).astype(int)
    return jnp.max(jnp.where(x.ok, 0, jnp.maximum(recorded, Cause.NOT_FINITE)))
