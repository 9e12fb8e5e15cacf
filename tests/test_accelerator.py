"""Programs as they are shaped for an accelerator, on whatever device there is."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    backward_error,
    distance,
    draw,
    eps,
    kernel_matrix,
    qr_errors,
    random_definite,
    random_pair,
)

import jhodlr
from jhodlr._dense import lapack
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


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((40, 40), np.float64), ((36, 50), np.complex128), ((70, 33), np.float32)],
)
def test_an_svd_is_as_accurate_as_lapacks(shape, dtype):
    rng, k, unit = np.random.default_rng(0), min(shape), eps(dtype)
    u, v = (np.linalg.qr(draw(rng, (n, k), dtype))[0] for n in shape)
    graded = (np.geomspace(1, unit**power, k) for power in (0, 0.5, 1, 3))
    cases = [u * s @ v.conj().T for s in graded]
    short = np.pad(draw(rng, (5, shape[1]), dtype), [(0, shape[0] - 5), (0, 0)])
    cases += [cases[1] * np.finfo(dtype).max ** x for x in (0.9, -0.8)]
    cases = np.array([*cases, np.eye(*shape), np.ones(shape), 0 * short, short], dtype)
    U, S, V = map(np.asarray, jax.jit(jax.vmap(lapack.svd))(cases))
    for M, u, s, v in zip(cases, U, S, V, strict=True):
        size = abs(M).max() or 1
        assert distance(u * (s / size) @ v.conj().T, M / size) < 50 * unit
        assert max(distance(x.conj().T @ x, np.eye(k)) for x in (u, v)) < 50 * unit
        assert s.min() >= 0 and (np.diff(s) <= 0).all()
    assert not S[-2].any() and not S[-1, 5:].any() and not U[-1, 5:, :5].any()
    assert np.isnan(lapack.svd(np.where(short == 0, short, np.inf))[1]).all()


@pytest.mark.parametrize("fault", [1e-9, np.nan])
def test_an_svd_whose_eigenvalues_are_off_is_made_again(monkeypatch, fault):
    eigh = lapack._eigh
    monkeypatch.setattr(lapack, "_eigh", lambda a: (eigh(a)[0], eigh(a)[1] + fault))
    M = draw(np.random.default_rng(0), (2, 40, 36))
    u, s, v = map(np.asarray, jax.jit(jax.vmap(lambda a: lapack.svd(a)))(M))
    assert np.allclose(u * s[:, None] @ v.mT, M, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("batch", "in_turn"), [((2, 2), True), ((2, 3), False)])
def test_a_few_large_matrices_are_factored_in_turn_also_under_nested_vmap(batch, in_turn):
    M = draw(np.random.default_rng(0), (*batch, 80, 64))
    program = jax.jit(jax.vmap(jax.vmap(lapack.qr))).trace(M)
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    shape = re.search(r"geqrf.*: \(tensor<(\w+)xf64>\)", text)[1]
    assert shape == ("80x64" if in_turn else "2x3x80x64")
    Q, R = map(np.asarray, program.lower().compile()(M))
    assert np.allclose(Q @ R, M, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e30), (np.complex128, 1e-200)])
def test_a_cholesky_factor_is_backward_stable_at_any_scale_and_fails_if_indefinite(dtype, scale):
    A, M = random_definite(((5, 1, 7, 4),) * 2, 2, dtype, shift=0)
    least, largest = np.linalg.eigvalsh(M.astype(complex))[[0, -1]].tolist()
    margin = 1000 * eps(dtype) * (largest - least)
    B, N = scale * A.add_diagonal(margin - least), M + (margin - least) * np.eye(17)
    L = np.asarray(jhodlr.cholesky(B).to_dense()) / scale**0.5
    assert distance(L @ L.conj().T, N) < 20 * eps(dtype)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        jhodlr.cholesky(B.add_diagonal(-2 * margin * scale))


def test_siblings_are_joined_in_groups_as_they_are_one_by_one():
    A = jhodlr.gallery.random(0, 2048, rank=1, leaf_size=4)  # two groups at the finest depth

    def truncated(A):
        return jhodlr.hqr(A, max_rank=6, strict=False).R @ np.ones(2048)

    with shaped_for("cpu"):
        expected = jax.jit(truncated)(A)
    assert distance(jax.jit(truncated)(A), expected) < 1e-6
