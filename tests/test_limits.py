"""Sizes that are refused before anything is allocated, and caps that cost nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import EPS, distance, random_pair

import jhodlr
from jhodlr import gallery

HUGE = 10**9


def entry(i, j):
    return jnp.exp(-abs(i - j) / 50)


def same(x):
    return x


BY_SIZE = [
    jhodlr.eye,
    lambda n, **leaves: gallery.random(0, n, **leaves),
    lambda n, **leaves: gallery.cauchy(0, n, **leaves),
    lambda n, **leaves: jhodlr.from_entries(entry, n, **leaves),
    lambda n, **leaves: jhodlr.from_matvec(same, same, n, **leaves),
    lambda n, **leaves: jhodlr.from_sparse(scipy.sparse.coo_array((n, n)), **leaves),
]


@pytest.mark.parametrize("build", BY_SIZE)
@pytest.mark.parametrize(
    ("n", "leaf_size", "message"),
    [
        (3 * 10**10, None, "limit is 268,435,456 rows"),
        (10**8, 1, "larger `leaf_size`"),
        (10**6, HUGE, "smaller `leaf_size`"),
    ],
)
def test_a_size_beyond_the_limits_is_refused(build, n, leaf_size, message):
    with pytest.raises(ValueError, match=message):
        build(n, leaf_size=leaf_size)
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: build(n, leaf_size=leaf_size))


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr("jhodlr._limits.host_memory", lambda: 10**7)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")


x = np.linspace(0, 1, 4096)
LOPSIDED = (500,) + (1,) * 15


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: jhodlr.eye(10**5), "smaller matrix"),
        (lambda: jhodlr.eye(8192, dtype=complex), "smaller matrix"),
        (lambda: jhodlr.eye(515, partition=LOPSIDED), "alike"),
        (lambda: jhodlr.from_kernel(entry, x, leaf_size=HUGE), "smaller `leaf_size`"),
        (lambda: jhodlr.from_toeplitz(x, leaf_size=HUGE), "smaller `leaf_size`"),
        (lambda: jhodlr.from_kernel(entry, x, max_rank=1000), "Lower `max_rank`"),
        (lambda: gallery.random(0, 2000, rank=500), "Lower `rank`"),
        (lambda: jhodlr.from_sparse(scipy.sparse.eye_array(4096, k=2048)), "bandwidth"),
        (lambda: jhodlr.from_banded((0, 99), np.ones((100, 4096))), "from_sparse"),
        (
            lambda: jhodlr.from_factors(
                [np.ones((m, 1)) for m in LOPSIDED],
                [np.ones((515, 50))] * 4,
                [np.ones((16, 50))] * 4,
            ),
            "alike",
        ),
        (
            lambda: jhodlr.block_diag(jhodlr.eye(800, leaf_size=800), jhodlr.eye(1)),
            "alike",
        ),
    ],
)
def test_what_the_memory_cannot_hold_is_refused_with_a_remedy(small_machine, build, remedy):
    with pytest.raises(ValueError, match=f"too large.*memory holds.*{remedy}"):
        build()


def test_a_traced_call_and_an_order_of_points_need_no_memory_for_leaves(small_machine):
    assert jax.eval_shape(lambda: jhodlr.eye(10**7)).shape == (10**7, 10**7)
    np.testing.assert_array_equal(jhodlr.cluster(x[::-1], leaf_size=HUGE), np.arange(4096)[::-1])


def test_a_rank_far_beyond_the_matrix_is_refused():
    with pytest.raises(ValueError, match="`rank` is too large"):
        gallery.random(0, 1000, rank=10**6)


N = 2304  # the caps that it allows are no longer kept as given
BANDS = np.outer([-1.0, 3, -1], np.ones(N))


@pytest.fixture(scope="module")
def A():
    return jhodlr.from_banded((1, 1), BANDS, leaf_size=N // 4)


@pytest.mark.parametrize(
    ("cap", "wrap"), [(HUGE, same), (N, same), (2049, same), ((HUGE, N), same), (HUGE, jax.jit)]
)
def test_a_cap_that_no_block_can_exceed_is_no_cap(A, cap, wrap):
    qr = wrap(lambda A: jhodlr.hqr(A, max_rank=cap))(A)
    assert qr.Y.max_rank == (1, 2)
    expected = scipy.linalg.solve_banded((1, 1), BANDS, np.ones(N))
    assert distance(qr.solve(np.ones(N)), expected) < 100 * EPS


def test_a_huge_cap_at_one_depth_is_the_size_of_its_blocks(A):
    product = jhodlr.matmul(A, A, max_rank=(2, HUGE))
    assert product.max_rank == (2, N // 4)
    assert distance(product @ np.arange(N), A @ (A @ np.arange(N))) < 100 * EPS


def test_without_a_cap_that_binds_ranks_are_found_or_a_traced_call_is_refused(A):
    assert jhodlr.truncate(A + A, max_rank=HUGE).max_rank == (1, 1)
    for call in jhodlr.expm, lambda _, **cap: jhodlr.from_entries(entry, N, **cap):
        with pytest.raises(TypeError, match="counts as none"):
            jax.eval_shape(lambda A, call=call: call(A, max_rank=HUGE), A)


def test_a_small_matrix_keeps_a_huge_cap_so_that_a_loop_can_carry_it():
    A, M = random_pair(0)
    start = jhodlr.truncate(A, max_rank=HUGE)
    cube = jax.lax.fori_loop(0, 2, lambda _, X: jhodlr.matmul(X, A, max_rank=HUGE), start)
    assert cube.max_rank == (17, 17) and distance(cube, M @ M @ M) < 100 * EPS


def test_a_huge_cap_is_none_on_a_matrix_of_middling_size_unless_a_trace_needs_one():
    def build():
        return jhodlr.from_entries(entry, 300, leaf_size=150, max_rank=HUGE)

    assert build().max_rank == (1,) and jax.eval_shape(build).max_rank == (300,)
