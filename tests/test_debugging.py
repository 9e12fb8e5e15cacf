"""`jax_debug_nans` and `jax_debug_infs` are silent on valid input."""

import jax
import numpy as np
import pytest
from support import distance

import jhodlr


@pytest.mark.parametrize("debugging", [jax.debug_nans, jax.debug_infs], ids=["NaN", "Inf"])
def test_a_search_for_caps_hides_the_attempts_that_overflow(debugging):
    M = np.random.default_rng(0).standard_normal((128, 128))
    with debugging(True):
        A = jhodlr.from_dense(M, leaf_size=64)
    assert A.max_rank == (64,) and distance(A, M) < 1e-10
