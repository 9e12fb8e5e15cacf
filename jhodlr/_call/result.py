"""What calls return: a matrix or a factorization with its report, and NaN after a failure."""

import abc
import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.nans import all_finite, nan_if
from .._matrix.blocks import Blocks
from .report import Report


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

    def _layout(self) -> Blocks | None:
        """The matrix whose partition and caps the options of a call refer to."""
        return None

    def _rounded(self) -> Self:
        """With its caps rounded up, so that calls on similar operands share a program."""
        return self

    def _with_caps(self, caps: tuple[int, ...] | None) -> Self:
        """Without the unused columns beyond these caps, or without all of them."""
        return self


class Stored(Result):
    """Private factors, which an operation may return as they are.

    A failure leaves them unchanged, which saves a pass over them: whoever opens them gets the
    report too. Empty arrays are left out of the pytree, since Orbax refuses them.
    """

    arrays: list[Array]
    empty: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # the shapes of those
    tree: Any = eqx.field(static=True)
    _report: Any = None

    @classmethod
    def of(cls, factors: Any) -> "Stored":
        arrays, tree = jax.tree.flatten(factors)
        empty = tuple(None if x.size else x.shape for x in arrays)
        return cls([x for x in arrays if x.size], empty, tree)

    def _entries(self) -> Array:
        return nan_if(self._report.failed, self._report.cause)

    def _open(self) -> Any:
        arrays, dtype = iter(self.arrays), self.arrays[0].dtype
        every = (next(arrays) if shape is None else jnp.zeros(shape, dtype) for shape in self.empty)
        return self.tree.unflatten(every)

    def __reduce__(self) -> tuple:
        """A copy of `tree` cannot unflatten, since Equinox knows its markers by their identity."""
        outline = self.tree.unflatten(range(len(self.empty)))
        return _restored, (self.arrays, self.empty, outline, self._report)


def _restored(arrays: list[Array], empty: tuple, outline: Any, report: Report) -> Stored:
    return Stored(arrays, empty, jax.tree.structure(outline), report)


@functools.singledispatch
def public(result: Any, report: Report) -> Any:
    """One result as users hold it. `HODLR` registers itself for `Blocks`."""
    return nan_if(report.failed, result)


public.register(Stored, lambda result, report: dataclasses.replace(result, _report=report))
