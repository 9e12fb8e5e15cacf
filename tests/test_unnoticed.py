"""Inputs whose result would look right and be wrong. Each is a failure that names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import DTYPES, UNEVEN, distance, draw, eps, random_pair, stack

import jhodlr

N, LEAF = 99, 25
B = draw(np.random.default_rng(0), N)


def sparse(M, leaf_size=LEAF):
    return jhodlr.from_sparse(scipy.sparse.csr_array(M), leaf_size=leaf_size)


def tridiagonal(below, on, above):
    return below * np.eye(N, k=-1) + on * np.eye(N) + above * np.eye(N, k=1)


def free_laplacian():
    M = tridiagonal(-0.3, 0.6, -0.3)
    M[0, 0] = M[-1, -1] = 0.3
    return M


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_lstsq_refuses_a_square_matrix_that_is_singular_to_roundoff(dtype):
    A, b = sparse(free_laplacian().astype(dtype)), B.astype(dtype)
    for call in lambda: jhodlr.lstsq(A, b), lambda: jhodlr.hqr(A).lstsq(b):
        with pytest.raises(np.linalg.LinAlgError, match=r"rank deficient.*`damp`"):
            call()
    damped = jax.jit(lambda damp: jhodlr.lstsq(A, b, damp=damp))
    assert np.isnan(damped(dtype(0).real)).all() and np.isfinite(damped(dtype(0.01).real)).all()


def test_lstsq_refuses_dependent_columns_that_no_pivot_shows():
    M = tridiagonal(0, 1, -2)  # its pivots are all one, and its least singular value is 2^-99
    for X in M, np.insert(M, [20, 40, 70, 90], 0, 0):
        with pytest.raises(np.linalg.LinAlgError, match="rank deficient"):
            jhodlr.lstsq(sparse(X), np.ones(len(X)))


def test_lstsq_takes_columns_of_any_scale():
    M = tridiagonal(-1, 3, -1) * np.logspace(-15, 15, N)
    assert distance(M @ jhodlr.lstsq(sparse(M), B), B) < 1e-13


@pytest.mark.slow
def test_lstsq_refuses_twin_columns_that_only_compression_tells_apart():
    def kernel(s, t):
        return jnp.exp(-(((s - t) / 0.2) ** 2)) + 1 / (1 + (s - t) ** 2)

    t, centres = np.linspace(0, 10, 256), np.linspace(0, 10, 64)
    fine = jhodlr.from_kernel(kernel, t, centres, leaf_size=16, max_rank=24)
    assert distance(jhodlr.lstsq(fine, fine @ centres), centres) < 1e-10
    centres[32] = centres[31]
    A = jhodlr.from_kernel(kernel, t, centres, leaf_size=16, max_rank=24)
    for matrix, b in (A, t), (3 * A, t), (A.T, centres):
        with pytest.raises(np.linalg.LinAlgError, match="compressed to"):
            jhodlr.lstsq(matrix, b)


@pytest.mark.parametrize("n", [40, 128])
def test_lu_refuses_growth_that_a_probe_does_not_see(n):
    W = np.eye(n) - np.tri(n, k=-1)
    W[:, -1] = 1
    with pytest.raises(np.linalg.LinAlgError, match="growth"):
        jhodlr.lu(sparse(W, n // 4))


@pytest.mark.slow
def test_a_power_with_no_digit_is_a_failure():
    u, v = draw(np.random.default_rng(0), (2, N))
    nilpotent = np.outer(u, v - u * (u @ v) / (u @ u))
    with pytest.raises(np.linalg.LinAlgError, match="roundoff spoils"):
        jhodlr.matrix_power(jhodlr.from_dense(nilpotent, leaf_size=LEAF), 2, max_rank=4)
    with pytest.raises(np.linalg.LinAlgError, match="roundoff spoils"):
        jhodlr.matrix_power(sparse(free_laplacian()), -1, max_rank=4)


def test_a_right_side_that_cancels_is_no_failure_of_the_solve():
    A, C = (random_pair(seed, shift=9)[0] for seed in (0, 1))
    X = jhodlr.solve_triangular(A, C - C)
    assert X.error < 1e-11 and np.abs(X.to_dense()).max() < 1e-14


FACTORS = {
    "cholesky": jhodlr.cholesky,
    "cho_factor": jhodlr.cho_factor,
    "sqrtm": pytest.param(
        lambda A: jhodlr.sqrtm(A, hermitian=True, max_rank=16), marks=pytest.mark.slow
    ),
}


@pytest.mark.parametrize("factor", FACTORS.values(), ids=FACTORS)
def test_a_cholesky_factor_needs_a_hermitian_matrix_or_its_lower_triangle(factor):
    M = tridiagonal(-1j, 3, 1j)
    in_leaf, in_block, penalized = (M.copy() for _ in range(3))
    in_leaf[3, 4] += 1e-5
    in_block[24, 25] += 1e-5
    penalized[[0, 3], [0, 4]] = 1e30, 1.1j
    for wrong in (
        np.triu(M),
        tridiagonal(1j, 3, 1j),
        M + 0.1j * np.eye(N),
        in_leaf,
        in_block,
        penalized,
    ):
        with pytest.raises(np.linalg.LinAlgError, match=r"not Hermitian.*tril\(A\)"):
            factor(sparse(wrong))
    assert factor(sparse(M)).ok and factor(sparse(np.tril(M))).ok


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_asymmetry_that_truncation_and_roundoff_leave_is_accepted(dtype):
    G, M = random_pair(0, UNEVEN, dtype=dtype)
    M = M @ M.conj().T + 30 * np.eye(17, dtype=dtype)
    L = jhodlr.cholesky((G @ G.H).add_diagonal(30)).to_dense()
    assert distance(L, np.linalg.cholesky(M)) < 50 * eps(dtype)


def test_so_is_that_of_a_loose_tolerance_which_an_earlier_call_had():
    M = tridiagonal(-1, 3, -1) + 1e-6 * np.outer(B, B[::-1]) * (np.arange(N) < 50)[:, None]
    M[:50, :50] = tridiagonal(-1, 3, -1)[:50, :50]
    M[60, 0] = 1e-4  # which is dropped, while its like above the diagonal is kept
    loose = jhodlr.from_dense(M, leaf_size=LEAF, tol=3e-5)
    assert not np.allclose(loose.to_dense(), loose.T.to_dense(), 0, 1e-7)
    assert jhodlr.cho_factor(loose.add_diagonal(1)).ok


def test_numpy_does_not_wrap_a_matrix_as_an_object():
    A, M = random_pair(0)
    for matrix in A, jhodlr.hqr(A).Q:
        for call in np.asarray, lambda x: np.dot(x, M[0]), lambda x: np.dot(M[0], x):
            with pytest.raises(TypeError, match="to_dense"):
                call(matrix)
    assert (
        distance(M[0] @ A, M[0] @ M) < 1e-14 and distance(jnp.asarray(M[0]) @ A, M[0] @ M) < 1e-14
    )


def test_a_single_leaf_has_no_ranks():
    assert jhodlr.eye(3).ranks.shape == (0,)
    assert jhodlr.eye(4, leaf_size=1).ranks.tolist() == [0, 0]


def test_the_second_derivative_of_the_two_norm_raises():
    A, M = random_pair(0)

    def norm(t):
        return jhodlr.norm(A.add_diagonal(t))

    def in_a_loop(t):
        return jax.lax.map(norm, t * jnp.ones(2)).sum()

    u, _, vh = np.linalg.svd(M)
    assert jax.grad(norm)(0.0) == pytest.approx(u[:, 0] @ vh[0], rel=1e-10)
    for second in jax.hessian(norm), jax.jacfwd(jax.jacfwd(norm)), jax.grad(jax.grad(in_a_loop)):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            jax.eval_shape(second, 0.0)


def test_a_mismatch_in_a_triangular_solve_is_named_as_one():
    with pytest.raises(ValueError, match="Cannot solve"):
        jhodlr.solve_triangular(jhodlr.eye(4), jhodlr.eye(6))


@pytest.mark.slow
def test_polar_names_a_singular_matrix_without_speaking_of_a_pivot():
    with pytest.raises(np.linalg.LinAlgError, match="did not converge: the matrix is singular"):
        jhodlr.polar(sparse(tridiagonal(0, 0, 1)), max_rank=4)


@pytest.mark.slow
def test_a_lyapunov_equation_blames_its_spectrum_only_if_that_is_the_cause():
    x = np.linspace(0, 5, N)
    K = jhodlr.from_dense(np.exp(-((x[:, None] - x) ** 2)), leaf_size=LEAF, max_rank=20)
    for shift, cap, cause in (1e-8, 24, "roundoff"), (1e-6, 1, "overflow"), (-0.5, 1, "opposite"):
        with pytest.raises((np.linalg.LinAlgError, jhodlr.RankOverflowError), match=cause):
            jhodlr.solve_continuous_lyapunov(K.add_diagonal(shift), K, max_rank=cap)


def test_the_gradient_of_the_two_norm_keeps_its_digits_where_lanczos_repeats_a_value():
    pairs = [random_pair(seed) for seed in range(200)]
    slope = jax.grad(lambda t, A: jhodlr.norm(A.add_diagonal(t)))
    got = jax.jit(jax.vmap(slope, (None, 0)))(0.0, stack(*(A for A, _ in pairs)))
    u, s, vh = np.linalg.svd([M for _, M in pairs])
    errors = abs(got - np.vecdot(u[..., 0], vh[:, 0]))[s[:, 1] < 0.7 * s[:, 0]]
    assert len(errors) > 20 and errors.max() < 1e-10
