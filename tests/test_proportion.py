"""Rescaling tangents on their way through a rule must change no derivative."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhodlr._jax.moving import with_rule
from jhodlr._jax.proportion import in_proportion


def smooth(x):
    return jnp.sin(x[0] * x[1]) * x[0], jnp.exp(x[1])


def ruled(x):
    def rule(given, tangents):
        return jax.jvp(lambda x: smooth(given.at(x)), (given.arrays,), (tangents,))

    return with_rule(smooth, in_proportion(rule, lambda x: jnp.stack(x)), x)


@pytest.mark.parametrize("modes", [*itertools.product([jax.jacfwd, jax.jacrev], repeat=3)])
def test_mixed_derivatives_are_unchanged(modes):
    def derivative(function):
        def f(p):
            return jnp.square(sum(function((1 + 1e-3 * p[0] ** 2, 0.5 + 1e-5 * p[0] * p[1]))))

        for mode in modes:
            f = mode(f)
        return jax.jit(jax.vmap(f))(np.array([[1.0, 2], [3, -1]]))

    np.testing.assert_allclose(derivative(ruled), derivative(smooth), rtol=1e-12)
