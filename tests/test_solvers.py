"""Solves, least squares and determinants against LAPACK."""

import jax
import numpy as np
import pytest
import scipy.linalg
from support import (
    DTYPES,
    EPS,
    TALL,
    UNEVEN,
    WIDE,
    backward_error,
    dense_from_factors,
    distance,
    draw,
    eps,
    random_factors,
    random_pair,
)

import jhodlr


def ridge(M, b, damp):
    u, s, vh = np.linalg.svd(M, full_matrices=False)
    return vh.conj().T @ (s / (s**2 + damp**2) * (u.conj().T @ b))


@pytest.mark.parametrize("dtype", DTYPES)
def test_solve_is_backward_stable_and_slogdet_agrees(dtype):
    for seed in range(5):
        A, M = random_pair(seed, dtype=dtype)
        b, qr = draw(np.random.default_rng(seed), (17, 2), dtype), jhodlr.hqr(A)
        for x in jhodlr.solve(A, b), qr.solve(b):
            assert x.dtype == dtype
            assert backward_error(M, x, b) < 10 * eps(dtype)
        for sign, log in jhodlr.slogdet(A), qr.slogdet():
            assert (sign.dtype, log.dtype) == (dtype, np.finfo(dtype).dtype)
            expected = np.linalg.slogdet(M.astype(complex))
            np.testing.assert_allclose(
                [sign, log], expected, atol=50 * eps(dtype) * np.linalg.cond(M)
            )


@pytest.mark.parametrize("partition", [TALL, WIDE])
def test_lstsq_agrees_with_lapack_at_any_scale_and_damping(partition):
    A, M = random_pair(0, partition, dtype=complex)
    b = draw(np.random.default_rng(1), len(M), complex)
    for scale in 1, 1e-150, 1e150:
        assert distance(jhodlr.lstsq(scale * A, b) * scale, ridge(M, b, 0)) < 500 * EPS
    for damp in 1e-12, 0.3, 100.0:
        assert distance(jhodlr.lstsq(A, b, damp=damp), ridge(M, b, damp)) < 500 * EPS


FACTORIZATIONS = {
    "QR": jhodlr.hqr,
    "Cholesky": jhodlr.cho_factor,
    "ParallelQR": lambda A: jhodlr.parallel_qr(A, 2),
}


@pytest.mark.parametrize("kind", FACTORIZATIONS)
def test_every_factorization_solves_with_the_transpose_and_names_its_determinant(kind):
    A, M = random_pair(0, dtype=complex, shift=30)
    A, M = (A + A.H, M + M.conj().T) if kind == "Cholesky" else (A, M)
    factor, b = FACTORIZATIONS[kind](A), draw(np.random.default_rng(1), (17, 2), complex)
    for names, N in (("N", 0), M), (("T", 1), M.T), (("C", 2), M.conj().T):
        for trans in names:
            assert distance(factor.solve(b, trans=trans), np.linalg.solve(N, b)) < 50 * EPS
    with pytest.raises(ValueError, match="`trans` must be"):
        factor.solve(b, trans="H")
    inverse = jhodlr.scipy.inverse_operator(factor)
    assert distance(inverse @ b, np.linalg.solve(M, b)) < 50 * EPS
    assert distance(inverse.H @ b, np.linalg.solve(M.conj().T, b)) < 50 * EPS
    for got in factor.slogdet(), jhodlr.slogdet(A):
        assert got._fields == ("sign", "logabsdet")
        np.testing.assert_allclose(got, np.linalg.slogdet(M), atol=200 * EPS)


@pytest.mark.slow
def test_a_transposed_solve_has_the_dense_derivative_and_takes_a_hodlr_matrix():
    A, M = random_pair(0, dtype=complex, shift=30)
    b = draw(np.random.default_rng(1), 17, complex)
    assert distance(jhodlr.hqr(A).solve(A, trans="T"), np.linalg.solve(M.T, M)) < 100 * EPS
    for factor in FACTORIZATIONS["QR"], FACTORIZATIONS["ParallelQR"]:
        slope = jax.jit(
            jax.jacfwd(lambda c, f=factor: f(A.add_diagonal(1j * c)).solve(b, trans="T"))
        )
        assert distance(slope(0.0), -1j * np.linalg.matrix_power(M.T, -2) @ b) < 100 * EPS


def test_a_factorization_solves_least_squares_for_a_complex_right_hand_side():
    A, M = random_pair(0, TALL)
    b = draw(np.random.default_rng(1), 23, complex)
    assert distance(jhodlr.hqr(A).lstsq(b), ridge(M, b, 0)) < 100 * EPS


def test_damping_allows_leaves_both_tall_and_wide():
    A, M = random_pair(0, ((6, 2), (3, 4)))
    with pytest.raises(ValueError, match="no leaf wide or no leaf tall"):
        jhodlr.lstsq(A, np.ones(8))
    assert distance(jhodlr.lstsq(A, np.ones(8), damp=0.1), ridge(M, np.ones(8), 0.1)) < 200 * EPS


def test_lstsq_judges_each_pivot_by_its_own_column():
    leaves, U, V = random_factors(0, TALL, dtype=complex)
    b = np.ones(23, complex)
    for x in leaves[0].T, *V:
        x[1] *= 1e-30
    x = jhodlr.lstsq(jhodlr.from_factors(leaves, U, V), b) * np.where(np.arange(14) == 1, 1e-30, 1)
    assert distance(x, ridge(random_pair(0, TALL, dtype=complex)[1], b, 0)) < 200 * EPS

    for x in leaves[0].T, *V:
        x[1] = x[0] / 3 + x[2] / 7
    deficient = jhodlr.from_factors(leaves, U, V)
    with pytest.raises(np.linalg.LinAlgError, match="damp"):
        jhodlr.lstsq(deficient, b)
    expected = ridge(dense_from_factors(leaves, U, V), b, 0.1)
    assert distance(jhodlr.lstsq(deficient, b, damp=0.1), expected) < 5e3 * EPS


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize(("trans", "unit_diagonal"), [("N", False), ("T", True), (2, False)])
def test_solve_triangular_reads_one_triangle_as_scipy_does(lower, trans, unit_diagonal):
    A, M = random_pair(0, UNEVEN, dtype=complex, shift=4)
    options = {"lower": lower, "trans": trans, "unit_diagonal": unit_diagonal}
    expected = scipy.linalg.solve_triangular(M, M[0], **options)
    assert distance(jhodlr.solve_triangular(A, M[0], **options), expected) < 50 * EPS


@pytest.mark.parametrize("dtype", DTYPES)
def test_many_right_sides_are_solved_in_strips_that_need_not_divide_them(dtype):
    A, M = random_pair(0, ((70, 61),) * 2, dtype=dtype, shift=40)
    b = draw(np.random.default_rng(1), (131, 31), dtype)
    for options in {}, {"lower": True, "trans": "C"}:
        expected = scipy.linalg.solve_triangular(M, b, **options)
        assert distance(jhodlr.solve_triangular(A, b, **options), expected) < 20 * eps(dtype)


def test_the_solvers_take_the_method_of_hqr():
    A, M = random_pair(0)
    options = {"method": "recursive", "max_rank": 16}
    for solver in jhodlr.solve, jhodlr.lstsq:
        assert distance(solver(A, M[:, 0], **options), np.eye(17)[0]) < 500 * EPS
    np.testing.assert_allclose(jhodlr.slogdet(A, **options), np.linalg.slogdet(M), rtol=100 * EPS)
