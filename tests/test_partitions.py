"""Operands on different partitions meet on the coarser one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import (
    count_equations,
    derivatives,
    distance,
    draw,
    eps,
    kernel_matrix,
    random_like,
    random_pair,
    scalar,
    stack,
    tree_distance,
)

import jhodlr
from jhodlr._hodlr.matrix import for_product
from jhodlr._matrix.boundaries import moved
from jhodlr._partition import Axis

N = 44
X = np.linspace(0, 10, N)
FINE, COARSE = ((Axis.split(N, depth).sizes,) * 2 for depth in (3, 2))  # which do not nest


def meet(A, M, B, K, **truncation):
    results = {
        "sum": (A - B, M - K),
        "product": (B @ A, K @ M),
        "truncated product": (jhodlr.matmul(A, B, **truncation), M @ K),
        "entrywise": (jhodlr.hadamard(A, B), M * K),
        "solve": (jhodlr.solve(A, B), np.linalg.solve(M, K)),
        "triangular": (jhodlr.solve_triangular(A, B), np.linalg.solve(np.triu(M), K)),
    }
    for name, (got, expected) in results.items():
        assert got.partition == B.partition and distance(got, expected) < 1e-13, name


def test_operands_whose_partitions_nest():
    A, M = random_pair(0, ((5, 1, 7, 4),) * 2, shift=9)
    meet(A, M, *random_pair(1, ((6, 11),) * 2), max_rank=(6,))
    with pytest.raises(ValueError, match="do not nest"):
        A + random_pair(1, ((7, 10),) * 2)[0]


def test_operands_on_two_default_partitions():
    assert Axis(FINE[0]).merged(2) != Axis(COARSE[0])
    meet(*random_pair(0, FINE, shift=20), *random_pair(1, COARSE), tol=1e-14)


def test_other_partitions_are_refused():
    A = random_pair(0, FINE)[0]
    for sizes in (21, 23), (22, 23), (11, 11, 10, 12):
        with pytest.raises(ValueError, match="do not nest"):
            A + random_pair(1, (sizes,) * 2)[0]


def test_default_partitions_that_lie_far_apart_are_refused():
    A, B = (jhodlr.from_sparse(scipy.sparse.eye(1280), leaf_size=size) for size in (3, 5))
    with pytest.raises(ValueError, match="same `partition`"):
        A @ B


def test_points_with_several_rows():
    def kernel(s, t):
        return jnp.exp(-abs(s - t)) * jnp.array([[2.0, 1], [0, 3]])

    A, B = (jhodlr.from_kernel(kernel, X, leaf_size=size, max_rank=2) for size in (12, 22))
    M = np.asarray(kernel_matrix(kernel, X)).swapaxes(1, 2).reshape(2 * N, 2 * N)
    assert (A + B).partition == B.partition and distance(A + B, 2 * M) < 1e-13


@pytest.mark.slow
def test_a_sylvester_equation_on_three_default_partitions():
    (A, M), (B, K) = random_pair(0, FINE, shift=30), random_pair(1, ((22, 22),) * 2, shift=30)
    C, F = random_pair(2, COARSE)
    solution = jhodlr.solve_sylvester(A, B, C, max_rank=22)
    assert distance(solution, scipy.linalg.solve_sylvester(M, K, F)) < 1e-9


@pytest.mark.parametrize(
    ("seed", "dtype"), list(enumerate([np.float32, np.float64, np.complex64, np.complex128]))
)
def test_any_boundaries_move_exactly(seed, dtype):
    """Rows may pass several leaves, and leaves may be empty, or have rubbish in their padding."""
    rng = np.random.default_rng(seed)

    def axis(size):
        cuts = np.sort(rng.integers(0, size + 1, 7))
        return Axis(tuple(np.diff([0, *cuts, size]).tolist()))

    A = random_pair(seed, (axis(23).sizes, axis(19).sizes), (3, 0, 1), dtype)[0]._blocks
    A, rows, cols = random_like(seed, A), axis(23), axis(19)
    for B in A, A.restrict(("upper", "lower")[seed % 2]):
        C = jax.jit(lambda B: moved(B, rows, cols))(B)
        assert (C.rows, C.cols, C.dtype) == (rows, cols, dtype)
        assert distance(C @ np.eye(19, dtype=dtype), B @ np.eye(19, dtype=dtype)) < 20 * eps(dtype)


def test_caps_grow_by_the_rows_that_move_and_the_program_not_at_all():
    def operands(depth):
        n = 11 << (depth - 1)
        fine, coarse = (Axis.split(n, d).sizes for d in (depth, depth - 1))
        return [random_pair(0, (sizes,) * 2)[0] for sizes in (fine, coarse)]

    A, B = operands(3)
    assert (A + B).max_rank == (2 + 2 + 2 * 2, 2 + 2 + 2 * 2)
    sizes = (count_equations(for_product, *operands(depth)) for depth in (5, 7))
    assert len(set(sizes)) == 1


def test_a_batch_has_dense_derivatives_and_a_failure_spreads():
    (A, M), (B, K) = random_pair(0, FINE, dtype=np.complex128), random_pair(1, COARSE)

    def ours(c):
        return scalar(((c * A).add_diagonal(c**2) @ B).to_dense())

    def dense(c):
        return scalar((c * M + c**2 * np.eye(N)) @ K)

    got, expected = (
        jax.jit(jax.vmap(lambda c, f=f: derivatives(f, c, 1.0)))(stack(0.0, 0.3))
        for f in (ours, dense)
    )
    assert tree_distance(got, expected) < 1e-11
    total = jax.jit(lambda A: jhodlr.truncate(A, max_rank=1) + B)(A)
    assert not total.ok and np.isnan(total.to_dense()).all()


@pytest.mark.slow
@pytest.mark.parametrize("use", ["slogdet", "cholesky", "matmul"])
def test_a_gradient_in_every_entry_passes_through_moved_rows(use):
    n = 180
    x = np.linspace(0, 10, n)
    M, (u, v) = np.exp(-abs(x[:, None] - x)) + np.eye(n), draw(np.random.default_rng(0), (2, n))
    B = jhodlr.from_dense(M, leaf_size=45, max_rank=1)

    def ours(F):
        A = jhodlr.from_dense((F + F.T) / 2, leaf_size=23, max_rank=8)
        if use == "slogdet":
            return jhodlr.slogdet(A + B)[1]
        if use == "cholesky":
            return u @ (jhodlr.cholesky(A + B, max_rank=24) @ v)
        return u @ (jhodlr.matmul(A, B, max_rank=24) @ v)

    def dense(F):
        F = (F + F.T) / 2
        if use == "slogdet":
            return jnp.linalg.slogdet(F + M)[1]
        return u @ (jnp.linalg.cholesky(F + M) if use == "cholesky" else F @ M) @ v

    assert distance(jax.jit(jax.grad(ours))(M), jax.grad(dense)(M)) < 1e-5


@pytest.mark.slow
@pytest.mark.thorough
def test_a_gradient_where_a_rank_grows_and_the_results_blocks_are_roundoff():
    x = np.linspace(0, 10, 364)
    u, v = draw(np.random.default_rng(2), (2, len(x)))

    def kernel(weight):
        return lambda s, t: jnp.exp(-abs(s - t)) + weight * jnp.exp(-(((s - t) / 1.5) ** 2))

    def ours(weight):
        A = jhodlr.from_kernel(kernel(weight), x, diag=1.0, leaf_size=46, max_rank=24)
        return u @ (jhodlr.solve(A, B) @ v)

    def dense(weight):
        return u @ jnp.linalg.solve(kernel_matrix(kernel(weight), x) + np.eye(len(x)), B @ v)

    B = jhodlr.from_kernel(kernel(0.0), x, diag=1.0, leaf_size=91, max_rank=1)
    assert np.isclose(jax.jit(jax.grad(ours))(0.0), jax.grad(dense)(0.0), rtol=1e-4, atol=0)
