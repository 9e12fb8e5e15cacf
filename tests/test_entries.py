"""Entries, triangles, and the other operations that are exact."""

import collections.abc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import (
    DTYPES,
    EPS,
    EVEN,
    TALL,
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

ROWS, COLS = np.array([0, 13, -1, 5, 5]), np.array([3, -14, 9, 6, 13])
KEYS = [
    np.s_[3, -2],
    np.s_[5],
    np.s_[..., np.uint8(7)],
    np.s_[2:, ::-3],
    np.s_[4:4, :100],
    np.s_[ROWS, COLS],
    np.s_[list(ROWS), 1:3],
    np.s_[:3, np.stack([ROWS, COLS])],
    np.ix_(ROWS, COLS),
    np.s_[[], ...],
    (),
]


@pytest.mark.parametrize("partition", [EVEN, TALL])
def test_indexing_follows_numpy(partition):
    A, M = random_pair(0, partition, rank=(3, 1), dtype=complex)
    for key in *KEYS, M[:, 0].real > 0:
        assert A[key].shape == M[key].shape
        np.testing.assert_allclose(A[key], M[key], rtol=0, atol=100 * eps(float))
    np.testing.assert_allclose(A.trace(), np.trace(M))


def test_the_factors_of_a_tall_qr_and_their_adjoints_are_indexed_as_they_are_stored():
    for X in jhodlr.hqr(random_pair(0, TALL)[0]):
        assert distance(X[:, :], X.to_dense()) < 1e-15 > distance(X.H[:, :], X.to_dense().T)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (np.s_[17, 0], "17 is out of range .* 17 rows"),
        (np.s_[0, [1, -18]], "-18 is out of range .* columns"),
        (2**70, "out of range"),
        (np.s_[jnp.array([3, 40])], "40 is out of range"),
        (np.s_[0, 0, 0], "Too many"),
        (np.s_[..., ...], "integers"),
        (1.0, "integers"),
        (True, "integers"),
        (None, "integers"),
        (np.ones(3, bool), "mask of shape"),
        (np.s_[[0, 1], [0, 1, 2]], "broadcast"),
    ],
    ids=range(11),
)
def test_a_bad_index_is_named(key, message):
    with pytest.raises(IndexError, match=message):
        random_pair(0)[0][key]


def test_a_traced_index_out_of_range_and_a_failed_matrix_give_nan():
    A, M = random_pair(0)
    got = jax.jit(jax.vmap(lambda i: A[i, 2]))(np.array([-17, 16, 17, -18]))
    np.testing.assert_allclose(got, [M[0, 2], M[16, 2], np.nan, np.nan])
    failed = jax.jit(lambda A: jhodlr.triu(A * np.inf))(A)
    assert np.isnan(failed[:, :]).all() and np.isnan(failed.trace())


def test_a_matrix_is_no_sequence():
    A, _ = random_pair(0)
    assert not isinstance(A, collections.abc.Iterable)
    for use in list, lambda A: 1 in A, reversed, jnp.asarray:
        with pytest.raises((TypeError, ValueError)):
            use(A)
    with pytest.raises(TypeError, match="hadamard"):
        A * A


def everything(A, B, xp, hadamard, block_diag):
    triangles = [f(A, k) for f in (xp.tril, xp.triu) for k in (-1, 0, 1)]
    lower, upper = triangles[1], triangles[4]
    products = hadamard(A, B), hadamard(lower, B), hadamard(lower, upper)
    joined = block_diag(A, B.real), block_diag(upper, upper), block_diag(lower, upper)
    return [A.real, A.imag, upper.imag, xp.triu(lower, -1), *triangles, *products, *joined]


def ours(A, B):
    matrices = everything(A, B, jhodlr, jhodlr.hadamard, jhodlr.block_diag)
    return [X.to_dense() for X in matrices] + [A[ROWS, COLS], A[2:9], A.trace()]


def dense(M, N):
    matrices = everything(M, N, jnp, jnp.multiply, jax.scipy.linalg.block_diag)
    return [*matrices, M[ROWS, COLS], M[2:9], M.trace()]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_exact_operations_agree_with_numpy_in_a_batch(dtype):
    (A, M), (B, N) = random_pair(0, dtype=dtype), random_pair(1, dtype=dtype)
    got = jax.jit(jax.vmap(ours))(stack(A, B), stack(B, A))
    for x, expected in zip(got, jax.jit(jax.vmap(dense))(stack(M, N), stack(N, M)), strict=True):
        assert x.dtype == expected.dtype and tree_distance(x, expected) < 20 * eps(dtype)


@pytest.mark.slow
def test_their_gradients_agree_with_dense():
    factors = [random_factors(seed, rank=1, dtype=complex) for seed in (0, 1)]

    def gradient(compute, build):
        return jax.jit(jax.grad(lambda x: scalar(*compute(build(*x[0]), build(*x[1])))))(factors)

    expected = gradient(dense, dense_from_factors)
    assert tree_distance(gradient(ours, jhodlr.from_factors), expected) < 20 * EPS


def test_hadamard_truncates_as_asked():
    A, M = random_pair(0, EVEN)
    assert jhodlr.hadamard(A, A).max_rank == (4, 4)
    square = jhodlr.hadamard(A, A, tol=1e-12)  # a b and b a are one term
    assert square.max_rank == (3, 3) and distance(square, M * M) < 200 * EPS
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.hadamard(A, A, max_rank=2)


def test_block_diag_joins_any_shapes_of_one_depth():
    (A, M), (B, N) = random_pair(0, TALL, rank=(3, 0)), random_pair(1, dtype=np.complex64)
    joined = jhodlr.block_diag(A, B)
    assert joined.max_rank == (0, 3, 2) and joined.dtype == complex
    assert distance(joined, scipy.linalg.block_diag(M, N)) < 1e-6


@pytest.mark.parametrize("dtype", DTYPES)
def test_eye_is_the_identity(dtype):
    identity = jhodlr.eye(17, partition=UNEVEN, dtype=dtype)
    assert identity.dtype == dtype and identity.max_rank == (0, 0) and identity.ok
    np.testing.assert_array_equal(identity[:], np.eye(17))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A, B: jhodlr.tril(A, 2), "-1, 0 or 1"),
        (lambda A, B: jhodlr.triu(B), "square leaves"),
        (lambda A, B: jhodlr.hadamard(A, B), "partitions differ"),
        (lambda A, B: jhodlr.block_diag(A, jhodlr.eye(3)), "one depth"),
        (lambda A, B: jhodlr.eye(4, partition=((1, 3), (2, 2))), "square leaves"),
    ],
    ids=range(5),
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(random_pair(0)[0], random_pair(0, TALL)[0])
