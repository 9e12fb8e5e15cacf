"""`parallel_qr` on one device, against dense LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import Mesh, PartitionSpec
from support import (
    DTYPES,
    TALL,
    UNEVEN,
    backward_error,
    central_difference,
    distance,
    draw,
    eps,
    random_factors,
    random_like,
    random_pair,
    scalar,
    stack,
    tree_distance,
)

import jhodlr

EIGHT = ((5, 1, 7, 4, 0, 6, 7, 3),) * 2
N = 256


def assert_solves(qr, M, roundoffs=20):
    b = draw(np.random.default_rng(1), (len(M), 2), M.dtype)
    assert backward_error(M, qr.solve(b), b) < roundoffs * eps(M.dtype)


def assert_determinant(qr, M):
    (sign, log), expected = qr.slogdet(), np.linalg.slogdet(M)
    allowed = 20 * eps(M.dtype) * (np.linalg.cond(M) + abs(expected[1]))
    assert (sign.dtype, log.dtype) == (M.dtype, M.real.dtype)
    assert abs(sign - expected[0]) < allowed and abs(log - expected[1]) < allowed


@pytest.mark.parametrize(
    ("dtype", "parts", "ranks"),
    [
        *zip(DTYPES, (8, 1, 2, 4), (2, 2, 2, (3, 1, 9)), strict=True),
        (np.float64, 4, (0, 0, 2)),
        (np.float64, 4, (0, 2, 0)),
        (np.float64, 2, 0),
    ],
)
def test_solutions_and_determinants_are_those_of_lapack(dtype, parts, ranks):
    for seed in range(4):
        A, M = random_pair(seed, EIGHT, ranks, dtype)
        qr = jhodlr.parallel_qr(A, parts)
        assert qr.ok and qr.error == 0 and all(x.size for x in jax.tree.leaves(qr))
        assert_solves(qr, np.asarray(M, dtype))
        assert_determinant(qr, np.asarray(M, dtype))


def hard_matrices():
    t, ones = np.linspace(0, 1, N), np.eye(N)
    smooth = np.exp(-(((t[:, None] - t) / 0.3) ** 2))
    return {
        "a cyclic shift, whose parts are singular": np.roll(ones, 1, 0),
        "indefinite": np.eye(N, k=1) + np.eye(N, k=-1) + 1e-13 * ones,
        "numerically singular": smooth + 1e-15 * ones,
        "huge": 1e200 * (smooth + 1e-6 * ones),
        "tiny": 1e-200 * (smooth + 1e-6 * ones),
    }


@pytest.mark.parametrize("name", hard_matrices())
def test_the_backward_error_is_roundoff_however_hard_the_matrix(name):
    A = jhodlr.from_dense(hard_matrices()[name], leaf_size=32, tol=0, max_rank=16)
    assert_solves(jhodlr.parallel_qr(A, 4), np.asarray(A.to_dense()))


def test_parts_may_be_zero_and_factors_unbalanced_dependent_or_unused():
    (leaves, (U, u), (V, v)), zeros = random_factors(0, ((2,) * 4,) * 2, 4), np.zeros((4, 2, 2))
    scales = np.array([1e30, 1e-30, 1, 1e8])
    for factors in [
        (zeros, [U, 0 * u], [V, 0 * v]),
        (leaves, [U * scales, u / scales], [V / scales, v * scales]),
        (leaves, [U[:, [0, 0, 1, 1]], u * [0, 1, 0, 1]], [V, v * [1e40, 1, 1e40, 1]]),
    ]:
        A = jhodlr.from_factors(*factors)
        qr, M = jhodlr.parallel_qr(A, 4), np.asarray(A.to_dense())
        assert_solves(qr, M)
        assert_determinant(qr, M)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_first_derivatives_are_the_dense_ones_in_both_modes_and_batched(dtype):
    """Also where a factor is zero or a triangle is packed, so that a tangent opens a new rank."""
    leaves, U, V = random_factors(0, EIGHT, 2, dtype, shift=3)
    A = jhodlr.from_factors(leaves, [U[0] * [0, 1], *U[1:]], [V[0], 0 * V[1], V[2]])
    A = A if dtype is np.complex128 else jhodlr.hqr(A).R
    given = A, draw(np.random.default_rng(1), A.shape[0], dtype)

    def ours(given):
        qr = jhodlr.parallel_qr(given[0], 4)
        return scalar(qr.solve(given[1]), *qr.slogdet())

    def dense(given):
        M = given[0].to_dense()
        return scalar(jnp.linalg.solve(M, given[1]), *jnp.linalg.slogdet(M))

    def both_modes(f):
        def of(given):
            return jax.value_and_grad(f)(given), jax.jvp(f, (given,), (random_like(2, given),))[1]

        return jax.jit(jax.vmap(of))(stack(given, jax.tree.map(lambda x: 1.1 * x, given)))

    assert tree_distance(both_modes(ours), both_modes(dense)) < 1e3 * eps(dtype)


@pytest.mark.slow
def test_members_of_a_batch_are_factored_in_parts_under_shard_map():
    x, shifts = np.linspace(0, 1, 48), np.arange(1.0, 1 + jax.device_count())
    M = np.exp(-abs(x[:, None] - x))
    A = jhodlr.from_dense(M, leaf_size=6, max_rank=3)

    def ours(shift):
        qr = jhodlr.parallel_qr(A.add_diagonal(shift), 2, max_rank=3)
        return x @ qr.solve(x) + qr.slogdet()[1]

    def dense(shift):
        shifted = M + shift * jnp.eye(len(M))
        return x @ jnp.linalg.solve(shifted, x) + jnp.linalg.slogdet(shifted)[1]

    def own(shifts):
        return jnp.array([jax.value_and_grad(ours)(shifts[0])])

    mesh, members = Mesh(jax.devices(), "members"), PartitionSpec("members")
    got = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=members, out_specs=members))(shifts)
    np.testing.assert_allclose(got.T, jax.vmap(jax.value_and_grad(dense))(shifts), rtol=1e-11)


@pytest.mark.slow
def test_a_second_derivative_is_right_for_solve_and_for_slogdet():
    (A, M), b = random_pair(0, UNEVEN, shift=5), np.ones(17)

    def energy(shift):
        return b @ jhodlr.parallel_qr(A.add_diagonal(shift), 2).solve(b)

    def log(shift):
        return jhodlr.parallel_qr(A.add_diagonal(shift), 2).slogdet()[1]

    def in_a_loop(shift):
        return jax.lax.map(log, shift * jnp.ones(2)).sum()

    expected = 2 * b @ np.linalg.matrix_power(M, -3) @ b
    assert jax.jit(jax.hessian(energy))(0.0) == pytest.approx(expected, rel=1e-11)
    curvature = -np.trace(np.linalg.matrix_power(M, -2))
    assert jax.jit(jax.grad(jax.grad(in_a_loop)))(0.0) == pytest.approx(2 * curvature, rel=1e-11)


@pytest.fixture(scope="module")
def smooth():
    t = np.linspace(0, 1, N - 3)
    M = 1 / (0.3 + abs(t[:, None] - t)) + np.eye(len(t))
    return jhodlr.from_dense(M, leaf_size=8, tol=1e-14, max_rank=10), M


@pytest.mark.slow
def test_error_tells_what_a_cap_lost_and_too_much_is_an_overflow(smooth):
    A, _ = smooth
    M = np.asarray(A.to_dense())
    qr = jhodlr.parallel_qr(A, 8, max_rank=2, strict=False)
    lost = distance(scipy.linalg.inv(qr.solve(np.eye(len(M)))), M)
    assert lost > 1e-9 and qr.error == pytest.approx(lost, rel=0.3)
    with pytest.raises(jhodlr.RankOverflowError, match="max_rank=2 left an error"):
        jhodlr.parallel_qr(A, 8, max_rank=2)


@pytest.mark.slow
def test_tol_alone_shrinks_the_factors_to_what_it_needs(smooth):
    A, M = smooth
    qr, b = jhodlr.parallel_qr(A, 8, tol=1e-6), np.ones(len(M))
    lossless = jax.eval_shape(lambda: jhodlr.parallel_qr(A, 8))
    sizes = [sum(x.size for x in jax.tree.leaves(factors)) for factors in (qr, lossless)]
    assert backward_error(M, qr.solve(b), b) < 1e-6 and qr.error < 1e-6 and 2 * sizes[0] < sizes[1]


@pytest.mark.slow
def test_a_cap_that_solve_takes_suffices_though_a_part_sees_both_sides():
    t = np.linspace(0, 5, N)

    def log_likelihood(scale):
        gap = abs(t[:, None] - t) / scale
        A = jhodlr.from_dense((1 + gap) * jnp.exp(-gap) + np.eye(N), leaf_size=16, max_rank=2)
        qr = jhodlr.parallel_qr(A, 8, max_rank=2)
        return t @ qr.solve(t) + qr.slogdet()[1]

    both = jax.jit(jax.value_and_grad(log_likelihood))
    expected = central_difference(lambda scale: both(scale)[0], 1.0, 1.0, 1e-5)
    assert both(1.0)[1] == pytest.approx(expected, rel=1e-7)


def test_failures_raise_or_give_nan_in_their_own_member_of_a_batch():
    (leaves, U, V), b = random_factors(0, UNEVEN), np.ones(17)
    good = jhodlr.from_factors(leaves, U, V)
    bad = jax.tree.map(lambda x: x.at[-1, 0, 0].set(np.nan) if x.ndim else x, good)
    leaves[3][:, -1], V[0][-1], V[1][-1] = 0, 0, 0
    singular = jhodlr.from_factors(leaves, U, V)
    with pytest.raises(ValueError, match="not finite"):
        jhodlr.parallel_qr(bad, 2)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        jhodlr.parallel_qr(singular, 2).solve(b)
    assert jhodlr.parallel_qr(singular, 2).slogdet() == (0, -np.inf)

    def total(A):
        qr = jhodlr.parallel_qr(A, 2)
        return qr.solve(b).sum(), qr.ok

    batched = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))
    (values, ok), gradients = batched(stack(good, bad, singular))
    assert ok.tolist() == [True, False, True] and np.isnan(values).tolist() == [False, True, True]
    assert gradients.ok.tolist() == [True, False, False]


def test_a_zero_pivot_in_the_interface_alone_is_singular_too():
    A = jhodlr.from_factors(np.zeros((2, 1, 1)), [np.array([[1.0], [0.0]])], [np.ones((2, 1))])
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        jhodlr.parallel_qr(A.add_diagonal(np.array([1.0, 0.0])), 2).solve(np.ones(2))


@pytest.mark.parametrize(
    ("parts", "exception", "message"),
    [
        (3, ValueError, "power of two"),
        (8, ValueError, "only 4 leaves"),
        (0, ValueError, "at least 1"),
        (2.0, TypeError, "integer or a `jax.sharding.Mesh`"),
        (None, TypeError, "integer or a `jax.sharding.Mesh`"),
    ],
)
def test_parts_that_do_not_fit_are_refused(parts, exception, message):
    with pytest.raises(exception, match=message):
        jhodlr.parallel_qr(random_pair(0)[0], parts)


def test_tall_leaves_and_traced_parts_are_refused():
    with pytest.raises(ValueError, match="square leaves"):
        jhodlr.parallel_qr(random_pair(0, TALL)[0], 2)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(jhodlr.parallel_qr)(random_pair(0)[0], 2)


def likelihood(A, parts):
    qr = jhodlr.parallel_qr(A, parts, max_rank=4)
    return qr.solve(jnp.ones(A.shape[0])).sum() + qr.slogdet()[1]


def steps_in_a_row(jaxpr):
    """Of all scans, on an accelerator: the last branch of a choice by platform is not the CPU's."""
    total = 0
    for equation in jaxpr.eqns:
        inner = list(map(steps_in_a_row, jax.extend.core.jaxprs_in_params(equation.params)))
        inner = inner[-1:] if equation.params.get("branches_platforms") else inner
        total += equation.params.get("length", 0) * max(sum(inner), 1) or sum(inner)
    return total


def test_the_steps_in_a_row_grow_like_the_root_of_the_leaves():
    def steps(parts):
        A = jax.eval_shape(lambda: jhodlr.gallery.random(0, 8 * parts**2, rank=2, leaf_size=8))
        return steps_in_a_row(jax.make_jaxpr(lambda A: jax.grad(likelihood)(A, parts))(A).jaxpr)

    assert 3 < steps(256) / steps(64) < 4.5  # for 16 times the leaves
