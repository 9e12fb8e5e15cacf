"""Householder QR in compact WY form, `Q = I - Y T Y^H`, orthonormal bases, and their derivatives.

On a CPU, LAPACK gets only narrow panels, and products do the rest. That yields T at no further
cost, and keeps OpenBLAS from starting threads, which spin against XLA's and other processes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._arguments import roundoff
from .._jax.arrays import by_rows, hstack, pick, put, vstack
from .._jax.loops import not_recomputed, scan
from .._jax.platform import for_accelerator
from .._jax.rules import custom_jvp
from .._jax.tracing import scoped
from . import lapack
from .arrays import adj, diagonal, diagonal_matrix, nonzero, pad_columns, pad_rows

# OpenBLAS starts threads for a QR of more entries than this, and for a triangular solve of more
# columns. Panels stay below both, unless the matrix is so tall that threads pay.
_UNTHREADED_ENTRIES, _UNTHREADED_COLUMNS = 8192, 31
_TALLEST, _THREADED_COLUMNS = 640, 128
_FEW_PANELS = 6  # up to here, each may have a program of its own

# A basis follows directions down to so many roundoffs. What it leaves out of a tangent is of that
# size, and a solve amplifies it by the condition number.
_FOLLOWED = 8


class WY(NamedTuple):
    """`A = (I - Y T Y^H) [R; 0]`."""

    Y: Inexact[Array, "m n"]
    T: Inexact[Array, "n n"]
    R: Inexact[Array, "n n"]


def reflect(Y: Array, T: Array, x: Array) -> Array:
    """`(I - Y T Y^H) x`."""
    return x - Y @ (T @ (adj(Y) @ x))


@custom_jvp
def householder(A: Inexact[Array, "m n"], B: Inexact[Array, "m k"]) -> tuple[WY, Array]:
    """The QR decomposition of A, with m >= n, and `Q^H B`.

    No reflector is the identity. LAPACK skips a column that is already reduced (tau = 0), which
    makes T singular and the factors jump. The limit of its neighbours is tau = 2, which negates
    that row.
    """
    return _reduce(A, B)


def triangular_factor(A: Inexact[Array, "... m n"]) -> Inexact[Array, "... k n"]:
    """R of the QR decomposition alone. It has no derivative."""
    return jnp.triu(lapack.packed_qr(A)[0][..., : A.shape[-1], :])


def eliminate(
    A: Inexact[Array, "m k"], n: int
) -> tuple[Inexact[Array, "n k"], Inexact[Array, "m-n k-n"]]:
    """Reduce n columns, and return the rows of R and what is left. It has no derivative.

    No Q is kept, so each panel updates only the rows and columns that are left, in half the time.
    The entries beneath R's diagonal are not zeroed.
    """
    panels, size = _panels(A[:, :n])
    if panels > _FEW_PANELS:
        (_, _, R), W = _reduce(A[:, :n], A[:, n:])
        return hstack([R, W[:n]]), W[n:]
    rest, rows = adj(A), []
    for top in range(0, n, size):
        p, m = min(size, n - top), rest.shape[1]
        (packed, tau), rest = lapack.packed_qr(adj(rest[:p])), rest[p:]
        Yh = by_rows(jnp.where(np.tri(p, m, dtype=bool), np.eye(p, m, dtype=A.dtype), adj(packed)))
        done, rest = jnp.split(rest - rest @ adj(Yh) @ _wy(Yh @ adj(Yh), tau) @ Yh, [p], 1)
        rows.append(jnp.pad(vstack([adj(packed[:p]), done]), [(top, 0), (0, 0)]))
    return adj(hstack(rows)), adj(rest)


def _panels(A: Inexact[Array, "m n"]) -> tuple[int, int]:
    """How many panels to factor A in, and their number of columns."""
    m, n = A.shape
    if for_accelerator():
        return 1, n
    limit = min(_UNTHREADED_ENTRIES // m, _UNTHREADED_COLUMNS)
    panels = -(-n // (limit if m <= _TALLEST else _THREADED_COLUMNS))
    return panels, -(-n // panels)


def _reduce(A: Array, B: Array) -> tuple[WY, Array]:
    """Each panel's reflectors multiply `[A, B]^H` from the right.

    The rows of columns that are done hold `T Y^H` instead. It changes by the same product, whose
    coefficients there are T's next columns.
    """
    (m, n), (panels, size) = A.shape, _panels(A)
    padded = panels * size
    start = vstack([pad_rows(adj(A), padded), adj(B)])
    start = jnp.pad(start, [(0, 0), (0, max(padded - m, 0))])

    def step(rows: Array, top: Array) -> tuple[Array, tuple[Array, Array]]:
        panel = adj(lax.dynamic_slice_in_dim(rows, top, size, allow_negative_indices=False))
        packed, Yh, T = _panel(panel, top)
        T = jnp.where(top + np.arange(size) < n, T, 0)  # columns beyond A's reflect nothing
        coefficients = put(rows @ adj(Yh) @ T, top, -T)
        row = np.arange(len(rows))[:, None] - top
        rows = jnp.where((row >= 0) & (row < size), 0, rows) - coefficients @ Yh
        return rows, (packed.T, -coefficients[:padded].T)

    rows, (packed, T) = scan(step, start, np.arange(0, padded, size))
    packed, T = (lax.collapse(x, 0, 2)[:n].T for x in (packed, T))
    upper, unit = ~np.tri(m, n, -1, bool), np.eye(m, n, dtype=A.dtype)
    Y, R = jnp.where(upper, unit, packed[:m]), jnp.where(upper[:n], packed[:n], 0)
    return WY(Y, jnp.where(upper[:n], T[:n], 0), R), adj(rows[padded:, :m])


def _panel(A: Inexact[Array, "m p"], top: Int[Array, ""]) -> tuple[Array, Array, Array]:
    """Reduce the rows of A from `top` on. Returns R and Y packed together, Y^H, and T."""
    row, column = np.arange(len(A))[:, None], np.arange(A.shape[1])
    packed, tau = lapack.packed_qr(A.at[row[:, 0] + top].get(mode="fill", fill_value=0))
    skipped = jnp.pad(tau == 0, (0, len(A) - len(tau)))[:, None]
    packed = jnp.where(skipped & (row <= column), -packed, packed)
    packed = pick(vstack([A, packed]), jnp.where(row < top, row, row - top + len(A))[:, 0])
    Yh = by_rows(adj(jnp.where(row > top + column, packed, row == top + column)))
    return packed, Yh, _wy(Yh @ adj(Yh), jnp.where(tau == 0, 2, tau))


def _wy(gram: Inexact[Array, "p p"], tau: Inexact[Array, " p"]) -> Inexact[Array, "p p"]:
    """T from `Y^H Y`, which is `T^-1 + T^-H` because `Q^H Q = I`. Its diagonal is `tau`."""
    scaled = jnp.where(np.eye(len(tau), dtype=bool), 1, tau[:, None] * gram)
    return lapack.triangular_solve(scaled, diagonal_matrix(tau).T)


def wy_tangents(factors: WY, dA: Array) -> WY:
    """The tangents of Y, T and R for the tangent `dA` of a matrix of full column rank."""
    Y, T, R = factors
    n = Y.shape[1]
    upper = T @ adj(Y[:n])
    Q = jnp.eye(len(Y), n, dtype=Y.dtype) - Y @ upper

    # As for any QR: Q^H dQ is skew, and dR R^-1 is upper triangular with a real diagonal.
    scaled = adj(lapack.triangular_solve(R, adj(dA), adjoint=True))
    mixed = adj(Q) @ scaled
    real_diagonal = diagonal_matrix(diagonal(mixed).real)
    growth = jnp.triu(mixed, 1) + adj(jnp.tril(mixed, -1)) + real_diagonal
    dQ = scaled - Q @ growth

    # [I; 0] - Q = Y upper is an LU factorization, whose derivative splits by triangles.
    moved = -adj(lapack.triangular_solve(upper, adj(dQ), adjoint=True))
    rate = jnp.triu(lapack.triangular_solve(Y[:n], moved[:n], lower=True))
    dY = jnp.tril(moved - Y @ rate, -1)
    dT = rate @ T - T @ adj(lapack.triangular_solve(Y[:n], dY[:n], lower=True))
    return WY(dY, jnp.triu(dT), jnp.triu(growth @ R))


@householder.defjvp
def _householder_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[WY, Array], tuple[WY, Array]]:
    factors, reflected = householder(*primals)
    moved = wy_tangents(factors, tangents[0])
    given, changes = (factors, primals[1]), (moved, tangents[1])
    _, change = jax.jvp(lambda wy, B: reflect(wy.Y, adj(wy.T), B), given, changes)
    return (factors, reflected), (moved, change)


def resolvable(dtype: jnp.dtype) -> float:
    """The relative size of the smallest singular value whose vectors are more than roundoff.

    1e-13 in double precision: nearer to roundoff, a projection on them lets in more than it takes.
    """
    return 1e-13 if jnp.finfo(dtype).bits == 64 else 4e-6


def basis(
    S: Inexact[Array, "m k"],
    count: Int[Array, ""] | int,
    present: Bool[Array, " m"] | None = None,
    weights: Float[Array, " k"] | None = None,
) -> tuple[Inexact[Array, "m k"], Inexact[Array, "k k"]]:
    """E and `E^H S`. E has `count` orthonormal columns that span as many of S, then zero columns.

    The derivative holds where the rank of S is locally constant, whatever that rank is.

    Args:
        S: The columns.
        count: How many vectors to keep: at most the number of rows present.
        present: Which rows are not padding. By default all are, or the padding comes last. It is
            moved there first: on dependent columns a reflector is made of noise, and would
            otherwise carry the basis into rows that do not exist.
        weights: The size of what each column of S multiplies. Only the derivative reads them, to
            tell which directions matter. Without them it would swing the basis to follow noise.
    """
    if not S.size:
        return S, adj(S) @ S
    weights = jnp.ones(S.shape[1], S.real.dtype) if weights is None else lax.stop_gradient(weights)
    if present is None:
        return _basis(S, count, weights)
    place = jnp.where(present, jnp.cumsum(present), jnp.sum(present) + jnp.cumsum(~present)) - 1
    moved = jnp.zeros_like(S).at[place].set(S, unique_indices=True)
    E, R = _basis(moved, count, weights)
    return E[place], R


@custom_jvp
def _basis(S: Array, count: Array | int, weights: Array) -> tuple[Array, Array]:
    (Q, R), k = lapack.qr(S), S.shape[1]
    kept = jnp.arange(k) < count
    return pad_columns(Q, k) * kept, pad_rows(R, k) * kept[:, None]


@_basis.defjvp
def _basis_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    (S, _, weights), dS = primals, tangents[0]
    E = not_recomputed(_basis(*primals)[0])
    R, dR = adj(E) @ S, adj(E) @ dS
    # Only the span matters, so E moves at right angles to itself. Projecting first keeps the large
    # components of the tangent away from the small singular values, and projecting again removes
    # the roundoff that they amplify.
    dE = (dS - E @ dR) * weights @ _pseudoinverse(R * weights)
    dE -= E @ (adj(E) @ dE)
    return (E, R), (dE, dR + adj(dE) @ S)


@custom_jvp
@scoped
def _pseudoinverse(a: Inexact[Array, "... k k"]) -> Inexact[Array, "... k k"]:
    u, s, v = lapack.svd(a)
    inverse = jnp.where(s <= _FOLLOWED * roundoff(a.dtype) * s[..., :1], 0, 1 / nonzero(s))
    return (v * inverse[..., None, :]) @ adj(u)


@_pseudoinverse.defjvp
def _pseudoinverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, for constant rank."""
    (a,), (da,) = primals, tangents
    p = _pseudoinverse(a)
    left, right = adj(da @ p), adj(p @ da)
    return p, -p @ da @ p + p @ (left - left @ (a @ p)) + (right - (p @ a) @ right) @ p
