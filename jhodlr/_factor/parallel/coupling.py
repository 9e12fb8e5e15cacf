"""The coarse blocks, which alone couple the parts, in bases that keep the parts' QR stable."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._arguments import roundoff
from ..._dense import lapack
from ..._dense.arrays import adj, diagonal_matrix, length, nonzero
from ..._dense.householder import triangular_factor
from ..._jax.arrays import hstack, vstack
from ..._jax.devices import Parts
from ..._jax.loops import scan
from ..._matrix.columns import Columns, exchange
from .part import Part


class Balance(NamedTuple):
    """Each coarse block `U V^H` is `(U left) (right V^H)`, where `U left` is left-orthogonal."""

    left: Inexact[Array, "parts coarse coarse"]  # for the blocks in a part's rows
    right: Inexact[Array, "parts coarse coarse"]  # and for those in its columns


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


def balance(A: Part, parts: Parts) -> Balance:
    """From the R of each part's U: all that passes between devices."""
    if not A.coarse.count:
        return Balance(*(jnp.zeros((parts.count, 0, 0), A.leaves.dtype),) * 2)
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


def _balance(R: Inexact[Array, "parts coarse coarse"], columns: Columns) -> Balance:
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

    return Balance(by_part(left, part), by_part(right, part ^ spans))


def _split_identity(R: Inexact[Array, "k k"], spare: Array) -> tuple[Array, Array]:
    """`left right = I` with `R left` orthonormal, but for the directions that R has lost.

    Those come out shorter. Spare columns get the largest singular values, so they stay apart.
    """
    lengths = length(R, 0)
    unit = vstack([R / nonzero(lengths), diagonal_matrix(2 * len(R) * spare.astype(R.dtype))])
    _, s, v = lapack.svd(unit)
    s = jnp.maximum(s, roundoff(R.dtype))
    return v / s / nonzero(lengths)[:, None], adj(v * s) * lengths
