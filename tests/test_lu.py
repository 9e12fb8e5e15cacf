"""`lu`, and `solve` with a HODLR right-hand side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    EPS,
    UNEVEN,
    dense_from_factors,
    distance,
    eps,
    random_factors,
    random_pair,
    scalar,
    stack,
    tree_distance,
)

import jhodlr

RIGHT = UNEVEN[0], (2, 3, 0, 4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_lu_is_triangular_and_exchanges_rows_within_leaves(dtype):
    pairs = [random_pair(seed, rank=1, dtype=dtype) for seed in (0, 1)]
    batch = jax.jit(jax.vmap(jhodlr.lu))(stack(*(A for A, _ in pairs)))
    leaf = np.repeat(range(4), UNEVEN[0])
    for member, (_, M) in enumerate(pairs):
        p, L, U = jax.tree.map(lambda x, i=member: x[i], batch)
        L, U = np.asarray(L.to_dense()), np.asarray(U.to_dense())
        assert sorted(p) == list(range(17)) != list(p) and (leaf[p] == leaf).all()
        assert (np.triu(L) == np.eye(17)).all() and not np.tril(U, -1).any()
        assert distance(L @ U, M[p]) < 200 * eps(dtype)


def kernel_matrix(diagonal):
    x = np.linspace(0, 1, 200)
    M = 1 / (0.05 + abs(x[:, None] - x) + (x[:, None] > x)) + np.diag(diagonal * np.ones(200))
    return jhodlr.from_dense(M, leaf_size=25, tol=1e-14, max_rank=16), M


@pytest.mark.slow
def test_lu_meets_its_tolerance_or_names_the_cap():
    A, M = kernel_matrix(30)
    p, L, U = jhodlr.lu(A, tol=1e-6)
    error = distance(L.to_dense() @ U.to_dense(), M[p])
    assert max(L.max_rank + U.max_rank) < 9 and L.error / 2 < error < min(2 * L.error, 3e-6)
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.lu(A, max_rank=3)
    A, M = kernel_matrix(np.where(np.arange(200) == 60, 1e9, 30))
    p, L, U = jhodlr.lu(A, tol=1e-6)
    assert abs(L.to_dense() @ U.to_dense() - M[p]).max() < 1e-3  # a huge entry erases nothing


@pytest.mark.parametrize("size", [0, 1e-9])
@pytest.mark.parametrize("options", [{}, {"max_rank": 6, "strict": False}])
def test_lu_names_hqr_where_a_leaf_is_nearly_singular(size, options):
    leaves, U, V = random_factors(0, rank=1)
    A = jhodlr.from_factors([size * leaves[0], *leaves[1:]], U, V)
    with pytest.raises(np.linalg.LinAlgError, match=r"growth.*hqr"):
        jhodlr.lu(A, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_lu_has_the_gradient_of_the_dense_factors():
    factors = random_factors(0, rank=1, dtype=complex)
    p = jhodlr.lu(jhodlr.from_factors(*factors))[0]

    def ours(factors):
        _, L, U = jhodlr.lu(jhodlr.from_factors(*factors), max_rank=(2, 3))
        return scalar(L.to_dense(), U.to_dense())

    def dense(factors):
        def eliminate(U, k):
            column = jnp.where(np.arange(17) > k, U[:, k] / U[k, k], 0)
            return U - jnp.outer(column, U[k]), column

        U, columns = jax.lax.scan(eliminate, dense_from_factors(*factors)[p], np.arange(17))
        return scalar(columns.T + np.eye(17), U)

    got, expected = (jax.jit(jax.value_and_grad(f))(factors) for f in (ours, dense))
    assert tree_distance(got, expected) < 1e3 * EPS


def test_a_hodlr_right_hand_side_needs_no_invertible_leaf():
    leaves, U, V = random_factors(0)
    factors = [leaves[0], 0 * leaves[1], *leaves[2:]], U, V
    A, M = jhodlr.from_factors(*factors), dense_from_factors(*factors)
    B, N = random_pair(1, RIGHT, dtype=complex)
    for X in jhodlr.solve(A, B), jhodlr.hqr(A).solve(B):
        assert X.partition == RIGHT and distance(X, np.linalg.solve(M, N)) < 500 * EPS
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        jhodlr.solve(0 * A, B)
    with pytest.raises(ValueError, match="partition"):
        jhodlr.solve(A, B.H)


def test_it_may_have_far_higher_ranks_than_the_solution():
    A, _ = kernel_matrix(30)
    X = jhodlr.solve(A, A, max_rank=1)
    assert X.max_rank == (1, 1, 1) and distance(X, np.eye(200)) < 1e-10


def test_a_failed_qr_fails_it():
    A, _ = random_pair(0)
    assert not jax.jit(lambda A: jhodlr.hqr(A, max_rank=1).solve(A).ok)(A)


@pytest.mark.usefixtures("without_neighbours")
def test_its_solution_has_the_dense_gradient():
    factors = random_factors(0, rank=1, shift=3), random_factors(1, RIGHT, rank=1)

    def ours(factors):
        A, B = (jhodlr.from_factors(*x) for x in factors)
        return scalar(jhodlr.solve(A, B, max_rank=4).to_dense())

    def dense(factors):
        return scalar(jnp.linalg.solve(*(dense_from_factors(*x) for x in factors)))

    got, expected = (jax.jit(jax.value_and_grad(f))(factors) for f in (ours, dense))
    assert tree_distance(got, expected) < 1e3 * EPS
