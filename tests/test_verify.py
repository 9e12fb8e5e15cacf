"""Features that a fit cannot see by itself: the checks must find them, or the call must fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EPS, kernel_matrix

import jhodlr
from jhodlr._construct.kernel.geometry import _argsort

N = 1201
OPTIONS = {"leaf_size": 160, "max_rank": 40}


def gaussian(r):
    return jnp.exp(-(r**2))


def largest_error(A, kernel, x):
    return float(abs(A.to_dense() - kernel_matrix(kernel, x)).max())


def with_feature(scale, left, right, reach):
    """A smooth kernel and a second term on some rows and columns, of which no coordinate tells."""
    left, right = jnp.asarray(left), jnp.asarray(right)

    def entry(i, j):
        return gaussian((i - j) / scale) + left[i] * right[j] * gaussian((i - j) / reach)

    return entry


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_every_entry_is_checked_so_any_hidden_feature_is_repaired(seed):
    rng = np.random.default_rng(seed)
    left, right = np.zeros((2, N))
    for side in left, right:
        count = rng.choice([1, 2, 5, 12])
        side[rng.choice(N, count, replace=False)] = rng.standard_normal(count)
    size = 10 ** rng.uniform(-6, 2)
    entry = with_feature(10 ** rng.uniform(0, 3), size * left, right, 10 ** rng.uniform(2, 4))
    A = jhodlr.from_entries(entry, N, **OPTIONS)
    norm = jhodlr.norm(A)
    assert largest_error(A, entry, np.arange(N)) < 2e-10 * norm and A.error < 3e-10


def test_a_feature_that_the_cap_cannot_hold_is_an_overflow():
    marked = (np.arange(N) % 15 == 0) * 1.0
    entry = with_feature(300.0, marked, marked, 1e3)

    def with_spikes(i, j):
        return entry(i, j) + ((i % 11 == 0) & (j == N - 1 - i // 2))

    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.from_entries(with_spikes, N, **OPTIONS)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_entry_that_is_not_finite_is_a_failure(value):
    def entry(i, j):
        return jnp.where((i == 333) & (j == 901), value, gaussian((i - j) / 50))

    with pytest.raises(ValueError, match="not finite"):
        jhodlr.from_entries(entry, N, **OPTIONS)


def test_all_is_checked_on_request_where_auto_would_sample():
    def entry(i, j):
        return jnp.exp(-jnp.abs(i - j) / 500) + ((i == 1234) & (j == 3456))

    A = jhodlr.from_entries(entry, 4200, leaf_size=1050, max_rank=2, verify="all")
    assert abs((A @ np.eye(4200, 1, -3456))[1234, 0] - entry(1234, 3456)) < 20 * EPS
    with pytest.raises(ValueError, match="verify"):
        jhodlr.from_entries(entry, 4200, verify=True)


@pytest.mark.parametrize("seed", range(16))
def test_sampling_finds_a_rare_label_among_many(seed):
    rng = np.random.default_rng(seed)
    classes = rng.choice([1, 3, 20])
    label = rng.integers(0, classes, N) * 2.0
    rare = 2.0 * rng.integers(classes) + 1  # between the others, or beyond them
    label[rng.choice(N, rng.choice([2, 6, 18]), replace=False)] = rare
    x = np.column_stack([np.sort(rng.uniform(0, 10, N)), label])
    scale, reach = (10 ** rng.uniform(-1, 1, 2)).tolist()

    def kernel(s, t):
        both = (s[1] == rare) & (t[1] == rare) & (s[0] != t[0])  # the diagonal does not tell
        return gaussian((s[0] - t[0]) / scale) + both * gaussian((s[0] - t[0]) / reach)

    A = jhodlr.from_kernel(kernel, x, verify="sample", **OPTIONS)
    assert largest_error(A, kernel, x) < 2e-10 * jhodlr.norm(A)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["row", "column"])
def test_sampling_finds_an_unusual_point_that_meets_one_ordinary_point(side):
    def kernel(s, t):
        s, t = (s, t) if side == "row" else (t, s)
        return gaussian(s[0] - t[0]) + (s[1] == t[0])

    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.sort(rng.uniform(0, 10, N)), rng.choice([-1.0, 11], N)])
        x[rng.integers(200, 400), 1] = x[rng.integers(800, 1000), 0]
        A = jhodlr.from_kernel(kernel, x, verify="sample", **OPTIONS)
        assert largest_error(A, kernel, x) < 2e-10 * jhodlr.norm(A)


@pytest.mark.parametrize("seed", range(6))
def test_sampling_finds_a_semidefinite_term_that_no_coordinate_tells_of(seed):
    rng, marked = np.random.default_rng(seed), np.zeros(N)
    marked[rng.choice(N, 5, replace=False)] = 0.3
    entry = with_feature(10 ** rng.uniform(1, 3), marked, marked, 1e3)
    A = jhodlr.from_entries(entry, N, hermitian=True, verify="sample", **OPTIONS)
    assert largest_error(A, entry, np.arange(N)) < 2e-10 * jhodlr.norm(A)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.3, 0.7, 1.5])
def test_sampling_finds_neighbours_across_a_seam(scale):
    def kernel(s, t):
        east = (s[0] - t[0] + 180) % 360 - 180
        return gaussian(east / scale) * gaussian((s[1] - t[1]) / scale)

    for seed in range(3):
        x = np.random.default_rng(seed).uniform([-180, -60], [180, 60], (N, 2))
        x = x[jhodlr.cluster(x, leaf_size=160)]
        A = jhodlr.from_kernel(kernel, x, verify="sample", **OPTIONS)
        assert largest_error(A, kernel, x) < 1e-9


@pytest.mark.slow
def test_a_repaired_feature_has_its_derivative_in_each_member_of_a_batch():
    marked = (np.arange(300) % 70 == 3) * 1.0

    def slope(build, weight):
        def matrix(weight):
            return build(with_feature(40.0, weight * marked, marked, 200.0))

        return jax.jvp(matrix, (weight,), (1.0,))[1]

    def ours(entry):
        return jhodlr.from_entries(
            entry, 300, leaf_size=150, max_rank=16, verify="sample"
        ).to_dense()

    got = jax.jit(jax.vmap(lambda weight: slope(ours, weight)))(np.array([0.5, 2.0]))
    assert (
        abs(got - slope(lambda entry: kernel_matrix(entry, np.arange(300)), 1.0)).max() < 50 * EPS
    )


@pytest.mark.parametrize("x64", [False, True])
def test_points_are_sorted_by_group_and_then_by_distance_of_any_sign_and_size(x64):
    rng = np.random.default_rng(0)
    group = rng.integers(0, 8, 256).astype(np.int32)
    gap = rng.choice([-1, 0, 1], 256) * 1.5 ** rng.integers(-99, 99, 256)
    with jax.enable_x64(x64):
        order = _argsort(jnp.asarray(group), 8, jnp.asarray(gap))
    np.testing.assert_array_equal(order, np.lexsort((gap, group)))
