"""Each way in which a derivative may raise a rank, and what happens where there is no room."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import tinygp
from support import distance, draw

import jhodlr
from jhodlr._matrix.lowrank import LowRank, tangent
from jhodlr._matrix.spare import Raising, raised

N, LEAF = 117, 30
X, (U, V) = np.linspace(0, 10, N), draw(np.random.default_rng(0), (2, N))
WEIGHTS = draw(np.random.default_rng(1), (N, N))


def loss(A):
    return U @ jhodlr.solve(A, V) + jhodlr.slogdet(A)[1]


def dense_loss(M):
    return U @ jnp.linalg.solve(M, V) + jnp.linalg.slogdet(M)[1]


def two_scales(weight, scale=1.0):
    return lambda s, t: jnp.exp(-abs(s - t) / scale) + weight * jnp.exp(-((s - t) ** 2))


def table(kernel):
    return kernel(X[:, None], X) + np.eye(N) / 4


def banded(ab):
    return jhodlr.from_banded((1, 1), ab, leaf_size=LEAF)


def tridiagonal(ab):
    return jnp.diag(ab[0, 1:], 1) + jnp.diag(ab[1]) + jnp.diag(ab[2, :-1], -1)


@pytest.mark.parametrize(("dtype", "limit"), [(np.complex128, 1e-9), (np.float32, 1e-3)])
def test_least_squares_has_its_gradient_in_every_entry_and_every_diagonal(dtype, limit):
    c, r = (jnp.asarray(a ** np.arange(n), dtype) for a, n in ((0.6, N), (-0.3, 70)))
    c, b = c * (1 + 0.5j if dtype == np.complex128 else 1), V.astype(dtype)
    options = {"partition": ((20, 19, 16, 62), (20, 19, 16, 15)), "max_rank": 9}

    def gradient(solve, build, *x):
        return jax.jit(jax.grad(lambda x: jnp.real(U[:70] @ solve(build(*x), b))))(x)

    def dense(M, b):
        return jnp.linalg.solve(M.conj().T @ M, M.conj().T @ b)

    M = jax.scipy.linalg.toeplitz(c, r)
    got = gradient(jhodlr.lstsq, lambda M: jhodlr.from_dense(M, **options), M)
    assert distance(got[0], gradient(dense, lambda M: M, M)[0]) < limit
    got = gradient(jhodlr.lstsq, lambda *x: jhodlr.from_toeplitz(*x, **options), c, r)
    expected = gradient(dense, jax.scipy.linalg.toeplitz, c, r)
    assert distance(np.hstack(got), np.hstack(expected)) < limit


def test_reverse_over_reverse_mode_is_nan_at_white_noise_and_right_beside_it():
    def curvatures(loss, build):
        def f(phi):
            return loss(build(jnp.cumprod(jnp.full(N, phi).at[0].set(1))))

        return jax.jit(jax.vmap(jax.grad(jax.grad(f))))(jnp.array([0, 0.3]))

    got = curvatures(loss, lambda c: jhodlr.from_toeplitz(c, leaf_size=LEAF, max_rank=8))
    expected = curvatures(dense_loss, jax.scipy.linalg.toeplitz)
    assert np.isnan(got[0]) and distance(got[1], expected[1]) < 1e-10


def slopes_of_any_size(f, sizes=(1.0, 1e-6, 1e-12)):
    slope = jax.jit(jax.vmap(lambda p, t: jax.jvp(f, (p,), (t,))[1] / t, (None, 0)))
    return [slope(p, np.array(sizes)) for p in (0.0, 0.3)]


def test_a_tiny_tangent_of_an_array_is_tested_as_a_large_one_is():
    def f(weight):
        return U @ (jhodlr.from_dense(table(two_scales(weight)), leaf_size=LEAF, max_rank=12) @ V)

    special, ordinary = slopes_of_any_size(f)
    assert np.isnan(special).all()
    np.testing.assert_allclose(ordinary, U @ np.exp(-((X[:, None] - X) ** 2)) @ V, rtol=1e-8)


@pytest.mark.slow
def test_so_is_that_of_a_matrix_function():
    ab = np.outer([1, -2.5, 1], np.ones(N))

    def f(t):
        return U @ (jhodlr.expm(banded(t * ab).add_diagonal(1), max_rank=8) @ V)

    special, ordinary = slopes_of_any_size(f)
    M = np.asarray(tridiagonal(ab))
    np.testing.assert_allclose(ordinary, U @ M @ scipy.linalg.expm(np.eye(N) + 0.3 * M) @ V, 1e-10)
    assert not np.any(abs(special / (np.e * U @ M @ V) - 1) > 1e-4)


def test_the_units_of_a_kernels_numbers_do_not_matter():
    """The last number cancels. Its slope is roundoff, which no cap could hold."""

    def gradient(build):
        def f(p):
            def kernel(s, t):
                return p[2] * (p[1] * two_scales(0)(s, t) + p[0] * jnp.exp(-((s - t) ** 2))) / p[2]

            return jnp.vdot(WEIGHTS, build(kernel))

        points = np.array([[0, 1, 1e-3], [0, 1e9, 1e3], [0, 1e20, 1e3], [1e-9, 1e8, 1]])
        return jax.jit(jax.vmap(jax.grad(f)))(points)[:, :2]

    got = gradient(lambda k: jhodlr.from_kernel(k, X, leaf_size=LEAF, max_rank=16).to_dense())
    np.testing.assert_allclose(got, gradient(lambda k: k(X[:, None], X)), rtol=1e-6)


def test_an_exact_rank_at_a_tight_cap_keeps_its_gradient_through_to_dense():
    def slope(build):
        return jax.jit(jax.grad(lambda scale: jnp.vdot(WEIGHTS, build(two_scales(0, scale)))))(1.0)

    def ours(kernel):
        return jhodlr.from_dense(table(kernel), leaf_size=LEAF, max_rank=1).to_dense()

    assert slope(ours) == pytest.approx(float(slope(table)), rel=1e-11)


@pytest.mark.parametrize("cap", [1, 16])
def test_a_batch_of_kernels_is_right_where_its_caps_have_room_and_nan_elsewhere(cap):
    """`to_dense` leaves nothing to recover. The second member is the identity, and is ordinary."""

    def both(build):
        def f(p):
            return jnp.vdot(WEIGHTS, build(lambda s, t: two_scales(p[0] * p[1])(s, t) * p[2]))

        return jax.jit(jax.vmap(jax.value_and_grad(f)))(jnp.array([[0.0, 1, 1], [0, 0, 1]]))

    def ours(kernel):
        options = {"leaf_size": LEAF, "max_rank": cap, "verify": "sample"}
        return jhodlr.from_kernel(kernel, X, diag=0.25, **options).to_dense()

    (values, got), (exact, expected) = both(ours), both(table)
    assert distance(values, exact) < 1e-13 and distance(got[1], expected[1]) < 1e-11
    assert np.isnan(got[0]).all() if cap == 1 else distance(got[0], expected[0]) < 1e-9


def test_a_normal_part_is_noticed_also_where_only_truncated_crosses_would_hold_it():
    x = np.linspace(0, 10, 256)

    def kernel(p):
        return lambda s, t: jnp.exp(-(((s - t) / 8) ** 2) - p * jnp.sin(s - t) ** 2)

    def ours(p):
        return jhodlr.from_kernel(kernel(p), x, diag=0.1, leaf_size=32, max_rank=24).to_dense()

    expected = jax.jacfwd(lambda p: kernel(p)(x[:, None], x))(0.0)
    assert distance(jax.jit(jax.jacfwd(ours))(0.0), expected) < 1e-6


def test_every_point_of_a_circle_has_its_gradient_at_a_small_cap():
    z, h = np.exp(2j * np.pi * np.arange(N) / N), 1 / N

    def kernel(s, t):
        return h * jnp.imag(t["dz"] / jnp.where(s["z"] == t["z"], 1j, t["z"] - s["z"]))

    def gradient(solve):
        return jax.jit(jax.grad(lambda z: U @ solve({"z": z, "dz": 1j * z})))(z)

    def ours(points):
        return jhodlr.solve(
            jhodlr.from_kernel(kernel, points, diag=0.5, leaf_size=LEAF, max_rank=5), V
        )

    def dense(points):
        M = jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(points, points)
        return jnp.linalg.solve(M + np.eye(N) / 2, V)

    assert distance(gradient(ours), gradient(dense)) < 1e-8


@pytest.mark.slow
def test_a_kernel_on_a_mesh_and_with_a_reverse_rule_is_right_at_a_weight_of_zero():
    mesh = jax.sharding.Mesh(jax.devices()[:2], "parts")
    bump = jax.custom_vjp(lambda w, d: w * jnp.exp(-(d**2)))
    bump.defvjp(lambda w, d: (bump(w, d), d), lambda d, g: (g * jnp.exp(-(d**2)), None))

    def ours(weight):
        def kernel(s, t):
            return two_scales(0)(s, t) + bump(weight, s - t)

        A = jhodlr.from_kernel(kernel, X, diag=0.25, leaf_size=LEAF, max_rank=16, mesh=mesh)
        return jnp.vdot(WEIGHTS, A @ np.eye(N))

    expected = jax.grad(lambda w: jnp.vdot(WEIGHTS, table(two_scales(w))))(0.0)
    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_the_curvature_in_an_amplitude_of_zero_is_right():
    """Its first derivative has no normal part."""

    def curvature(build):
        def f(sigma):
            return U @ (build(lambda s, t: two_scales(sigma**2)(s, t)) @ V)

        return jax.jit(jax.hessian(f))(0.0)

    got = curvature(lambda k: jhodlr.from_kernel(k, X, diag=0.25, leaf_size=LEAF, max_rank=8))
    assert got == pytest.approx(float(curvature(table)), rel=1e-8)


@pytest.mark.slow
def test_tinygp_has_the_gradient_in_banded_noise_that_is_zero():
    def gradient(x, **solver):
        def f(bands):
            noise = tinygp.noise.Banded(jnp.full(N, 0.25), bands)
            process = tinygp.GaussianProcess(tinygp.kernels.Exp(2.0), x, noise=noise, **solver)
            return process.log_probability(V)

        return jax.jit(jax.vmap(jax.grad(f)))(jnp.zeros((1, N, 2)))

    solver = {"solver": jhodlr.tinygp.HODLRSolver, "leaf_size": LEAF, "max_rank": 8}
    for x in X, np.random.default_rng(0).permutation(X):  # whose bands would not fit the cap
        assert distance(gradient(x, **solver)[0], gradient(x)[0]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "limit"), [(np.complex128, 1e-4), (np.float32, 1e-2)])
def test_factors_at_a_coupling_of_zero_are_right_in_every_entry(dtype, limit):
    M = (table(two_scales(0)) * np.exp(1j * (X[:, None] - 2 * X))).astype(np.complex128)
    M = (M if dtype == np.complex128 else M.real).astype(dtype)
    B = jhodlr.from_dense(M, leaf_size=LEAF, max_rank=4)

    def f(p):
        _, L, R = jhodlr.lu((p * B).add_diagonal(2), max_rank=8)
        return jnp.vdot(WEIGHTS, L.to_dense() + R.to_dense()).real

    value, got = jax.jit(jax.value_and_grad(f))(jnp.zeros((), M.real.dtype))
    assert value == pytest.approx(3 * np.trace(WEIGHTS), rel=1e-6 * limit)
    assert got == pytest.approx(np.vdot(WEIGHTS, np.tril(M, -1) / 2 + np.triu(M)).real, rel=limit)


@pytest.mark.slow
def test_forward_mode_from_a_factor_into_a_triangular_solve_is_right_or_nan():
    """The factor has terms that are tiny on one side, with huge tangents on the other."""
    M, E = table(two_scales(0)), np.exp(-((X[:, None] - X) ** 2) / 9)
    A, B = (jhodlr.from_dense(x, leaf_size=LEAF, max_rank=10) for x in (M, E))

    def slopes(solve, cholesky, A, B):
        def f(c):
            return U @ (solve(cholesky(A + c * B), A, lower=True) @ V)

        return jax.jit(jax.jacfwd(f))(0.0)

    got = slopes(jhodlr.solve_triangular, jhodlr.cholesky, A, B)
    expected = slopes(jax.scipy.linalg.solve_triangular, jnp.linalg.cholesky, M, E)
    assert np.isnan(got) or distance(got, expected) < 1e-4


@pytest.mark.slow
def test_a_factor_without_room_is_nan_although_its_value_and_its_solves_are_right():
    B = jhodlr.from_dense(table(two_scales(1)), leaf_size=LEAF, max_rank=16)

    def f(p):
        qr = jhodlr.hqr((p * B).add_diagonal(1), max_rank=2)
        return jnp.abs(U @ (qr.R @ V)), U @ qr.solve(V)

    def gradients(p):
        return [jax.value_and_grad(lambda p, i=i: f(p)[i])(p) for i in (0, 1)]

    (value, through_R), (_, through_solve) = jax.jit(gradients)(0.0)
    assert value == pytest.approx(abs(U @ V), rel=1e-13) and np.isnan(through_R)
    assert through_solve == pytest.approx(float(-U @ table(two_scales(1)) @ V), rel=1e-8)


@pytest.mark.slow
def test_a_lyapunov_equation_is_right_where_symmetry_lowers_its_ranks():
    ab, C = np.outer([1, -2.5, 1], np.ones(N)), jhodlr.eye(N, leaf_size=LEAF)
    M = np.asarray(tridiagonal(ab))

    def f(ab):
        return U @ (jhodlr.solve_continuous_lyapunov(banded(ab), C, max_rank=16) @ V)

    value, got = jax.jit(jax.value_and_grad(f))(ab)
    Y, Z = np.linalg.inv(M) / 2, scipy.linalg.solve_continuous_lyapunov(M, np.outer(U, V))
    assert value == pytest.approx(U @ Y @ V, rel=1e-11)
    assert distance(got, jax.vjp(tridiagonal, ab)[1](-Z @ Y - Z.T @ Y)[0]) < 1e-4


def test_a_filling_holds_only_the_tangent_that_the_other_columns_cannot():
    rng = np.random.default_rng(2)
    left, right = (np.linalg.qr(draw(rng, (20, 3)))[0] for _ in range(2))
    block, change = LowRank(left, right * [1, 0.1, 1e-31]), draw(rng, (20, 20))
    dU, dV = tangent(block, block.U @ block.V.T, change, filling=1e-20)

    P, Q = (np.eye(20) - x @ x.T for x in (left, right))
    assert distance(dU @ block.V.T + block.U @ dV.T, change - P @ change @ Q) < 1e-13
    assert np.linalg.norm(right[:, :2].T @ dV[:, 2]) < 1e-13 * np.linalg.norm(dV[:, 2])


def test_opposite_steps_cancel_and_leave_the_tangent_as_it_is():
    """The product has faint terms, and terms with a side of zeros whose other side moves."""
    T = banded(np.outer([1.0, 3, 1], np.ones(N)))
    B = jhodlr.from_dense(table(two_scales(1)), partition=T.partition, max_rank=16)
    A, change = jax.jit(lambda c: jax.jvp(lambda c: (c * B).add_diagonal(1) @ T, (c,), (1.0,)))(0.0)

    @jax.jit
    def stepped(sign):
        def dense(A):
            which = Raising(evenly=True, others=True)
            return A._holding(raised(A._open(), 1e-7, 1e-6, which, sign)).to_dense()

        return jax.jvp(dense, (A,), (change,))

    (ahead, d_ahead), (behind, d_behind), M = stepped(1.0), stepped(-1.0), A.to_dense()
    assert distance(ahead, M) > 1e-8 and distance((ahead + behind) / 2, M) < 1e-12
    assert distance((d_ahead + d_behind) / 2, B.to_dense() @ T.to_dense()) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cap", "right"), [(20, 4), pytest.param(13, 2, marks=pytest.mark.thorough)]
)
def test_an_inverse_damps_a_smooth_term_whose_gradient_is_still_right_or_nan(cap, right):
    """The condition numbers rise from 200 to 1e5. Those that must be `right` come first."""
    x = np.linspace(0, 10, 364)
    u, v = draw(np.random.default_rng(2), (2, len(x)))
    T = jhodlr.from_toeplitz(np.pad([3.0, 1], (0, len(x) - 2)), leaf_size=91)

    def ours(weight, noise):
        A = jhodlr.from_kernel(two_scales(weight), x, diag=noise, leaf_size=91, max_rank=16)
        return u @ (jhodlr.inv(T @ A @ T, max_rank=cap) @ v)

    def dense(weight, noise):
        M = two_scales(weight)(x[:, None], x) + noise * np.eye(len(x))
        return u @ jnp.linalg.solve(T.to_dense() @ M @ T.to_dense(), v)

    got, expected = (
        np.array([f(0.0, noise) for noise in (10.0, 1.0, 0.1, 0.01, 1e-3)])
        for f in (jax.jit(jax.grad(ours)), jax.grad(dense))
    )
    assert np.isfinite(got[:right]).all() and not np.any(abs(got / expected - 1) > 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "other", [np.float32, pytest.param(np.complex128, marks=pytest.mark.thorough)]
)
def test_a_new_term_stands_clear_of_single_precision_or_its_gradient_is_nan(other):
    """The condition numbers are about 3, 20 and 500. The `other` dtype is the right-hand side's."""
    gap = X[:, None] - X
    tables = np.exp(-abs(gap)), np.cos(gap) + np.exp(-0.3 * abs(gap)), table(two_scales(0, 0.5))
    K, S, B = (jhodlr.from_dense(M, leaf_size=LEAF, max_rank=3) for M in tables)
    K, S, B = K.astype(np.float32), S.astype(np.float32), B.astype(other)

    def ours(weight, noise):
        return (U @ (jhodlr.solve((K + weight * S).add_diagonal(noise), B, max_rank=20) @ V)).real

    def dense(weight, noise):
        return U @ jnp.linalg.solve(
            tables[0] + weight * tables[1] + noise * np.eye(N), tables[2] @ V
        )

    got, expected = (
        np.array([f(real(0), real(noise)) for noise in (10, 1, 1e-3)])
        for f, real in ((jax.jit(jax.grad(ours)), np.float32), (jax.grad(dense), np.float64))
    )
    assert np.isfinite(got[:2]).all() and not np.any(abs(got / expected - 1) > 1e-2)


@pytest.mark.slow
def test_an_ill_conditioned_inverse_has_its_gradient_in_every_entry():
    K = two_scales(0)(X[:, None], X)
    least, largest = np.linalg.eigvalsh(K)[[0, -1]]

    def gradient(inv):
        return jax.jit(jax.grad(lambda M: U @ (inv(M) @ V)))

    dense = gradient(jnp.linalg.inv)
    ours = gradient(
        lambda M: jhodlr.inv(jhodlr.from_dense(M, leaf_size=LEAF, max_rank=10), max_rank=20)
    )
    for condition in (1e3, 1e5, 1e6):
        M = K + (largest / condition - least) * np.eye(N)
        got, expected = ours(M), dense(M)
        assert distance(got, expected) < 1e-4
        assert distance(np.diag(got), np.diag(expected)) < 1e-14 * condition  # it raises no rank


@pytest.mark.slow
@pytest.mark.thorough
def test_a_gradient_in_which_the_leaves_and_the_new_terms_nearly_cancel():
    x = np.linspace(0, 10, 364)
    u, v = draw(np.random.default_rng(2), (2, len(x)))
    T = jhodlr.from_toeplitz(np.pad([3.0, 1], (0, len(x) - 2)), leaf_size=91)

    def ours(weight):
        A = jhodlr.from_kernel(two_scales(weight), x, diag=1e-3, leaf_size=91, max_rank=16)
        return u @ (jhodlr.cholesky(T @ A @ T, max_rank=30) @ v)

    def dense(weight):
        M = two_scales(weight)(x[:, None], x) + 1e-3 * np.eye(len(x))
        return u @ jnp.linalg.cholesky(T.to_dense() @ M @ T.to_dense()) @ v

    assert np.isclose(jax.jit(jax.grad(ours))(0.0), jax.grad(dense)(0.0), rtol=2e-5, atol=0)
