"""Algorithms 1 and 2 of Kressner and Šušnjara as printed. Comments give their line numbers.

Three things make Algorithm 2 a JAX program. Each truncation has a static cap. The two recursive
calls of a node are one scan of length two, so that the program grows with the depth alone. And the
second call's empty B is a block of zeros, so that both calls have the same shapes.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from ..._accuracy.loss import NO_LOSS, Loss, Scale
from ..._accuracy.noise import leaf_pivots, threshold_for, without_strays
from ..._accuracy.scale import column_weights, scale_of
from ..._arguments import as_array, as_count
from ..._call.driver import operation
from ..._chain.chain import Chained
from ..._dense.arrays import adj, halvings, nonzero, quadrants
from ..._dense.householder import WY, basis, householder, reflect, wy_tangents
from ..._jax.arrays import concatenate, hstack, vstack
from ..._jax.loops import scan
from ..._jax.rules import custom_jvp
from ..._jax.tracing import Static, vary_like
from ..._matrix import arithmetic
from ..._matrix.blocks import Blocks, Structure
from ..._matrix.lowrank import LowRank, join, truncate
from ..._matrix.truncation import truncate_blocks, with_caps, with_feasible_caps
from ..._partition import Axis
from ..._ranks import Options

_PANEL = 256  # Algorithm 1 recurses down to panels of this many columns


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
    padded_size = -(-n >> levels) << levels  # zero columns at the end change no other factors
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

    def factor_half(previous: tuple[Array, Array], x: tuple[Array, Array]) -> tuple[tuple, tuple]:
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


class _Limits(NamedTuple):
    """The caps from this depth down, and the thresholds of the operator T."""

    A: tuple[int, ...]  # for the blocks of A as it is updated, and so of Y
    T: tuple[int, ...]
    R: tuple[int, ...]  # for S too
    tol: Float[Array, ""]  # lower than the user's, if the noise demands it
    scale: Scale

    def deeper(self) -> "_Limits":
        return self._replace(A=self.A[1:], T=self.T[1:], R=self.R[1:])


class _Column(NamedTuple):
    """The block column `H = [A; B; C]`, and which rows of A and of B are not padding."""

    A: Blocks
    B: LowRank
    C: Inexact[Array, "c n"]
    present_A: Bool[Array, " n"] | None
    present_B: Bool[Array, " p"] | None


class _Factors(NamedTuple):
    """`H = (I - Y T Y^H) [R; 0]` with `Y = [Y_A; Y_B; Y_C]`."""

    Y_A: Blocks
    Y_B: LowRank
    Y_C: Inexact[Array, "c n"]
    T: Blocks
    R: Blocks
    loss: Loss


def recursive_hqr(A: Blocks, *, options: Options) -> tuple[tuple[Blocks, Blocks, Blocks], Loss]:
    """Y, T and R of a matrix with square leaves, and the loss."""
    axis, A = A.rows, with_feasible_caps(A.restrict("full")).cleared()
    limit = np.minimum(A.full_ranks, options.caps or axis.size)
    for_A = np.minimum(np.cumsum(A.caps), limit)
    for_T = np.minimum(np.cumsum(for_A), limit)
    for_R = np.minimum(np.cumsum(for_A) + for_A, limit)
    for_A, for_T, for_R = (tuple(map(int, caps)) for caps in (for_A, for_T, for_R))
    scale = scale_of(A)
    weights = column_weights(A, scale, options.tol)  # they change R alone
    threshold = threshold_for(scale, options.tol, without_strays(leaf_pivots(A, options)))
    tol = threshold / nonzero(scale.level)
    limits = _Limits(for_A, for_T, for_R, tol, scale._replace(norm=scale.norm * weights.min()))
    A = _times_columns(A, weights)

    # Padding becomes rows and columns of the identity.
    padded = Axis((axis.padded_size,) * axis.count)
    leaves = Chained.view(A).pivot_leaves.read()
    whole, loss = _truncate_all(Blocks(leaves, A.factors, A.caps, padded, padded), for_A, limits)
    void = jnp.zeros((0, padded.size), A.dtype)
    present = None if axis.even else jnp.asarray(axis.mask.ravel())
    out = _hqr(_Column(whole, LowRank(void[:, :0], void.T), void, present, None), limits)

    def unpadded(x: Blocks) -> Blocks:
        x = dataclasses.replace(x, rows=axis, cols=axis)
        return x if options.caps is None else with_caps(x, options.caps)

    R = _times_columns(unpadded(out.R), 1 / weights)
    return (unpadded(out.Y_A), unpadded(out.T), R), out.loss.worst(loss)


def _times_columns(A: Blocks, weights: Float[Array, "leaves n"]) -> Blocks:
    return A.H.map_rows(lambda x: x * weights[..., None], A.cols).H


def _hqr(H: _Column, limits: _Limits) -> _Factors:
    A, B, C, present_A, present_B = H
    nothing = Loss(jnp.zeros_like(limits.scale.norm), jnp.array(False), limits.scale)
    count = jnp.any(B.U != 0, 0).sum()  # a truncated block's columns in use come first
    count = count if present_B is None else jnp.minimum(count, present_B.sum())
    B_L, _ = basis(B.U, count, present_B)  # line 3
    B_R = (adj(B_L) @ B.U) @ adj(B.V)
    below = vstack([B_R, C])  # line 5: the rows of H~ beneath A

    if A.depth == 0:
        n = A.cols.size
        y, t, r = recursive_wy(vstack([A.leaves[0], below]), Static(_PANEL))  # line 7
        Y_A, T, R = _leaf(y[:n], A, "lower"), _leaf(t, A, "upper"), _leaf(r, A, "upper")
        return _Factors(Y_A, LowRank(B_L, adj(y[n : n + B.cap])), y[n + B.cap :], T, R, nothing)

    (A11, A22), (A12, A21) = _split(A)  # line 9
    below_1, below_2 = jnp.split(below, 2, axis=1)
    present_1, present_2 = (None, None) if present_A is None else jnp.split(present_A, 2)

    def update(first: _Factors) -> tuple[_Column, LowRank, Loss]:
        Y11, Y21, Y_below = first.Y_A, first.Y_B, first.Y_C
        terms = join(
            LowRank(Y11.H @ A12.U, A12.V),
            LowRank(Y21.V, A22.H @ Y21.U),
            LowRank(adj(Y_below), adj(below_2)),
        )
        S, loss_S = _truncate(terms, limits.R[0], limits.tol, limits.scale)  # line 11
        S = LowRank(first.T.H @ S.U, S.V)  # line 12
        terms = join(A12, LowRank(-(Y11 @ S.U), S.V))
        R12, loss_R = _truncate(terms, limits.R[0], limits.tol, limits.scale)  # line 13
        U, V = A22.rows.pad(-Y21.U), A22.cols.pad(S.V @ (adj(S.U) @ Y21.V))
        updated = arithmetic.add(A22, arithmetic.outer(U, V, A22.rows, A22.cols))
        updated, loss_A = _truncate_all(with_feasible_caps(updated), limits.A[1:], limits)
        empty = jax.tree.map(jnp.zeros_like, A21)
        second = _Column(updated, empty, below_2 - (Y_below @ S.U) @ adj(S.V), present_2, present_2)
        return second, R12, nothing.worst(loss_S).worst(loss_R).worst(loss_A)

    def factor_column(carry: tuple[_Column, LowRank, Loss], is_first: Array) -> tuple:
        factors = _hqr(carry[0], limits.deeper())  # lines 10 and 14
        return lax.cond(is_first, lambda: vary_like(update(factors), carry), lambda: carry), factors

    zero = LowRank(A12.U[:, :0], A12.V[:, :0]).with_cap(limits.R[0])
    start = _Column(A11, A21, below_1, present_1, present_2), zero, nothing
    (_, R12, loss), both = scan(factor_column, start, jnp.array([True, False]))
    first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))

    through_B = LowRank(first.Y_B.V, second.Y_A.H @ first.Y_B.U)
    terms = join(through_B, LowRank(adj(first.Y_C), adj(second.Y_C)))
    T12, loss_T = _truncate(terms, limits.T[0], limits.tol, Scale.unit(A.dtype))  # line 15
    T12 = LowRank(-(first.T @ T12.U), second.T.H @ T12.V)  # line 16
    T, R = _assemble(both.T, T12, A, "upper"), _assemble(both.R, R12, A, "upper")  # line 17
    Y_A = _assemble(both.Y_A, first.Y_B, A, "lower")  # line 18
    Y_B, Y_C = jnp.split(hstack(both.Y_C), [B.cap])
    loss = loss.worst(loss_T).plus(first.loss.worst(second.loss))
    return _Factors(Y_A, LowRank(B_L, adj(Y_B)), Y_C, T, R, loss)  # line 20


def _truncate(block: LowRank, cap: int, tol: Array, scale: Scale) -> tuple[LowRank, Loss]:
    """The operator T with threshold `tol * scale.level`."""
    block, loss = truncate(block, cap, tol * scale.level)
    return block, loss.against(scale)


def _truncate_all(A: Blocks, caps: tuple[int, ...], limits: _Limits) -> tuple[Blocks, Loss]:
    """T on every block, in the way that leaves rows of padding exactly zero."""
    A, losses = truncate_blocks(A, caps, limits.tol * limits.scale.level, orthonormal=False)
    return A, losses.largest().against(limits.scale)


def _split(A: Blocks) -> tuple[list[Blocks], list[LowRank]]:
    """`[A11, A22]` and `[A12, A21]`."""
    half, k = Axis(A.rows.sizes[: A.rows.count // 2]), A.caps[0]
    leaves, Uh, Vh = (jnp.split(x, 2) for x in (A.leaves, A.Uh, A.Vh))
    diagonal = [
        Blocks.block_diagonal(D, half, half).with_factors(u[:, k:], v[:, k:], caps=A.caps[1:])
        for D, u, v in zip(leaves, Uh, Vh, strict=True)
    ]
    U, V = ([half.unpad(adj(x[:, :k])) for x in side] for side in (Uh, Vh))
    return diagonal, [LowRank(U[0], V[1]), LowRank(U[1], V[0])]


def _leaf(x: Array, A: Blocks, structure: Structure) -> Blocks:
    return Blocks.block_diagonal(x[None], A.rows, A.cols, structure)


def _assemble(halves: Blocks, coupling: LowRank, A: Blocks, structure: Structure) -> Blocks:
    """The triangular matrix with two stacked diagonal blocks, and one that couples them."""
    leaves, inner = (lax.collapse(x, 0, 2) for x in (halves.leaves, halves.Uh))
    top = adj(A.rows.pad(vstack(coupling if structure == "upper" else coupling.H)))
    B = Blocks.block_diagonal(leaves, A.rows, A.cols, structure)
    return B.with_factors(concatenate([top, inner], 1), caps=(coupling.cap, *halves.caps))
