"""Matrices without blocks, single parts, and other corners that have code of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import Mesh
from support import UNEVEN, distance, draw, eps, random_pair, tree_distance

import jhodlr
from jhodlr._call.attempt import Attempt
from jhodlr._call.driver import _search_caps
from jhodlr._call.result import Report
from jhodlr._causes import Cause
from jhodlr._partition import Axis
from jhodlr._ranks import Options

PAIR = ((5, 4),) * 2


def test_a_block_diagonal_matrix_has_its_norm_and_the_tangent_of_its_inverse():
    A, M = random_pair(0, PAIR, rank=0, shift=6)
    assert distance(jhodlr.norm(A, "fro"), np.linalg.norm(M)) < 10 * eps(float)
    slope = jax.jit(jax.jacfwd(lambda c: jhodlr.inv(A.add_diagonal(c)).to_dense()))(0.0)
    assert distance(slope, -np.linalg.matrix_power(M, -2)) < 50 * eps(float)


def test_algorithm_2_and_a_cap_of_zero_take_a_matrix_without_blocks():
    A, M = random_pair(0, PAIR, rank=0, shift=6)
    R = np.linalg.qr(M, mode="r")
    for options in {"method": "recursive"}, {"max_rank": 0}:
        for B in A, jhodlr.add_low_rank(A, np.zeros(9), np.zeros(9)):
            got = jhodlr.hqr(B, **options).R.to_dense()
            assert distance(abs(got), abs(R)) < 20 * eps(float)


def test_gram_schmidt_takes_a_matrix_without_blocks():
    A, M = random_pair(0, PAIR, rank=0, shift=6)
    Q, R = jhodlr.baselines.gram_schmidt_qr(A, max_rank=0)
    assert distance(Q @ R, M) < 20 * eps(float)


def test_a_cap_of_zero_leaves_the_leaves_and_reports_the_rest():
    A, M = random_pair(0, PAIR, shift=30)
    leaves = scipy.linalg.block_diag(M[:5, :5], M[5:, 5:])
    qr = jhodlr.hqr(A, max_rank=0, strict=False)
    assert distance(qr.Q @ qr.R, leaves) < 20 * eps(float)
    assert 0.3 < qr.error / distance(leaves, M) < 3


@pytest.mark.parametrize(
    "call",
    [
        lambda A, **cap: jhodlr.solve(A, np.ones(9), **cap),
        lambda A, **cap: jhodlr.lstsq(A, np.ones(9), damp=1, **cap),
        jhodlr.slogdet,
        jhodlr.hqr,
        lambda A, **cap: jhodlr.hqr(A, method="recursive", **cap),
    ],
    ids=["solve", "lstsq", "slogdet", "hqr", "Algorithm 2"],
)
def test_a_cap_of_zero_overflows_on_a_block_beneath_the_leaves(call):
    with pytest.raises(jhodlr.RankOverflowError):
        call(jhodlr.tril(random_pair(0, PAIR, shift=30)[0]), max_rank=0)


def test_a_kernel_without_blocks_has_its_derivative():
    def total(c):
        options = {"partition": PAIR, "max_rank": 0}
        return jhodlr.from_entries(lambda i, j: c * i * (i == j), 9, **options).trace()

    assert jax.jit(jax.value_and_grad(total))(2.0) == (72, 36)


def test_one_part_on_one_device_has_the_dense_gradient():
    x, mesh = jnp.linspace(0, 1, 9), Mesh(jax.devices()[:1], "parts")

    def ours(c):
        options = {"partition": PAIR, "max_rank": 1, "mesh": mesh}
        A = jhodlr.from_kernel(lambda s, t: jnp.exp(-c * abs(s - t)), x, **options)
        return jhodlr.parallel_qr(A, mesh).slogdet()[1]

    def dense(c):
        return jnp.linalg.slogdet(jnp.exp(-c * abs(x[:, None] - x)))[1]

    got, expected = (jax.jit(jax.value_and_grad(f))(2.0) for f in (ours, dense))
    assert tree_distance(got, expected) < 100 * eps(float)


def test_tol_alone_shrinks_one_part():
    A, M = random_pair(0, PAIR, shift=6)
    x = jhodlr.parallel_qr(A, 1, tol=1e-12).solve(M[:, 0])
    assert distance(x, np.eye(9)[0]) < 50 * eps(float)


def test_polar_takes_a_matrix_with_wide_and_tall_leaves():
    A, M = random_pair(0, ((5, 3), (3, 5)), rank=3)
    for got, expected in zip(jhodlr.polar(A, max_rank=5), scipy.linalg.polar(M), strict=True):
        assert distance(got, expected) < 500 * eps(float)


def test_cluster_measures_the_two_parts_of_complex_points_by_the_kernel():
    z = draw(np.random.default_rng(0), 64, complex)
    z = 1000 * z.real + 1j * z.imag

    def kernel(s, t):
        return jnp.exp(-(((s - t).real / 1e5) ** 2) - (s - t).imag ** 2)

    first, second = np.split(z[jhodlr.cluster(z, leaf_size=32, kernel=kernel)], 2)
    assert first.imag.max() < second.imag.min()


@pytest.mark.parametrize(("size", "tried"), [(50, [32, 50]), (500, [32, 96])])
def test_an_iteration_that_caps_may_have_stopped_is_tried_with_more_room_but_once(size, tried):
    axis, caps = Axis((size, size)), []

    def attempt(options):
        caps.append(options.caps[0])
        return Attempt(None, Report.clean(float).fail(True, Cause.UNDECIDED), [], None)

    last, _ = _search_caps(attempt, (axis, axis), Options(1e-10, None, True, True))
    assert caps == tried and last.report.cause == Cause.UNDECIDED


def test_a_pytree_of_axes_prints_its_shape():
    axes = jax.tree.map(lambda _: 0, random_pair(0, UNEVEN)[0])
    assert repr(axes) == "HODLR(shape=(17, 17), depth=2)"
