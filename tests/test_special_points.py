"""A seeded property test of derivatives at special points, against autodiff of dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import draw

import jhodlr

N, LAYOUT, CAP = 157, {"leaf_size": 40}, 22
X = np.linspace(0, 10, N)
LAGS = np.arange(N)[:, None] - np.arange(N)
U, V = draw(np.random.default_rng(0), (2, N))
WEIGHTS = draw(np.random.default_rng(1), (N, N))


def power(k, p):
    return jnp.where(k > 0, jnp.where(k > 0, k, 1.0) ** p, 0)


# Covariances as functions of a parameter and a lag, with the parameter where a rank changes.
FAMILIES = {
    "a weight of zero": (
        lambda p, k: jnp.exp(-((k / 300) ** 2)) + p * jnp.exp(-((k / 25) ** 2)),
        0,
    ),
    "a tiny weight": (lambda p, k: jnp.exp(-k / 30) + p * jnp.exp(-((k / 25) ** 2)), 1e-13),
    "a power of one": (lambda p, k: jnp.exp(-power(k / 15, p)), 1),
    "white noise": (lambda p, k: (k == 0) + p * (k == 1) + p**2 * (k == 2), 0),
    "Hurst 1/2": (lambda p, k: power(k + 1, p) / 2 - power(k, p) + power(abs(k - 1), p) / 2, 1),
    "no period yet": (lambda p, k: jnp.exp(-((k / 200) ** 2) - p * jnp.sin(k / 15) ** 2), 0),
    "an ordinary point": (lambda p, k: jnp.exp(-((k / p) ** 2)), 40),
}


def covariance(which, p, lag):
    shapes = [shape for shape, _ in FAMILIES.values()]
    return jax.lax.switch(which, shapes, p, jnp.abs(lag) * 1.0) / 8 + (lag == 0) / 2


def by_products(f):
    def product(x):
        column = f(np.arange(1 - N, N))
        return jnp.convolve(column, x, "valid", precision="highest")

    return jhodlr.from_matvec(product, product, N, max_rank=CAP, **LAYOUT)


def by_sum(f):
    """The value plus a multiple of the slope. The dense side is then made linear too."""
    value = jax.lax.stop_gradient(f(LAGS))
    slope = jhodlr.from_dense(f.slope(LAGS), max_rank=CAP, **LAYOUT)
    total = jhodlr.from_dense(value, max_rank=CAP, **LAYOUT) + f.step * slope
    return jhodlr.truncate(total, max_rank=CAP)


CONSTRUCTORS = {
    "from_dense": lambda f: jhodlr.from_dense(f(LAGS), max_rank=CAP, **LAYOUT),
    "from_toeplitz": lambda f: jhodlr.from_toeplitz(f(np.arange(N)), max_rank=CAP, **LAYOUT),
    "from_entries": lambda f: jhodlr.from_entries(lambda i, j: f(i - j), N, max_rank=CAP, **LAYOUT),
    "from_kernel": lambda f: jhodlr.from_kernel(
        lambda s, t: f(s - t), np.arange(N * 1.0), hermitian=True, max_rank=CAP, **LAYOUT
    ),
    "from_matvec": by_products,
    "truncate": by_sum,
}


def likelihood(A):
    factor = jhodlr.cho_factor(A)
    return U @ factor.solve(U) + factor.slogdet()[1]


def positive(R):
    return U @ (R * jnp.sign(jnp.diag(R))[:, None]) @ V


# Ours, the dense one, and the error allowed.
OPERATIONS = {
    "likelihood": (
        likelihood,
        lambda M: U @ jnp.linalg.solve(M, U) + jnp.linalg.slogdet(M)[1],
        1e-5,
    ),
    "lstsq": (
        lambda A: U @ jhodlr.lstsq(A, V, damp=0.5),
        lambda M: U @ jnp.linalg.solve(M.T @ M + np.eye(N) / 4, M.T @ V),
        1e-5,
    ),
    "products and entries": (
        lambda A: U @ (A @ (A @ V)) + A[79, 78] + A[3, 150],
        lambda M: U @ M @ M @ V + M[79, 78] + M[3, 150],
        1e-5,
    ),
    "whiten": (
        lambda A: U @ jhodlr.cho_factor(A, max_rank=CAP).whiten(V),
        lambda M: U @ jnp.linalg.solve(jnp.linalg.cholesky(M), V),
        1e-5,
    ),
    "cholesky": (
        lambda A: U @ (jhodlr.cholesky(A, max_rank=48) @ V),
        lambda M: U @ jnp.linalg.cholesky(M) @ V,
        1e-4,
    ),
    "inv": (lambda A: U @ (jhodlr.inv(A) @ V), lambda M: U @ jnp.linalg.solve(M, V), 1e-4),
    "hqr": (
        lambda A: positive(jhodlr.hqr(A).R.to_dense()),
        lambda M: positive(jnp.linalg.qr(M)[1]),
        1e-4,
    ),
    "expm": (
        lambda A: U @ (jhodlr.expm(-A, max_rank=48) @ V),
        lambda M: U @ jax.scipy.linalg.expm(-M) @ V,
        1e-4,
    ),
}
MODES = {"reverse": jax.grad, "forward": jax.jacfwd, "second": jax.hessian}


class Family:
    def __init__(self, which, p):
        self.which, self.p, self.step = which, p, p - jax.lax.stop_gradient(p)

    def __call__(self, lag):
        return covariance(self.which, self.p, lag)

    def linear(self, lag):
        return jax.lax.stop_gradient(self(lag)) + self.step * self.slope(lag)

    def slope(self, lag):
        at = jax.lax.stop_gradient(self.p)
        return jax.jvp(lambda p: covariance(self.which, p, lag), (at,), (1.0,))[1]


def outcomes(constructor, operation, mode):
    """For each family, the errors of the value under the derivative, and of that derivative."""
    ours, dense, _ = OPERATIONS[operation]

    def compiled(loss):
        def both(p, which):
            return (loss(Family(which, p)),) * 2

        derivative = jax.jit(MODES[mode](both, has_aux=True))
        return lambda *x: np.array(derivative(*x))

    got = compiled(lambda f: ours(CONSTRUCTORS[constructor](f)))
    linear = constructor == "truncate"
    expected = compiled(lambda f: dense(f.linear(LAGS) if linear else f(LAGS)))
    for which, (name, (_, p)) in enumerate(FAMILIES.items()):
        yield name, *abs(got(float(p), which) / expected(float(p), which) - 1)[::-1]


def draws(count, seed):
    """Constructors, operations and modes at random. Each comes up before any does again."""
    rng, names = np.random.default_rng(seed), (CONSTRUCTORS, OPERATIONS, [*MODES, "reverse"])
    rounds = ([x for _ in range(count) for x in rng.permutation([*kind])] for kind in names)
    return [tuple(map(str, drawn)) for drawn in zip(*rounds, strict=False)][:count]


DRAWS = draws(6, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constructor", "operation", "mode"),
    [*(pytest.param(*x, marks=pytest.mark.thorough) for x in DRAWS[:2]), *DRAWS[2:]],
)
def test_a_gradient_is_right_and_any_other_derivative_right_or_nan(constructor, operation, mode):
    for family, moved, error in outcomes(constructor, operation, mode):
        assert moved < 1e-9, family
        if mode == "reverse" or family == "an ordinary point":
            assert error < OPERATIONS[operation][2], family
        else:
            assert not error >= OPERATIONS[operation][2], family
