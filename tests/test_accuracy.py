"""What is kept beside a huge diagonal entry or a small noise, and what is warned of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import distance, draw, norm2

import jhodlr

N, LEAF = 99, 25
X = np.linspace(0, 10, N)
SMOOTH = np.exp(-((X[:, None] - X) ** 2))
HUGE = [0, 24, 60, N - 1]
ORDINARY = np.setdiff1d(np.arange(N), HUGE)


def penalty(size):
    return np.where(np.isin(np.arange(N), HUGE), size, 0.5)


def gaussian(s, t):
    return jnp.exp(-((s - t) ** 2))


def off_diagonal_error(A, M):
    difference = np.asarray(A.to_dense()) - M
    return norm2(difference - np.diag(np.diag(difference))) / norm2(SMOOTH)


@pytest.fixture(params=[1e4, 1e12, 1e30])
def graded(request):
    d = penalty(request.param)
    A = jhodlr.from_dense(SMOOTH, leaf_size=LEAF, tol=1e-15, max_rank=20).add_diagonal(d)
    return A, SMOOTH + np.diag(d), d


@pytest.mark.slow
def test_constructors_and_arithmetic_keep_the_blocks_beside_a_huge_diagonal(graded):
    A, M, d = graded
    options = {"leaf_size": LEAF, "tol": 1e-10}
    identity = jhodlr.from_banded((0, 0), np.ones((1, N)), leaf_size=LEAF)
    for B in (
        jhodlr.from_dense(M, **options),
        jhodlr.from_kernel(gaussian, X, diag=d, **options),
        jhodlr.from_entries(lambda i, j: jnp.asarray(M)[i, j], N, **options),
        jhodlr.from_matvec(jnp.asarray(M).dot, jnp.asarray(M).dot, N, **options),
        jhodlr.truncate(A),
        jhodlr.matmul(A, identity, tol=1e-10),
        jhodlr.add_low_rank(A, np.zeros(N), np.zeros(N), tol=1e-10),
    ):
        assert off_diagonal_error(B, M) < 2e-10 and max(B.max_rank) < 16
        assert B.error < 2e-10 * norm2(SMOOTH) / d.max()  # relative to the norm, as ever


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda A, b: jhodlr.solve(A, b, tol=1e-10),
        lambda A, b: jhodlr.hqr(A, tol=1e-10).solve(b),
        lambda A, b: jhodlr.hqr(A, max_rank=18).solve(b),
        lambda A, b: jhodlr.hqr(A, max_rank=20, method="recursive").solve(b),
    ],
    ids=["solve", "hqr with tol", "hqr with a cap", "Algorithm 2"],
)
def test_qr_solves_a_system_with_a_penalty(graded, solve):
    A, M, _ = graded
    assert distance(solve(A, np.cos(X)), np.linalg.solve(M, np.cos(X))) < 1e-8


def test_cholesky_keeps_what_a_huge_pivot_multiplies(graded):
    A, M, _ = graded
    L = np.asarray(jhodlr.cholesky(A, tol=1e-10).to_dense())
    difference = L @ L.T - M
    assert norm2(difference - np.diag(np.diag(difference))) < 2e-10 * norm2(SMOOTH)


def test_caps_grow_for_what_is_far_below_the_norm():
    rng = np.random.default_rng(0)
    M = np.eye(160) + 1e-7 * draw(rng, (160, 40)) @ draw(rng, (40, 160))
    M[5, 5] = 1e12
    assert jhodlr.from_dense(M, leaf_size=80).max_rank == (40,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda A, M, cap: jhodlr.from_dense(M, leaf_size=LEAF, max_rank=cap),
        lambda A, M, cap: jhodlr.from_kernel(
            gaussian, X, diag=penalty(1e12), leaf_size=LEAF, max_rank=cap
        ),
        lambda A, M, cap: jhodlr.truncate(A, max_rank=cap),
        lambda A, M, cap: jhodlr.hqr(A, max_rank=cap + cap // 2),
        lambda A, M, cap: jhodlr.solve(A, X, max_rank=cap + cap // 2),
        lambda A, M, cap: jhodlr.cholesky(A, max_rank=cap + cap // 2),
    ],
    ids=["from_dense", "from_kernel", "truncate", "hqr", "solve", "cholesky"],
)
def test_a_cap_overflows_once_it_loses_a_thousandth_of_the_rest(call):
    d = penalty(1e12)
    A = jhodlr.from_dense(SMOOTH, leaf_size=LEAF, tol=1e-15, max_rank=20).add_diagonal(d)
    with pytest.raises(jhodlr.RankOverflowError):
        call(A, SMOOTH + np.diag(d), 1)
    jhodlr.check(call(A, SMOOTH + np.diag(d), 6))  # which loses 1e-6 of it


def with_offset(s, t):
    return 1e6 + gaussian(s, t)


@pytest.mark.slow
def test_without_tol_a_constructor_keeps_what_matters_beside_the_noise():
    M = 1e6 + SMOOTH + 0.01 * np.eye(N)
    A = jhodlr.from_kernel(with_offset, X, diag=0.01, leaf_size=LEAF)
    assert norm2(A.to_dense() - M) < 2e-6
    with pytest.warns(UserWarning, match=r"`diag` of 1.0e-02.*`tol`"):
        coarse = jhodlr.from_kernel(with_offset, X, diag=0.01, leaf_size=LEAF, tol=1e-10)
    with pytest.raises(jhodlr.RankOverflowError, match="ill conditioned"):
        jhodlr.from_kernel(with_offset, X, diag=0.01, leaf_size=LEAF, max_rank=coarse.max_rank)


def test_noise_in_the_entries_does_not_drive_the_caps_up():
    def noisy(s, t):
        return gaussian(s, t) + 1e-12 * jnp.sin(1e6 * s * t)

    with pytest.warns(UserWarning, match="`diag`"):
        A = jhodlr.from_kernel(noisy, np.linspace(0, 10, 600), diag=1e-14, leaf_size=300)
    assert A.max_rank <= (32,)


def test_single_precision_is_named_where_it_is_the_limit():
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        jhodlr.from_kernel(gaussian, X.astype(np.float32), diag=1e-6, leaf_size=LEAF, max_rank=12)


@pytest.mark.parametrize("line", ["row", "column"])
def test_a_small_line_that_was_changed_is_warned_of(line):
    M = SMOOTH + np.eye(N)
    M[40] = 1e-13 * draw(np.random.default_rng(0), N)
    M = jnp.asarray(M if line == "row" else M.T)
    for build in (
        lambda: jhodlr.from_dense(M, leaf_size=LEAF, tol=1e-10),
        lambda: jhodlr.from_entries(lambda i, j: M[i, j], N, leaf_size=LEAF, tol=1e-10),
        lambda: jhodlr.from_matvec(M.dot, M.T.dot, N, leaf_size=LEAF, tol=1e-10),
    ):
        with pytest.warns(UserWarning, match=f"{line} 40.*scaling"):
            build()


def test_a_line_counts_with_what_was_added_to_its_diagonal():
    d = np.where(np.arange(N) == 40, 1e-13, 0) - SMOOTH.diagonal()
    M = SMOOTH.copy()
    M[40] = 1e-13 * draw(np.random.default_rng(0), N) + np.eye(N)[40]
    with pytest.warns(UserWarning, match="row 40"):
        jhodlr.from_entries(lambda i, j: jnp.asarray(M)[i, j], N, diag=d, leaf_size=LEAF, tol=1e-10)


@pytest.mark.parametrize("line", ["row", "column"])
def test_a_small_line_of_a_toeplitz_matrix_is_warned_of(line):
    small = 1e-13 * draw(np.random.default_rng(0), 32)
    sides = [np.append(0, np.ones(31)), small]
    with pytest.warns(UserWarning, match=r"(row|column) \d+.*scaling"):
        jhodlr.from_toeplitz(*sides[:: 1 if line == "row" else -1], leaf_size=16, tol=1e-10)


def test_small_lines_that_stay_as_they_were_are_not():
    M = SMOOTH + np.eye(N)
    M[[10, 40]], M[:, [10, 40]] = 0, 0
    M[40, 40] = 1e-13
    A = jhodlr.from_entries(lambda i, j: jnp.asarray(M)[i, j], N, leaf_size=LEAF)
    B = jhodlr.from_dense(M, leaf_size=LEAF)
    assert max(distance(A, M), distance(B, M)) < 2e-10


def test_cholesky_warns_if_its_loss_nears_a_pivot_and_not_while_traced():
    A = jhodlr.from_dense(SMOOTH, leaf_size=LEAF, tol=1e-15, max_rank=20)
    with pytest.warns(UserWarning, match="pivot.*`tol`"):
        jhodlr.cholesky(A.add_diagonal(1e-6), tol=1e-4)
    assert jhodlr.cholesky(A.add_diagonal(1.0), tol=1e-4).ok
    assert jax.jit(lambda A: jhodlr.cholesky(A, max_rank=8, tol=1e-4))(A.add_diagonal(1e-3)).ok
