"""Algorithm 1 of Kressner and Šušnjara: recursive QR of a dense matrix, in compact WY form."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from ..._accuracy.loss import NO_LOSS, Loss
from ..._arguments import as_array, as_count
from ..._call.driver import operation
from ..._dense.arrays import adj, halvable, halvings, quadrants
from ..._dense.householder import WY, householder, reflect, wy_tangents
from ..._jax.arrays import hstack
from ..._jax.loops import scan
from ..._jax.rules import custom_jvp
from ..._jax.tracing import Static


def block_qr(M: ArrayLike, *, block_size: int = 32) -> tuple[Array, Array, Array]:
    """Factor a dense matrix as `M = (I - Y T Y^H) [R; 0]` by the paper's Algorithm 1.

    Args:
        M: An m x n array with m >= n. Derivatives need full column rank.
        block_size: The recursion hands on panels of at most this many columns. With 1 it
            goes down to single reflectors, as printed. The factors do not depend on it.

    Returns:
        Y, unit lower trapezoidal, and the upper triangular T and R.

    Examples:
        >>> import jhodlr, numpy as np
        >>> Y, T, R = jhodlr.block_qr(np.array([[3.0], [4.0]]))
        >>> np.allclose(Y.T, [1, 0.5]), np.allclose(T, 1.6), np.allclose(R, -5)
        (True, True, True)
    """
    M = as_array(M, "M")
    if M.ndim != 2 or not M.shape[0] >= M.shape[1] > 0:
        raise ValueError(
            f"`block_qr` needs an m x n matrix with m >= n >= 1, not shape {M.shape}. "
            "Factor the adjoint of a wide matrix, and batch with `jax.vmap`."
        )
    return _block_qr(M, block_size=as_count(block_size, "block_size", 1))


@operation(returns="arrays")
def _block_qr(M: Array, *, block_size: int) -> tuple[tuple, Loss]:
    return tuple(recursive_wy(M, Static(block_size))), NO_LOSS


@custom_jvp
def recursive_wy(M: Inexact[Array, "m n"], block_size: Static) -> WY:
    """`block_qr` without its checks."""
    m, n = M.shape
    levels = halvings(n, block_size.value)
    padded_size = halvable(n, levels)  # zero columns at the end leave the others' factors alone
    padded = jnp.pad(M, [(0, max(padded_size - m, 0)), (0, padded_size - n)])
    Y, T, R = _recurse(padded, 0, levels)
    return WY(Y[:m, :n], T[:n, :n], R[:n, :n])


@recursive_wy.defjvp
def _recursive_wy_jvp(primals: tuple, tangents: tuple) -> tuple[WY, WY]:
    factors = recursive_wy(*primals)
    return factors, wy_tangents(factors, tangents[0])


def _recurse(A: Array, top: int | Array, levels: int) -> tuple[Array, Array, Array]:
    """Reduce the rows of A from `top` on. Returns Y, T and the reduced A, at full height.

    The two recursive calls are one scan, so that the program grows with `levels` alone.
    """
    if levels == 0:
        return _panel(A, top)
    m, half = A.shape[0], A.shape[1] // 2

    def factor_half(
        previous: tuple[Array, Array], x: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        (Y1, T1), (columns, second) = previous, x
        columns = lax.cond(  # line 8
            second, lambda A2: reflect(Y1, adj(T1), A2), lambda A1: A1, columns
        )
        Y, T, R = _recurse(columns, top + second * half, levels - 1)  # lines 7 and 9
        return (Y, T), (Y, T, R)

    zero = jnp.zeros((half, half), A.dtype)
    halves = jnp.stack([A[:, :half], A[:, half:]]), jnp.array([False, True])
    _, (Y, T, R) = scan(factor_half, (jnp.zeros((m, half), A.dtype), zero), halves)
    T12 = -T[0] @ (adj(Y[0]) @ Y[1]) @ T[1]  # line 10
    return hstack(Y), quadrants(T[0], T12, zero, T[1]), hstack(R)  # line 11


def _panel(A: Array, top: int | Array) -> tuple[Array, Array, Array]:
    """Lines 3 and 4, for a few columns at once. Finished rows roll to the end, as zeros."""
    finished = (jnp.arange(len(A)) < top)[:, None]
    (Y, T, R), _ = householder(jnp.roll(jnp.where(finished, 0, A), -top, axis=0), A[:, :0])
    reduced = lax.dynamic_update_slice_in_dim(jnp.where(finished, A, 0), R, top, axis=0)
    return jnp.roll(Y, top, axis=0), T, reduced
