"""Without `tol`, constructors keep a matrix's noise, and a cap that loses it is an overflow."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import distance, draw

import jhodlr

N, LEAF, NOISE = 197, 50, 1e-8
SHORT = 10  # a cap that meets the default `tol` and loses the noise
X, B = np.linspace(0, 7, N), draw(np.random.default_rng(0), N)
SMOOTH = np.exp(-((X[:, None] - X) ** 2))
NOISY = SMOOTH + NOISE * np.eye(N)
SOLUTION = np.linalg.solve(NOISY, B)


def gaussian(s, t):
    return jnp.exp(-((s - t) ** 2))


def smooth(**options):
    return jhodlr.from_kernel(gaussian, X, leaf_size=LEAF, **options)


def dense(M=NOISY, **options):
    return jhodlr.from_dense(M, leaf_size=LEAF, **options)


@pytest.mark.parametrize(
    "build",
    [
        dense,
        lambda: dense(SMOOTH).add_diagonal(NOISE),
        lambda: jhodlr.truncate(dense(SMOOTH / 2) + dense(SMOOTH / 2)).add_diagonal(NOISE),
        lambda: smooth(diag=0.0).add_diagonal(NOISE),
        lambda: smooth(diag=np.where(X > 0, NOISE, 0)).add_diagonal(np.where(X > 0, 0, NOISE)),
    ],
    ids=[
        "in the array",
        "added later",
        "after truncate",
        "after a diag of zero",
        "after a diag with a zero",
    ],
)
def test_the_caps_that_are_found_keep_the_noise(build):
    assert distance(jhodlr.solve(build(), B), SOLUTION) < 1e-4


def test_a_well_conditioned_matrix_and_a_given_tol_keep_no_more():
    ranks = dense(tol=1e-10).max_rank
    assert dense(SMOOTH + 0.1 * np.eye(N)).max_rank == ranks < dense().max_rank


def test_a_singular_matrix_keeps_neither_roundoff_nor_the_noise_of_its_entries():
    assert dense(np.cos(X[:, None] - X)).max_rank == (2, 2)
    x = np.linspace(0, 7, 600)
    rounded = np.round(np.cos(x[:, None] - x), 12)
    A = jhodlr.from_dense(rounded, leaf_size=300)
    assert A.max_rank == (2,) and distance(A, rounded) < 1e-12


@pytest.mark.parametrize(
    "build", [dense, lambda **options: smooth(diag=NOISE, **options)], ids=["array", "diag"]
)
def test_a_constructor_overflows_if_its_cap_loses_the_noise(build):
    with pytest.raises(jhodlr.RankOverflowError, match=r"ill conditioned.*Raise `max_rank`"):
        build(max_rank=SHORT)
    assert not jax.jit(lambda: build(max_rank=SHORT))().ok


def test_so_it_does_if_it_loses_a_small_row():
    M = SMOOTH + np.eye(N)
    M[40] = 1e-11 * B
    with pytest.raises(jhodlr.RankOverflowError, match="ill conditioned"):
        dense(M, max_rank=SHORT)


def test_that_is_accepted_with_a_tol_or_without_strict():
    assert dense(max_rank=SHORT, tol=1e-10).ok
    assert np.isfinite(jhodlr.solve(dense(max_rank=SHORT, strict=False), B)).all()


SOLVERS = {
    "solve": lambda A, **cap: jhodlr.solve(A, B, **cap),
    "slogdet": lambda A, **cap: jhodlr.slogdet(A, **cap)[1],
    "hqr": lambda A, **cap: jhodlr.hqr(A, **cap).solve(B),
    "cho_factor": lambda A, **cap: jhodlr.cho_factor(A, **cap).solve(B),
    "cholesky": lambda A, **cap: jhodlr.cholesky(A, **cap).diagonal(),
    "inv": lambda A, **cap: jhodlr.inv(A, **cap) @ B,
    "lu": lambda A, **cap: jhodlr.lu(A, **cap)[2].diagonal(),
    "parallel_qr": lambda A, **cap: jhodlr.parallel_qr(A, 2, **cap).solve(B),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_overflows_if_an_earlier_cap_lost_the_noise_that_was_added_since(name):
    A = dense(SMOOTH, max_rank=SHORT)
    assert np.isfinite(SOLVERS[name]((2 * A).add_diagonal(0.1))).all()
    with pytest.raises(jhodlr.RankOverflowError, match="call that made the matrix"):
        SOLVERS[name]((2 * A).add_diagonal(3 * NOISE))


def test_a_saved_matrix_remembers_that():
    jhodlr.save(file := io.BytesIO(), dense(SMOOTH, max_rank=SHORT))
    A = jhodlr.load(io.BytesIO(file.getvalue()))
    assert np.isnan(jax.jit(lambda A: jhodlr.solve(A.add_diagonal(NOISE), B))(A)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["solve", "cholesky"])
def test_a_solver_overflows_if_its_own_cap_loses_the_noise(name):
    A = dense(SMOOTH, max_rank=20)
    assert np.isfinite(SOLVERS[name](A.add_diagonal(0.1), max_rank=SHORT + 2)).all()
    with pytest.raises(jhodlr.RankOverflowError, match="ill conditioned"):
        SOLVERS[name](A.add_diagonal(NOISE / 10), max_rank=SHORT + 2)


@pytest.mark.slow
def test_algorithm_2_keeps_the_noise():
    assert distance(jhodlr.solve(dense(), B, method="recursive"), SOLUTION) < 1e-3


def test_a_stray_pivot_is_no_noise():
    """These leaves are nearly singular, and the cap meets `tol`."""
    x = np.arange(400.0)
    M = 1 / (x[:, None] - x + 3.5)
    A = jhodlr.from_dense(M, leaf_size=100, max_rank=20)
    assert np.linalg.cond(M[:100, :100]) > 1e11 and 1e-13 < A.error < 2e-10
    assert np.isfinite(jhodlr.solve(A, np.ones(400))).all()
