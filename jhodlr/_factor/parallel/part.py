"""One part of a matrix, as the device that holds it sees it."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._accuracy.loss import Loss
from ..._chain.chain import AnyChain, Chain, Chained, Leaves, StoredChain
from ..._chain.compression import compress
from ..._dense.arrays import adjoint_product, pad_columns, product
from ..._jax.devices import Parts
from ..._matrix.blocks import Blocks
from ..._matrix.columns import Columns, leaf_numbers
from ..._partition import Axis, Padded
from ..._ranks import Widths


def evened(A: Blocks) -> Blocks:
    """A with its padding made rows and columns of the identity, so that all parts are alike."""
    A, axis = A.restrict("full").cleared(), Axis((A.rows.padded_size,) * A.rows.count)
    leaves = Leaves(A.leaves, None, A.cols.present).read()
    return Blocks(leaves, A.factors, A.caps, axis, axis)


class Part(eqx.Module):
    """A part's leaves of the storage of an `evened` matrix.

    Outside `Parts.each` its arrays hold all leaves, and it stands for every part.
    """

    leaves: Inexact[Array, "leaves m m"]
    factors: tuple[Inexact[Array, "leaves K m"], ...]
    caps: tuple[int, ...] = eqx.field(static=True)
    outer: int = eqx.field(static=True)  # the number of coarse depths

    @classmethod
    def of(cls, A: Blocks, parts: Parts) -> "Part":
        A = evened(A)
        return cls(A.leaves, A.factors, A.caps, parts.depth)

    @property
    def coarse(self) -> Columns:
        return Columns(self.caps[: self.outer])

    @property
    def Uh(self) -> Inexact[Array, "leaves coarse m"]:
        return self._factor(0)[:, : self.coarse.count]

    @property
    def Vh(self) -> Inexact[Array, "leaves coarse m"]:
        return self._factor(1)[:, : self.coarse.count]

    @property
    def D(self) -> Blocks:
        """The part's diagonal block, which is a HODLR matrix of the fine depths."""
        axis = Axis(self.leaves.shape[1:2] * len(self.leaves))
        fine = (x[:, self.coarse.count :] for x in self.factors)
        D = Blocks.block_diagonal(self.leaves, axis, axis)
        return D.with_factors(*fine, caps=self.caps[self.outer :])

    @property
    def upper(self) -> AnyChain:
        """D's upper chain, read from the storage as it is."""
        return self._chain(self.factors, self.caps[self.outer :], 0)

    def times_U(self, y: Inexact[Array, "coarse r"]) -> Padded:
        return adjoint_product(self.Uh, y[None])

    def U_adjoint_times(self, x: Padded) -> Inexact[Array, "coarse r"]:
        return product(self.Uh, x).sum(0)

    def tall(self, mix: Inexact[Array, "r coarse"], widths: Widths) -> tuple[Chained, Loss]:
        """`[D; mix V^H]` as the sweep takes it, and the loss that the sketches show."""
        lower, axis = self._chain(self.factors[::-1], self.caps, self.outer), self.D.rows
        exact = Chained(self.leaves, self.upper, lower, axis, axis)
        return compress(exact, widths, math.inf, beyond=pad_columns(mix, lower.width))

    def _factor(self, side: int) -> Array:
        return self.factors[side] if self.factors else self.leaves[:, :0]

    def _chain(self, factors: tuple[Array, ...], caps: tuple[int, ...], outer: int) -> AnyChain:
        if not any(caps):
            return Chain.empty(self.leaves)
        numbers = jnp.asarray(leaf_numbers(len(self.leaves)))
        return StoredChain(factors[0], factors[1], numbers, None, None, Columns(caps), outer)
