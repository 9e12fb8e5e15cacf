"""Work that is skipped where the values or the call allow it must not show in the results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from support import (
    DTYPES,
    EPS,
    EVEN,
    UNEVEN,
    dense_from_factors,
    distance,
    draw,
    eps,
    norm2,
    random_factors,
    random_pair,
    stack,
)

import jhodlr
from jhodlr._accuracy.scale import scale_of
from jhodlr._dense.runs import by_slabs

SHORT_LEAVES = ((9, 3, 12, 1, 7, 12, 5, 8),) * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "dtype"), [(40, np.float32), (100, np.complex128), (230, np.float64)]
)
def test_a_solve_that_keeps_no_q_agrees_with_a_batch_and_with_a_derivative(size, dtype):
    leaves, U, V = random_factors(0, ((size, size - 7, 3, size),) * 2, dtype=dtype)
    leaves[0], V[0][:size], V[1][:size] = np.triu(leaves[0]) + 20 * np.eye(size, dtype=dtype), 0, 0
    A, M = jhodlr.from_factors(leaves, U, V), dense_from_factors(leaves, U, V)
    b = draw(np.random.default_rng(1), (len(M), 3), dtype)
    alone, batched = (
        jax.jit(solve).lower(A, b).compile()
        for solve in (jhodlr.solve, jax.vmap(jhodlr.solve, (None, 1), 1))
    )
    assert "jit(shortcut)" in alone.as_text() and "jit(shortcut)" not in batched.as_text()
    for x in alone(A, b), batched(A, b), *jax.jvp(lambda b: jhodlr.solve(A, b), (b,), (b,)):
        assert x.dtype == dtype and norm2(M @ x - b) < 10 * eps(dtype) * norm2(M) * norm2(x)
    leaves[1][:, 5], V[0][size + 5], V[1][size + 5] = 0, 0, 0
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        jhodlr.solve(jhodlr.from_factors(leaves, U, V), b)


def test_a_batch_of_right_hand_sides_shares_one_factorization():
    A = jax.eval_shape(lambda: jhodlr.gallery.random(0, 512, leaf_size=64))
    batched = jax.jit(jax.vmap(jhodlr.solve, (None, 0)))
    scratch = batched.lower(A, np.ones((50, 512))).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 10 * A.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_unused_columns_leave_no_rank_behind_and_u_orthonormal(dtype):
    for seed, used in enumerate([(0, 1, 2), (1, 4, 6), (7,), ()]):
        leaves, U, V = random_factors(seed, SHORT_LEAVES, rank=8, dtype=dtype)
        U, V = ([x * np.isin(np.arange(8), used) for x in side] for side in (U, V))
        B = jhodlr.truncate(jhodlr.from_factors(leaves, U, V), tol=4 * eps(dtype), max_rank=6)
        assert B.ranks.tolist() == [len(used)] * 3
        assert distance(B, dense_from_factors(leaves, U, V)) < 30 * eps(dtype)
        for depth, left in enumerate(B.to_factors()[1]):
            for u in np.split(left, np.cumsum(SHORT_LEAVES[0]).reshape(2 << depth, -1)[:-1, -1]):
                kept = u[:, np.any(u != 0, 0)]
                gram = kept.conj().T @ kept
                np.testing.assert_allclose(gram, np.eye(len(gram)), atol=30 * eps(dtype))


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_a_loss_is_estimated_from_the_sketch_only_far_below_the_tolerance(scale):
    x = np.linspace(0, 1, 128)
    smooth, rough = np.cos(np.outer(x, np.arange(3))), draw(np.random.default_rng(0), (128, 128))
    for noise in 1e-13, 1e-11, 1e-7:
        M = scale * (smooth @ smooth.T + 20 * np.eye(128) + noise * rough)
        A = jhodlr.from_dense(M, leaf_size=16, tol=0, max_rank=64)
        qr = jhodlr.hqr(A, max_rank=8, strict=False)
        lost = distance(np.asarray(qr.Q @ qr.R.to_dense()) / scale, M / scale)
        assert lost > 30 * eps(M.dtype) and 0.2 < qr.error / lost < 20
        if noise > 1e-10:
            with pytest.raises(jhodlr.RankOverflowError):
                jhodlr.solve(A, x, max_rank=8)
        else:
            assert distance(M @ jhodlr.solve(A, x, max_rank=8), x) < 1e3 * lost


def test_a_diagonal_that_is_enough_stands_for_the_norm_and_hides_no_overflow():
    x = np.linspace(0, 1, 128)
    M = np.exp(-50 * (x[:, None] - x) ** 2) + np.eye(128)
    A = jhodlr.from_dense(M, leaf_size=16, tol=1e-13, max_rank=16)
    assert scale_of(A._open(), enough=1.9) == pytest.approx((2, 2))
    assert scale_of(A._open(), enough=2.1).norm == pytest.approx(norm2(M), rel=0.2)
    assert distance(M @ jhodlr.solve(A, x, max_rank=6, tol=1e-3), x) < 1e-3
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.solve(A, x, max_rank=1, tol=1e-3)


def test_hqr_keeps_the_chain_of_r_in_the_memory_of_y_and_t():
    A = jax.eval_shape(lambda: jhodlr.gallery.random(0, 1_000_000, leaf_size=None))
    memory = jax.jit(lambda A: tuple(jhodlr.hqr(A))).lower(A).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.14 * (A.nbytes + memory.output_size_in_bytes)


@pytest.mark.parametrize("max_rank", [None, 5])
@pytest.mark.parametrize("varying", ["A", "b"])
def test_solve_runs_under_shard_map_if_only_one_operand_varies(varying, max_rank):
    A, M = random_pair(0, ((6,) * 8,) * 2, rank=(1, 1, 4), shift=9.0)
    b, scales = np.cos(np.arange(48)), np.arange(1.0, 1 + jax.device_count())

    def solve(c):
        operands = (c[0] * A, b) if varying == "A" else (A, b / c[0])
        return jhodlr.solve(*operands, max_rank=max_rank, strict=False)[None]

    mesh, members = Mesh(jax.devices(), "members"), PartitionSpec("members")
    x = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=members, out_specs=members))(scales)
    expected = solve(np.ones(1))[0] if max_rank else np.linalg.solve(M, b)
    assert distance(x, expected / scales[:, None]) < 100 * EPS


@pytest.mark.parametrize("partition", [EVEN, UNEVEN])
def test_a_triangle_is_all_nan_after_a_failure_and_only_then(partition):
    A, M = random_pair(0, partition, rank=1, shift=30.0)
    broken = A.add_diagonal(np.where(np.arange(len(M)) == len(M) - 1, -100.0, 0))

    def entries(A):
        L = jhodlr.cholesky(jhodlr.tril(A), max_rank=2)
        return L.to_dense()[np.tril_indices(len(M))]

    expected = np.linalg.cholesky(M)[np.tril_indices(len(M))]
    batch = jax.jit(jax.vmap(entries))(stack(A, broken))
    for good, bad in map(jax.jit(entries), (A, broken)), batch:
        assert distance(good, expected) < 10 * eps(float) and np.isnan(bad).all()
    assert np.isnan(jax.jvp(entries, (broken,), (broken,))).all()


def matern_likelihood(x, y):
    def kernel(s, t):
        return (1 + jnp.abs(s - t)) * jnp.exp(-jnp.abs(s - t))

    A = jhodlr.from_kernel(kernel, x, diag=0.1, hermitian=True, max_rank=2)
    factor = jhodlr.cho_factor(A, max_rank=2)
    return y @ factor.solve(y) + factor.slogdet()[1]


def test_a_likelihood_of_a_million_points_keeps_one_copy_of_its_leaves():
    x = jax.ShapeDtypeStruct((1_000_000,), np.float64)
    memory = jax.jit(matern_likelihood).lower(x, x).compile().memory_analysis()
    leaves = 8 * 62 * 1_000_000
    assert memory.temp_size_in_bytes < 2.3 * leaves  # the rest is factors, chains and checks


@pytest.mark.slow
def test_checks_in_slabs_find_a_rare_label(monkeypatch):
    monkeypatch.setattr("jhodlr._dense.runs._SLAB", 64)
    monkeypatch.setattr("jhodlr._dense.runs._MANY_SLABS", 1)
    slabs = []

    def spy(measure, E):
        return by_slabs(lambda slab: slabs.append((slab, E)) or measure(slab), E)

    monkeypatch.setattr("jhodlr._construct.kernel.fitting.by_slabs", spy)
    x = np.linspace(0, 10, 1531)  # no other test has compiled this size
    label = np.isin(np.arange(len(x)), [301, 777, 1204]).astype(float)

    def kernel(s, t):
        return jnp.exp(-jnp.abs(s[0] - t[0])) + s[1] * t[1]

    A = jhodlr.from_kernel(kernel, np.c_[x, label], leaf_size=48, max_rank=2, verify="sample")
    assert distance(A, np.exp(-np.abs(x[:, None] - x)) + np.outer(label, label)) < 20 * EPS
    tiles = [[len(jax.tree.leaves(x)[0]) for x in pair] for pair in slabs]
    assert tiles and all(in_slab < in_all for in_slab, in_all in tiles)


def test_crosses_of_a_smooth_kernel_pass_over_few_pivots():
    lines = []

    def counted(r):
        lines.append(np.size(r) == 4100 // 2)
        return np.exp(-np.square(r) / 2)

    def kernel(s, t):
        return jax.pure_callback(counted, s, s - t, vmap_method="broadcast_all")

    x = np.linspace(0, 10, 4100)
    A = jhodlr.from_kernel(kernel, x, hermitian=True, leaf_size=2050, max_rank=16, tol=1e-10)
    assert 2 * A.ranks[0] < sum(lines) <= 2 * (A.ranks[0] + 5)


@pytest.mark.parametrize("noise", [0.1, 3, 30, 1e3])
def test_the_error_of_a_kernel_is_relative_to_its_norm_at_any_noise(noise):
    x = np.linspace(0, 1, 600)
    M = np.exp(-((x[:, None] - x) ** 2) * 9) + noise * np.eye(600)
    A = jhodlr.from_kernel(
        lambda s, t: jnp.exp(-((s - t) ** 2) * 9), x, diag=noise, tol=1e-6, max_rank=8
    )
    true = np.linalg.norm(A.to_dense() - M, 2) / np.linalg.norm(M, 2)
    assert true / 2 < A.error < 4 * true


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "hermitian", "caps"),
    [(np.float64, False, (27, 20)), (np.complex128, True, (20, 23)), (np.float32, True, 20)],
)
def test_ranks_on_both_sides_of_every_strip_are_found_exactly(dtype, hermitian, caps):
    features = draw(np.random.default_rng(0), (2, 237, 20), dtype)

    @jax.jit
    def build(left, right):
        def entry(i, j):
            return jnp.vdot(right[j], left[i])

        options = {"leaf_size": 60, "max_rank": caps, "tol": 1e3 * eps(dtype), "verify": "sample"}
        return jhodlr.from_entries(entry, (237, 237), hermitian=hermitian, **options)

    for rank in 1, 7, 8, 9, 16, 17, 20:
        left, right = features[[0, 1 - hermitian]] * (np.arange(20) < rank)
        A = build(left, right)
        assert A.ranks.tolist() == [rank] * 2
        assert distance(A, left @ right.conj().T) < 1e3 * eps(dtype)


@pytest.mark.parametrize(("frequency", "cap"), [(0, 16), (3, 18), (200, 17)])  # each is traced anew
def test_the_norm_of_a_covariance_is_found_whether_or_not_its_rows_cancel(
    frequency, cap, monkeypatch
):
    x, ran = np.linspace(0, 1, 600), []

    def power_method(*given):
        jax.debug.callback(lambda: ran.append(True))
        return scale_of(*given)

    monkeypatch.setattr("jhodlr._construct.kernel.sampling.scale_of", power_method)

    def kernel(s, t):
        return jnp.exp(-((s - t) ** 2) * 9) * jnp.cos(frequency * (s - t))

    M = kernel(x[:, None], x)
    A = jhodlr.from_kernel(kernel, x, hermitian=True, leaf_size=40, tol=1e-6, max_rank=cap)
    assert distance(A, M) / 2 < A.error < 5 * distance(A, M)
    assert bool(ran) == (frequency == 200)  # otherwise the mean sum of a row stands for the norm


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("entry", [(20, 7), (20, 20), (303, 296), (596, 3)])
def test_a_covariance_that_needs_no_power_method_still_shows_one_bad_entry(entry, bad):
    def covariance(i, j):
        value = jnp.exp(-jnp.abs(i - j) / 600)
        return jnp.where((i == entry[0]) & (j == entry[1]), bad, value)

    options = {"leaf_size": 40, "max_rank": 2, "verify": "sample", "strict": False}
    with pytest.raises(ValueError, match="not finite"):
        jhodlr.from_entries(covariance, (600, 600), hermitian=True, **options)
