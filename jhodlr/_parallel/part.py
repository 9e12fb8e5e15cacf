"""One part of a matrix, as the device that holds it sees it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._chain.chain import AnyChain, Chain, Chained, Leaves, StoredChain
from .._chain.compression import orthonormalize
from .._dense.arrays import adjoint_product, pad_columns, product
from .._devices import Parts
from .._matrix.blocks import Blocks
from .._matrix.columns import Columns, leaf_numbers
from .._matrix.partition import Axis, Padded
from .._ranks import Widths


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

    def _factor(self, side: int) -> Array:
        return self.factors[side] if self.factors else self.leaves[:, :0]

    def times_U(self, y: Inexact[Array, "coarse r"]) -> Padded:
        return adjoint_product(self.Uh, y[None])

    def U_adjoint_times(self, x: Padded) -> Inexact[Array, "coarse r"]:
        return product(self.Uh, x).sum(0)

    def tall(
        self, mix: Inexact[Array, "r coarse"], widths: Widths
    ) -> tuple[Chained, Float[Array, "2"]]:
        """`[D; mix V^H]` as the sweep takes it, and what the sketches of `orthonormalize` saw."""
        D = self.D
        upper = Chained.view(D).upper
        lower: AnyChain = Chain.empty(D.leaves)
        if self.factors:
            numbers = jnp.asarray(leaf_numbers(D.rows.count))
            (Uh, Vh), columns = self.factors, Columns(self.caps)
            lower = StoredChain(Vh, Uh, numbers, None, None, columns, self.outer)
        shape, beyond = (D.rows, D.rows, D.dtype), pad_columns(mix, lower.width)
        lower, seen = orthonormalize(lower, *shape, widths.lower, beyond=beyond)
        if widths.upper is not None and widths.upper < upper.width:
            upper, also_seen = orthonormalize(upper, *shape, widths.upper)
            seen += also_seen
        return Chained(D.leaves, upper, lower, D.rows, D.rows), seen
