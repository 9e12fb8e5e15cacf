"""Sampling with caps so large that it goes by matrix products, at the size that a rank needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import distance, kernel_matrix, scalar

import jhodlr

POINTS = np.random.default_rng(0).random((750, 2))
POINTS = POINTS[np.argsort(POINTS[:, 0])] * [4, 1]


def kernel(scale):
    return lambda s, t: jnp.exp(-(s - t) @ (s - t) / scale + 1j * jnp.sum(s - t))


def build(scale):
    return jhodlr.from_kernel(kernel(scale), POINTS, POINTS[::2], leaf_size=50, max_rank=100)


def test_a_complex_rectangular_kernel_in_the_plane_matches_dense():
    A = build(0.5)
    assert A.ranks[0] > 64 > A.ranks[-1]  # so some depths take two strips, and some one
    assert distance(A, kernel_matrix(kernel(0.5), POINTS, POINTS[::2])) < 3e-10


@pytest.mark.slow
def test_its_gradient_matches_dense():
    x = np.cos(np.arange(375))
    got = jax.grad(lambda scale: scalar(build(scale) @ x))(0.5)
    dense = jax.grad(lambda scale: scalar(kernel_matrix(kernel(scale), POINTS, POINTS[::2]) @ x))
    assert np.isclose(got, dense(0.5), rtol=1e-6)
