"""The operations of the paper's Table 1, the polar decomposition, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import (
    EPS,
    TALL,
    UNEVEN,
    WIDE,
    dense_from_factors,
    derivatives,
    distance,
    eps,
    random_factors,
    random_pair,
    scalar,
    stack,
    tree_distance,
)

import jhodlr

LEFT, RIGHT = np.cos(np.arange(34)).reshape(17, 2), np.sin(np.arange(34) ** 2).reshape(17, 2)
OPERATIONS = {
    "matmul": (lambda A, **k: jhodlr.matmul(A, A.T, **k), lambda M: M @ M.T),
    "add_low_rank": (
        lambda A, **k: jhodlr.add_low_rank(A, LEFT, RIGHT, **k),
        lambda M: M + LEFT @ RIGHT.T,
    ),
    "inv": (jhodlr.inv, jnp.linalg.inv),
    "cholesky": (
        lambda A, **k: jhodlr.cholesky(A @ A.H, **k),
        lambda M: jnp.linalg.cholesky(M @ M.conj().T),
    ),
    "upper solve": (
        lambda A, **k: jhodlr.solve_triangular(A, A.T, **k),
        lambda M: jax.scipy.linalg.solve_triangular(M, M.T),
    ),
    "lower solve": (
        lambda A, **k: jhodlr.solve_triangular(A, A.T, lower=True, **k),
        lambda M: jax.scipy.linalg.solve_triangular(M, M.T, lower=True),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_lossless_caps_suffice_in_a_batch_in_single_precision(name):
    operation, reference = OPERATIONS[name]
    pairs = [random_pair(seed, dtype=np.float32, shift=8) for seed in (0, 1)]
    got = jax.jit(jax.vmap(lambda A: operation(A).to_dense()))(stack(*(A for A, _ in pairs)))
    for result, (_, M) in zip(got, pairs, strict=True):
        assert distance(result, reference(M.astype(float))) < 50 * eps(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_capped_values_and_gradients_agree_with_dense(name, request):
    if name != "inv":
        request.getfixturevalue("without_neighbours")
    operation, reference = OPERATIONS[name]
    factors = random_factors(0, rank=1, dtype=complex, shift=8)

    def ours(factors):
        return scalar(operation(jhodlr.from_factors(*factors), max_rank=(3, 4)).to_dense())

    def dense(factors):
        return scalar(reference(dense_from_factors(*factors)))

    got, expected = (jax.jit(jax.value_and_grad(f))(factors) for f in (ours, dense))
    assert tree_distance(got, expected) < 500 * EPS


def test_tol_alone_shrinks_the_caps_of_a_product_that_cancels():
    A, _ = random_pair(0, shift=8)
    inverse = jhodlr.inv(A, tol=1e-12)
    assert inverse.max_rank == (2, 4)
    assert jhodlr.matmul(A, inverse, tol=1e-10).max_rank == (0, 0)


def test_cholesky_finds_a_factor_of_lower_rank_than_the_matrix():
    L = jhodlr.cholesky(
        jhodlr.from_banded((1, 1), [[-1] * 17, [3] * 17, [-1] * 17], partition=UNEVEN)
    )
    assert distance(jhodlr.cholesky(L @ L.H, max_rank=1), L.to_dense()) < 10 * EPS


@pytest.mark.slow
@pytest.mark.parametrize(("partition", "dtype"), [(TALL, np.complex128), (WIDE, np.float32)])
def test_polar_agrees_with_scipy(partition, dtype):
    A, M = random_pair(0, partition, dtype=dtype)
    for got, expected in zip(jhodlr.polar(A), scipy.linalg.polar(M), strict=True):
        assert got.dtype == dtype
        assert distance(got, expected) < 200 * eps(dtype)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        jhodlr.polar(0 * A)


@pytest.mark.slow
@pytest.mark.parametrize("smallest", [0.5, 1e-5, 1e-13])
def test_polar_is_backward_stable_however_many_steps_it_takes(smallest):
    """A is wider than the iterates, so these are truly compressed."""
    n = 128
    columns = np.where(np.arange(n) % 40 == 7, smallest, 1)
    A = jhodlr.from_banded((1, 1), np.outer([1, 4, -2], columns), leaf_size=32)
    U, H = (np.asarray(x.to_dense()) for x in jhodlr.polar(A, max_rank=16))
    assert distance(U.T @ U, np.eye(n)) < 500 * EPS > distance(U @ H, A.to_dense())
    assert np.linalg.eigvalsh(H)[0] > 0


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_polar_has_the_derivative_of_the_dense_polar_factor():
    factors = random_factors(0, ((6, 5),) * 2, rank=1, shift=3)

    def ours(factors):
        return scalar(
            *(x.to_dense() for x in jhodlr.polar(jhodlr.from_factors(*factors), max_rank=5))
        )

    def dense(factors):
        u, s, vh = jnp.linalg.svd(dense_from_factors(*factors), full_matrices=False)
        return scalar(u @ vh, vh.T * s @ vh)

    got, expected = (
        jax.jit(lambda x, f=f: derivatives(f, x, x, second=False))(factors) for f in (ours, dense)
    )
    assert tree_distance(got, expected) < 200 * EPS


@pytest.mark.slow
@pytest.mark.parametrize("name", jhodlr.baselines.__all__)
def test_each_baseline_factors_a_benign_matrix_and_breaks_down_on_a_singular_one(name):
    partition = ((5, 4, 4, 3),) * 2 if name == "gram_schmidt_qr" else ((5, 4),) * 2
    A, M = random_pair(0, partition, rank=1, dtype=complex, shift=8)
    Q, R = (np.asarray(x.to_dense()) for x in getattr(jhodlr.baselines, name)(A, max_rank=4))
    assert distance(Q.conj().T @ Q, np.eye(len(M))) < 500 * EPS and distance(Q @ R, M) < 500 * EPS
    assert not np.tril(R, -1).any()
    with pytest.raises(np.linalg.LinAlgError):
        getattr(jhodlr.baselines, name)(0 * A, max_rank=4)
