"""Users' functions are read afresh, and neither their numbers nor the caps found compile again."""

import contextlib
import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.special
import tinygp
from jax import lax
from support import EPS, distance, kernel_matrix, qr_errors, random_pair

import jhodlr
from jhodlr.lineax import HQR
from jhodlr.tinygp import HODLRSolver

X = np.linspace(1, 3, 24)
OPTIONS = {"leaf_size": 12, "max_rank": 12}


@contextlib.contextmanager
def nothing_compiles():
    compiled = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
        assert not compiled
        jax.jit(lambda: jnp.zeros(3) + 1)()
        assert compiled  # or the listener hears nothing
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def with_numbers_everywhere(c):
    """Python numbers and arrays at the top, and within each kind of control flow."""

    def kernel(s, t):
        r = jax.jit(lambda r: r * jnp.asarray(np.array([c, 1.0])).sum())(jnp.abs(s - t))
        r = lax.cond(s < t, lambda: r * c, lambda: r + c)
        r = lax.scan(lambda r, x: (r + c * x * t, r), r, np.array([0.1, c]))[1].sum()
        r = lax.while_loop(lambda x: x[0] < int(4 * c), lambda x: (x[0] + 1, x[1] / c), (0, r))[1]
        return jax.checkpoint(lambda r: jnp.exp(-r / c))(r) + jax.nn.relu(s - c)

    return kernel


def test_a_new_function_with_other_numbers_compiles_nothing():
    jhodlr.from_kernel(with_numbers_everywhere(1.25), X, **OPTIONS)
    with nothing_compiles():
        A = jhodlr.from_kernel(with_numbers_everywhere(1.75), X, **OPTIONS)
    assert distance(A, kernel_matrix(with_numbers_everywhere(1.75), X)) < 10 * EPS


def test_the_same_function_is_read_afresh():
    settings = {"power": 1, "weights": np.ones(24)}

    def entry(i, j):
        return jnp.asarray(settings["weights"])[i] / (1 + abs(i - j)) ** settings["power"]

    def product(v):
        return settings["weights"] * v

    for settings["power"] in 1, 2, 2:
        settings["weights"] *= 3
        A = jhodlr.from_entries(entry, 24, **OPTIONS)
        assert distance(A, kernel_matrix(entry, np.arange(24))) < 1e-9
        B = jhodlr.from_matvec(product, product, 24, leaf_size=12, max_rank=1)
        assert distance(B, np.diag(settings["weights"])) < 5 * EPS


def test_products_with_other_matrices_compile_nothing():
    def build(A, c):
        return jhodlr.from_matvec(
            lambda v: c * (A @ v), lambda v: c * (A.H @ v), 17, partition=A.partition, max_rank=2
        )

    (A, _), (B, M) = random_pair(0), random_pair(1)
    build(A, 2.0)
    with nothing_compiles():
        C = build(B, 3.0)
    assert distance(C, 3 * M) < 50 * EPS


@pytest.mark.parametrize("reverse", [False, True])
def test_a_custom_rule_that_closes_over_a_number_is_not_taken_for_another(reverse):
    def slope(claimed):
        if reverse:
            f = jax.custom_vjp(lambda w: w)
            f.defvjp(lambda w: (w, None), lambda _, dw: (claimed * dw,))
        else:
            f = jax.custom_jvp(lambda w: w)
            f.defjvp(lambda w, dw: (f(*w), claimed * dw[0]))

        def total(w):
            return jhodlr.from_kernel(lambda s, t: f(w) * s * t, X, max_rank=1).to_dense().sum()

        return float(jax.grad(total)(1.0)) / X.sum() ** 2

    assert (slope(2.0), slope(5.0)) == pytest.approx((2, 5))
    with nothing_compiles():
        assert slope(2.0) == pytest.approx(2)


@pytest.mark.parametrize(
    "kernel",
    [lambda s, t: scipy.special.kv(1.3, s + t), lambda s, t: math.exp(s), lambda s, t: np.exp(s)],
)
def test_a_kernel_that_leaves_jax_is_told_of_the_remedy(kernel):
    with pytest.raises(TypeError, match=r"jax\.pure_callback"):
        jhodlr.from_kernel(kernel, X)
    with pytest.raises(TypeError, match=r"`matvec`.*jax\.pure_callback"):
        jhodlr.from_matvec(lambda v: kernel(v[0], v), jnp.sin, 4)


def test_a_callback_to_scipy_works_and_compiles_once():
    def kernel(s, t):
        return jax.pure_callback(
            lambda r: scipy.special.kv(order, r), s, s + t, vmap_method="broadcast_all"
        )

    order = 0.4
    jhodlr.from_kernel(kernel, X, **OPTIONS)
    order = 1.3
    with nothing_compiles():
        A = jhodlr.from_kernel(kernel, X, **OPTIONS)
    assert distance(A, scipy.special.kv(1.3, X[:, None] + X)) < 1e5 * EPS


def test_a_callback_that_is_an_object_is_told_from_another():
    def build(function):
        def kernel(s, t):
            return jax.pure_callback(function, s, s + t, vmap_method="broadcast_all")

        return jhodlr.from_kernel(kernel, X, **OPTIONS)

    for order in 0.4, 1.3:
        bessel = functools.partial(scipy.special.kv, order)
        assert distance(build(bessel), bessel(X[:, None] + X)) < 1e-9


def with_rule(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, dx: jax.jvp(function, x, dx))
    return wrapped


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, with_rule])
def test_kernels_that_differ_in_their_context_share_no_program(wrap):
    def check(flag):
        def draw(s):
            with jax.threefry_partitionable(flag):
                return s * jax.random.uniform(jax.random.key(0), (4,)).prod()

        A = jhodlr.from_kernel(lambda s, t: wrap(draw)(s) + t, X[:2], max_rank=1)
        assert distance(A, draw(X[:2, None]) + X[:2]) < 10 * EPS

    check(True), check(False)


def filled(value):
    def kernel(s, t):
        return jnp.copysign(s + t, jnp.ones(2).at[np.array([5])].get(mode="fill", fill_value=value))

    return kernel


@dataclasses.dataclass(frozen=True)
class Signed:
    """Those of 0.0 and -0.0 are equal."""

    zero: float

    def __call__(self, x):
        return np.copysign(x, self.zero)


def calling(function, pack=lambda x: x):
    return lambda s, t: jax.pure_callback(function, s, pack(s + t), vmap_method="broadcast_all")


def signed_by_key(packed):
    return np.copysign(*packed.values(), *packed)


@pytest.mark.parametrize(
    "make",
    [
        filled,
        lambda zero: calling(Signed(zero)),
        lambda zero: calling(signed_by_key, lambda x: {zero: x}),
    ],
)
def test_kernels_with_parameters_that_only_compare_equal_share_no_program(make):
    for zero in 0.0, -0.0:
        A = jhodlr.from_kernel(make(zero), X[:2], max_rank=1)
        assert distance(A, np.copysign(X[:2, None] + X[:2], zero)) < 10 * EPS


def test_a_nan_as_a_parameter_and_a_bound_method_compile_once():
    signed = Signed(-1.0)

    def build(c):
        call, fill = calling(signed.__call__), filled(float("nan"))
        return jhodlr.from_kernel(lambda s, t: c * call(s, t) + fill(s, t), X[:2], max_rank=1)

    build(2.0)
    with nothing_compiles():
        A = build(3.0)
    assert distance(A, -2 * (X[:2, None] + X[:2])) < 10 * EPS


def test_a_choice_by_platform_keeps_its_own_numbers():
    def build(scale):
        def kernel(s, t):
            return lax.platform_dependent(s * t, default=lambda x: x * scale, tpu=jnp.negative)

        return jhodlr.from_kernel(kernel, X, **OPTIONS)

    for scale in 2.0, 3.0:
        assert distance(build(scale), scale * np.outer(X, X)) < 10 * EPS


def test_a_rule_that_cannot_be_compared_still_gives_its_own_derivative():
    def slope(claimed, refuses):
        f, key = jax.custom_jvp(lambda w: w), jax.random.key(claimed)

        @f.defjvp
        def _(w, dw):
            return f(*w), jax.random.uniform(key) * (refusing(*dw) if refuses else dw[0])

        def total(w):
            return jhodlr.from_kernel(lambda s, t: f(w) * s * t, X, max_rank=1).to_dense().sum()

        return jax.jvp(total, (1.0,), (1.0,))[1] / X.sum() ** 2 / jax.random.uniform(key)

    def refusing(w):
        """It has no transpose, so the rule has no reverse mode."""
        return jax.pure_callback(np.asarray, w, w, vmap_method="broadcast_all")

    for refuses in False, True:
        assert [slope(2, refuses), slope(5, refuses)] == pytest.approx([1, 1])


def test_adapters_compile_nothing_for_other_parameters():
    def likelihood(scale, **options):
        kernel = tinygp.kernels.Custom(lambda s, t: jnp.exp(-jnp.abs(s - t) / scale))
        return tinygp.GaussianProcess(kernel, X, diag=0.1, **options).solver.normalization()

    def factor(shift):
        operator = lineax.DiagonalLinearOperator(jnp.asarray(X + shift))
        return HQR(leaf_size=12, max_rank=1).init(operator, {}).qr

    likelihood(1.0, solver=HODLRSolver, **OPTIONS), factor(1.0)
    with nothing_compiles():
        value, qr = likelihood(2.0, solver=HODLRSolver, **OPTIONS), factor(2.0)
    assert abs(value / likelihood(2.0) - 1) < 50 * EPS
    assert distance(qr.solve(X + 2), np.ones(24)) < 10 * EPS


@pytest.mark.slow
def test_caps_that_were_found_are_reported_and_compile_nothing_nearby():
    x = np.linspace(0, 10, 400)

    def step(scale):
        A = jhodlr.from_kernel(lambda s, t: jnp.exp(-(((s - t) / scale) ** 2)), x, leaf_size=100)
        A = (2 * A).add_diagonal(0.1)
        qr, L = jhodlr.hqr(A, tol=1e-10), jhodlr.cholesky(A, max_rank=24)
        solutions = qr.solve(x), jhodlr.solve(A, x), jhodlr.solve_triangular(qr.R, qr.Q.H @ x)
        return A, qr, L, [A @ y for y in solutions], qr.slogdet()[1], A.ranks, A.ok

    first = step(1.4)[0]
    with nothing_compiles():
        A, qr, L, products, log, ranks, _ = step(2.1)
    M = 2 * np.exp(-(((x[:, None] - x) / 2.1) ** 2)) + 0.1 * np.eye(400)
    assert first.max_rank != A.max_rank == tuple(ranks)
    assert all(factor.max_rank == tuple(factor.ranks) for factor in qr)
    assert qr.Y.max_rank[0] < A.max_rank[0] and max(qr.Y.max_rank) < 16
    assert max(distance(A, M), distance(L @ L.H, M), *qr_errors(qr, M)) < 3e-10
    assert max(distance(b, x) for b in products) < 1e-9
    assert log == pytest.approx(np.linalg.slogdet(M)[1], rel=1e-8)


@pytest.mark.slow
def test_room_for_compiled_code_changes_no_result_and_no_lossless_cap():
    A, M = random_pair(0, ((20,) * 8,) * 2, rank=(3, 1, 2), shift=9.0)
    assert (A + A).max_rank == (6, 2, 4) and jhodlr.hqr(A).Y.max_rank == (3, 4, 6)
    qr = jhodlr.hqr(A, tol=1e-14)
    assert qr.Y.max_rank == (3, 4, 6) and max(qr_errors(qr, M)) < 50 * EPS
    assert jhodlr.hqr(A, max_rank=12, tol=0).error < 10 * EPS
