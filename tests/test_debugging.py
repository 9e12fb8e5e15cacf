"""`jax_debug_nans` and `jax_debug_infs` are silent on valid input."""

import jax
import numpy as np
import pytest
from catalogue import CALLS, operands, total
from support import EPS, UNEVEN, distance

import jhodlr


@pytest.fixture
def debugging():
    with jax.debug_nans(True), jax.debug_infs(True):
        yield


def test_a_search_for_caps_hides_the_attempts_that_overflow(debugging):
    M = np.random.default_rng(0).standard_normal((128, 128))
    A = jhodlr.from_dense(M, leaf_size=64)
    assert A.max_rank == (64,) and distance(A, M) < 100 * EPS
    with pytest.raises(FloatingPointError):
        jhodlr.from_dense(M, leaf_size=64, max_rank=1)


@pytest.mark.parametrize("name", ["truncate", "slogdet", "cho_factor"])
def test_unused_columns_make_no_nan_in_a_value_or_a_gradient(debugging, name):
    A, x, _ = operands(UNEVEN)
    identity = (0 * A).add_diagonal(1)
    for matrix in A, identity:
        assert np.isfinite(jax.grad(lambda A: total(CALLS[name](A, x)))(matrix).trace())
