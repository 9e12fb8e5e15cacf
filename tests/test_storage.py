"""What the storage by leaf must hide: its padding, its packed triangles, its loops over tiles."""

import re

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
    draw,
    eps,
    norm2,
    qr_errors,
    random_factors,
    random_like,
    random_pair,
    stack,
    tree_distance,
)

import jhodlr


@pytest.mark.parametrize("rank", [0, (0, 1)])
def test_no_array_of_a_result_is_empty(rank):
    A, _ = random_pair(0, rank=rank, shift=8)
    single = jhodlr.from_dense(np.eye(3))
    results = A, single, jhodlr.hqr(A), jhodlr.hqr(single), A @ A, jhodlr.truncate(0 * A)
    assert all(x.size for x in jax.tree.leaves(results))


@pytest.mark.parametrize("partition", [EVEN, ((8,) * 4, (6,) * 4)], ids=["square", "tall"])
def test_a_triangular_factor_stores_one_side(partition):
    R = jhodlr.hqr(random_pair(0, partition)[0]).R
    assert R.nbytes == R.H.nbytes == (2 * R).nbytes == 8 * 24 * (6 + sum(R.max_rank))


def test_a_triangle_with_tall_leaves_is_read_back():
    A, M = random_pair(0, ((6, 6, 6, 9), (6,) * 4))  # no row is left over, so Y is lower triangular
    qr = jhodlr.hqr(A)
    assert not np.triu(qr.Y.to_dense(), 1).any()
    assert max(qr_errors(qr, M)) < 20 * EPS
    assert distance(qr.Q.H @ M, qr.R.to_dense()) < 20 * EPS


@pytest.mark.slow
def test_nothing_reads_what_an_optimizer_wrote_into_the_padding():
    A, _ = random_pair(0, shift=8)
    b = np.arange(17.0)

    def everything(A):
        matrices = A @ A.T, jhodlr.truncate(A + A), jhodlr.inv(A), *jhodlr.hqr(A, max_rank=4)
        solves = jhodlr.solve(A, b), jhodlr.solve_triangular(A, b, trans="T")
        numbers = jhodlr.slogdet(A), jhodlr.norm(A), jhodlr.norm(A, "fro"), A.ranks
        return [B.to_dense() for B in (A, *matrices)], solves, numbers, A @ b, b @ A

    for clean in A, jhodlr.hqr(A).R:
        dirty = jax.tree.map(
            lambda x, noise: jnp.where((x == 0) & (x.ndim > 0) & is_padding(x), noise, x),
            clean,
            random_like(1, clean),
        )
        assert tree_distance(dirty, clean) > 0.1
        assert tree_distance(everything(dirty), everything(clean)) < 100 * EPS


def is_padding(x):
    """Along the last axis of a leaf or a factor."""
    return x.ndim == 3 and np.arange(7) >= np.array(UNEVEN[0])[:, None, None]


@pytest.mark.parametrize("cap", [4, 40], ids=["sketched", "exact"])
def test_caps_far_apart_are_truncated_in_separate_loops_with_their_tangents(cap):
    partition = ((20, 19) * 4,) * 2
    leaves, U, V = random_factors(0, partition, (4, 3, 2), complex)
    U[0], V[0] = np.tile(U[0], 20), np.tile(V[0], 20)  # a cap of 80, and a rank of 4

    def ours(c):
        A = jhodlr.from_factors(leaves, [u + c * u**2 for u in U], V)
        return jhodlr.truncate(A, max_rank=(cap, 3, 2)).to_dense()

    def dense(c):
        return dense_from_factors(leaves, [u + c * u**2 for u in U], V)

    got, expected = (jax.jit(lambda c, f=f: jax.jvp(f, (c,), (c,)))(0.5) for f in (ours, dense))
    assert tree_distance(got, expected) < 200 * EPS


@pytest.mark.parametrize(("rows", "dtype"), [(120, float), (260, complex)])
def test_large_leaves_are_factored_in_panels_to_lapacks_factors(rows, dtype):
    A, M = random_pair(0, ((rows, rows - 9),) * 2, rank=40, dtype=dtype)
    qr = jhodlr.hqr(A, max_rank=79, strict=False)
    assert qr_errors(qr, M)[0] < 100 * EPS
    expected = scipy.linalg.qr(M)[1]
    got = np.asarray(jhodlr.hqr(A).R.to_dense())
    assert distance(got[:-1], expected[:-1]) < 1e4 * EPS  # LAPACK skips the last reflector
    u, s, vh = np.linalg.svd(expected[:rows, rows:])
    best = u[:, :79] * s[:79] @ vh[:79]
    assert distance(qr.R.to_dense()[:rows, rows:], best) < 1e4 * EPS


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_panels_truncate_r_also_where_columns_are_zero_or_already_reduced(dtype):
    leaves, U, V = random_factors(0, ((210, 201),) * 2, rank=50, dtype=dtype, shift=3)
    U[0][:210] = np.triu(U[0][:210]) * (np.arange(50) % 7 != 0)
    U[0][210:, 10:] = 0
    leaves[0] = np.triu(leaves[0])
    for lower in 1, 0:  # without the block beneath, R's block is A's but for its sign
        U[0][210:] *= lower
        A = jhodlr.from_factors(leaves, U, V)
        exact = np.asarray(jhodlr.hqr(A).R.to_dense())[:210, 210:]
        got = jhodlr.hqr(A, max_rank=60).R.to_dense()[:210, 210:]
        assert distance(got, exact) < 200 * eps(dtype)


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_a_batch_of_large_leaves_has_the_factors_and_gradients_of_its_members():
    members = [random_pair(seed, ((40, 37),) * 2, shift=9)[0] for seed in range(3)]
    both = jax.jit(jax.value_and_grad(lambda A: jnp.sum(jhodlr.hqr(A).T @ jnp.ones(77))))
    batch = jax.vmap(both)(stack(*members))
    assert tree_distance(batch, stack(*map(both, members))) < 1e4 * EPS


def test_solve_overflows_only_if_its_loss_exceeds_the_tolerance():
    A, M = random_pair(0, ((12,) * 4,) * 2, rank=4, shift=9)
    with pytest.raises(jhodlr.RankOverflowError) as raised:
        jhodlr.solve(A, M[:, 0], max_rank=5)
    error = float(re.search(r"error of (\S+)", str(raised.value))[1])
    with pytest.raises(jhodlr.RankOverflowError, match=f"error of {error:.1e}"):
        jhodlr.solve(A, M[:, 0], max_rank=5, tol=0.9 * error / A.depth)
    x = jhodlr.solve(A, M[:, 0], max_rank=5, tol=1.1 * error / A.depth)
    assert np.linalg.norm(M @ x - M[:, 0]) < 2 * error * norm2(M) * np.linalg.norm(x)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_norms_and_tolerances_hold_at_every_scale(dtype):
    A, M = random_pair(0, TALL, dtype=dtype)
    expected = np.linalg.norm(M.astype(complex))
    for scale in np.geomspace(np.finfo(dtype).tiny ** 0.8, np.finfo(dtype).max ** 0.9, 41).tolist():
        assert float(jhodlr.norm(scale * A, "fro")) / scale == pytest.approx(
            expected, 9 * eps(dtype)
        )
        assert distance(jhodlr.truncate(scale * A, max_rank=2) / scale, M) < 50 * eps(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_any_cap_gives_the_dense_result_within_the_error_reported(seed):
    rng = np.random.default_rng(seed)
    partition = (tuple(rng.integers(1, 8, 8).tolist()),) * 2
    A, M = random_pair(seed, partition, rng.integers(0, 3, 3), DTYPES[seed % 4], shift=30)
    options = {"max_rank": rng.integers(2, 9, 3).tolist(), "strict": False}
    x = draw(rng, len(M), A.dtype)
    function, expected = [
        (lambda: jhodlr.inv(A, **options), np.linalg.inv(M)),
        (lambda: jhodlr.solve_triangular(A, A.T, **options), np.linalg.solve(np.triu(M), M.T)),
        (lambda: jhodlr.add_low_rank(A @ A, x, x, **options), M @ M + np.outer(x, x.conj())),
    ][seed % 3]
    got = function()
    assert distance(got, expected) < 3 * got.error + 50 * eps(A.dtype)
