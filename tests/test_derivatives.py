"""Both modes and second derivatives, against autodiff of the dense computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    EPS,
    TALL,
    UNEVEN,
    WIDE,
    central_difference,
    dense_from_factors,
    derivatives,
    distance,
    draw,
    random_factors,
    random_like,
    random_pair,
    scalar,
    tree_distance,
)

import jhodlr


def degenerate(factors):
    """The factors, and versions of them at which a rank changes or singular values repeat."""
    leaves, U, V = factors
    yield factors
    yield leaves, [u * [1, 0] for u in U], [v * [1, 0] for v in V]
    yield leaves, [u[:, [0, 0]] for u in U], V
    for theta in 0, 1e-9:
        yield leaves, [theta * u for u in U], V
        yield leaves, U, [theta * v for v in V]
    yield [np.eye(*D.shape, dtype=D.dtype) for D in leaves], [0 * u for u in U], V


def ridge(M, b, damp):
    if M.shape[0] < M.shape[1]:
        return M.conj().T @ jnp.linalg.solve(M @ M.conj().T + damp**2 * jnp.eye(len(M)), b)
    return jnp.linalg.solve(M.conj().T @ M + damp**2 * jnp.eye(M.shape[1]), M.conj().T @ b)


def by_methods(A, b, _):
    qr = jhodlr.hqr(A)
    return qr.solve(b), *qr.slogdet()


def square(M, b, _):
    return jnp.linalg.solve(M, b), *jnp.linalg.slogdet(M)


SOLVERS = {
    "functions": (
        UNEVEN,
        complex,
        lambda A, b, _: (jhodlr.solve(A, b), *jhodlr.slogdet(A)),
        square,
    ),
    "methods": (UNEVEN, float, by_methods, square),
    "tall": (TALL, complex, lambda A, b, _: [jhodlr.lstsq(A, b)], lambda M, b, _: [ridge(M, b, 0)]),
    "wide, damped": (
        WIDE,
        float,
        lambda A, b, damp: [jhodlr.lstsq(A, b, damp=damp)],
        lambda *x: [ridge(*x)],
    ),
    "triangular": (
        UNEVEN,
        complex,
        lambda A, b, _: [jhodlr.solve_triangular(A, b, lower=True)],
        lambda M, b, _: [jax.scipy.linalg.solve_triangular(M, b, lower=True)],
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_have_exact_derivatives_also_where_a_rank_changes(name):
    partition, dtype, ours, dense = SOLVERS[name]

    def compiled(build, solver):
        return jax.jit(
            lambda x, dx: derivatives(lambda x: scalar(*solver(build(*x[0]), *x[1:])), x, dx)
        )

    ours, dense = compiled(jhodlr.from_factors, ours), compiled(dense_from_factors, dense)
    b = draw(np.random.default_rng(1), sum(partition[0]), dtype)
    for factors in degenerate(random_factors(0, partition, dtype=dtype, shift=4)):
        x = factors, b, np.float64(0.3)
        dx = random_like(2, x)
        # The error is 2 EPS as a rule, and 500 EPS in one case of a hundred.
        assert tree_distance(ours(x, dx), dense(x, dx)) < 5e3 * EPS


@pytest.mark.parametrize(
    ("partition", "dtype", "options"),
    [
        (UNEVEN, complex, {}),
        (TALL, complex, {}),
        (((9, 8, 8, 9),) * 2, float, {"max_rank": 4}),
        (UNEVEN, float, {"method": "recursive"}),
    ],
    ids=["square", "tall", "capped", "recursive"],
)
def test_factors_have_the_derivatives_of_finite_differences(partition, dtype, options, request):
    if "max_rank" not in options:
        request.getfixturevalue("without_neighbours")

    def loss(factors):
        leaves, U, V = factors
        twice = ([jnp.hstack([x, 0 * x, x]) for x in side] for side in (U, V))  # dependent columns
        qr = jhodlr.hqr(jhodlr.from_factors(leaves, *twice), **options)
        return scalar(*(x.to_dense() for x in (*qr, qr.Q)))

    factors = random_factors(0, partition, rank=1, dtype=dtype, shift=4)
    direction = random_like(1, factors)
    evaluate = jax.jit(jax.value_and_grad(loss))
    slope = sum(
        np.sum(g * d).real
        for g, d in zip(*map(jax.tree.leaves, (evaluate(factors)[1], direction)), strict=True)
    )
    assert slope == pytest.approx(
        central_difference(lambda x: evaluate(x)[0], factors, direction), rel=1e-7
    )


def test_least_squares_has_a_gradient_in_b_alone():
    A, M = random_pair(0, TALL)
    gradient = jax.jit(jax.grad(lambda b: jhodlr.lstsq(A, b).sum()))(np.ones(23))
    assert distance(gradient, np.linalg.pinv(M).sum(0)) < 100 * EPS


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_factors_have_second_derivatives():
    def loss(factors):
        A = jhodlr.truncate(jhodlr.from_factors(*factors), max_rank=2)
        return scalar(*(x.to_dense() for x in jhodlr.hqr(A)))

    factors = random_factors(0, ((5, 4),) * 2, rank=1, dtype=complex, shift=4)
    direction = random_like(1, factors)
    evaluate = jax.jit(lambda x: derivatives(loss, x, direction))
    expected = central_difference(lambda x: evaluate(x)[1], factors, direction)
    assert tree_distance(evaluate(factors)[3], expected) < 1e-8


PROFILES = [
    lambda r: jnp.exp(-(r**2)),
    lambda r: (1 + r**2) ** -1.5,
    lambda r: (1 + jnp.abs(r)) * jnp.exp(-jnp.abs(r)),
    lambda r: 1 / (r + 0.01),
]


@pytest.mark.slow
@pytest.mark.parametrize("max_rank", [None, 48])
@pytest.mark.usefixtures("without_neighbours")
def test_Q_and_R_of_kernel_families_move_as_the_dense_ones_do(max_rank):
    x = np.linspace(0, 4, 200)

    def matrix(which, scale):
        return jax.lax.switch(which, PROFILES, (x[:, None] - x) / scale) + 0.1 * np.eye(200)

    def ours(M):
        qr = jhodlr.hqr(
            jhodlr.from_dense(M, leaf_size=50, tol=1e-12, max_rank=30), max_rank=max_rank
        )
        return qr.Q.to_dense(), qr.R.to_dense()

    @jax.jit
    def slopes(which):
        def along(factor):
            def positive(scale):
                Q, R = factor(matrix(which, scale))
                return Q * jnp.sign(jnp.diag(R)), R * jnp.sign(jnp.diag(R))[:, None]

            return jax.jvp(positive, (1.0,), (1.0,))[1]

        return along(ours), along(jnp.linalg.qr)

    for which in range(len(PROFILES)):
        for got, expected in zip(*slopes(which), strict=True):
            assert distance(got, expected) < 1e-7


def test_compression_passes_on_two_derivatives_despite_repeated_singular_values():
    orthonormal = [np.tile(np.eye(6, 2), (4, 1))] * 2
    factors = [np.eye(6)] * 4, orthonormal, orthonormal

    def compiled(compress):
        return jax.jit(
            lambda x: derivatives(
                lambda x: scalar(compress(dense_from_factors(*x))), x, random_like(0, factors)
            )
        )

    ours = compiled(lambda M: jhodlr.from_dense(M, leaf_size=6, max_rank=4).to_dense())
    assert tree_distance(ours(factors), compiled(lambda M: M)(factors)) < 20 * EPS


def test_block_qr_and_from_banded_have_two_derivatives():
    def loss(ab):
        return scalar(
            *jhodlr.block_qr(jhodlr.from_banded((1, 2), ab, leaf_size=4).to_dense(), block_size=3)
        )

    ab, direction = draw(np.random.default_rng(0), (2, 4, 7), complex)
    evaluate = jax.jit(lambda ab: derivatives(loss, ab, direction))
    assert (
        tree_distance(
            evaluate(ab)[2:], central_difference(lambda x: evaluate(x)[:2], ab, direction)
        )
        < 1e-8
    )


def test_the_gradient_in_a_matrix_is_a_matrix_of_cotangents_that_descends():
    A, _ = random_pair(0)

    def loss(A):
        return jhodlr.norm(A) + jhodlr.norm(A, "fro")

    gradient = jax.jit(jax.grad(loss))(A)
    assert isinstance(gradient, jhodlr.HODLR) and gradient.error == 0
    squared = sum(np.sum(np.square(x)) for x in jax.tree.leaves(gradient))
    assert central_difference(loss, A, gradient) == pytest.approx(squared, rel=1e-8)
