"""One part of a matrix as its device sees it, and the coarse blocks that couple the parts."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._accuracy.loss import Loss
from ..._arguments import roundoff
from ..._chain.chain import AnyChain, Chain, Chained, Leaves, StoredChain
from ..._chain.compression import compress
from ..._dense import lapack
from ..._dense.arrays import adj, adjoint_product, diagonal_matrix, length, nonzero, pad_columns
from ..._dense.householder import triangular_factor
from ..._jax.arrays import hstack, vstack
from ..._jax.devices import Parts
from ..._jax.loops import scan
from ..._matrix.blocks import Blocks, Columns, exchange, leaf_numbers
from ..._partition import Axis, Padded
from ..._ranks import Widths
from ..qr.sweep import Swept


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
        return (self.Uh @ x).sum(0)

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


class Coupling(eqx.Module):
    """How the few numbers `z = E^H right V^H x` of each part reach the rows of the others."""

    left: Inexact[Array, "parts coarse coarse"]
    E: Inexact[Array, "parts coarse r"]
    columns: Columns = eqx.field(static=True)

    def push(self, z: Inexact[Array, "parts r k"]) -> Inexact[Array, "parts coarse k"]:
        """The coefficients of each part's U."""
        return self.left @ self._exchange(self.E @ z)

    def pull(self, y: Inexact[Array, "parts coarse k"]) -> Inexact[Array, "parts r k"]:
        """The adjoint of `push`."""
        return adj(self.E) @ self._exchange(adj(self.left) @ y)

    def _exchange(self, z: Array) -> Array:
        return exchange(z, self.columns.spans[:, None])


def balance(A: Part, parts: Parts) -> tuple[Array, Array]:
    """`left` and `right` by part, with which a coarse block `U V^H` is `(U left) (right V^H)`.

    `U left` is orthonormal. Only the triangular factor of each part's U passes between devices.
    """
    if not A.coarse.count:
        return (jnp.zeros((parts.count, 0, 0), A.leaves.dtype),) * 2
    _, R = parts.each(lambda part, _: ((), _triangular_factor(part.Uh)), A)
    return parts.agreed(lambda R: _balance(R, A.coarse), R)


def outgoing(part: Part, right: Array) -> tuple[Inexact[Array, "k k"], Float[Array, " k"]]:
    """The left singular vectors and the singular values of a part's `right V^H`."""
    return lapack.svd(right @ adj(_triangular_factor(part.Vh)))[:2]


def _triangular_factor(Uh: Inexact[Array, "leaves k m"]) -> Inexact[Array, "k k"]:
    """R of the QR of U. Leaf by leaf, it needs no copy of U, and OpenBLAS starts no threads."""

    def absorb(R: Array, tile: Array) -> tuple[Array, None]:
        return triangular_factor(vstack([R, adj(tile)])), None

    return scan(absorb, jnp.zeros((Uh.shape[1],) * 2, Uh.dtype), Uh)[0]


def _balance(R: Inexact[Array, "parts coarse coarse"], columns: Columns) -> tuple[Array, Array]:
    caps, part = np.array(columns.caps), np.arange(len(R))[:, None]
    k, spans = int(caps.max()), len(R) >> np.arange(1, len(caps) + 1)

    # All depths go in one batch. One with a smaller cap has its columns last, after spare ones.
    depths, slots = columns.depths, columns.slots + (k - caps)[columns.depths]
    spare = np.arange(k) < (k - caps)[:, None]

    def absorb(earlier: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        """The R of each depth's U, from the first part of a sibling up to this one."""
        own = jnp.zeros((len(caps), k, columns.count), R.dtype).at[depths, slots].set(given[0].T)
        stacked = hstack([jnp.where(given[1][:, None, None], earlier, 0), own.mT])
        return (jax.vmap(triangular_factor)(stacked),) * 2

    _, running = scan(absorb, jnp.zeros((len(caps), k, k), R.dtype), (R, part % spans > 0))
    sibling_depth, last = np.nonzero(((part + 1) % spans == 0).T)
    left, right = jax.vmap(_split_identity)(running[last, sibling_depth], spare[sibling_depth])

    def by_part(x: Array, part: np.ndarray) -> Array:
        """Siblings are numbered depth by depth, as in a heap without its root."""
        sibling = ((part + len(R)) // spans - 2)[:, depths]
        blocks = x[sibling[:, :, None], slots[:, None], slots]
        return jnp.where(depths[:, None] == depths, blocks, 0)

    return by_part(left, part), by_part(right, part ^ spans)


def _split_identity(R: Inexact[Array, "k k"], spare: Array) -> tuple[Array, Array]:
    """`left right = I` with `R left` orthonormal, but for directions in which R is singular.

    Those columns of `R left` come out shorter than one. `spare` columns are padding: they get the
    largest singular values, so that the SVD does not mix them with the others.
    """
    lengths = length(R, 0)
    unit = vstack([R / nonzero(lengths), diagonal_matrix(2 * len(R) * spare.astype(R.dtype))])
    _, s, v = lapack.svd(unit)
    s = jnp.maximum(s, roundoff(R.dtype))
    return v / s / nonzero(lengths)[:, None], adj(v * s) * lengths


class Interface(NamedTuple):
    N: Inexact[Array, "leaves m r"]  # the rows of N that belong to D
    coupling: Coupling
    swept: Swept  # the QR of the interface's matrix S
