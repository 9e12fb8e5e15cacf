"""Lineax, Optimistix, tinygp, SciPy and Matplotlib."""

import jax
import jax.numpy as jnp
import lineax as lx
import matplotlib.figure
import numpy as np
import optimistix
import pytest
import tinygp
from support import (
    TALL,
    UNEVEN,
    WIDE,
    dense_from_factors,
    distance,
    draw,
    random_factors,
    random_pair,
    scalar,
    tree_distance,
)

import jhodlr
from jhodlr.lineax import HQR, HODLROperator
from jhodlr.tinygp import HODLRSolver


@pytest.mark.parametrize(
    ("partition", "dtype"), [(UNEVEN, complex), (TALL, float), (WIDE, complex)]
)
@pytest.mark.filterwarnings("ignore:Complex support in Lineax")
def test_lineax_solutions_and_gradients_agree_with_its_own_qr(partition, dtype):
    x = (
        random_factors(0, partition, dtype=dtype),
        draw(np.random.default_rng(0), sum(partition[0]), dtype),
    )

    def solved(build, solver):
        return jax.jit(
            jax.value_and_grad(lambda x: scalar(lx.linear_solve(build(*x[0]), x[1], solver).value))
        )(x)

    ours = solved(lambda *f: HODLROperator(jhodlr.from_factors(*f)), HQR())
    assert (
        tree_distance(
            ours, solved(lambda *f: lx.MatrixLinearOperator(dense_from_factors(*f)), lx.QR())
        )
        < 1e-10
    )


def test_the_lineax_operator_answers_every_query():
    A, M = random_pair(0, dtype=complex)
    operator = HODLROperator(A, lx.lower_triangular_tag)
    assert lx.is_lower_triangular(operator) and lx.is_upper_triangular(operator.T)
    others = (
        lx.is_symmetric,
        lx.is_diagonal,
        lx.is_tridiagonal,
        lx.has_unit_diagonal,
        lx.is_positive_semidefinite,
        lx.is_negative_semidefinite,
    )
    assert not any(query(operator) for query in others)
    assert lx.linearise(operator) is lx.materialise(operator) is operator
    assert distance(lx.conj(operator).as_matrix(), M.conj()) < 1e-15
    expected = np.diag(M), (np.diag(M), np.diag(M, -1), np.diag(M, 1))
    assert tree_distance((lx.diagonal(operator), lx.tridiagonal(operator)), expected) < 1e-15


def test_lineax_is_told_of_a_singular_matrix():
    solution = lx.linear_solve(
        HODLROperator(0 * random_pair(0)[0]), jnp.ones(17), HQR(), throw=False
    )
    assert solution.result == lx.RESULTS.singular


def test_hqr_is_the_linear_solver_of_a_newton_iteration():
    def bratu(u, rate):
        padded = jnp.pad(u["values"], 1)
        return jnp.diff(padded, 2) * 41**2 + rate * jnp.exp(u["values"])

    def peak(solver):
        newton = optimistix.Newton(1e-10, 1e-10, linear_solver=solver)
        return (
            optimistix.root_find(bratu, newton, {"values": jnp.zeros(40)}, 1.0)
            .value["values"]
            .max()
        )

    assert peak(HQR(max_rank=1, leaf_size=20)) == pytest.approx(float(peak(lx.LU())), rel=1e-10)


def test_tinygp_agrees_with_its_dense_solver_on_shuffled_points():
    rng = np.random.default_rng(0)
    x, y, new = rng.uniform(0, 10, 75), rng.standard_normal(75), np.linspace(0, 10, 5)

    def results(**solver):
        def process(p):
            kernel = p[0] * tinygp.kernels.ExpSquared(p[1]) + tinygp.kernels.Matern32(2.0)
            return tinygp.GaussianProcess(kernel, x, diag=p[2] * (1 + x), mean=0.3, **solver)

        @jax.jit
        def evaluate(p):
            gp = process(p)
            root = gp.solver.dot_triangular(np.eye(75))
            posterior = gp.condition(y, new).gp
            return (
                gp.variance,
                gp.covariance,
                root @ root.T,
                posterior.mean,
                posterior.covariance,
                gp.predict(y),
            )

        p = jnp.array([1.5, 0.8, 0.1])
        return evaluate(p), jax.jit(jax.value_and_grad(lambda p: process(p).log_probability(y)))(p)

    ours = results(solver=HODLRSolver, max_rank=16, leaf_size=40)
    for got, expected in zip(*map(jax.tree.leaves, (ours, results())), strict=True):
        assert distance(got, expected) < 1e-7


def test_tinygp_takes_correlated_noise_and_samples_in_the_users_order():
    x = np.linspace(5, 0, 12)
    noise = tinygp.noise.Banded(np.full(12, 1e-6), np.full((12, 1), 4e-7))
    gp, dense = (
        tinygp.GaussianProcess(tinygp.kernels.ExpSquared(9.0), x, noise=noise, **solver)
        for solver in ({"solver": HODLRSolver, "leaf_size": 6, "tol": 1e-14}, {})
    )
    assert distance(gp.covariance, dense.covariance) < 1e-13
    samples = gp.sample(jax.random.key(0), (2, 3))
    assert samples.shape == (2, 3, 12) and np.abs(np.diff(samples, 2)).max() < 0.05


def test_scipy_operators_multiply_and_solve_both_ways():
    A, M = random_pair(0, TALL, dtype=complex)
    qr = jhodlr.hqr(A)
    operators = [
        (jhodlr.scipy.aslinearoperator(A), M),
        (jhodlr.scipy.aslinearoperator(qr.Q), np.asarray(qr.Q.to_dense())),
        (jhodlr.scipy.inverse_operator(qr), np.linalg.pinv(M)),
    ]
    for operator, dense in operators:
        x, y = np.ones(dense.shape[1]), np.ones((len(dense), 2))
        assert (operator @ x).flags.writeable
        assert distance(operator @ x, dense @ x) < 1e-13
        assert distance(operator.H @ y, dense.conj().T @ y) < 1e-13


def test_plot_labels_each_nonzero_block_with_its_rank():
    ax = matplotlib.figure.Figure().subplots()
    assert jhodlr.plot(jhodlr.hqr(random_pair(0, ((6,) * 4,) * 2, rank=1)[0]).R, ax) is ax
    assert [text.get_text() for text in ax.texts] == ["2", "3", "4"]
    assert len(ax.patches) == 4 + 2 + 4


@pytest.mark.filterwarnings("ignore:Complex support in Lineax")
def test_the_adapters_keep_no_empty_array_and_need_no_implicit_promotion():
    x, (A, M) = jnp.linspace(0, 1, 12), random_pair(0)
    kernel = tinygp.kernels.Matern32(1.0)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gp = tinygp.GaussianProcess(kernel, x, diag=0.1, solver=HODLRSolver, leaf_size=6)
        likelihood = gp.log_probability(x)
        solution = lx.linear_solve(HODLROperator(A), jnp.ones(17), HQR()).value
    assert all(np.size(leaf) for leaf in jax.tree.leaves(gp))
    dense = tinygp.GaussianProcess(kernel, x, diag=0.1).log_probability(x)
    assert likelihood == pytest.approx(float(dense), rel=1e-9)
    assert distance(solution, np.linalg.solve(M, np.ones(17))) < 1e-12
