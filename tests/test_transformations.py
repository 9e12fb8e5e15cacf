"""Batches, devices, export, donation and the user's settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from support import EPS, TALL, distance, random_pair, run, scalar, stack, tree_distance

import jhodlr

PAIR = ((5, 4),) * 2


def objective(A, b):
    qr = jhodlr.hqr(A)
    return b @ qr.solve(b) + qr.slogdet()[1] + scalar(qr.R @ b)


def test_nested_batches_of_matrices_and_right_hand_sides_equal_a_loop():
    pairs = [random_pair(seed, TALL) for seed in range(2)]
    b = np.random.default_rng(0).standard_normal((3, 23))
    got = jax.jit(jax.vmap(jax.vmap(jhodlr.lstsq, (None, 0)), (0, None)))(
        stack(*(A for A, _ in pairs)), b
    )
    for x, (_, M) in zip(got, pairs, strict=True):
        assert distance(x.T, np.linalg.lstsq(M, b.T)[0]) < 200 * EPS


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_grad_commutes_with_vmap_and_scan():
    batch, b = stack(*(random_pair(seed, PAIR)[0] for seed in range(4))), jnp.arange(9.0)
    study = jax.vmap(jax.grad(objective), (0, None))
    expected = jax.jit(study)(batch, b)
    assert (
        tree_distance(
            jax.jit(jax.grad(lambda A: jax.vmap(objective, (0, None))(A, b).sum()))(batch), expected
        )
        < 10 * EPS
    )
    assert (
        tree_distance(
            jax.jit(jax.grad(lambda A: jax.lax.map(lambda A: objective(A, b), A).sum()))(batch),
            expected,
        )
        < 50 * EPS
    )


@pytest.mark.slow
def test_a_gradient_over_devices_needs_no_communication():
    batch, b = stack(*(random_pair(seed, ((4, 3),) * 2)[0] for seed in range(4))), jnp.arange(7.0)
    study = jax.vmap(jax.grad(objective), (0, None))
    expected = jax.jit(study)(batch, b)

    mesh = Mesh(jax.devices(), "members")
    spread = NamedSharding(mesh, P("members"))
    batch = jax.device_put(batch, spread)
    manual = jax.shard_map(study, mesh=mesh, in_specs=(P("members"), P()), out_specs=P("members"))
    for function in study, manual:
        compiled = jax.jit(function).lower(batch, b).compile()
        got = compiled(batch, b)
        assert tree_distance(got, expected) < 50 * EPS
        assert got._blocks.leaves.sharding.is_equivalent_to(spread, 4)
        assert not any(
            op in compiled.as_text() for op in ("all-gather", "all-reduce", "all-to-all")
        )


@pytest.mark.slow
def test_a_batch_may_be_spread_over_an_explicit_mesh():
    def study(A):
        b, loose = jnp.ones(17), {"max_rank": 1, "strict": False}
        matrices = jhodlr.truncate(A, **loose), jhodlr.hqr(A, **loose).R, jhodlr.inv(A, **loose)
        vectors = jhodlr.lstsq(A, b, damp=1, **loose), jhodlr.solve_triangular(A, A) @ b
        return scalar(*(M @ b for M in matrices), *vectors) + jhodlr.slogdet(A)[1]

    batch = stack(*(random_pair(seed, rank=3, shift=9)[0] for seed in range(4)))
    mesh = Mesh(jax.devices(), "members", axis_types=(AxisType.Explicit,))
    spread = jax.device_put(batch, NamedSharding(mesh, P("members")))
    values = jax.jit(jax.vmap(study))
    assert distance(values(spread), values(batch)) < 10 * EPS
    gradient = jax.jit(jax.vmap(jax.grad(study))).eval_shape(spread)
    assert gradient._blocks.leaves.sharding.spec[0] == "members"


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_a_solve_in_strips_has_its_gradient_in_a_batch_over_devices(axis_type):
    (A, M), b = random_pair(0, ((40, 33),) * 2, shift=20), np.cos(np.arange(73 * 53))

    def study(solve, A):
        def loss(c):
            return scalar(solve(A * c, b.reshape(73, 53) + c))

        return jax.vmap(jax.value_and_grad(loss))

    c, mesh = jnp.arange(1.0, 5), Mesh(jax.devices(), "members", axis_types=(axis_type,))
    expected = study(lambda M, b: jnp.linalg.inv(jnp.triu(M)) @ b, M)(c)
    ours = study(jhodlr.solve_triangular, A)
    manual = jax.shard_map(ours, mesh=mesh, in_specs=P("members"), out_specs=P("members"))
    for function in ours, manual:
        got = jax.jit(function)(jax.device_put(c, NamedSharding(mesh, P("members"))))
        assert tree_distance(got, expected) < 50 * EPS


def through_everything(c):
    x = jnp.linspace(0, 1, 12)
    A = jhodlr.from_kernel(
        lambda s, t: jnp.exp(-c * abs(s - t)),
        x[jhodlr.cluster(c * x)],
        diag=1,
        leaf_size=3,
        max_rank=2,
    )
    B = jhodlr.from_matvec(lambda v: A @ v, lambda v: A.H @ v, 12, leaf_size=3, max_rank=2)
    C = jhodlr.from_dense(B.to_dense(), leaf_size=3, max_rank=2)
    factor = jhodlr.cho_factor(A, max_rank=2)
    matrices = [
        jhodlr.inv(C, max_rank=2),
        jhodlr.solve_triangular(jhodlr.cholesky(A, max_rank=2), A, lower=True),
        jhodlr.hqr(A, method="recursive").R,
        jhodlr.hqr(A, max_rank=2).Q.to_hodlr(max_rank=3),
        *jhodlr.polar(A, max_rank=3),
        *jhodlr.lu(jhodlr.solve(A, jhodlr.hadamard(A, jhodlr.tril(A, 1))), max_rank=3)[1:],
        jhodlr.expm(jhodlr.from_toeplitz(c * x, leaf_size=3, max_rank=2), max_rank=3),
        jhodlr.solve_continuous_lyapunov(A, jhodlr.eye(12, leaf_size=3), max_rank=3),
    ]
    vectors = [
        jhodlr.lstsq(A, x, damp=c),
        jhodlr.solve_triangular(A, x),
        A[3],
        factor.color(factor.whiten(factor.solve(x))) * factor.slogdet()[1],
        *jhodlr.block_qr(c * np.eye(4), block_size=2),
    ]
    return scalar(*(M @ x for M in matrices), *vectors) + jhodlr.norm(A) + jhodlr.slogdet(A)[1]


@pytest.mark.slow
def test_every_function_passes_the_checks_of_shard_map_and_exports_without_callbacks():
    mesh = Mesh(jax.devices(), "members")
    manual = jax.shard_map(
        jax.vmap(through_everything), mesh=mesh, in_specs=P("members"), out_specs=P("members")
    )
    program = jax.export.export(jax.jit(manual))(jnp.ones(4)).mlir_module()
    assert "cpu_callback" not in program and "lapack_dgeqrf" in program


@pytest.mark.slow
def test_forbidding_implicit_promotion_breaks_no_function_or_derivative():
    A, M = random_pair(0, PAIR, dtype=np.complex64, shift=8)
    b, x = np.arange(9.0, dtype=np.float32), jnp.linspace(0, 1, 9)

    def everything(A, c):
        K = jhodlr.from_kernel(
            lambda s, t: jnp.exp(-c * abs(s - t)), x, diag=1, partition=PAIR, max_rank=2
        )
        qr, L = jhodlr.hqr(A, max_rank=1, strict=False), jhodlr.cholesky(K)
        matrices = [
            jhodlr.truncate(2 * A - K.T @ A / 3, max_rank=4).add_diagonal(1),
            jhodlr.from_dense(A.to_dense(), partition=PAIR, max_rank=2),
            jhodlr.from_matvec(K.__matmul__, K.H.__matmul__, 9, partition=PAIR, max_rank=2),
            jhodlr.add_low_rank(jhodlr.inv(A), b, b),
            jhodlr.solve_triangular(L, A, lower=True),
            jhodlr.hqr(A, method="recursive").Q.to_hodlr(),
            jhodlr.lu(jhodlr.solve(A.real, jhodlr.hadamard(K, jhodlr.triu(A, -1))))[1],
            jhodlr.from_toeplitz(c.astype(b.dtype) * b, x, partition=PAIR, max_rank=4),
            jhodlr.signm(jhodlr.expm(A, max_rank=2), max_rank=2),
        ]
        vectors = [qr.solve(b), b @ qr.Q, jhodlr.lstsq(A, b, damp=c), jhodlr.solve_triangular(A, b)]
        scalars = [jhodlr.slogdet(A)[1], jhodlr.norm(A), jhodlr.norm(K, "fro")]
        factor = jhodlr.cho_factor(K, max_rank=2)
        vectors.append(factor.color(factor.whiten(factor.solve(b))))
        scalars.append(factor.slogdet()[1])
        return [jhodlr.check(B) @ b for B in matrices], vectors, scalars

    def with_derivatives(A, c):
        values, pull_back = jax.vjp(everything, A, c)
        return values, pull_back(values)

    jax.clear_caches()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(with_derivatives, A, np.float64(1))
        got = jhodlr.solve(A, b, tol=1e-6), jhodlr.hqr(A, tol=1e-6).solve(b), A.ranks
    assert tree_distance(got, (*[np.linalg.solve(M, b)] * 2, [2])) < 1e-5


def test_donating_the_qr_of_a_copy_spares_the_matrix():
    A, M = random_pair(0, PAIR)
    consume = jax.jit(lambda qr: jax.tree.map(jnp.negative, qr), donate_argnums=0)
    consume(qr := jhodlr.hqr(jax.tree.map(jnp.copy, A)))
    assert all(x.is_deleted() for x in jax.tree.leaves(qr.R)) and distance(A, M) < 5 * EPS


def test_an_exported_gradient_runs():
    A, b = random_pair(0, PAIR)[0], jnp.arange(9.0)
    gradient = jax.jit(jax.grad(lambda c: objective(c * A, b)))
    exported = jax.export.deserialize(jax.export.export(gradient)(1.0).serialize())
    assert exported.call(1.5) == pytest.approx(float(gradient(1.5)), rel=50 * EPS)


@pytest.mark.slow
def test_a_batched_gradient_never_hangs_and_equals_a_loop():
    run("""
        import jax, jax.numpy as jnp, numpy as np, jhodlr
        jax.config.update("jax_enable_x64", True)
        members = [jhodlr.gallery.random(seed, 1000, rank=20) for seed in range(4)]
        def loss(A):
            qr = jhodlr.hqr(A)
            return jnp.sum(qr.solve(jnp.ones(1000))) + qr.slogdet()[1]
        study = jax.jit(jax.vmap(jax.value_and_grad(loss)))
        batch = jax.tree.map(lambda *x: jnp.stack(x), *members)
        for _ in range(20):
            values, _ = jax.block_until_ready(study(batch))
        np.testing.assert_allclose(values, list(map(jax.jit(loss), members)), rtol=1e-9)
    """)


def test_defaults_need_no_optional_package_and_programs_reach_the_persistent_cache(tmp_path):
    printed = run(
        """
        import sys
        sys.modules.update(dict.fromkeys(["lineax", "tinygp", "matplotlib"]))
        import jax, jhodlr
        A = jhodlr.gallery.random(0, 8, leaf_size=4)
        print(jax.jit(jhodlr.hqr)(A).R.dtype, jax.config.jax_enable_x64)
        for use in (lambda: jhodlr.lineax, lambda: jhodlr.tinygp, lambda: jhodlr.plot(A)):
            try:
                use()
            except ImportError as error:
                print(error)
        """,
        JAX_COMPILATION_CACHE_DIR=str(tmp_path),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    assert printed.startswith("float32 False") and printed.count("pip install") == 3
    assert list(tmp_path.glob("jit_hqr-*"))


@pytest.mark.slow
@pytest.mark.parametrize("varying", ["scale", "data"])
def test_a_likelihood_by_cho_factor_has_its_gradient_under_shard_map(varying):
    x = jnp.linspace(0, 5, 35)

    def problem(c):
        scale, shift = (c, 0) if varying == "scale" else (1, c)
        return lambda s, t: jnp.exp(-jnp.abs(s - t) / scale), jnp.sin(x) + shift

    def ours(c):
        kernel, y = problem(c)
        A = jhodlr.from_kernel(kernel, x, diag=0.1, hermitian=True, leaf_size=10, max_rank=1)
        factor = jhodlr.cho_factor(A, max_rank=1)
        return y @ factor.solve(y) + factor.slogdet()[1] + factor.whiten(y).sum()

    def dense(c):
        kernel, y = problem(c)
        L = jnp.linalg.cholesky(kernel(x[:, None], x) + 0.1 * jnp.eye(35))
        z = jnp.linalg.solve(L, y)
        return z @ z + 2 * jnp.log(jnp.diag(L)).sum() + z.sum()

    c, mesh = jnp.arange(1.0, 5), Mesh(jax.devices(), "members")
    specs = {"in_specs": P("members"), "out_specs": P("members")}
    manual = jax.shard_map(jax.vmap(jax.value_and_grad(ours)), mesh=mesh, **specs)
    assert tree_distance(jax.jit(manual)(c), jax.lax.map(jax.value_and_grad(dense), c)) < 20 * EPS
