"""Solvers without a cap take narrow chains where those lose only roundoff."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import backward_error, distance, stack

import jhodlr
from jhodlr._call import driver
from jhodlr._factor.narrow import try_narrow
from jhodlr._factor.solve import _slogdet

pytestmark = pytest.mark.usefixtures("as_on_a_cpu")

N, CAP = 2620, 14  # 32 uneven leaves, which are too large to merge
X = np.linspace(0, 10, N)
B = np.cos(X**2)


def covariance(scale=2.0, noise=0.1):
    def kernel(s, t):
        return jnp.exp(-(((s - t) / scale) ** 2))

    return jhodlr.from_kernel(kernel, X, diag=noise, hermitian=True, max_rank=CAP, verify="sample")


def rough():
    """The same, but with unrelated blocks, which need a coordinate each."""
    A, rng = covariance(), np.random.default_rng(0)
    factor = rng.standard_normal(A._blocks.Uh.shape) / N
    return A._holding(A._blocks.with_factors(factor, factor)).add_diagonal(1)


def is_narrow(A):
    return try_narrow(_slogdet.start(A)).fits.value


def loss(A):
    factor = jhodlr.cho_factor(A)
    return B @ factor.solve(B) + factor.slogdet()[1]


def dense_loss(M):
    return B @ np.linalg.solve(M, B) + np.linalg.slogdet(M)[1]


@pytest.mark.parametrize(("make", "narrow"), [(covariance, True), (rough, False)])
def test_either_way_is_backward_stable(make, narrow):
    A = make()
    M, size = np.asarray(A.to_dense()), jhodlr.norm(A)
    assert is_narrow(A) == narrow
    for x in jhodlr.solve(A, B), jhodlr.cho_factor(A).solve(B), jhodlr.lstsq(A, B):
        assert np.linalg.norm(M @ x - B) < 1e-14 * size * np.linalg.norm(x)
    assert np.allclose(jhodlr.slogdet(A), np.linalg.slogdet(M), rtol=1e-12)
    assert jhodlr.cho_factor(A).error == 0


def test_an_ill_conditioned_solve_is_as_accurate_as_a_dense_one():
    A = covariance(scale=8.0, noise=1e-6)
    M = np.asarray(A.to_dense())
    assert is_narrow(A)
    ours, dense = jhodlr.solve(A, M @ B), np.linalg.solve(M, M @ B)
    assert distance(ours, B) < 100 * distance(dense, B)


def test_columns_of_very_different_sizes_keep_their_own_digits():
    A, sizes = covariance(), np.where(np.arange(N) % 2, 1, 1e-20)
    blocks = A._blocks
    scales = blocks.cols.pad(sizes)[:, None]
    scaled = blocks.with_leaves(blocks.leaves * scales).with_factors(blocks.Uh, blocks.Vh * scales)
    assert not is_narrow(A._holding(scaled))
    assert distance(jhodlr.solve(A._holding(scaled), A @ B) * sizes, B) < 1e-10


def test_a_batch_takes_one_way_and_a_factor_has_one_shape():
    smooth, other = covariance(), rough()
    expected = [dense_loss(np.asarray(A.to_dense())) for A in (smooth, other)]
    factor = jax.jit(jax.vmap(jhodlr.cho_factor))
    use = jax.jit(jax.vmap(lambda factor: B @ factor.solve(B) + factor.slogdet()[1]))
    alike, mixed = factor(stack(smooth, smooth)), factor(stack(smooth, other))
    apart = stack(*map(jhodlr.cho_factor, (smooth, other)))
    flags = [x._factors.read().is_narrow.tolist() for x in (alike, mixed, apart)]
    assert flags == [[1, 1], [0, 0], [1, 0]]
    assert np.allclose(use(alike), expected[0], rtol=1e-11)
    assert np.allclose([use(mixed), use(apart)], expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["cho_factor", "qr"])
def test_both_ways_have_the_dense_gradient(way):
    def ours(c, A):
        A = (c * A).add_diagonal(1)
        return loss(A) if way == "cho_factor" else B @ jhodlr.solve(A, B) + jhodlr.slogdet(A)[1]

    gradient = jax.jit(jax.grad(ours))
    for A in covariance(), rough():
        M = np.asarray(A.to_dense())
        inverse = np.linalg.inv(M + np.eye(N))
        expected = np.sum(inverse * M) - (inverse @ B) @ M @ (inverse @ B)
        assert np.isclose(gradient(1.0, A), expected, rtol=1e-9)


def test_a_narrow_factor_whitens_and_gives_its_blocks():
    A = covariance()
    factor, L = jhodlr.cho_factor(A), np.linalg.cholesky(A.to_dense())
    assert distance(L @ factor.whiten(B), B) < 1e-11
    assert distance(factor.to_hodlr() @ B, L @ B) < 1e-11


def test_a_failure_keeps_its_cause():
    with pytest.raises(np.linalg.LinAlgError, match="positive"):
        jhodlr.cho_factor(covariance().add_diagonal(-1))


def test_a_program_that_reads_no_factor_of_hqr_computes_none():
    A = jhodlr.gallery.cauchy(0, 400, leaf_size=50, max_rank=24)
    M, b = A.to_dense(), np.ones(400)

    def solve(A):
        return jhodlr.hqr(A, max_rank=32).solve(b)

    def with_factors(A):
        qr = jhodlr.hqr(A, max_rank=32)
        return qr.solve(b), qr.ok

    alone, both = (jax.jit(f).lower(A).compile() for f in (solve, with_factors))
    svd = re.compile("gesdd|gesvd|syevd")  # which truncates R, on any device
    assert svd.search(both.as_text()) and not svd.search(alone.as_text())
    assert backward_error(M, alone(A), b) < 1e-10


def test_an_eager_constructor_skips_the_caps_that_a_sample_rules_out(monkeypatch):
    tried, attempt = [], driver.Call.attempt

    def spy(call, *args, **static):
        tried.append(max(call.options.caps))
        return attempt(call, *args, **static)

    monkeypatch.setattr(driver.Call, "attempt", spy)
    U = np.random.default_rng(0).standard_normal((1024, 50))
    assert jhodlr.from_dense(U @ U.T + np.eye(1024), leaf_size=512).max_rank == (50,)
    assert jhodlr.from_dense(U[:, :9] @ U[:, :9].T + np.eye(1024), leaf_size=512).max_rank == (9,)
    assert tried == [96, 32]
