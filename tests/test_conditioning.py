"""Every result and first derivative is within 100 times LAPACK's error, however ill conditioned.

One program serves all families and condition numbers. Double precision is tried in complex
arithmetic, so that the unsymmetric family can share it, and single precision in real.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.linalg
import tinygp
from conditioning import (
    CAP,
    DEFINITE,
    LEAF,
    B,
    N,
    X,
    covariance,
    dense_errors,
    error,
    problems,
)
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular
from support import EPS, eps, kernel_matrix, stack

import jhodlr

ROOM = {"max_rank": 2 * CAP}
WEIGHTS = 1 + X / 6


def adj(M):
    return M.conj().T


def right_side(A):
    return jnp.asarray(B, A.dtype)


def weights(A):
    return jhodlr.eye(N, leaf_size=LEAF, dtype=A.dtype).add_diagonal((X / 6).astype(A.dtype))


def positive_diagonal(R):
    return R * (abs(jnp.diagonal(R)) / jnp.diagonal(R))[:, None]


def with_tangents(function):
    """Each array that the function returns, followed by its tangent."""

    def both(A, dA):
        values, tangents = map(jax.tree.leaves, jax.jvp(function, (A,), (dA,)))
        return [x for pair in zip(values, tangents, strict=True) for x in pair]

    return jax.jit(both)


def used(factor, A):
    return factor.solve(right_side(A)), *factor.slogdet()[1:]


def dense_used(M):
    return jnp.linalg.solve(M, B), jnp.linalg.slogdet(M)[1]


def by_qr(A):
    qr, b = jhodlr.hqr(A, **ROOM), right_side(A)
    return used(qr, A), qr.lstsq(b), positive_diagonal(qr.R.to_dense()), qr.Q @ (qr.R @ b)


def by_dense_qr(M):
    return dense_used(M), jnp.linalg.solve(M, B), positive_diagonal(jnp.linalg.qr(M)[1]), M @ B


def in_one_call(A):
    b = right_side(A)
    by_lineax = lineax.linear_solve(jhodlr.lineax.HODLROperator(A), b[:, 0], jhodlr.lineax.HQR())
    return jhodlr.solve(A, b, **ROOM), jhodlr.slogdet(A, **ROOM)[1], by_lineax.value


def damped(M):
    Q, R = jnp.linalg.qr(jnp.vstack([M, 1e-14 * jnp.eye(N)]))
    return solve_triangular(R, adj(Q[:N]) @ B)


def by_cholesky(A):
    factor, L, b = jhodlr.cho_factor(A, max_rank=CAP), jhodlr.cholesky(A), right_side(A)
    of_factor = used(factor, A), factor.whiten(b), factor.whiten(b, adjoint=True), factor.color(b)
    return of_factor, L.to_dense(), jhodlr.solve_triangular(L, A, lower=True).to_dense()


def by_dense_cholesky(M):
    L, b = jnp.linalg.cholesky(M), B.astype(M.dtype)
    whitened = solve_triangular(L, b, lower=True), solve_triangular(adj(L), b)
    return (dense_used(M), *whitened, L @ b), L, solve_triangular(L, M, lower=True)


def by_lu(A):
    p, L, U = jhodlr.lu(A)
    return jhodlr.solve_triangular(U, jhodlr.solve_triangular(L, right_side(A)[p], lower=True))


def arithmetic(A):
    u = right_side(A)
    matrices = jhodlr.matmul(A, A), jhodlr.hadamard(A, A), jhodlr.add_low_rank(A, u, u)
    return [x.to_dense() for x in (*matrices, jhodlr.truncate(A + A))], jhodlr.norm(A, "fro")


def dense_root(M, dM):
    root = scipy.linalg.sqrtm(M)
    return root, scipy.linalg.solve_sylvester(root, root, dM)


def dense_lyapunov(M, dM):
    solution = scipy.linalg.solve_continuous_lyapunov(M, np.diag(WEIGHTS))
    moved = -dM @ solution - solution @ adj(dM)
    return solution, scipy.linalg.solve_continuous_lyapunov(M, moved)


def dense_sylvester(M, dM):
    solution = scipy.linalg.solve_sylvester(M, M.T, np.diag(WEIGHTS))
    return solution, scipy.linalg.solve_sylvester(M, M.T, -dM @ solution - solution @ dM.T)


def turned(A):
    """Every other row is negated, so that a definite matrix gets eigenvalues of both signs."""
    signs = np.resize([1, -1], N).astype(A.dtype)
    if isinstance(A, jhodlr.HODLR):
        return jhodlr.eye(N, leaf_size=LEAF, dtype=A.dtype).add_diagonal(signs - 1) @ A
    return signs[:, None] * A


def dense_sign(M, dM):
    w, V = np.linalg.eig(turned(M))
    signs, W = np.sign(w.real), np.linalg.inv(V)
    slopes = (signs[:, None] - signs) / np.where(signs[:, None] == signs, 1, w[:, None] - w)
    return V * signs @ W, V @ (slopes * (W @ turned(dM) @ V)) @ W


def dense_polar(M, dM):
    (U, H), dM = scipy.linalg.polar(M * WEIGHTS), dM * WEIGHTS
    turn = scipy.linalg.solve_sylvester(H, H, adj(U) @ dM - adj(dM) @ U)
    return U, U @ turn, H, adj(U) @ dM - turn @ H


class Case(NamedTuple):
    ours: Callable
    dense: Callable  # of the matrix and its tangent
    families: tuple | None = None
    truncates: bool = False  # so that `tol` allows an error too
    fails_from: float = np.inf  # the condition number, times eps, from which it may fail
    amplifies_eps: bool = False  # by the condition number, though a change of M does not
    tangents_fail_from: float = np.inf  # as `fails_from`, where the values stay right


def plain(ours, dense, *rest, **named):
    return Case(ours, with_tangents(dense), *rest, **named)


CASES = {
    "solve, slogdet and Lineax": plain(
        in_one_call, lambda M: (dense_used(M), jnp.linalg.solve(M, B[:, 0]))
    ),
    "hqr": plain(by_qr, by_dense_qr),
    "Algorithm 2": plain(
        lambda A: used(
            jhodlr.hqr(A, method="recursive", tol=1e-15 + 4 * eps(A.dtype), strict=False, **ROOM), A
        ),
        dense_used,
    ),
    "block_qr": plain(
        lambda A: positive_diagonal(jhodlr.block_qr(A.to_dense())[2]),
        lambda M: positive_diagonal(jnp.linalg.qr(M)[1]),
    ),
    "lstsq": plain(lambda A: jhodlr.lstsq(A, right_side(A), damp=1e-14), damped),
    "parallel_qr": plain(lambda A: used(jhodlr.parallel_qr(A, 4), A), dense_used),
    "inv": plain(lambda A: jhodlr.inv(A, max_rank=CAP + 6).to_dense(), jnp.linalg.inv),
    "a small solution for a matrix": plain(
        lambda A: jhodlr.solve(A, stop_gradient(A) @ weights(A)).to_dense(),
        lambda M: jnp.linalg.solve(M, stop_gradient(M) * WEIGHTS),
        amplifies_eps=True,  # a change of M moves both sides alike
    ),
    "cholesky and cho_factor": plain(by_cholesky, by_dense_cholesky, DEFINITE),
    "lu": plain(by_lu, lambda M: jnp.linalg.solve(M, B)),
    "arithmetic": plain(
        arithmetic,
        lambda M: (M @ M, M * M, M + B @ B.T, 2 * M, jnp.linalg.norm(M)),
        truncates=True,
    ),
    # An estimate, so it is held to `tol` too.
    "norm": plain(jhodlr.norm, lambda M: jnp.linalg.norm(M, 2), truncates=True),
    "matrix_power": plain(
        lambda A: jhodlr.matrix_power(A, -2, **ROOM).to_dense(),
        lambda M: jnp.linalg.matrix_power(M, -2),
    ),
    "expm": Case(
        lambda A: jhodlr.expm(-A, **ROOM).to_dense(),
        lambda M, dM: scipy.linalg.expm_frechet(-M, -dM),
    ),
    "sqrtm": Case(
        lambda A: jhodlr.sqrtm(A, **ROOM).to_dense(),
        dense_root,
        truncates=True,
        fails_from=1e-8,
        tangents_fail_from=1e-8,
    ),
    "sqrtm, Hermitian": Case(
        lambda A: jhodlr.sqrtm(A, hermitian=True, **ROOM).to_dense(), dense_root, DEFINITE, True
    ),
    "signm": Case(
        lambda A: jhodlr.signm(turned(A), **ROOM).to_dense(),
        dense_sign,
        DEFINITE,
        True,
        1e-8,
        tangents_fail_from=1e-10,
    ),
    "polar": Case(
        lambda A: [x.to_dense() for x in jhodlr.polar(A @ weights(A), **ROOM)],
        dense_polar,
        truncates=True,
        fails_from=1e-8,
    ),
    "Lyapunov": Case(
        lambda A: jhodlr.solve_continuous_lyapunov(A, weights(A), **ROOM).to_dense(),
        dense_lyapunov,
        truncates=True,
    ),
    "Sylvester": Case(
        lambda A: jhodlr.solve_sylvester(A, A.T, weights(A), **ROOM).to_dense(),
        dense_sylvester,
        truncates=True,
        fails_from=1e-4,
    ),
}


def ratios(name, dtype):
    """For each problem, the errors of all results over what is allowed, or None if it failed."""
    case = CASES[name]
    ours, tol = with_tangents(case.ours), 1e-10 if dtype is np.complex128 else 1e-5
    for problem in problems(dtype, case.families):
        got = ours(problem.A, problem.dA)
        if all(np.isnan(x).all() for x in got):
            yield problem, None
            continue
        expected, by_lapack = dense_errors(case.dense, problem)
        errors = np.array([error(*pair) for pair in zip(got, expected, strict=True)])
        allowed = 100 * (by_lapack + tol * case.truncates)
        allowed += case.amplifies_eps * eps(dtype) * problem.condition
        yield problem, errors / allowed


# These also look for a neighbour, as all do for users. In single precision they step to one.
WHOLE = [
    ("hqr", np.complex128),
    ("cholesky and cho_factor", np.float32),
    ("sqrtm, Hermitian", np.float32),
]
IN_SINGLE = "solve, slogdet and Lineax", "inv", "expm", *(name for name, _ in WHOLE)


def in_both_precisions():
    for name in CASES:
        yield pytest.param(name, np.complex128, id=f"{name}-double")
        marks = () if name in IN_SINGLE else pytest.mark.thorough
        yield pytest.param(name, np.float32, id=f"{name}-single", marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), list(in_both_precisions()))
def test_results_and_tangents_are_as_accurate_as_dense_ones(name, dtype, request):
    if (name, dtype) not in WHOLE:
        request.getfixturevalue("without_neighbours")
    for problem, found in ratios(name, dtype):
        if found is None:
            assert problem.condition * eps(dtype) >= CASES[name].fails_from, problem[:2]
        elif np.isnan(found[1::2]).all():
            assert problem.condition * eps(dtype) >= CASES[name].tangents_fail_from, problem[:2]
            assert found[::2].max() < 1, problem[:2]
        else:
            assert found.max() < 1, problem[:2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "factor",
    [
        lambda A: jhodlr.hqr(A, **ROOM),
        lambda A: jhodlr.cho_factor(A, max_rank=CAP),
        lambda A: jhodlr.parallel_qr(A, 4, **ROOM),
    ],
    ids=["hqr", "cho_factor", "parallel_qr"],
)
def test_so_are_the_gradient_and_the_curvature_of_a_determinant(factor):
    """Along a line through A's leaves and factors, on which the matrix has a curvature too."""

    def along(log):
        def at(t, A, dA):
            return log(jax.tree.map(lambda x, dx: x + t * dx, A, dA))

        return jax.jit(lambda *x: jax.jvp(jax.grad(lambda t: at(t, *x)), (0.0,), (1.0,)))

    ours = along(lambda A: factor(A).slogdet()[1])
    dense = along(lambda A: jnp.linalg.slogdet(A.to_dense())[1])
    for _, condition, A, dA, *_ in problems(np.float64):
        np.testing.assert_allclose(ours(A, dA), dense(A, dA), rtol=20 * EPS * condition)


@pytest.mark.slow
def test_so_is_a_likelihood_through_tinygp_with_its_gradient():
    def likelihood(scale, noise, **solver):
        process = tinygp.GaussianProcess(tinygp.kernels.ExpSquared(scale), X, diag=noise, **solver)
        return process.log_probability(np.sin(X) + noise**0.5 * B[:, 0])

    solver = {"solver": jhodlr.tinygp.HODLRSolver, "leaf_size": LEAF, "max_rank": CAP}
    ours = jax.jit(jax.value_and_grad(lambda *x: likelihood(*x, **solver), (0, 1)))
    dense = jax.jit(jax.value_and_grad(likelihood, (0, 1)))
    for noise in 1e-4, 1e-8, 1e-10:
        got, expected = (jax.tree.leaves(f(1.0, noise)) for f in (ours, dense))
        np.testing.assert_allclose(got, expected, rtol=1e-5 + 100 * EPS * 40 / noise)


@pytest.mark.slow
@pytest.mark.usefixtures("without_neighbours")
def test_the_gradient_of_a_sign_is_nan_in_the_members_whose_steps_amplify_its_error():
    def loss(t, A, dA):
        moved = jax.tree.map(lambda x, dx: x + t * dx, A, dA)
        return B[:, 0] @ (jhodlr.signm(turned(moved), **ROOM) @ B[:, 1])

    mild, severe, *_ = problems(np.float64, ("difference",))
    batch = stack(mild.A, severe.A), stack(mild.dA, severe.dA)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0, 0)))(0.0, *batch)
    dense = np.array([dense_sign(x.M, x.dM) for x in (mild, severe)]).real @ B[:, 1] @ B[:, 0]
    np.testing.assert_allclose(values, dense[:, 0], rtol=1e-7)
    np.testing.assert_allclose(slopes, [dense[0, 1], np.nan], rtol=1e-9)


CONSTRUCTORS = {
    "from_dense": lambda M, **o: jhodlr.from_dense(M, **o),
    "from_entries": lambda M, **o: jhodlr.from_entries(lambda i, j: M[i, j], N, **o),
    "from_matvec": lambda M, **o: jhodlr.from_matvec(M.dot, M.T.dot, N, **o),
    "from_toeplitz": lambda M, **o: jhodlr.from_toeplitz(M[0], **o),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_constructors_keep_the_noise_that_a_solution_and_its_tangent_need(name):
    def matrix(scale, noise):
        return kernel_matrix(covariance(scale), X) + noise * jnp.eye(N)

    def solution(compress):
        def at(scale, within, later):
            return jnp.linalg.solve(compress(matrix(scale, within)) + later * jnp.eye(N), B)

        return jax.jit(lambda *x: jax.jvp(lambda scale: at(scale, *x), (1.0,), (1.0,)))

    ours = solution(lambda M: CONSTRUCTORS[name](M, leaf_size=LEAF, max_rank=CAP).to_dense())
    dense = solution(lambda M: M)
    for noise in 1e-4, 1e-7, 1e-10:
        for given in (noise, 0.0), (0.0, noise):
            allowed = 100 * EPS * 30 / noise + 1e-4 * (given[0] > 0)  # what the noise rule drops
            (x, dx), (y, dy) = ours(*given), dense(*given)
            assert error(x, y) < allowed and error(dx, dy) < 30 * allowed, given


def test_the_error_of_an_inverse_is_its_true_one():
    *_, A, _, M, _ = problems(np.float64)[2]
    inverse = jhodlr.inv(A)
    true = np.linalg.norm(inverse.to_dense() - np.linalg.inv(M), 2) * np.linalg.norm(M, -2)
    assert true > 1e-9 and true / 10 < inverse.error < 30 * true
    with pytest.raises(np.linalg.LinAlgError, match="roundoff spoils"):
        jhodlr.inv(A.add_diagonal(-np.linalg.eigvalsh(M)[0]))
