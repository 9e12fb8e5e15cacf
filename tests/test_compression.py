"""Caps below the lossless ones, on a smooth matrix whose chains are really compressed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import EPS, TALL, UNEVEN, distance, qr_errors, random_pair, scalar, tree_distance

import jhodlr
from jhodlr._accuracy.scale import start_vector
from jhodlr._chain.chain import Chained
from jhodlr._chain.compression import compress
from jhodlr._hodlr.matrix import layout
from jhodlr._ranks import Widths

X = np.linspace(0, 4, 250)
B = np.cos(7 * X)
CAP = 24  # of 60 to 120 that would be lossless


def covariance(scale):
    return jnp.exp(-(((X[:, None] - X) / scale) ** 2)) + 0.1 * np.eye(len(X))


def compressed(M):
    return jhodlr.from_dense(M, leaf_size=32, tol=1e-13, max_rank=20)


def positive(R):
    return R * jnp.sign(jnp.diag(R))[:, None]


CAPPED = {
    "solve and slogdet": (
        lambda A: (jhodlr.solve(A, B, max_rank=CAP), jhodlr.slogdet(A, max_rank=CAP)[1]),
        lambda M: (jnp.linalg.solve(M, B), jnp.linalg.slogdet(M)[1]),
    ),
    "hqr": (
        lambda A: (
            positive((qr := jhodlr.hqr(A, max_rank=CAP)).R.to_dense()),
            qr.solve(B),
            qr.slogdet()[1],
        ),
        lambda M: (
            positive(jnp.linalg.qr(M)[1]),
            jnp.linalg.solve(M, B),
            jnp.linalg.slogdet(M)[1],
        ),
    ),
    "cholesky": (
        lambda A: [jhodlr.cholesky(A, max_rank=(CAP, CAP, 16)).to_dense()],
        lambda M: [jnp.linalg.cholesky(M)],
    ),
    "matmul": (lambda A: [jhodlr.matmul(A, A, max_rank=16).to_dense()], lambda M: [M @ M]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CAPPED)
@pytest.mark.usefixtures("without_neighbours")
def test_capped_values_and_gradients_agree_with_dense(name):
    ours, dense = CAPPED[name]

    def evaluate(function):
        def loss(scale):
            values = function(covariance(scale))
            return scalar(*values), values

        return jax.jit(jax.grad(loss, has_aux=True))(1.2)

    (gradient, values), expected = evaluate(lambda M: ours(compressed(M))), evaluate(dense)
    assert tree_distance(values, expected[1]) < 1e-9
    assert gradient == pytest.approx(float(expected[0]), rel=1e-6)


def test_a_narrow_chain_reports_what_it_lost():
    M = covariance(0.3)
    qr = jhodlr.hqr(compressed(M), max_rank=8, strict=False)
    orthogonality, residual = qr_errors(qr, M)
    assert orthogonality < 200 * EPS and residual > 1e-8 and 0.2 < qr.error / residual < 5
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.slogdet(compressed(M), max_rank=8)


@pytest.mark.parametrize("form", [lambda A: A, Chained.of], ids=["blocks", "chains"])
@pytest.mark.parametrize(
    ("partition", "part", "widths"),
    [(TALL, "full", Widths(2, 3)), (TALL, "full", Widths(3, None)), (UNEVEN, "lower", Widths(2))],
)
def test_a_chain_s_loss_is_two_steps_of_the_power_method(partition, part, widths, form):
    partition = tuple(2 * sizes for sizes in partition)
    A = layout(random_pair(0, partition, dtype=np.complex128)[0]).restrict(part)

    @jax.jit
    def measure(A):
        B, loss = compress(form(A), widths)
        return loss.size, Chained.view(A).to_dense() - B.to_dense(), A.cols.unpad(start_vector(A))

    got, E, x = map(np.asarray, measure(A))
    y = E @ E.conj().T @ E @ x
    assert got == pytest.approx(np.linalg.norm(E.conj().T @ y) / np.linalg.norm(y), rel=1e-12)
    assert got > 1


@pytest.mark.slow
def test_tol_alone_shrinks_the_caps_of_every_factorization():
    M = np.asarray(covariance(0.3))
    A = compressed(M)
    qr = jhodlr.hqr(A, tol=1e-6)
    assert max(qr.Y.max_rank) <= 14 and max(qr.R.max_rank) <= 16
    assert np.all(np.less(qr_errors(qr, M), (1e-13, 3e-6)))
    for function, dense in (jhodlr.cholesky, np.linalg.cholesky), (jhodlr.inv, np.linalg.inv):
        got = function(A, tol=1e-6)
        assert max(got.max_rank) <= 12 and distance(got, dense(M)) < 3e-6


def test_tol_alone_compresses_the_chains_of_the_solvers():
    M = np.asarray(covariance(0.3))
    A, x, log = compressed(M), np.linalg.solve(M, B), np.linalg.slogdet(M)[1]
    for solver in jhodlr.solve, jhodlr.lstsq:
        assert 1e3 * distance(solver(A, B), x) < distance(solver(A, B, tol=1e-5), x) < 1e-2
    exact, rough = (abs(jhodlr.slogdet(A, tol=tol)[1] - log) for tol in (None, 1e-5))
    assert 1e3 * exact < rough < 1e-2
