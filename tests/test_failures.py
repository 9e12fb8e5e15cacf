"""Never silently wrong: exceptions with concrete values, and NaN while traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import EPS, EVEN, UNEVEN, distance, random_factors, random_pair

import jhodlr


def all_nan(x):
    return np.isnan(x.to_dense() if hasattr(x, "to_dense") else x).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_input_that_is_not_finite_raises(bad):
    A, M = random_pair(0)
    M[0, 16] = bad
    spoiled = jax.tree.map(lambda x: x.at[(0,) * x.ndim].mul(bad) if x.ndim else x, A)
    calls = [
        lambda: jhodlr.from_dense(M, partition=UNEVEN),
        lambda: jhodlr.from_sparse(scipy.sparse.csr_array(M), partition=UNEVEN),
        lambda: jhodlr.block_qr(M),
        lambda: jhodlr.solve(A, M[0]),
        lambda: jhodlr.cluster(M[0]),
        lambda: bad * A,
        *(
            lambda f=f: f(spoiled)
            for f in (jhodlr.hqr, jhodlr.truncate, jhodlr.slogdet, jhodlr.norm)
        ),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="not finite"):
            call()


def test_a_kernel_that_is_infinite_on_the_diagonal_raises():
    with pytest.raises(ValueError, match="not finite"):
        jhodlr.from_kernel(lambda s, t: 1 / (s - t), np.arange(8), leaf_size=4)


def test_an_overflow_names_the_cap_the_error_and_the_remedy():
    A, M = random_pair(0)
    calls = [
        lambda: jhodlr.from_dense(M, partition=UNEVEN, max_rank=1),
        lambda: jhodlr.truncate(A, max_rank=1),
        lambda: jhodlr.hqr(A, max_rank=1),
        lambda: jhodlr.solve(A, M[0], max_rank=1),
    ]
    for call in calls:
        with pytest.raises(
            jhodlr.RankOverflowError, match=r"max_rank=1 .* \d\.\de[-+]0\d.*Raise `max_rank`"
        ):
            call()


def test_roundoff_is_no_overflow_where_the_cap_was_never_reached():
    A, M = random_pair(0, ((20,) * 4,) * 2)
    padded = jhodlr.from_dense(M, leaf_size=20, tol=1e-20, max_rank=19)
    assert jhodlr.hqr(padded, tol=1e-20, max_rank=19).ok
    assert distance(padded, A.to_dense()) < 50 * EPS


def test_a_failure_while_traced_is_nan_in_value_and_gradient_and_spares_the_batch():
    leaves, U, V = random_factors(0, EVEN, rank=3, shift=4)
    M = np.asarray(jhodlr.from_factors(leaves, [u * [1, 0, 0] for u in U], V).to_dense())
    batch = np.stack([M, jhodlr.from_factors(leaves, U, V).to_dense(), M * np.inf])

    def loss(M):
        qr = jhodlr.hqr(jhodlr.from_dense(M, leaf_size=6, max_rank=2))
        return jnp.sum(qr.solve(np.ones(24))) + qr.slogdet()[1], qr

    (values, qr), gradients = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(batch)
    assert qr.ok.tolist() == [True, False, False]
    assert values[0] == pytest.approx(
        np.linalg.solve(M, np.ones(24)).sum() + np.linalg.slogdet(M)[1]
    )
    assert np.isfinite(gradients[0]).all() and all_nan(values[1:]) and all_nan(gradients[1:])

    overflowed = jax.tree.map(lambda x: x[1], qr)
    assert all(map(all_nan, overflowed)) and not overflowed.R.T.ok
    with pytest.raises(jhodlr.RankOverflowError, match="call that made it failed"):
        jhodlr.truncate(overflowed.R)
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.check(qr)


def test_plain_grad_counts_as_traced():
    A, _ = random_pair(0)
    assert np.isnan(jax.grad(lambda c: jhodlr.truncate(c * A, max_rank=1).to_dense().sum())(1.0))


def test_check_raises_at_run_time_with_the_cause():
    checked = jax.jit(lambda A: jhodlr.check(jhodlr.truncate(A, max_rank=1)))
    leaves, U, V = random_factors(0)
    assert checked(jhodlr.from_factors(leaves, [u * [1, 0] for u in U], V)).ok
    with pytest.raises(Exception, match="rank overflow"):
        jax.block_until_ready(checked(jhodlr.from_factors(leaves, U, V)))
    with pytest.raises(ValueError, match="not finite"):
        jhodlr.check((jnp.ones(2), jnp.array(np.inf)))


def test_a_zero_pivot_fails_solves_but_not_the_factorization():
    A, b = 0 * random_pair(0)[0], np.ones(17)
    qr = jhodlr.hqr(A)
    assert qr.ok and qr.slogdet() == jhodlr.slogdet(A) == (0, -np.inf)
    for call in qr.solve, lambda b: jhodlr.solve_triangular(A, b), lambda _: jhodlr.inv(A):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            call(b)
    assert all_nan(jax.jit(jhodlr.solve)(A, b))


def test_cholesky_fails_on_an_indefinite_matrix():
    A = jhodlr.tril(random_pair(0)[0])
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        jhodlr.cholesky(A)
    assert all_nan(jax.jit(jhodlr.cholesky)(A))


def test_lists_integers_and_mixed_dtypes_just_work():
    A = jhodlr.from_dense(
        [[2, 1], [1, 3]], leaf_size=np.int64(1), max_rank=np.int32(1), tol=np.float32(1e-6)
    )
    assert A.dtype == np.float64
    np.testing.assert_allclose(jhodlr.solve(A, [3, 4]), [1, 1])
    single = A.astype("float32")
    assert (single @ [1, 2]).dtype == (2 * single).dtype == np.float32
    assert (single + A).dtype == (np.float64(2) * A).dtype == np.float64


def test_a_tolerance_below_single_precision_warns():
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        jhodlr.from_dense(np.eye(2, dtype=np.float32), tol=1e-10)


def test_lossless_caps_that_outgrow_the_dense_matrix_warn_before_allocating():
    A = jax.eval_shape(lambda: jhodlr.gallery.random(0, 8192, rank=1000))
    for operation in jhodlr.hqr, lambda A: A @ A:
        with pytest.warns(UserWarning, match="max_rank"):
            jax.eval_shape(operation, A)
