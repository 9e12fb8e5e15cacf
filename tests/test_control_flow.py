"""Kernels and products with batched loops and with mutable arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import EPS, distance

import jhodlr
from jhodlr._construct.kernel.points import trace_kernel
from jhodlr._construct.kernel.traces import ROW, labels

X = np.linspace(0.5, 2, 9)
S, T = X[:, None], X
OPTIONS = {"leaf_size": 5, "max_rank": 5, "verify": "sample"}


def doublings(a):
    """Each member of a batch must stop at its own time."""
    return lax.while_loop(lambda x: x[0] < 9, lambda x: (2 * x[0], x[1] + 1), (a, 0.0))[1]


def batched_loop(s, t):
    return jax.vmap(jax.vmap(doublings))(jnp.array([[s, t], [s * t, 20]])).sum()


def in_a_branch(s, t):
    cell = jax.new_ref(s * t)
    lax.cond(s < t, lambda: jax.ref.addupdate(cell, ..., t * t), lambda: None)
    return jax.freeze(cell)


def in_a_while_loop(s, t):
    cell = jax.new_ref(s * t)

    def double(count):
        cell[...] *= 2
        return count + 1

    return lax.while_loop(lambda _: cell[...] < 9, double, 0.0) + cell[...]


def in_a_scan(s, t):
    scanned, total = jax.new_ref(jnp.arange(3.0) * s), jax.new_ref(0.0)

    def step(_, entry):
        entry[...] += t
        total[...] += entry[...] * t
        return None, None

    lax.scan(step, None, scanned)
    return total[...] + scanned[2]


def through_views(s, t):
    table, row = jax.empty_ref(jax.core.ShapedArray((2, 2, 4), s.dtype)), (s > t).astype(int)
    table[...] = jnp.zeros((2, 2, 4))
    table.at[1][row, ::2] = jnp.array([s, t])
    table[1, row, jnp.array([0, 3])] += t
    jax.checkpoint(jax.jit(lambda table: jax.ref.addupdate(table, (0, 0, 1), s * t)))(table)
    return table[1, jax.ds(row, 1)][0] @ jnp.arange(1.0, 5) + table[0, 0, 1]


def steps(a):
    return np.ceil(np.log2(9 / a))


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (batched_loop, steps(S) + steps(T) + steps(S * T)),
        (in_a_branch, S * T + (S < T) * T * T),
        (in_a_while_loop, steps(S * T) + S * T * 2 ** steps(S * T)),
        (in_a_scan, (3 * S + 3 * T) * T + 2 * S + T),
        (through_views, S + 8 * T + S * T),
    ],
)
def test_loops_and_refs_give_the_dense_entries(kernel, expected):
    assert distance(jhodlr.from_kernel(kernel, X, max_rank=1), expected) < 10 * EPS
    x = jnp.asarray(X)
    found = jax.eval_shape(lambda: labels(trace_kernel(kernel, "kernel", x, x), x, x, ROW))
    assert all(len(label) == len(X) for label in found)


def test_a_ref_outside_the_kernel_is_read_afresh_and_left_alone():
    weights = jax.new_ref(jnp.arange(9.0))

    def entry(i, j):
        weights[j] += 1
        return weights[i]

    for scale in 1, 2:
        A = jhodlr.from_entries(entry, 9, **OPTIONS)
        assert distance(A, scale * np.arange(9.0)[:, None] + np.eye(9)) < 20 * EPS
        weights[...] *= 2


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_a_kernel_with_refs_has_its_derivative(mode):
    def total(c):
        return jhodlr.from_kernel(lambda s, t: in_a_scan(c * s, t), X, **OPTIONS).to_dense().sum()

    assert distance(jax.jit(mode(total))(1.5), (3 * S * T + 2 * S).sum()) < 100 * EPS


def test_a_product_may_use_both():
    def product(v):
        result = jax.new_ref(v)
        result[...] *= jax.vmap(doublings)(X)
        return result[...]

    A = jhodlr.from_matvec(product, product, 9, leaf_size=5, max_rank=1)
    assert distance(A, np.diag(steps(X))) < 10 * EPS
