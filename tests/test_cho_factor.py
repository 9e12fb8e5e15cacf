"""`cho_factor` and `Cholesky` against dense LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    DTYPES,
    EPS,
    EVEN,
    TALL,
    UNEVEN,
    dense_from_factors,
    derivatives,
    distance,
    draw,
    eps,
    kernel_matrix,
    random_factors,
    random_like,
    random_pair,
    scalar,
    stack,
    tree_distance,
)

import jhodlr


def lower_pair(*args, **options):
    A, M = random_pair(*args, **options)
    return jhodlr.tril(A), M


def completed(M):
    """The Hermitian matrix that LAPACK reads in M."""
    half = M * (np.tri(len(M)) - np.eye(len(M)) / 2).astype(M.dtype)
    return half + half.conj().T


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_method_agrees_with_lapack_on_the_lower_triangle(dtype):
    A, M = lower_pair(0, dtype=dtype, shift=30)
    M, b = completed(M), draw(np.random.default_rng(0), (17, 2), dtype)
    factor, L = jhodlr.cho_factor(A), np.linalg.cholesky(M)
    pairs = [
        (factor.solve(b), np.linalg.solve(M, b)),
        (factor.solve(b[:, 0]), np.linalg.solve(M, b[:, 0])),
        (factor.whiten(b), np.linalg.solve(L, b)),
        (factor.whiten(b, adjoint=True), np.linalg.solve(L.conj().T, b)),
        (factor.color(b), L @ b),
        (factor.to_hodlr().to_dense(), L),
        *zip(factor.slogdet(), np.linalg.slogdet(M), strict=True),
    ]
    for got, expected in pairs:
        assert got.dtype == expected.dtype and distance(got, expected) < 20 * eps(dtype)
    assert factor.ok and factor.error == 0


@pytest.mark.parametrize("partition", [((9,),) * 2, ((4, 0, 0, 5),) * 2])
@pytest.mark.parametrize("rank", [0, 7])
def test_one_leaf_empty_leaves_and_extreme_ranks(partition, rank):
    A, M = lower_pair(0, partition, rank, shift=40)
    factor, b = jhodlr.cho_factor(A, max_rank=rank), 1j * np.ones(9)
    assert all(x.size for x in jax.tree.leaves(factor))
    assert distance(factor.solve(b), np.linalg.solve(completed(M), b)) < 20 * eps(float)


@pytest.mark.slow
@pytest.mark.parametrize(("partition", "dtype"), [(UNEVEN, complex), (EVEN, float)])
def test_solve_and_slogdet_have_two_derivatives_also_where_a_rank_grows(partition, dtype):
    leaves, U, V = random_factors(0, partition, dtype=dtype, shift=30)
    U[1][:, 1] = 0
    x = (leaves, U, V), draw(np.random.default_rng(0), len(U[0]), dtype)

    def ours(x):
        factor = jhodlr.cho_factor(jhodlr.tril(jhodlr.from_factors(*x[0])))
        return scalar(factor.solve(x[1]), factor.slogdet()[1] / 50)

    def dense(x):
        M = completed(dense_from_factors(*x[0]))
        return scalar(jnp.linalg.solve(M, x[1]), jnp.linalg.slogdet(M)[1] / 50)

    def reverse_twice(f, dx):
        def slope(x):
            pairs = zip(*map(jax.tree.leaves, (jax.grad(f)(x), dx)), strict=True)
            return sum(jnp.sum(g * d).real for g, d in pairs)

        return jax.grad(slope)

    dx = random_like(1, x)
    got, expected = (jax.jit(derivatives, static_argnums=0)(f, x, dx) for f in (ours, dense))
    for a, b in zip(got, expected, strict=True):
        assert tree_distance(a, b) < 100 * eps(dtype)
    if dtype is float:
        assert tree_distance(jax.jit(reverse_twice(ours, dx))(x), expected[3]) < 100 * eps(dtype)


def test_the_factor_itself_has_two_derivatives():
    x = random_factors(0, dtype=complex, shift=30), draw(np.random.default_rng(0), 17, complex)

    def ours(x):
        factor = jhodlr.cho_factor(jhodlr.tril(jhodlr.from_factors(*x[0])))
        return scalar(factor.whiten(x[1]), factor.whiten(x[1], adjoint=True), factor.color(x[1]))

    def dense(x):
        L = jnp.linalg.cholesky(completed(dense_from_factors(*x[0])))
        return scalar(jnp.linalg.solve(L, x[1]), jnp.linalg.solve(L.conj().T, x[1]), L @ x[1])

    dx = random_like(1, x)
    got, expected = (jax.jit(derivatives, static_argnums=0)(f, x, dx) for f in (ours, dense))
    assert tree_distance(got, expected) < 50 * EPS


@pytest.mark.slow
def test_a_likelihood_has_the_dense_gradient_and_curvature_in_its_parameters():
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 250))
    y, p, dp = np.sin(x), jnp.array([1.5, 0.8, 0.01]), jnp.array([1.0, -0.5, 0.01])

    def kernel(p):
        return lambda s, t: p[0] * jnp.exp(-(((s - t) / p[1]) ** 2) / 2)

    def ours(p):
        A = jhodlr.from_kernel(kernel(p), x, diag=p[2], hermitian=True, leaf_size=16, max_rank=14)
        factor = jhodlr.cho_factor(A, max_rank=14)
        return y @ factor.solve(y) + factor.slogdet()[1]

    def dense(p):
        M = kernel_matrix(kernel(p), x) + p[2] * jnp.eye(250)
        return y @ jnp.linalg.solve(M, y) + jnp.linalg.slogdet(M)[1]

    got, expected = (jax.jit(derivatives, static_argnums=0)(f, p, dp) for f in (ours, dense))
    for a, b, accuracy in zip(got, expected, [1e-8, 1e-6, 1e-6, 1e-4], strict=True):
        assert distance(a, b) < accuracy


def test_a_batch_keeps_a_failure_to_its_member_in_values_and_derivatives():
    (good, M), (bad, _) = lower_pair(0, shift=30), lower_pair(0, shift=-30)
    factors = jax.vmap(jhodlr.cho_factor)(stack(good, bad))
    assert factors.ok.tolist() == [True, False]

    def results(factor, b=np.ones(17)):  # noqa: B008
        methods = factor.solve, factor.whiten, factor.color
        return *(f(b) for f in methods), *factor.slogdet(), factor.to_hodlr().to_dense()

    for x in jax.vmap(results)(factors):
        assert np.isfinite(x[0]).all() and np.isnan(x[1]).all()
    slope = jax.vmap(jax.grad(lambda c: jhodlr.cho_factor(c * good).slogdet()[1]))
    np.testing.assert_allclose(slope(jnp.array([2.0, -2.0])), [len(M) / 2, np.nan])
    with pytest.raises(ValueError, match="batch"):
        factors.solve(np.ones(17))
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        jhodlr.check(factors)


def test_each_failure_names_its_cause():
    with pytest.raises(np.linalg.LinAlgError, match=r"`cho_factor`.*not positive definite"):
        jhodlr.cho_factor(lower_pair(0, shift=-30)[0])
    with pytest.raises(ValueError, match="square"):
        jhodlr.cho_factor(random_pair(0, TALL)[0])
    with pytest.raises(ValueError, match="17 rows"):
        jhodlr.cho_factor(lower_pair(0, shift=30)[0]).whiten(np.ones(16))

    A, M = lower_pair(0, ((20,) * 4,) * 2, rank=12, shift=1e3)
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.cho_factor(A, max_rank=1)
    failed = jax.jit(lambda A: jhodlr.cho_factor(A, max_rank=1))(A)
    with pytest.raises(jhodlr.RankOverflowError, match="an input is NaN"):
        failed.slogdet()
    with pytest.warns(UserWarning, match="squared pivot"):
        rough = jhodlr.cho_factor(
            A.add_diagonal(1e4 * (np.arange(80) < 1)), max_rank=1, strict=False
        )
    L = rough.to_hodlr().to_dense()
    lost = distance(L @ L.T, completed(M) + np.diag(1e4 * (np.arange(80) < 1)))
    assert rough.ok and lost / 4 < rough.error < 4 * lost


KERNELS = {
    "Gaussian": lambda r: jnp.exp(-(r**2)),
    "heavy tails": lambda r: 1 / (1 + (30 * r) ** 2),
    "two scales": lambda r: jnp.exp(-((r / 3) ** 2)) + jnp.exp(-((8 * r) ** 2)),
    "seasons": lambda r: jnp.exp(-((r / 9) ** 2) - 2 * jnp.sin(4 * r) ** 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_the_cap_of_a_kernel_on_a_line_suffices(name):
    """With a gap in the middle, no one block has both the long and the short ranges."""
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 512))
    x[256:] += 2

    def kernel(s, t):
        return KERNELS[name](s - t)

    M = kernel_matrix(kernel, x) + 0.1 * np.eye(512)
    A = jhodlr.from_dense(M, leaf_size=32)
    for options in {"max_rank": max(A.max_rank)}, {"tol": 1e-10}:
        factor = jhodlr.cho_factor(A, **options)
        assert distance(M @ factor.solve(M[0]), M[0]) < 1e-9
    short = factor.to_hodlr(tol=1e-8)
    assert distance(short, np.linalg.cholesky(M)) < 1e-7
    assert max(short.max_rank) <= max(A.max_rank) + 2
