"""Under a wide chain the finest depths are held dense, and results get their partition back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import (
    backward_error,
    dense_from_factors,
    derivatives,
    distance,
    draw,
    eps,
    qr_errors,
    random_definite,
    random_factors,
    random_like,
    random_pair,
    scalar,
    stack,
    tree_distance,
)

import jhodlr
from jhodlr._matrix.leaves import depth_for

SIZES = (17, 16, 18, 15, 0, 19, 16, 17, 18, 18, 14, 17, 16, 1, 19, 18)
SQUARE, TALL = (SIZES, SIZES), (tuple(n + i % 3 for i, n in enumerate(SIZES)), SIZES)
RANKS = (34, 30, 6, 3)  # the chain is wider than the blocks of the last two depths
N = sum(SIZES)

pytestmark = pytest.mark.usefixtures("as_on_a_cpu")


def wide(partition=SQUARE, dtype=np.float64, seed=0):
    A, M = random_pair(seed, partition, RANKS, dtype, shift=400)
    assert depth_for(A._blocks, width=None) == 2
    return A, M


def definite(dtype=np.float64):
    return random_definite(SQUARE, RANKS, dtype, shift=400)


def smooth():
    """Its ranks are low, so that small caps at the merged depths suffice."""
    x = np.linspace(0, 3, N)
    M = 1 / (1 + (x[:, None] - x) ** 2) + np.eye(N)
    return jhodlr.from_dense(M, partition=SIZES, max_rank=(40, 30, 12, 12), tol=1e-14), M


@pytest.mark.parametrize(("partition", "dtype"), [(SQUARE, np.complex64), (TALL, np.float64)])
def test_hqr_has_the_reflectors_and_pivot_rows_of_the_users_leaves(partition, dtype):
    A, M = wide(partition, dtype)
    qr = jhodlr.hqr(A)
    assert [x.partition for x in qr] == [partition, SQUARE, SQUARE]
    assert max(qr_errors(qr, M)) < 100 * eps(dtype)
    order = np.append(qr.pivots, np.setdiff1d(np.arange(len(M)), qr.pivots))
    assert distance(qr.R, np.linalg.qr(M[order], mode="r")) < 100 * eps(dtype)
    assert qr.R.max_rank[2:] == (37, 19)  # full ranks, as without merging


def test_solvers_match_dense():
    (A, M), (B, tall) = wide(dtype=np.complex128), wide(TALL)
    b = draw(np.random.default_rng(1), len(tall))
    assert backward_error(M, jhodlr.solve(A, b[:N]), b[:N]) < 1e-14
    assert np.allclose(jhodlr.slogdet(A), np.linalg.slogdet(M), rtol=1e-12, atol=0)
    assert distance(jhodlr.lstsq(B, b), np.linalg.lstsq(tall, b)[0]) < 1e-13
    parts = jhodlr.parallel_qr(A, 2)
    assert backward_error(M.conj().T, parts.solve(b[:N], trans="C"), b[:N]) < 1e-14


def test_cholesky_factors_match_dense():
    A, M = definite(np.complex128)
    factor, L, b = jhodlr.cho_factor(A), np.linalg.cholesky(M), np.cos(np.arange(N))
    assert distance(factor.solve(b), np.linalg.solve(M, b)) < 1e-13
    assert distance(factor.whiten(b), np.linalg.solve(L, b)) < 1e-13
    assert distance(factor.color(b), L @ b) < 1e-13
    for blocks in factor.to_hodlr(), jhodlr.cholesky(A):
        assert blocks.partition == SQUARE and distance(blocks, L) < 1e-13


def test_lu_exchanges_rows_within_the_users_leaves_alone():
    A, M = wide(dtype=np.complex128)
    within = np.concatenate([np.arange(n)[::-1] for n in SIZES])
    leaf = np.repeat(range(len(SIZES)), SIZES)
    reverse = np.cumsum((0, *SIZES))[leaf] + within
    leaves, U, V = A.to_factors()
    A, M = jhodlr.from_factors([D[::-1] for D in leaves], [u[reverse] for u in U], V), M[reverse]
    p, L, U = jhodlr.lu(A)
    assert np.array_equal(p, reverse)
    assert distance(L.to_dense() @ U.to_dense(), M[p]) < 1e-14


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {"max_rank": (70, 30, 9, 8)}])
def test_an_inverse_is_truncated_at_the_merged_depths_too(options):
    A, M = smooth()
    X = jhodlr.inv(A, **options)
    assert X.partition == SQUARE and max(X.max_rank[2:]) < 10
    assert distance(X, np.linalg.inv(M)) < 4e-9


def covariance(noise):
    """Its matrix is complex and Hermitian as it is stored. Its smallest eigenvalue is the noise."""

    def kernel(s, t):
        return jnp.exp(-((s - t) ** 2) + 1j * (s - t))

    options = {"partition": SIZES, "max_rank": (40, 30, 12, 12), "tol": 1e-14, "hermitian": True}
    return jhodlr.from_kernel(kernel, np.linspace(0, 3, N), **options).add_diagonal(noise)


@pytest.mark.parametrize("noise", [1.0, 1e-8])
def test_the_inverse_of_a_covariance_is_hermitian_and_as_accurate_as_dense(noise):
    M = np.asarray((A := covariance(noise)).to_dense())
    X = jhodlr.inv(A, tol=1e-13)
    error = distance(X, np.linalg.inv(M))
    assert X.partition == SQUARE and error < 4e-13 + 30 * eps(M.dtype) * np.linalg.cond(M)
    assert error < 10 * X.error + 1e-13
    assert distance(X, X.H.to_dense()) < 1e-15  # which QR would not give


def test_an_inverse_takes_qr_if_only_the_leaves_are_definite_or_only_the_blocks_hermitian():
    A, skew = covariance(1.0), jhodlr.from_banded((0, 1), np.full((2, N), 1e-9), partition=SIZES)
    B, M = definite(np.complex128)
    shift = -1.01 * np.linalg.eigvalsh(M)[0]
    assert np.linalg.eigvalsh(M[:17, :17])[0] + shift > 0
    for C in B.add_diagonal(shift), A.add_diagonal(1e-9j), A + skew:
        with jax.debug_nans():
            X = jhodlr.inv(C, tol=1e-13)
        assert distance(X, np.linalg.inv(C.to_dense())) < 2e-12


def test_an_ill_conditioned_quotient_has_the_residual_of_a_dense_one():
    x = np.linspace(0, 30, 600)
    M = np.exp(-((x[:, None] - x) ** 2) / 500 - np.sin(3 * (x[:, None] - x)) ** 2)
    A = jhodlr.from_dense(M + 1e-7 * np.eye(600), leaf_size=75, tol=1e-14)
    assert depth_for(A._blocks, width=None, growth=2) < A.depth
    M, identity = np.asarray(A.to_dense()), jhodlr.eye(600, leaf_size=75)
    dense = distance(M @ np.linalg.inv(M), np.eye(600))
    for X in jhodlr.inv(A, tol=1e-15), jhodlr.solve(A, identity, tol=1e-15):
        assert distance(M @ X.to_dense(), np.eye(600)) < 100 * dense


def test_a_cap_that_is_too_small_at_a_merged_depth_overflows():
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.cholesky(smooth()[0], max_rank=(70, 30, 9, 1))


def test_a_triangle_stays_one_and_a_matrix_with_only_fine_blocks_does_not_become_one():
    A, M = wide()
    X = jhodlr.solve_triangular(A, jhodlr.tril(A), lower=True)
    assert distance(X, np.eye(N)) < 1e-14
    A, M = random_pair(0, ((70,) * 4,) * 2, (0, 70), shift=400)
    assert distance(jhodlr.inv(A), np.linalg.inv(M)) < 1e-13


@pytest.mark.slow
def test_matrix_functions_match_dense():
    (A, M), caps = smooth(), (30, 30, 14, 12)
    assert depth_for(A._blocks, width=68, fixed=True) == 1
    E = jhodlr.expm(-A / 50, max_rank=caps)
    assert E.partition == SQUARE and distance(E, scipy.linalg.expm(-M / 50)) < 1e-9
    X = jhodlr.solve_continuous_lyapunov(A, A @ A, max_rank=caps)
    assert X.max_rank == caps and distance(X, M / 2) < 1e-9


@pytest.mark.slow
def test_a_determinant_and_a_solve_have_dense_derivatives_to_second_order():
    factors, b = random_factors(0, SQUARE, RANKS, np.complex128, shift=400), np.cos(np.arange(N))

    def ours(factors):
        A = jhodlr.from_factors(*factors)
        return scalar(jhodlr.solve(A, b), *jhodlr.slogdet(A))

    def dense(factors):
        M = dense_from_factors(*factors)
        return scalar(jnp.linalg.solve(M, b), *jnp.linalg.slogdet(M))

    got, expected = (
        jax.jit(derivatives, static_argnums=0)(f, factors, random_like(1, factors))
        for f in (ours, dense)
    )
    assert max(map(tree_distance, got, expected)) < 1e-10


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_a_batch_of_truncated_factors_and_likelihoods_has_dense_gradients():
    (A, M), b = smooth(), np.cos(np.arange(N))

    def ours(c):
        B = (c * A).add_diagonal(1)
        factor, L = jhodlr.cho_factor(B), jhodlr.cholesky(B, max_rank=(70, 30, 12, 12))
        return scalar(factor.solve(b), factor.slogdet()[1], factor.whiten(b), L @ b)

    def dense(c):
        L = jnp.linalg.cholesky(c * M + np.eye(N))
        z = jnp.linalg.solve(L, b)
        return scalar(jnp.linalg.solve(L.T, z), 2 * jnp.log(L.diagonal()).sum(), z, L @ b)

    got, expected = (jax.jit(jax.vmap(jax.grad(f)))(stack(1.0, 2.0)) for f in (ours, dense))
    assert distance(got, expected) < 1e-9
