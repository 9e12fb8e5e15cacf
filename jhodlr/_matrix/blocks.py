"""The storage of a HODLR matrix: each leaf with its rows of the factors of all depths."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int

from .._dense.arrays import adj, adjoint_product, product
from .._jax.arrays import pick
from .._jax.devices import possible_parts
from .._jax.loops import scan
from .._jax.memory import map_in_place
from .._partition import Axis, Padded, full_ranks

Structure: TypeAlias = Literal["full", "upper", "lower"]

_MIRROR: dict[Structure, Structure] = {"full": "full", "upper": "lower", "lower": "upper"}


@dataclasses.dataclass(frozen=True)
class Columns:
    """The K columns that each leaf stores: `caps[0]` for the coarsest depth, then the next."""

    caps: tuple[int, ...]

    @property
    def count(self) -> int:
        return sum(self.caps)

    @property
    def starts(self) -> Int[np.ndarray, " depth"]:
        """The first column of each depth."""
        return np.cumsum((0, *self.caps))[:-1]

    @property
    def depths(self) -> Int[np.ndarray, " K"]:
        return np.repeat(np.arange(len(self.caps)), self.caps)

    @property
    def slots(self) -> Int[np.ndarray, " K"]:
        """The place of each column among those of its depth."""
        return np.arange(self.count) - self.starts[self.depths]

    @property
    def spans(self) -> Int[np.ndarray, " K"]:
        """The number of leaves in a sibling at each column's depth."""
        return (1 << (len(self.caps) - 1 - self.depths)).astype(np.int32)

    def of_depth(self, depth: int) -> slice:
        return slice(sum(self.caps[:depth]), sum(self.caps[: depth + 1]))

    def places(self, leaf: Int[Array, "..."]) -> Int[Array, "... K 1"]:
        """The place of a leaf within its pair of siblings, at each column's depth."""
        return leaf[..., None, None] & (2 * self.spans[:, None] - 1)

    def in_first(self, leaf: Int[Array, "..."]) -> Bool[Array, "... K 1"]:
        """Whether a leaf lies in the first sibling of its pair."""
        return self.places(leaf) < self.spans[:, None]

    def inside(self, leaf: Int[Array, "..."]) -> Bool[Array, "... K 1"]:
        """Whether a leaf is neither the first nor the last of its pair."""
        place = self.places(leaf)
        return (place > 0) & (place < 2 * self.spans[:, None] - 1)


def leaf_numbers(count: int) -> Int[np.ndarray, " leaves"]:
    return np.arange(count, dtype=np.int32)


def exchange(z: Array, spans: np.ndarray | Array) -> Array:
    """Give each leaf the sum of z over the other sibling, at the span that each entry has.

    If the leaves may lie on several devices, only one sum for each device passes between them.
    """
    parts = possible_parts(z)
    if parts in (1, len(z)) or not z.size:
        return _butterfly(z, spans)
    size = len(z) // parts
    within = jax.vmap(_butterfly, (0, None))(z.reshape(parts, size, *z.shape[1:]), spans)
    across = _butterfly(within[:, 0], spans // size)
    return jnp.where(spans < size, within, across[:, None]).reshape(z.shape)


def _butterfly(z: Array, spans: np.ndarray | Array) -> Array:
    """Entries add up pairwise until their span is reached, and then change sides."""

    def step(z: Array, bit: Array) -> tuple[Array, None]:
        other = pick(z, bit ^ leaf_numbers(len(z)))
        return jnp.where(bit < spans, z + other, jnp.where(bit == spans, other, z)), None

    bits = 1 << np.arange(len(z).bit_length() - 1, dtype=np.int32)
    return scan(step, z, bits)[0] if z.size else z


class Blocks(eqx.Module):
    """A HODLR matrix without checks or a report.

    If leaves i and j part at depth d, their block is `Uh[i, c]^H @ Vh[j, c]` for the columns c of
    that depth. If `structure` is "upper" or "lower", the blocks on the other side of the leaves are
    zero, whatever their factors hold. The padding may hold any finite numbers too.

    `factors` is `(Uh, Vh)`, or nothing if all caps are zero. It may also be one array that serves
    as both: that of a `packed` triangle, or of a `hermitian` matrix.
    """

    leaves: Inexact[Array, "leaves m n"]
    factors: tuple[Inexact[Array, "leaves K size"], ...]
    caps: tuple[int, ...] = eqx.field(static=True)
    rows: Axis = eqx.field(static=True)
    cols: Axis = eqx.field(static=True)
    structure: Structure = eqx.field(static=True, default="full")

    @classmethod
    def block_diagonal(
        cls, leaves: Array, rows: Axis, cols: Axis, structure: Structure = "full"
    ) -> "Blocks":
        return cls(leaves, (), (0,) * rows.depth, rows, cols, structure)

    def with_factors(self, *factors: Array, caps: Sequence[int] | None = None) -> "Blocks":
        caps = self.caps if caps is None else tuple(map(int, caps))
        return dataclasses.replace(self, factors=factors if any(caps) else (), caps=caps)

    def with_zero_factors(self, caps: Sequence[int]) -> "Blocks":
        """Factors to add into: a single array where `packed` would make one."""
        m, n = self.leaves.shape[1:]
        sizes = (m,) if self.structure != "full" and m == n else (m, n)
        zeros = (jnp.zeros((self.rows.count, sum(caps), size), self.dtype) for size in sizes)
        return self.with_factors(*zeros, caps=caps)

    def with_leaves(self, leaves: Array) -> "Blocks":
        return dataclasses.replace(self, leaves=leaves)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.cols.size

    @property
    def dtype(self) -> np.dtype:
        return self.leaves.dtype

    @property
    def depth(self) -> int:
        return self.rows.depth

    @property
    def columns(self) -> Columns:
        return Columns(self.caps)

    @property
    def full_ranks(self) -> tuple[int, ...]:
        return full_ranks(self.rows, self.cols)

    @property
    def Uh(self) -> Inexact[Array, "leaves K m"]:
        return self.factors[0] if self.factors else self.leaves.mT[..., :0, :]

    @property
    def Vh(self) -> Inexact[Array, "leaves K n"]:
        return self.factors[-1] if self.factors else self.leaves[..., :0, :]

    @property
    def T(self) -> "Blocks":
        return self.H.conj()

    @property
    def H(self) -> "Blocks":
        mirrored = self.factors[::-1], self.caps, self.cols, self.rows, _MIRROR[self.structure]
        return Blocks(adj(self.leaves), *mirrored)

    def conj(self) -> "Blocks":
        return jax.tree.map(jnp.conj, self)

    def _holds_U(self) -> Bool[Array, "leaves K 1"]:
        """Where a triangular matrix has a column of U. Everywhere else it has one of V."""
        first = self.columns.in_first(jnp.asarray(leaf_numbers(self.rows.count)))
        return first if self.structure == "upper" else ~first

    def packed(self) -> "Blocks":
        """With zeros in the padding. A triangle uses half of each factor, which fit one array."""
        triangular = self.structure != "full" and self.rows.padded_size == self.cols.padded_size
        if triangular and len(self.factors) == 1 and self.rows == self.cols:
            return self if self.rows.even else self._cleared_in_place()
        A = self.cleared()
        return A.with_factors(jnp.where(A._holds_U(), A.Uh, A.Vh)) if triangular else A

    def _cleared_in_place(self) -> "Blocks":
        def clear(arrays: tuple[Array, ...], present: Array) -> tuple[Array, ...]:
            D, factor = arrays
            return jnp.where(present & present[:, None], D, 0), jnp.where(present, factor, 0)

        leaves, factor = map_in_place(clear, (self.leaves, *self.factors), self.rows.mask)
        return self.with_leaves(leaves).with_factors(factor)

    def cleared(self) -> "Blocks":
        """With zeros in the padding, where an optimizer or a tangent may have put anything."""

        def clear(x: Array, axis: Axis) -> Array:
            return x if axis.even else jnp.where(axis.mask[:, None], x, 0)

        leaves = clear(clear(self.leaves, self.cols).mT, self.rows).mT
        factors = clear(self.Uh, self.rows), clear(self.Vh, self.cols)
        return self.with_leaves(leaves).with_factors(*factors)

    def restrict(self, structure: Structure) -> "Blocks":
        """Count both sides of the leaves as stored, or drop one. The leaves stay as they are."""
        A = self
        if A.structure not in (structure, "full"):
            if structure != "full":
                return Blocks.block_diagonal(A.leaves, A.rows, A.cols, structure)
            A = A.with_factors(jnp.where(A._holds_U(), A.Uh, 0), jnp.where(A._holds_U(), 0, A.Vh))
        return dataclasses.replace(A, structure=structure)

    def map_rows(self, change: Callable[[Padded], Padded], rows: Axis) -> "Blocks":
        """Apply a linear map to the rows within each leaf, which gives them the sizes `rows`."""
        A = self.with_factors(change(self.Uh.mT).mT, self.Vh)
        return dataclasses.replace(A, leaves=change(self.leaves), rows=rows)

    def columns_in_use(self) -> Int[Array, "leaves depth"]:
        """For the block in a leaf's rows at each depth, how many columns are nonzero in U and V."""
        A, spans = self.restrict("full").cleared(), self.columns.spans
        in_U, in_V = (exchange(jnp.any(x != 0, -1), spans) for x in (A.Uh, A.Vh))
        used = jnp.take_along_axis(in_U, leaf_numbers(len(in_U))[:, None] ^ spans, 0) & in_V
        return used.astype(int) @ (self.columns.depths[:, None] == np.arange(self.depth))

    def apply_blocks(self, x: Padded) -> Padded:
        """The product of the off-diagonal blocks with padded columns."""
        z = product(self.Vh, x)
        if not z.size:
            return adjoint_product(self.Uh, z)
        columns = z.size // (self.rows.count * self.columns.count)
        z = exchange(lax.collapse(z, 1), np.repeat(self.columns.spans, columns)).reshape(z.shape)
        if self.structure != "full":
            z = jnp.where(self._holds_U().reshape(*z.shape[:2], *(1,) * (z.ndim - 2)), z, 0)
        return self.rows.clear(adjoint_product(self.Uh, z))

    def apply(self, x: Padded) -> Padded:
        return self.rows.clear(product(self.leaves, x)) + self.apply_blocks(x)

    def apply_adjoint(self, y: Padded) -> Padded:
        return self.cols.clear(adjoint_product(self.leaves, y)) + self.H.apply_blocks(y)

    def __matmul__(self, x: Inexact[Array, "n ..."]) -> Inexact[Array, "m ..."]:
        return self.rows.unpad(self.apply(self.cols.pad(x)))
