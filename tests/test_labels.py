"""Sampling finds the rare points that only the kernel's own tables tell of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import kernel_matrix

import jhodlr
from jhodlr._construct.kernel.points import trace_kernel
from jhodlr._construct.kernel.traces import COLUMN, ROW, labels, largest_table

N = 1201
INDEX = np.arange(N)
OPTIONS = {"leaf_size": 160, "max_rank": 8, "verify": "sample"}


def marks(*points, size=N):
    return jnp.zeros(size).at[jnp.array(points)].set(1)


def smooth(i, j):
    return jnp.exp(-abs(i - j) / 100)


def largest_error(A, kernel, x, y=None):
    return float(abs(A.to_dense() - kernel_matrix(kernel, x, y)).max())


@pytest.mark.parametrize("seed", range(6))
def test_a_rare_label_on_either_side_is_found_among_many_common_ones(seed):
    rng = np.random.default_rng(seed)
    i, j = rng.integers(200, 400), rng.integers(800, 1000)
    common = jnp.asarray(rng.uniform(size=(N, 12)))
    left, right = 1e-3 * marks(i) + marks(5), marks(j) if seed % 2 else jnp.ones(N) - marks(j)

    def entry(i, j):
        return smooth(i, j) + 0 * (common[i] @ common[j]) + left[i] * right[j]

    assert largest_error(jhodlr.from_entries(entry, N, **OPTIONS), entry, INDEX) < 1e-9


def test_labels_of_computed_indices_are_found_in_a_rectangle_while_traced():
    x, y = np.arange(N) / 8, np.arange(900) / 6

    def kernel(weight):
        left, right = marks(333), marks(701, size=900)
        look_up = jax.jit(lambda table, place: table[jnp.round(place).astype(int)])
        return lambda s, t: smooth(s, t) + weight * look_up(left, 8 * s) * look_up(right, 6 * t)

    def build(weight):
        return jhodlr.from_kernel(kernel(weight), x, y, **OPTIONS)

    assert largest_error(jax.jit(build)(0.5), kernel(0.5), x, y) < 1e-9


@pytest.mark.parametrize("spread", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_labels_of_a_hermitian_kernel_are_found_and_checked(spread):
    mesh = jax.make_mesh((2,), ("parts",)) if spread else None
    points = {"time": INDEX / 2, "id": np.random.default_rng(0).permutation(N)}

    def kernel(left, right):
        left, right = (marks(*points["id"][list(x)]) for x in (left, right))
        return lambda s, t: (
            smooth(s["time"], t["time"]) + left[s["id"]] * right[t["id"]] * (s["id"] != t["id"])
        )

    def build(kernel):
        return jhodlr.from_kernel(kernel, points, hermitian=True, mesh=mesh, **OPTIONS)

    true = kernel((333, 901), (333, 901))
    assert largest_error(build(true), true, points) < 1e-9
    with pytest.raises(ValueError, match="`hermitian=True` is false"):
        build(kernel([333], [901]))


def labels_of(entry, side):
    index = jnp.arange(40)
    return jax.jit(lambda: labels(trace_kernel(entry, "entry", index, index), index, index, side))()


def relu_of_a_pair(table):
    f = jax.custom_jvp(lambda i, j: table[i] * table[j] * (i != j))
    f.defjvp(lambda x, _: (f(*x), 0.0))
    return f


@pytest.mark.parametrize(
    "make",
    [
        lambda T: lambda i, j: (T[i] == T[j]) * 1.0,
        lambda T: lambda i, j: jnp.eye(2)[T[i].astype(int), T[j].astype(int)],
        lambda T: lambda i, j: T[jnp.array([i, j])].prod() * (i != j),
        lambda T: lambda i, j: T[jnp.minimum(i, j)] * T[jnp.maximum(i, j)],
        lambda T: lambda i, j: jnp.isin(i, np.array([7])) * (j == 7) * 1.0,
        lambda T: lambda i, j: (jax.nn.one_hot(i, 40) @ T) * (jax.nn.one_hot(j, 40) @ T),
        lambda T: lambda i, j: jnp.outer(T, np.arange(50))[i] @ jnp.outer(T, np.ones(50))[j],
        lambda T: lambda i, j: abs(1j * T)[i] * (1j * T)[j],
        lambda T: lambda i, j: lax.cond(i == j, lambda: 0.0, lambda: T[i] * T[j]),
        lambda T: lambda i, j: lax.scan(lambda a, t: (a + t[i] * t[j], 0), 0.0, T[None])[0],
        lambda T: lambda i, j: lax.while_loop(lambda a: a < 0, lambda a: a + 2 + T[i] * T[j], -1.0),
        relu_of_a_pair,
    ],
)
def test_a_label_shows_however_it_is_looked_up(make):
    for side in ROW, COLUMN:
        columns = np.hstack(labels_of(make(marks(7, size=40)), side)).T
        assert any(np.ptp(np.delete(x, 7)) == 0 and x[7] != x[0] for x in columns * 1.0)


def test_a_kernel_without_tables_has_no_labels():
    def kernel(s, t):
        near = jnp.where(s[0] == t[0], 1, jnp.sinc(s[0] - t[0]))
        return near * jnp.exp(-jnp.sum((s / 2 - t / 2) ** 2) / (1 + s[1] ** 2 + jnp.cos(t[-1])))

    x = jnp.zeros((5, 2))
    traced = trace_kernel(kernel, "kernel", x, x)
    assert not labels(traced, x, x, ROW | COLUMN) and largest_table(traced) <= 2


def test_every_entry_of_an_indexed_array_is_read():
    n = 4100
    M = np.zeros((n, n), np.int8)
    M[1234, 3456] = 1
    table = jnp.asarray(M)

    def entry(i, j):
        return jnp.exp(-abs(i - j) / 500) + jax.jit(lambda table: table[i, j])(table)

    A = jhodlr.from_entries(entry, n, leaf_size=1025, max_rank=2)
    assert abs((A @ np.eye(n, 1, -3456))[1234, 0] - 1 - np.exp(-2222 / 500)) < 1e-10
