"""Every function under `vmap`, on a batch that `jax.make_mesh` spreads over devices.

Such a mesh is explicit: JAX gives each array's sharding a type, and most of what goes wrong with
those does so in tracing. So all functions are traced, and a few are run.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CALLS, FUNCTIONS, operands, total
from support import EPS, EVEN, UNEVEN, distance, stack

import jhodlr

PARTITIONS = pytest.mark.parametrize("partition", [EVEN, UNEVEN], ids=["even", "uneven"])
GRADIENTS = ["from_kernel", "entries", "hqr", "solve", "slogdet", "cho_factor"]


def spread(batch):
    return jax.device_put(batch, jax.NamedSharding(jax.make_mesh((4,), ("b",)), jax.P("b")))


@functools.cache
def members(partition):
    """Four matrices and vectors on the mesh, and the matrices as arrays."""
    A, x, M = stack(*(operands(partition, seed) for seed in range(4)))
    return *spread((A, x)), np.asarray(M)


def stays_spread(function, *batch):
    results = jax.jit(jax.vmap(function)).eval_shape(*batch)
    return all(x.sharding.spec[0] == "b" for x in jax.tree.leaves(results) if x.ndim > 1)


def gradient(name):
    return jax.grad(lambda A, x: total(CALLS[name](A, x, max_rank=3)), (0, 1))


@pytest.mark.slow
@PARTITIONS
@pytest.mark.parametrize("name", [name for name in CALLS if name not in FUNCTIONS])
def test_a_function_keeps_a_batch_spread(name, partition):
    assert stays_spread(functools.partial(CALLS[name], max_rank=3), *members(partition)[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "partition"), list(zip(FUNCTIONS, itertools.cycle([EVEN, UNEVEN]))), ids=FUNCTIONS
)
def test_a_matrix_function_keeps_a_batch_spread(name, partition):
    """They share their iteration and take long to trace, so the partitions take turns."""
    assert stays_spread(functools.partial(CALLS[name], max_rank=3), *members(partition)[:2])


@pytest.mark.slow
@PARTITIONS
@pytest.mark.parametrize("name", GRADIENTS)
def test_a_gradient_keeps_a_batch_spread(name, partition):
    assert stays_spread(gradient(name), *members(partition)[:2])


@pytest.mark.parametrize("name", ["slogdet", "cho_factor"])
def test_a_batch_of_single_leaves_stays_spread(name):
    assert stays_spread(gradient(name), *members(((5,), (5,)))[:2])


@PARTITIONS
def test_members_are_factored_and_solved_where_they_lie(partition):
    A, x, M = members(partition)
    b = np.arange(float(x.shape[1]))
    solve = jax.jit(jax.vmap(lambda A: jhodlr.hqr(A).solve(b))).lower(A).compile()
    assert distance(solve(A), np.linalg.solve(M, b)) < 20 * EPS
    assert not any(op in solve.as_text() for op in ("all-gather", "all-to-all"))


@pytest.mark.slow
def test_a_likelihood_has_its_gradient_for_each_member():
    t = np.linspace(0, 5, 17)
    y, labels = np.sin(t), jnp.cos(np.arange(17.0))

    def entry(scale, i, j):
        return jnp.exp(-jnp.abs(i - j) / scale) + labels[i] * labels[j]

    def ours(scale):
        A = jhodlr.from_entries(
            functools.partial(entry, scale), 17, diag=0.1, partition=UNEVEN, max_rank=4
        )
        factor = jhodlr.cho_factor(A)
        return y @ factor.solve(y) + factor.slogdet()[1]

    def dense(scale):
        M = entry(scale, *np.ogrid[:17, :17]) + 0.1 * np.eye(17)
        return y @ jnp.linalg.solve(M, y) + jnp.linalg.slogdet(M)[1]

    scales = np.arange(1.0, 5)
    study = jax.jit(jax.vmap(jax.value_and_grad(ours))).lower(spread(scales)).compile()
    expected = [jax.value_and_grad(dense)(scale) for scale in scales]
    assert distance(np.transpose(study(spread(scales))), expected) < 100 * EPS
    assert "all-to-all" not in study.as_text()


def test_members_look_up_their_own_entries_in_a_matrix_that_they_share():
    A, _, M = operands(UNEVEN)
    rows = np.array([3, 0, 16, 7])
    assert distance(jax.jit(jax.vmap(lambda i: A[i]))(spread(rows)), M[rows]) < 10 * EPS
