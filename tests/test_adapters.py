"""Lineax, Optimistix, SciPy and Matplotlib."""

import jax
import jax.numpy as jnp
import lineax as lx
import matplotlib.figure
import numpy as np
import optimistix
import pytest
import scipy.sparse.linalg
import tinygp
from support import (
    EPS,
    TALL,
    UNEVEN,
    WIDE,
    dense_from_factors,
    distance,
    draw,
    eps,
    random_factors,
    random_like,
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
        < 500 * EPS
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
    assert distance(lx.conj(operator).as_matrix(), M.conj()) < 5 * EPS
    expected = np.diag(M), (np.diag(M), np.diag(M, -1), np.diag(M, 1))
    assert tree_distance((lx.diagonal(operator), lx.tridiagonal(operator)), expected) < 5 * EPS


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

    assert peak(HQR(max_rank=1, leaf_size=20)) == pytest.approx(float(peak(lx.LU())), rel=500 * EPS)


def second_difference(u):
    return jnp.diff(jnp.pad(u, 1), 2)


@pytest.mark.slow
def test_levenberg_marquardt_fits_and_has_a_derivative_on_leaves_that_would_drift_apart():
    def residual(u, load):
        return u**3 - second_difference(u) - load

    def fit(load, solver):
        method = optimistix.LevenbergMarquardt(1e-10, 1e-10, linear_solver=solver)
        return optimistix.least_squares(residual, method, jnp.zeros(76), load).value.sum()

    ours = jax.value_and_grad(fit)(2.0, HQR(max_rank=1, leaf_size=10))
    assert tree_distance(ours, jax.value_and_grad(fit)(2.0, lx.QR())) < 10 * EPS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interleave", "extra", "transpose"), [(True, 0, False), (None, 31, False), (None, 31, True)]
)
def test_interleaving_keeps_the_ranks_of_coupled_fields_low(interleave, extra, transpose):
    def operator(c):
        def coupled(x):
            u, v, level = x["u"].ravel(), x["v"], x["level"]
            fields = second_difference(u) + c * v + level, second_difference(v) - u, u.sum()
            return (*fields, v[: 2 * extra : 2]) if extra else fields

        shapes = {"u": (31, 2), "v": (62,), "level": ()}
        structure = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}
        A = lx.FunctionLinearOperator(coupled, structure)
        return A.T if transpose else A

    def solved(c, solver):
        b = random_like(0, operator(c).out_structure())
        return scalar(*jax.tree.leaves(lx.linear_solve(operator(c), b, solver, throw=False).value))

    run = jax.jit(jax.value_and_grad(solved), static_argnums=1)
    ours = run(0.5, HQR(max_rank=4, leaf_size=32, interleave=interleave))
    assert tree_distance(ours, run(0.5, lx.QR())) < 2e3 * EPS
    if interleave:
        assert np.isnan(solved(0.5, HQR(max_rank=4, leaf_size=32)))


def test_parts_of_two_precisions_are_compressed_to_the_coarser():
    def coupled(x):
        return second_difference(x[0]) + x[1], second_difference(x[1]) - 3 * x[1]

    b = jnp.ones(20), jnp.ones(20, np.float32)
    operator = lx.FunctionLinearOperator(coupled, jax.eval_shape(lambda: b))
    ours = lx.linear_solve(operator, b, HQR(max_rank=2, leaf_size=10, interleave=True)).value
    assert [x.dtype for x in ours] == [np.float64, np.float32]
    double = lx.FunctionLinearOperator(coupled, jax.eval_shape(lambda: (b[0], b[0])))
    expected = lx.linear_solve(double, (b[0], b[0]), lx.LU()).value
    assert tree_distance(ours, expected) < 10 * eps(np.float32)


def test_scipy_operators_multiply_and_solve_both_ways():
    A, M = random_pair(0, TALL, dtype=complex)
    qr, (B, N) = jhodlr.hqr(A), random_pair(0, shift=30)
    operators = [
        (
            jhodlr.scipy.inverse_operator(jhodlr.cho_factor(jhodlr.tril(B))),
            np.linalg.inv(np.tril(N) + np.tril(N, -1).T),
        ),
        (jhodlr.scipy.aslinearoperator(A), M),
        (jhodlr.scipy.aslinearoperator(qr.Q), np.asarray(qr.Q.to_dense())),
        (jhodlr.scipy.inverse_operator(qr), np.linalg.pinv(M)),
    ]
    for operator, dense in operators:
        x, y = np.ones(dense.shape[1]), np.ones((len(dense), 2))
        assert (operator @ x).flags.writeable
        assert distance(operator @ x, dense @ x) < 200 * EPS
        assert distance(operator.H @ y, dense.conj().T @ y) < 100 * EPS


@pytest.mark.parametrize("partition", [UNEVEN, TALL])
def test_scipy_operators_take_whatever_scipys_own_take(partition):
    """Since SciPy 1.18 that includes batches, and a square one of vectors looks like a matrix."""
    (A, M), rng = random_pair(0, partition, dtype=complex), np.random.default_rng(0)
    ours, theirs = jhodlr.scipy.aslinearoperator(A), scipy.sparse.linalg.aslinearoperator(M)
    batches = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
    for prefix, n in ("", M.shape[1]), ("r", len(M)):
        vectors = [(n, n), (1, n), (2, 3, n), (0, n)] if batches else [(n, 1)]
        matrices = [(n, n, n), (2, 3, n, 1)] if batches else []
        for method, shapes in ("matvec", [(n,), *vectors]), ("matmat", [(n, 1), *matrices]):
            for x in (draw(rng, shape) for shape in shapes):
                got, expected = (getattr(B, prefix + method)(x) for B in (ours, theirs))
                np.testing.assert_allclose(got, expected, atol=500 * EPS, strict=True)


def test_plot_labels_each_nonzero_block_with_its_rank():
    ax = matplotlib.figure.Figure().subplots()
    assert jhodlr.plot(jhodlr.hqr(random_pair(0, ((6,) * 4,) * 2, rank=1)[0]).R, ax) is ax
    assert [text.get_text() for text in ax.texts] == ["2", "3", "4"]
    assert len(ax.patches) == 4 + 2 + 4


@pytest.mark.parametrize(
    ("part", "corners"),
    [
        (lambda A: A, {(0, 0), (3, 0), (0, 3), (3, 3)}),
        (jhodlr.triu, {(0, 0), (3, 0), (3, 3)}),
        (jhodlr.tril, {(0, 0), (0, 3), (3, 3)}),
    ],
)
def test_plot_draws_a_triangular_leaf_as_a_triangle(part, corners):
    ax = jhodlr.plot(part(random_pair(0, ((3,),) * 2)[0]), matplotlib.figure.Figure().subplots())
    assert set(map(tuple, ax.patches[0].get_xy())) == corners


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
    assert likelihood == pytest.approx(float(dense), rel=500 * EPS)
    assert distance(solution, np.linalg.solve(M, np.ones(17))) < 200 * EPS
