"""How far a matrix is from its compression, by a power method that compiles to little.

Few calls need it, but every capped program holds it. So one loop makes the products with the matrix
and with its adjoint, and in those one loop walks both chains.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._dense.arrays import (
    adjoint_product,
    hstack,
    length,
    nonzero,
    pad_columns,
    pad_rows,
    pick,
    put,
    vstack,
)
from .._jax.tracing import vary_like
from .._matrix.blocks import Blocks
from .._matrix.norms import start_vector
from .chain import AnyChain, Chained

_PRODUCTS = 4  # two steps

Vector = Inexact[Array, "leaves size"]  # with room for a leaf's rows, and for its columns


def distance(A: Blocks | Chained, B: Chained) -> Float[Array, ""]:
    """The 2-norm of A - B, which have the same leaves, from below. It has no derivative."""

    def step(number: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        x, adjoint = carry[0], number & 1 == 1
        y = _minus_product(_product(A, x, adjoint), B, x, adjoint)
        return y / nonzero(norm := length(y)), norm

    x = pad_columns(start_vector(A), max(A.leaves.shape[1:]))
    return lax.fori_loop(0, _PRODUCTS, step, vary_like((x, jnp.zeros((), x.real.dtype)), A, B))[1]


def _product(A: Blocks | Chained, x: Vector, adjoint: Bool[Array, ""]) -> Vector:
    """With the off-diagonal blocks of A, or of its adjoint."""
    if isinstance(A, Chained):
        return _minus_product(jnp.zeros_like(x), A, -x, adjoint)

    def apply(A: Blocks) -> Vector:
        return pad_columns(A.apply_blocks(x[:, : A.cols.padded_size]), x.shape[1])

    return lax.cond(adjoint, lambda: apply(A.H), lambda: apply(A))


def _minus_product(y: Vector, A: Chained, x: Vector, adjoint: Bool[Array, ""]) -> Vector:
    """y less that product, along the upper chain and then the lower one, if they are not empty."""
    (count, size), width = x.shape, A.width

    def read(chain: AnyChain, leaf: Array) -> list[Array]:
        link = jax.tree.map(lambda x: pick(jnp.asarray(x), leaf), chain).read()
        parts = (link.g, size), (link.transitions, width), (link.h, size)
        return [pad_rows(pad_columns(part, width), rows) for part, rows in parts]

    def visit(number: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        """With g, t and h in one stack, the same two products serve both directions."""
        (y, state), lower, steps = carry, number >= count, number & count - 1
        forward = lower != adjoint
        leaf = jnp.where(forward, steps, count - 1 - steps)
        links = [read(chain, leaf) for chain in (A.upper, A.lower) if chain.width]
        choices = zip(links[-1], links[0], strict=True)
        stack = vstack([jnp.where(lower, below, above) for below, above in choices])
        by_g, by_t, by_h = jnp.split(stack @ state, [size, size + width])
        own = pick(x, leaf)
        given = (forward, own), (forward, state), (~forward, own)
        moved = adjoint_product(stack, hstack([jnp.where(*part, 0) for part in given]))
        y = put(y, leaf, pick(y, leaf) - jnp.where(forward, by_h, by_g))
        return y, jnp.where(steps < count - 1, moved + jnp.where(forward, 0, by_t), 0)

    start = vary_like((y, jnp.zeros(width, x.dtype)), A, x)
    first, last = 0 if A.upper.width else count, 2 * count if A.lower.width else count
    return lax.fori_loop(np.int32(first), np.int32(last), visit, start)[0] if width else y
