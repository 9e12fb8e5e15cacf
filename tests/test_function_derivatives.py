"""Matrix functions under JAX's transformations, and derivatives of what they are built from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import EPS, UNEVEN, distance, draw, random_pair, stack, tree_distance

import jhodlr

N = 96
SECOND = np.outer([-1.0, 2, -1], np.ones(N))
WEIGHTS, ROUGH = draw(np.random.default_rng(0), (N, N)), draw(np.random.default_rng(1), (3, N))
DIAGONAL = np.outer([0, 1, 0], np.ones(N))
INDEFINITE = SECOND + DIAGONAL * np.where(np.arange(N) % 2, -1.7, -2.3)


def build(ab):
    return jhodlr.from_banded((1, 1), ab, leaf_size=12)


def dense(ab):
    return np.diag(ab[0, 1:], 1) + np.diag(ab[1]) + np.diag(ab[2, :-1], -1)


def frechet(function, M, D):
    """From the function of a block triangular matrix."""
    return function(np.block([[M, D], [0 * M, M]]))[:N, N:]


def sign(M):
    return np.linalg.solve(scipy.linalg.sqrtm(M @ M), M).real


def sylvester_tangent(M, D):
    X = scipy.linalg.solve_sylvester(M, M.T, dense(ROUGH))
    return scipy.linalg.solve_sylvester(M, M.T, -D @ X - X @ D.T)


CASES = {  # at symmetric matrices, where an unsymmetric tangent raises the rank of R
    "expm": (jhodlr.expm, -300 * SECOND, lambda *x: frechet(scipy.linalg.expm, *x)),
    "sqrtm": (jhodlr.sqrtm, SECOND, lambda *x: frechet(scipy.linalg.sqrtm, *x)),
    "lyapunov": (
        lambda A, **options: jhodlr.solve_continuous_lyapunov(A, build(ROUGH), **options),
        SECOND,
        sylvester_tangent,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_tangents_agree_with_dense(name, request):
    if name != "expm":
        request.getfixturevalue("without_neighbours")
    function, ab, tangent = CASES[name]

    def ours(ab):
        return function(build(ab), max_rank=18).to_dense()

    got = jax.jit(lambda ab: jax.jvp(ours, (ab,), (ROUGH,))[1])(ab)
    assert distance(got, tangent(dense(ab), dense(ROUGH))) < 1e-10


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_members_of_a_batch_take_their_own_steps_and_fail_alone_in_reverse_mode():
    def loss(ab):
        return jnp.sum(jhodlr.signm(build(ab), max_rank=18).to_dense() * WEIGHTS)

    batch = np.stack([INDEFINITE, SECOND + 50 * DIAGONAL * ROUGH[0] / abs(ROUGH[0]), 0 * SECOND])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(batch)
    for ab, gradient in zip(batch[:2], gradients, strict=False):
        slope = np.sum(frechet(sign, dense(ab), dense(ROUGH)) * WEIGHTS)
        assert tree_distance(np.sum(gradient * ROUGH), slope) < 5e4 * EPS
    assert np.isnan(values[2]) and np.isnan(gradients[2, 1]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_expm_has_two_complex_derivatives():
    A, M = random_pair(0, ((3, 2),) * 2, rank=1, dtype=complex)

    def curvature(exponential):
        return jax.jit(jax.hessian(lambda t: jnp.abs(exponential(t)[0, 4])))(0.7)

    ours = curvature(lambda t: jhodlr.expm((t * A).add_diagonal(t * np.arange(5)), max_rank=3))
    expected = curvature(lambda t: jax.scipy.linalg.expm(t * (M + np.diag(np.arange(5)))))
    assert tree_distance(ours, expected) < 200 * EPS


@pytest.mark.slow
def test_single_precision_in_a_batch_with_an_empty_leaf():
    columns = ((2, 0, 3, 1),) * 2
    (A, M), (B, N) = (random_pair(0, x, dtype=np.float32, shift=9) for x in (UNEVEN, columns))
    C, right = random_pair(1, (UNEVEN[0], columns[0]), dtype=np.complex64)

    def both(A):
        matrices = jhodlr.expm(A / 3, max_rank=11), jhodlr.solve_sylvester(A, B, C, max_rank=6)
        return [X.to_dense() for X in matrices]

    exponentials, solutions = jax.jit(jax.vmap(both))(stack(A, 4 * A))
    assert (exponentials.dtype, solutions.dtype) == (np.float32, np.complex64)
    for size, E, X in zip((1, 4), exponentials, solutions, strict=True):
        assert distance(E, scipy.linalg.expm(size / 3 * M.astype(float))) < 1e-4
        assert distance(size * M @ X + X @ N, right) < 2e-5


def test_the_inverse_follows_a_tangent_that_raises_only_the_rank_of_r():
    u, w = draw(np.random.default_rng(0), (2, 17))
    identity = jhodlr.eye(17, partition=UNEVEN)

    def reflection(v):
        return jhodlr.inv(jhodlr.add_low_rank(identity, -2 * u / (u @ u), v)).to_dense()

    H, got = jax.jit(lambda v: jax.jvp(reflection, (v,), (w,)))(u)
    assert distance(got, H @ np.outer(2 * u / (u @ u), w) @ H) < 50 * EPS


@pytest.mark.slow
def test_columns_of_noise_do_not_spoil_a_truncated_tangent():
    def inverse(t):  # of rank one, which the solve hides among others
        A = build(SECOND + t * DIAGONAL * np.linspace(0, 0.01, N))
        return jhodlr.solve(A @ A, A, max_rank=(2, 3, 4)).to_dense()

    X, got = jax.jit(lambda t: jax.jvp(inverse, (t,), (1.0,)))(1.0)
    assert distance(got, -X * np.linspace(0, 0.01, N) @ X) < 1e-7
