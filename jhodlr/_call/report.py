"""The record of a call's error and failure, and the one place where findings are judged."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from .._accuracy.findings import NO_DIGIT, Amplified, Failure, Findings
from .._accuracy.loss import Loss
from .._accuracy.noise import Noise
from .._arguments import roundoff
from .._causes import Cause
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
        return self.fail(~ok, jnp.where(cause > 0, -cause, Cause.NOT_FINITE)).replace(
            inherited=jnp.maximum(self.inherited, jnp.maximum(earlier.inherited, earlier.error)),
            capped=jnp.maximum(self.capped, earlier.capped),
        )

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
