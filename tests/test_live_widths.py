"""Steps along a wide chain leave out its dead coordinates, which changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import backward_error, distance, eps, random_definite

import jhodlr
from jhodlr._chain.live import LiveWidths
from jhodlr._matrix.blocks import Columns
from jhodlr._matrix.leaves import depth_for

SIZES, RANKS = (140, 7, 133, 0, 90, 139, 1, 120), (60, 36, 35)
N = sum(SIZES)

pytestmark = pytest.mark.usefixtures("as_on_a_cpu")


def definite(dtype):
    A, M = random_definite((SIZES, SIZES), RANKS, dtype, shift=2000)
    assert A.max_rank == RANKS and depth_for(A._blocks, width=None) == 3
    return A, M


def widths_of(caps):
    return LiveWidths.of(tuple(Columns(caps).depths.tolist()), 2 ** len(caps))


def test_the_programs_are_few_and_only_for_wide_chains():
    assert len(widths_of(RANKS).pairs) == 6
    assert widths_of((20, 20, 20)).cases is None
    assert max(len(widths_of((50,) * depth).pairs) for depth in range(3, 12)) <= 7


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_cholesky_matches_dense(dtype):
    (A, M), b = definite(dtype), np.cos(np.arange(N)).astype(dtype)
    factor, L = jhodlr.cho_factor(A), np.linalg.cholesky(M)
    assert distance(factor.color(b), L @ b) < 30 * eps(dtype)
    assert backward_error(M, factor.solve(b), b) < 30 * eps(dtype)


def test_a_solve_by_qr_is_backward_stable_on_an_ill_conditioned_matrix():
    (A, M), b = definite(np.float64), np.cos(np.arange(N))
    shift = np.linalg.eigvalsh(M)[N // 2] * (1 + 1e-13)
    x = jhodlr.solve(A.add_diagonal(-shift), b)
    assert backward_error(M - shift * np.eye(N), x, b) < 30 * eps(np.float64)


@pytest.mark.slow
def test_a_batch_of_determinants_has_dense_derivatives_to_second_order():
    (A, M), shifts = definite(np.float64), jnp.array([0.0, 300.0])

    def log(shift):
        return jhodlr.cho_factor(A.add_diagonal(shift)).slogdet().logabsdet

    slopes, bends = jax.jit(jax.vmap(lambda s: jax.jvp(jax.grad(log), (s,), (1.0,))))(shifts)
    inverses = 1 / (np.linalg.eigvalsh(M) + np.array(shifts)[:, None])
    assert np.allclose(slopes, inverses.sum(1), rtol=1e-11, atol=0)
    assert np.allclose(bends, -(inverses**2).sum(1), rtol=1e-11, atol=0)
