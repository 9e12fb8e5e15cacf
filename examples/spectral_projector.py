"""An orthonormal basis in an invariant subspace of a tridiagonal matrix, all in HODLR arithmetic.

The projector comes from `polar`, a Cholesky decomposition picks well-conditioned columns of it, and
the tall `hqr` orthonormalizes them. The paper could run that last step only on dense matrices.
"""

import argparse

import jax
import numpy as np
import scipy.linalg

import jhodlr

TOL, THRESHOLD, MAX_RANK = 1e-10, 0.35, 32


def tridiagonal(eigenvalues):
    """The diagonal and off-diagonal of a matrix with these eigenvalues, in O(m^2) operations.

    Each eigenvalue joins the matrix in turn, and rotations chase the bulge down (Gragg and Harrod).
    All chases run at once, each one row behind the one before.
    """
    m = len(eigenvalues)
    diagonal, squares = eigenvalues.copy(), np.eye(1, m)[0]
    bulge, cosine, shift = np.ones(m), np.ones(m), np.zeros(m)
    sine = np.zeros(m)
    for time in range(1, 2 * m - 1):
        chase = np.arange(max((time + 1) // 2, 1), min(time, m - 1) + 1)
        row = time - chase
        square, total = squares[row], squares[row] + bulge[chase]
        safe = np.where(total > 0, total, 1)
        squares[row], before = cosine[chase] * total, sine[chase]
        cosine[chase], sine[chase] = np.where(total > 0, square / safe, 1), bulge[chase] / safe
        moved = sine[chase] * (diagonal[row] - eigenvalues[chase]) - cosine[chase] * shift[chase]
        diagonal[row] -= moved - shift[chase]
        shift[chase], turned = moved, sine[chase] > 0
        bulge[chase] = np.where(
            turned, moved**2 / np.where(turned, sine[chase], 1), before * square
        )
    return diagonal, np.sqrt(squares[1:])


def gapped_matrix(m, leaf_size):
    """A tridiagonal matrix whose eigenvalues are uniform in [-1, -0.1] and [0.1, 1]."""
    eigenvalues = np.random.default_rng(0).uniform(0.1, 1, m) * (-1) ** np.arange(m)
    diagonal, off = tridiagonal(eigenvalues)
    bands = [np.append(0, off), diagonal, np.append(off, 0)]
    return jhodlr.from_banded((1, 1), np.array(bands), leaf_size=leaf_size)


def projector(A):
    """The projector on the negative eigenvalues: (I - sign(A)) / 2."""
    sign, _ = jhodlr.polar(A, tol=TOL, max_rank=MAX_RANK)
    return jhodlr.truncate((-0.5 * sign).add_diagonal(0.5), tol=TOL)


def select(P):
    """Which columns a Cholesky decomposition keeps, and its factor, unit in the others."""
    leaves, U, V = P.to_factors()
    if P.depth == 0:
        leaf = np.asarray(leaves[0])
        _, order, rank, _ = scipy.linalg.lapack.dpstrf(leaf, tol=THRESHOLD**2, lower=True)
        kept = np.isin(np.arange(len(leaf)), order[:rank] - 1) & (leaf.diagonal() > THRESHOLD**2)
        chosen = np.where(np.outer(kept, kept), leaf, np.eye(len(leaf)))
        return kept, ([np.linalg.cholesky(chosen)], [], [])

    half, n = len(leaves) // 2, sum(P.partition[0][: len(leaves) // 2])
    P11 = jhodlr.from_factors(leaves[:half], [u[:n] for u in U[1:]], [v[:n] for v in V[1:]])
    P22 = jhodlr.from_factors(leaves[half:], [u[n:] for u in U[1:]], [v[n:] for v in V[1:]])
    first, L1 = select(P11)
    left = np.asarray(U[0][n:])  # L21 = left @ right.T
    right = jhodlr.solve_triangular(jhodlr.from_factors(*L1), V[0][:n] * first[:, None], lower=True)
    schur = jhodlr.add_low_rank(P22, -left @ (right.T @ right), left, max_rank=MAX_RANK, tol=TOL)
    second, L2 = select(schur)

    U = [
        np.vstack([0 * right, left * second[:, None]]),
        *map(np.vstack, zip(L1[1], L2[1], strict=True)),
    ]
    V = [np.vstack([right, 0 * left]), *map(np.vstack, zip(L1[2], L2[2], strict=True))]
    return np.append(first, second), (L1[0] + L2[0], U, V)


def well_conditioned_columns(P):
    """Those columns of a projector that `select` keeps, as a tall HODLR matrix."""
    kept, _ = select(jhodlr.truncate(P, tol=TOL, max_rank=MAX_RANK))
    leaves, U, V = P.to_factors()
    by_leaf = np.split(kept, np.cumsum(P.partition[1])[:-1])
    leaves = [np.asarray(leaf)[:, mask] for leaf, mask in zip(leaves, by_leaf, strict=True)]
    return jhodlr.from_factors(leaves, U, [np.asarray(v)[kept] for v in V])


if __name__ == "__main__":
    from demo import errors

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--m", type=int, default=8000, help="the size of the matrix, even")
    m = parser.parse_args().m
    jax.config.update("jax_enable_x64", True)

    P = projector(gapped_matrix(m, leaf_size=250))
    print(f"projector: trace {P.diagonal().sum():.6f}, ranks {P.ranks.tolist()}")
    C = well_conditioned_columns(P)
    qr = jhodlr.hqr(C)
    print(f"{C.shape[1]} columns kept: {errors(C, qr.Q, qr.R, float(jhodlr.norm(C)))}")
    print(
        ", ".join(
            f"{name}: rank {max(jhodlr.truncate(x).max_rank, default=0)}"
            for name, x in zip("YTR", qr, strict=True)
        )
    )
    x = qr.Q @ np.random.default_rng(0).standard_normal(C.shape[1])
    outside = np.linalg.norm(P @ x - x) / np.linalg.norm(x)
    print(f"distance of the basis from the invariant subspace: {outside:.1e}")
    if outside > 1e-6:
        raise SystemExit("The basis is not in the subspace.")
