"""Matrix functions and equations against SciPy.

Most tests share one compiled program for each function. Its iterates are narrower than the matrix,
so they are truly compressed.
"""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
from support import EPS, distance, norm2

import jhodlr

PARTITION, CAP, TOL = (30, 26, 30, 29), 20, 1e-10
N = sum(PARTITION)
STEP = np.where(np.arange(N) % 3, 3.0, -3.0)


def bands(below, on, above):
    ab = np.broadcast_to(np.array(np.broadcast_arrays(above, on, below)).reshape(3, -1), (3, N))
    return jhodlr.from_banded((1, 1), ab.astype(complex), partition=PARTITION)


SECOND = bands(-1, 2, -1)
IDENTITY = bands(0, 1, 0)
STABLE = {  # their spectra lie in the right half plane
    "symmetric": SECOND,
    "unsymmetric": bands(-1.05, 2 + np.cos(np.arange(N)) ** 2 / 100, -0.95),
    "complex": bands(-1 + 0.2j, 2.5 + 1j * np.sin(np.arange(N)), -0.7 - 0.5j),
}
each_kind = pytest.mark.parametrize("kind", STABLE)


@functools.cache
def compiled(function, **options):
    return jax.jit(functools.partial(function, max_rank=CAP, **options))


def call(function, *matrices, **options):
    """The result as an array, the arguments as arrays, and the error that it reported."""
    X = jhodlr.check(compiled(function, **options)(*matrices))
    return *(np.asarray(x.to_dense()) for x in (X, *matrices)), X.error


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("size", [0, 1e-3, 1, -40, -2500, 2j])
def test_expm_agrees_with_scipy_within_its_error(kind, size):
    X, M, error = call(jhodlr.expm, size * STABLE[kind])
    assert distance(X, scipy.linalg.expm(M)) <= error + 1e-13 < 1e-7


def test_the_iterations_take_a_single_leaf_whose_chains_are_empty():
    M = np.array([[2.0, -1, 0], [-1, 3, 0.5], [0, 0.5, 1]])
    A, root = jhodlr.from_factors([M], [], []), scipy.linalg.sqrtm(M)
    pairs = [
        (jhodlr.expm(A), scipy.linalg.expm(M)),
        (jhodlr.sqrtm(A), root),
        (jhodlr.sqrtm(A, hermitian=True), root),
        (jhodlr.signm(-A), -np.eye(3)),
        (jhodlr.polar(-A)[1], M),
        (jhodlr.solve_sylvester(A, A, A), np.eye(3) / 2),
    ]
    for X, expected in pairs:
        assert distance(X.to_dense(), expected) < TOL


def test_the_error_of_expm_grows_with_the_squarings():
    small, large = (call(jhodlr.expm, -size * SECOND)[-1] for size in (1e2, 1e5))
    assert 300 * small < large < 1e-8


@each_kind
def test_sqrtm_agrees_with_scipy(kind):
    X, M, error = call(jhodlr.sqrtm, STABLE[kind])
    assert distance(X @ X, M) <= 3 * error + 1e-14 < TOL
    assert distance(X, scipy.linalg.sqrtm(M)) < 2e3 * EPS


def test_sqrtm_takes_eigenvalues_on_the_left_that_are_off_the_axis():
    X, M, _ = call(jhodlr.sqrtm, SECOND.add_diagonal(-6 + 0.5j))
    assert distance(X, scipy.linalg.sqrtm(M)) < 1e3 * EPS


@pytest.mark.slow
def test_the_hermitian_root_is_accurate_where_the_general_one_fails():
    x = np.linspace(0, 3, N)
    M = np.exp(-((x[:, None] - x) ** 2) + 1j * (x[:, None] - x)) + 1e-11 * np.eye(N)
    A = jhodlr.from_dense(M, partition=PARTITION, tol=1e-15, max_rank=CAP)
    X, *_ = call(jhodlr.sqrtm, jhodlr.tril(A), hermitian=True)
    assert distance(X @ X, M) < TOL and distance(X, X.conj().T) < 1e-15 < np.linalg.eigvalsh(X)[0]
    with pytest.raises(jhodlr.RankOverflowError):
        call(jhodlr.sqrtm, A)
    with pytest.raises(np.linalg.LinAlgError, match="hermitian=True"):
        jhodlr.sqrtm(jhodlr.from_factors([M], [], []))  # where no cap is to blame
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        call(jhodlr.sqrtm, jhodlr.tril(-A), hermitian=True)


@each_kind
def test_signm_agrees_with_the_eigenvectors(kind):
    S, M, _ = call(jhodlr.signm, STABLE[kind].add_diagonal(STEP - 2))
    values, vectors = np.linalg.eig(M)
    assert distance(S, vectors * np.sign(values.real) @ np.linalg.inv(vectors)) < 1e4 * EPS
    assert distance(S @ S, np.eye(N)) < 20 * TOL > distance(S @ M, M @ S)


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("side", [1, -1e150])
def test_both_equations_agree_with_scipy_in_either_half_plane(kind, side):
    A, B, C = side * STABLE[kind], side * STABLE["complex"].T, bands(1, STEP, 2j)
    X, a, b, c, _ = call(jhodlr.solve_sylvester, A, B, C)
    assert norm2(a @ X + X @ b - c) < 20 * TOL * norm2(c)
    assert distance(side * X, scipy.linalg.solve_sylvester(a / side, b / side, c)) < 1e3 * EPS
    X, *_ = call(jhodlr.solve_continuous_lyapunov, A, C)
    assert distance(side * X, scipy.linalg.solve_continuous_lyapunov(a / side, c)) < 1e-10


def with_pair(block):
    """Positive definite, but for this block of size two."""
    below, on, above = -np.ones(N, complex), np.full(N, 3, complex), -np.ones(N, complex)
    below[28:31], on[29:31], above[29:32] = (0, block[1][0], 0), np.diag(block), (0, block[0][1], 0)
    return bands(below, on, above)


NEUMANN = SECOND.add_diagonal(-1.0 * np.isin(np.arange(N), [0, N - 1]))
ON_THE_AXIS = {
    "zero": 0 * SECOND,
    "singular": NEUMANN,
    "skew": bands(1, 0, -1),
    "rotated": 1j * SECOND,
    "one pair": with_pair([[0.3, 1.1], [-0.7, -0.3]]),
    "one eigenvalue": NEUMANN.add_diagonal(0.7j),
    "a tiny one": NEUMANN.add_diagonal(1e-9j),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_AXIS)
def test_an_eigenvalue_on_the_imaginary_axis_is_named(name):
    A = ON_THE_AXIS[name]
    with pytest.raises(np.linalg.LinAlgError, match="imaginary axis"):
        call(jhodlr.signm, A)
    with pytest.raises(np.linalg.LinAlgError, match="imaginary axis"):
        call(jhodlr.solve_continuous_lyapunov, A, IDENTITY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "A",
    [
        -IDENTITY,
        -STABLE["symmetric"],
        NEUMANN,
        NEUMANN.add_diagonal(-1e-9),
        with_pair([[0.3, 1j], [-1j, 0.5]]),
        bands(1j, 1.999, -1j),
    ],
    ids=range(6),
)
def test_an_eigenvalue_on_the_negative_axis_is_named(A):
    with pytest.raises(np.linalg.LinAlgError, match="negative real axis"):
        call(jhodlr.sqrtm, A)


def test_spectra_on_opposite_sides_are_named():
    for A, B in (SECOND, -STABLE["complex"]), (with_pair([[1, 0], [0, -9]]), SECOND):
        with pytest.raises(np.linalg.LinAlgError, match="opposite sides"):
            call(jhodlr.solve_sylvester, A, B, IDENTITY)


def test_an_exponential_that_overflows_or_has_no_digit_left_is_named():
    with pytest.raises(ValueError, match="overflows"):
        call(jhodlr.expm, 200 * SECOND)
    for A in -1e14 * SECOND, *(-time * bands(-1.5, 2, -0.5) for time in (800, 2500)):
        with pytest.raises(np.linalg.LinAlgError, match="roundoff"):
            call(jhodlr.expm, A)


@pytest.mark.slow
def test_a_cap_that_is_too_small_fails_or_is_reported():
    with pytest.raises(jhodlr.RankOverflowError):
        jhodlr.sqrtm(SECOND, max_rank=2)
    X = jhodlr.sqrtm(SECOND, max_rank=2, strict=False)
    assert X.error / 10 < distance(X, scipy.linalg.sqrtm(SECOND.to_dense())) < 2 * X.error


@pytest.mark.slow
def test_caps_are_found_outside_transformations():
    X = jhodlr.expm(-SECOND, tol=1e-6)
    assert X.max_rank == (4, 4) and distance(X, scipy.linalg.expm(-SECOND.to_dense())) < 2e-6
    with pytest.raises(TypeError, match="max_rank"):
        jax.jit(jhodlr.expm)(SECOND)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0, 1, -1, 11, -6])
def test_matrix_power_agrees_with_numpy(p):
    X, M, _ = call(jhodlr.matrix_power, STABLE["complex"], p=p)
    assert distance(X, np.linalg.matrix_power(M, p)) < 500 * EPS
    if p < 0:
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            call(jhodlr.matrix_power, 0 * SECOND, p=p)


def test_operands_that_do_not_fit_are_refused():
    other = jhodlr.eye(N, leaf_size=30)
    with pytest.raises(ValueError, match="partition"):
        jhodlr.solve_sylvester(SECOND, other, SECOND)
    with pytest.raises(TypeError, match="`C` must be a HODLR"):
        jhodlr.solve_continuous_lyapunov(SECOND, np.eye(N))
    with pytest.raises(TypeError, match="integer"):
        jhodlr.matrix_power(SECOND, 0.5)
