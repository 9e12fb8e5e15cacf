"""Random matrices with dense twins, on a few partitions that tests share to share compilation."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jhodlr

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
EVEN = ((6, 6, 6, 6),) * 2
UNEVEN = ((5, 1, 7, 4),) * 2
TALL = ((7, 3, 9, 4), (4, 0, 6, 4))
WIDE = TALL[::-1]

# For a process that mostly compiles: the settings of conftest.py, which halve that time.
HASTY = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "XLA_FLAGS": "--xla_cpu_parallel_codegen_split_count=1",
}
if jax.__version_info__ < (0, 11):  # the older code generator compiles twice as fast
    HASTY["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


def eps(dtype):
    return float(np.finfo(dtype).eps)


EPS = eps(float)


def norm2(x):
    return np.linalg.norm(np.atleast_2d(np.asarray(x)), 2)


def distance(got, expected):
    """The relative 2-norm error of an array or a HODLR matrix."""
    got = got.to_dense() if hasattr(got, "to_dense") else got
    assert np.shape(got) == np.shape(expected)
    return norm2(np.asarray(got) - np.asarray(expected)) / (norm2(expected) or 1)


def backward_error(M, x, b):
    """The relative change of M for which x solves the system."""
    M, x = np.asarray(M), np.asarray(x)
    return norm2(M @ x - b) / (norm2(M) * norm2(x))


def draw(rng, shape, dtype=np.float64):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def random_factors(seed, partition=UNEVEN, rank=2, dtype=np.float64, shift=0.0):
    """Arguments of `from_factors`, with `shift` added to the diagonal of each leaf."""
    rng, (rows, cols) = np.random.default_rng(seed), partition
    ranks = np.broadcast_to(rank, len(rows).bit_length() - 1)
    leaves = [
        draw(rng, (m, n), dtype) + shift * np.eye(m, n, dtype=dtype)
        for m, n in zip(rows, cols, strict=True)
    ]
    U, V = ([draw(rng, (sum(sizes), k), dtype) for k in ranks] for sizes in partition)
    return leaves, U, V


def dense_from_factors(leaves, U, V):
    """The matrix that `from_factors` stands for, by its definition. JAX can differentiate it."""
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((leaves, U, V)))
    A = (jax.scipy.linalg if traced else scipy.linalg).block_diag(*leaves)
    row, col = (np.repeat(range(len(leaves)), [x.shape[k] for x in leaves]) for k in (0, 1))
    for depth, (u, v) in enumerate(zip(U, V, strict=True)):
        siblings = (row[:, None] ^ col) >> (len(U) - 1 - depth) == 1
        A = A + siblings * (u @ v.conj().T)
    return A


def random_definite(partition, ranks, dtype, shift):
    """A Hermitian matrix whose U and V are the same, and its dense form."""
    leaves, U, _ = random_factors(0, partition, ranks, dtype, shift=shift)
    factors = [D + D.conj().T for D in leaves], U, U
    return jhodlr.from_factors(*factors), dense_from_factors(*factors)


def random_pair(seed, partition=UNEVEN, rank=2, dtype=np.float64, shift=0.0):
    """A random HODLR matrix and the same matrix in NumPy."""
    factors = random_factors(seed, partition, rank, dtype, shift)
    return jhodlr.from_factors(*factors), dense_from_factors(*factors)


def random_like(seed, tree):
    """A random tangent for every array of a pytree."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: jnp.asarray(draw(rng, np.shape(x), x.dtype)), tree)


def stack(*trees):
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


def run(script, **environment):
    """Run a script in a process of its own, with JAX's default settings and a time limit."""
    command = [sys.executable, "-W", "error::UserWarning", "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=400, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def count_equations(function, *args):
    """The size of a program, with every nested one counted where it is used."""

    def size(jaxpr):
        return sum(
            1 + sum(map(size, jax.extend.core.jaxprs_in_params(e.params))) for e in jaxpr.eqns
        )

    return size(jax.make_jaxpr(function)(*args).jaxpr)


def qr_errors(qr, M):
    """How far the m x m `I - Y T Y^H` is from unitary, and `Q R` from M."""
    Y, T, R = (np.asarray(factor.to_dense()) for factor in qr)
    Q = np.eye(len(Y)) - Y @ T @ Y.conj().T
    return distance(Q.conj().T @ Q, np.eye(len(Q))), distance(Q[:, qr.pivots] @ R, M)


def tree_distance(got, expected):
    """The relative error of all arrays of a pytree together."""
    got, expected = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (got, expected)
    )
    return np.linalg.norm(got - expected) / (np.linalg.norm(expected) or 1)


def central_difference(f, x, dx, step=1e-6):
    ahead, behind = (f(jax.tree.map(lambda a, b, h=h: a + h * b, x, dx)) for h in (step, -step))
    return jax.tree.map(lambda a, b: np.asarray(a - b) / (2 * step), ahead, behind)


def derivatives(f, x, dx, second=True):
    """The value of a real scalar function, its gradient, and its slope and curvature along dx."""
    if not second:
        return jax.value_and_grad(f)(x)
    (value, gradient), (slope, curvature) = jax.jvp(jax.value_and_grad(f), (x,), (dx,))
    return value, gradient, slope, curvature


def scalar(*arrays):
    """A real scalar that depends on every entry, and not linearly."""
    weights = (np.cos(np.arange(np.size(x))).reshape(np.shape(x)) for x in arrays)
    return sum(
        jnp.sum(jnp.real((w + 0.5j) * x + 0.1 * x**2)) for w, x in zip(weights, arrays, strict=True)
    )


def kernel_matrix(kernel, x, y=None):
    return jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(x, x if y is None else y)
