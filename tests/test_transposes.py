"""`jax.linear_transpose` of every function that is linear in an array."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EPS, EVEN, TALL, UNEVEN, WIDE, distance, draw, random_pair

import jhodlr


def square(dtype, partition):
    A, M = random_pair(0, partition, dtype=dtype, shift=12)
    return A, M, np.linalg.inv(M)


def definite(dtype, partition):
    A, M = random_pair(0, partition, dtype=dtype, shift=30)
    return jhodlr.cho_factor(A + A.H), np.linalg.cholesky(M + M.conj().T)


def transpose(function, x, y):
    return jax.linear_transpose(function, x)(y)


def linear_functions(dtype, partition):
    """Each function and its matrix, by name."""
    A, M, inverse = square(dtype, partition)
    (tall, T), (wide, W) = (random_pair(1, shape, dtype=dtype) for shape in (TALL, WIDE))
    factor, L = definite(dtype, partition)
    qr, inv, partial = jhodlr.hqr(A), np.linalg.inv, functools.partial
    Q = M @ inv(qr.R.to_dense())

    def damped(M):
        return inv(M.conj().T @ M + 4 * np.eye(M.shape[1])) @ M.conj().T

    return {
        "solve": (partial(jhodlr.solve, A), inverse),
        "solve with a cap": (partial(jhodlr.solve, A, max_rank=4), inverse),
        "QR.solve": (qr.solve, inverse),
        "QR.lstsq": (lambda b: jhodlr.hqr(tall).lstsq(b), np.linalg.pinv(T)),
        "square lstsq": (partial(jhodlr.lstsq, A), inverse),
        "tall lstsq": (partial(jhodlr.lstsq, tall), np.linalg.pinv(T)),
        "wide lstsq": (partial(jhodlr.lstsq, wide), np.linalg.pinv(W)),
        "tall damped": (partial(jhodlr.lstsq, tall, damp=2.0), damped(T)),
        "wide damped": (partial(jhodlr.lstsq, wide, damp=2.0), damped(W)),
        "upper": (partial(jhodlr.solve_triangular, A), inv(np.triu(M))),
        "lower": (partial(jhodlr.solve_triangular, A, lower=True, trans="T"), inv(np.tril(M).T)),
        "Cholesky.solve": (factor.solve, inv(L @ L.conj().T)),
        "whiten": (factor.whiten, inv(L)),
        "whiten's adjoint": (partial(factor.whiten, adjoint=True), inv(L).conj().T),
        "color": (factor.color, L),
        "ParallelQR.solve": (lambda b: jhodlr.parallel_qr(A, 2).solve(b), inverse),
        "A @ x": (A.__matmul__, M),
        "x @ A": (lambda x: (x.T @ A).T, M.T),
        "Q @ x": (qr.Q.__matmul__, Q),
        "Q.H @ x": (qr.Q.H.__matmul__, Q.conj().T),
    }


@pytest.mark.parametrize(
    ("dtype", "partition", "columns", "wrap"),
    [
        (np.complex128, UNEVEN, (2,), jax.jit),
        pytest.param(np.float64, EVEN, (), lambda f: f, marks=pytest.mark.slow),
    ],
    ids=["complex under jit", "real"],
)
def test_a_linear_function_has_its_transpose(dtype, partition, columns, wrap):
    rng = np.random.default_rng(0)
    for name, (function, M) in linear_functions(dtype, partition).items():
        y, x = (jnp.asarray(draw(rng, (size, *columns), dtype)) for size in M.shape)
        (got,) = wrap(functools.partial(transpose, wrap(functools.partial(function)), x))(y)
        assert distance(got, M.T @ y) < 500 * EPS, name


def test_a_solve_serves_where_jax_transposes_it():
    A, _, inverse = square(np.float64, UNEVEN)
    b = jnp.arange(17.0)

    def transposed(y):
        return jax.linear_transpose(lambda b: jhodlr.solve(A, b), b)(y)[0]

    assert distance(jax.linear_transpose(transposed, b)(b)[0], inverse @ b) < 50 * EPS
    assert distance(jax.vmap(transposed)(jnp.eye(17)), inverse) < 50 * EPS


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("solve", [jhodlr.solve, jhodlr.solve_triangular])
def test_a_right_hand_side_that_is_not_finite_is_a_failure(solve, bad):
    A, b = square(np.float64, UNEVEN)[0], jnp.ones(17).at[0].set(bad)
    with pytest.raises(ValueError, match="not finite"):
        solve(A, b)
    x, pull_back = jax.vjp(solve, A, b)
    dA, db = pull_back(jnp.ones(17))
    assert np.isnan([jax.jit(solve)(A, b), x, db]).all() and not dA.ok


def test_the_transpose_of_a_failed_solve_is_nan():
    A, b = square(np.float64, UNEVEN)[0], jnp.ones(17)
    for solve in (
        lambda b: jhodlr.solve(A, b, max_rank=0),
        lambda b: jhodlr.solve(0 * A, b),
        lambda b: jhodlr.solve_triangular(0 * A, b),
    ):
        assert np.isnan(jax.jit(jax.linear_transpose(solve, b))(b)[0]).all()
