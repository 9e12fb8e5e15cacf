"""Programs as they are shaped for an accelerator, on whatever device there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import backward_error, distance, eps, kernel_matrix, qr_errors, random_pair

import jhodlr
from jhodlr._jax.platform import shaped_for

X = np.sort(np.random.default_rng(0).uniform(0, 10, 2100))  # four merged leaves, of 32 each
Y = np.sin(X)


@pytest.fixture(autouse=True)
def accelerator():
    with shaped_for("gpu"):
        yield


def gaussian(scale):
    return lambda s, t: jnp.exp(-(((s - t) / scale) ** 2))


def covariance(scale):
    options = {"hermitian": True, "leaf_size": 20, "verify": "sample"}
    return jhodlr.from_kernel(gaussian(scale), X, diag=0.1, max_rank=20, **options)


def dense_covariance(scale):
    return kernel_matrix(gaussian(scale), X) + 0.1 * jnp.eye(len(X))


def test_the_choice_is_part_of_a_compiled_programs_key():
    def leaves():
        A = jax.eval_shape(lambda: jhodlr.gallery.random(0, 8192, leaf_size=128))
        return jax.eval_shape(jhodlr.cho_factor, A)._factors.arrays[0].shape

    with shaped_for("cpu"):
        assert leaves() == (64, 128, 128)
    assert leaves() == (8, 1024, 1024)


def test_a_likelihood_and_its_gradient_match_dense():
    def ours(scale):
        factor = jhodlr.cho_factor(covariance(scale), max_rank=24)
        return Y @ factor.solve(Y) + factor.slogdet()[1]

    def dense(scale):
        L = jnp.linalg.cholesky(dense_covariance(scale))
        return Y @ jax.scipy.linalg.cho_solve((L, True), Y) + 2 * jnp.log(L.diagonal()).sum()

    got, expected = (jax.jit(jax.value_and_grad(f))(2.0) for f in (ours, dense))
    assert np.allclose(got, expected, rtol=[1e-8, 1e-5])


def test_capped_factors_are_split_into_the_users_leaves():
    A, M = covariance(2.0), np.asarray(dense_covariance(2.0))
    qr = jhodlr.hqr(A, max_rank=32)
    L = jhodlr.cholesky(A, max_rank=24)
    assert L.partition == A.partition and L.max_rank == (24,) * A.depth
    assert distance(L @ (L.H @ Y), M @ Y) < 1e-9
    assert distance(qr.Q.H @ (qr.Q @ Y), Y) < 1e-13
    assert distance(qr.Q @ (qr.R @ Y), M @ Y) < 1e-9
    assert distance(M @ jhodlr.solve(A, Y), Y) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_small_uneven_matrices_match_dense(dtype):
    A, M = random_pair(0, ((5, 1, 7, 4, 0, 6, 3, 7),) * 2, dtype=dtype, shift=9)
    b, allowed = np.ones(len(M), dtype), 100 * eps(dtype)
    assert backward_error(M, jhodlr.solve(A, b), b) < allowed
    qr = jhodlr.hqr(A)
    assert qr.Y.max_rank == (2, 4, 6) and max(qr_errors(qr, M)) < allowed
    twice = jhodlr.truncate(A + A)
    assert twice.max_rank == (2, 2, 2) and distance(twice, 2 * M) < allowed
