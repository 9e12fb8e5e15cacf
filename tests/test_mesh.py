"""One matrix on several devices of one process."""

import contextlib
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from support import (
    EPS,
    HASTY,
    backward_error,
    distance,
    draw,
    eps,
    kernel_matrix,
    random_like,
    random_pair,
    run,
    scalar,
    tree_distance,
)

import jhodlr

EIGHT = ((5, 1, 7, 4, 0, 6, 7, 2),) * 2
AUTO, EXPLICIT = (
    jax.make_mesh((4,), ("parts",), axis_types=(kind,))
    for kind in (AxisType.Auto, AxisType.Explicit)
)
both_meshes = pytest.mark.parametrize("mesh", [AUTO, EXPLICIT], ids=["auto", "explicit"])


def put(x, mesh, *spec):
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec(*spec)))


def is_spread(A):
    stacks = [x for x in jax.tree.leaves(A) if x.ndim]
    return all(4 * len(shard.data) == len(x) for x in stacks for shard in x.addressable_shards)


@both_meshes
def test_arithmetic_leaves_a_matrix_spread_and_other_functions_take_it(mesh):
    (whole, M), x = random_pair(0, EIGHT), np.arange(32.0)
    A = jhodlr.shard(whole, mesh)
    assert is_spread(A) and is_spread(jax.jit(lambda A: jhodlr.shard(A, mesh))(whole))
    assert is_spread(2 * A.H.add_diagonal(put(x, mesh, "parts"))) and A.ok
    assert distance(A, M) < 10 * EPS and distance(A.diagonal(), np.diag(M)) == 0
    assert (
        distance(A @ put(x, mesh, "parts"), M @ x) < 20 * EPS and distance(x @ A, x @ M) < 20 * EPS
    )
    assert backward_error(M, jhodlr.solve(A, x), x) < 10 * EPS


@pytest.mark.slow
@pytest.mark.parametrize(("mesh", "dtype"), [(AUTO, np.complex64), (EXPLICIT, np.float64)])
def test_solutions_determinants_and_derivatives_are_the_dense_ones(mesh, dtype):
    A, M = random_pair(0, EIGHT, dtype=dtype, shift=4)
    b = draw(np.random.default_rng(1), (32, 2), dtype)
    qr = jhodlr.parallel_qr(A, mesh)
    x = qr.solve(put(b, mesh, "parts"))
    assert x.is_fully_replicated and backward_error(M, x, b) < 20 * eps(dtype)

    def ours(A, b):
        qr = jhodlr.parallel_qr(A, mesh)
        return scalar(qr.solve(b), *qr.slogdet())

    def dense(A, b):
        return scalar(jnp.linalg.solve(A.to_dense(), b), *jnp.linalg.slogdet(A.to_dense()))

    def both_modes(f):
        change = random_like(2, (A, b))
        return jax.jit(lambda *x: (jax.grad(f, (0, 1))(*x), jax.jvp(f, x, change)))(A, b)

    assert tree_distance(both_modes(ours), both_modes(dense)) < 1e3 * eps(dtype)


@jax.custom_vjp
def doubled_slope(r):
    return jnp.where(r > 0, r * jnp.ones(2).mean(), 0)


doubled_slope.defvjp(lambda r: (doubled_slope(r), r), lambda r, g: (2 * g * (r > 0),))


@pytest.mark.slow
def test_a_likelihood_has_the_dense_gradient_in_parameters_that_lie_on_the_mesh():
    """The kernel is traced outside `shard_map`, custom rules and all, and runs inside."""
    x = np.sort(np.random.default_rng(0).uniform(0, 4, 132))

    def kernel(scale):
        def entry(s, t):
            r = abs(s - t) / scale
            return jnp.exp(-jax.nn.relu(r)) * (1 + r) + jnp.exp(-doubled_slope(r))

        return entry

    def ours(scale, noise, x):
        options = {"hermitian": True, "leaf_size": 9, "max_rank": 3, "verify": "sample"}
        A = jhodlr.from_kernel(kernel(scale), x, diag=noise, mesh=EXPLICIT, **options)
        qr = jhodlr.parallel_qr(A, EXPLICIT, max_rank=3)
        return (x * qr.solve(x)).sum() + qr.slogdet()[1], A

    def dense(scale, noise, x):
        M = kernel_matrix(kernel(scale), x) + noise * jnp.eye(len(x))
        return x @ jnp.linalg.solve(M, x) + jnp.linalg.slogdet(M)[1], M

    (expected, M), slopes = jax.jit(jax.value_and_grad(dense, (0, 1), has_aux=True))(1.0, 0.1, x)
    with jax.set_mesh(EXPLICIT):
        given = put(1.0, EXPLICIT), 0.1, put(x, EXPLICIT, "parts")
        (value, A), gradient = jax.value_and_grad(ours, (0, 1), has_aux=True)(*given)
    assert is_spread(A) and distance(A, M) < 20 * EPS
    np.testing.assert_allclose([value, *gradient], [expected, *slopes], rtol=5e3 * EPS)


@pytest.mark.slow
def test_a_rectangular_complex_kernel_of_matrices_is_built_and_differentiated_in_parts():
    x, y = np.linspace(0, 1, 37), np.linspace(2, 3, 26)

    def kernel(scale):
        return lambda s, t: jnp.exp(1j * scale * s * t) * jnp.array([[1.0], [1 / (t - s)]])

    def ours(scale):
        options = {"leaf_size": 4, "max_rank": 10, "tol": 1e-13}
        return jhodlr.from_kernel(kernel(scale), x, y, mesh=AUTO, **options) @ np.eye(26)

    def dense(scale):
        return kernel_matrix(kernel(scale), x, y)[..., 0].mT.reshape(74, 26)

    got, expected = (jax.jit(lambda c, f=f: jax.jvp(f, (c,), (1.0,)))(2.0) for f in (ours, dense))
    assert distance(got[0], expected[0]) < 1e3 * EPS and distance(got[1], expected[1]) < 2e3 * EPS


@pytest.mark.slow
def test_caps_are_found_and_failures_on_one_device_raise():
    def build(weights):
        def entry(i, j):
            return jnp.asarray(weights)[i, j] / (1 + abs(i - j))

        return jhodlr.from_entries(entry, 64, leaf_size=8, tol=1e-6, mesh=AUTO)

    weights = np.ones((64, 64))
    A, M = build(weights), 1 / (1 + abs(np.arange(64)[:, None] - np.arange(64)))
    assert is_spread(A) and distance(A, M) < 3e-6 and max(A.max_rank) < 10
    for place in (63, 63), (63, 48), (0, 40):  # in a leaf, a fine block and a coarse one
        with pytest.raises(ValueError, match="not finite"):
            build(jnp.asarray(weights).at[place].set(np.nan))

    copies = [jax.device_put(weights + (d.id == 3) / 100, d) for d in AUTO.devices.flat]
    unlike = jax.make_array_from_single_device_arrays((64, 64), put(0, AUTO).sharding, copies)
    with pytest.raises(ValueError, match="devices fitted different matrices"):
        build(unlike)


@pytest.mark.parametrize(
    "call",
    [
        jhodlr.shard,
        jhodlr.parallel_qr,
        lambda A, mesh: jhodlr.from_entries(jnp.add, 4, partition=A.partition, mesh=mesh),
    ],
)
def test_a_mesh_that_does_not_fit_is_refused(call):
    A, devices = random_pair(0, ((2, 2),) * 2)[0], np.array(jax.devices())
    for mesh, context, message in [
        (AUTO, None, "4 devices, but the matrix has only 2 leaves"),
        (jax.sharding.Mesh(devices[:3], "parts"), None, "power of two"),
        (jax.sharding.Mesh(devices.reshape(2, 2), ("a", "b")), None, "one axis"),
        (jax.sharding.Mesh(devices[:2], "parts"), AUTO, "has set another"),
    ]:
        within = jax.set_mesh(context) if context else contextlib.nullcontext()
        with within, pytest.raises(ValueError, match=message):
            call(A, mesh)
    with pytest.raises(TypeError, match=r"jax\.sharding\.Mesh"):
        call(A, "parts")


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [None, AUTO], ids=["one device", "mesh"])
def test_a_likelihood_and_its_gradient_lower_for_cuda(mesh):
    def loss(scale, x):
        options = {"diag": 0.1, "leaf_size": 8, "max_rank": 4, "mesh": mesh}
        A = jhodlr.from_kernel(lambda s, t: jnp.exp(-abs(s - t) / scale), x, **options)
        qr = jhodlr.parallel_qr(A, mesh or 4, max_rank=3)
        return x @ qr.solve(x) + qr.slogdet()[1]

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])
    text = exported(1.0, np.ones(128)).mlir_module()
    assert "@cusolver_geqrf" in text and "@lapack_" not in text


@pytest.mark.slow
def test_a_device_holds_its_share_and_no_factors_move():
    printed = run(
        r"""
        import json, math, re, jax, jax.numpy as jnp, jhodlr
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 8)
        mesh, x = jax.make_mesh((8,), ("parts",)), jax.ShapeDtypeStruct((524_288,), float)

        def likelihood(x, mesh):
            kernel = lambda s, t: jnp.exp(-((s - t) ** 2))
            A = jhodlr.from_kernel(kernel, x, diag=0.1, hermitian=True, max_rank=16, mesh=mesh)
            qr = jhodlr.parallel_qr(A, mesh or 8, max_rank=20)
            return x @ qr.solve(x) + qr.slogdet()[1], A @ x

        one, each = (jax.jit(lambda x: likelihood(x, m)).lower(x).compile() for m in (None, mesh))
        kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
        moved = " ".join(re.findall(rf"= (.*?) (?:{kinds})[-a-z]*\(", each.as_text()))
        sizes = [math.prod(json.loads(shape)) for shape in re.findall(r"\[[\d,]*\]", moved)]
        print(json.dumps([[p.memory_analysis().temp_size_in_bytes for p in (one, each)], sizes]))
    """,
        **HASTY,
    )
    (one, each), moved = json.loads(printed)
    assert each <= 0.3 * one
    # A part's U has 26 times as many entries as a vector. All else is far smaller than either.
    assert max(moved) == 524_288 and max(set(moved) - {524_288}) < 20_000
