"""What the baselines share: their options, and splitting and joining matrices in Python."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._construct.factors import from_factors
from .._dense.arrays import pad_columns
from .._hodlr.matrix import HODLR, layout
from .._jax.arrays import vstack
from .._jax.tracing import is_traced
from .._matrix.lowrank import LowRank
from .._options import MaxRank, parse_options, require_caps
from .._partition import require_square_leaves


def settings(
    name: str, A: HODLR, tol: float | None, max_rank: MaxRank, strict: bool, square: bool = False
) -> dict[str, Any]:
    """The keyword arguments for each operation of a baseline."""
    rows, cols = layout(A).rows, layout(A).cols
    options = parse_options(tol, max_rank, strict, rows, cols, A.dtype, is_traced(A), True)
    require_caps(options, name)
    if square:
        require_square_leaves(rows, cols, name)
    elif A.shape[0] < A.shape[1]:
        raise ValueError(f"`{name}` needs at least as many rows as columns, not shape {A.shape}.")
    return {"tol": options.tol, "max_rank": options.caps, "strict": strict}


def deeper(options: dict[str, Any]) -> dict[str, Any]:
    """The same settings for a diagonal block."""
    caps = options["max_rank"]
    return options | {"max_rank": None if caps is None else caps[1:]}


def split(A: HODLR) -> tuple[HODLR, LowRank, LowRank, HODLR]:
    """`(A11, A12, A21, A22)`."""
    leaves, U, V = A.to_factors()
    half = len(leaves) // 2
    m, n = (sum(sizes[:half]) for sizes in A.partition)
    return (
        from_factors(leaves[:half], [u[:m] for u in U[1:]], [v[:n] for v in V[1:]]),
        LowRank(U[0][:m], V[0][n:]),
        LowRank(U[0][m:], V[0][:n]),
        from_factors(leaves[half:], [u[m:] for u in U[1:]], [v[n:] for v in V[1:]]),
    )


def merge(A11: HODLR, A12: LowRank | None, A21: LowRank | None, A22: HODLR) -> HODLR:
    """Undo `split`. None is a zero block."""
    (m1, n1), (m2, n2) = A11.shape, A22.shape

    def zero(m: int, n: int) -> LowRank:
        return LowRank(jnp.zeros((m, 0), A11.dtype), jnp.zeros((n, 0), A11.dtype))

    def stack(top: Array, bottom: Array) -> Array:
        cap = max(top.shape[1], bottom.shape[1])
        return vstack([pad_columns(top, cap), pad_columns(bottom, cap)])

    A12, A21 = zero(m1, n2) if A12 is None else A12, zero(m2, n1) if A21 is None else A21
    (leaves1, U1, V1), (leaves2, U2, V2) = A11.to_factors(), A22.to_factors()
    U = list(map(stack, [A12.U, *U1], [A21.U, *U2]))
    V = list(map(stack, [A21.V, *V1], [A12.V, *V2]))
    return from_factors([*leaves1, *leaves2], U, V)
