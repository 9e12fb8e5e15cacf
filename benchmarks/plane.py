"""A likelihood of points in the plane against n, for docs/performance.md."""

import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from measure import DOCS, Compiled, publish, race, table

import jhodlr

SIZES, LARGEST_DENSE = (2_048, 4_096, 8_192, 16_384, 32_768), 16_384
SCALE, NOISE, TOL = 0.1, 0.3, 1e-8


def points_in_plane(n):
    x = np.random.default_rng(0).random((n, 2))
    x = x[np.asarray(jhodlr.cluster(x, leaf_size=128))]
    return x, np.sin(x[:, 0])


def matern(s, t):
    r = jnp.sqrt(3 * jnp.sum((s - t) ** 2) + 1e-300) / SCALE
    return (1 + r) * jnp.exp(-r)


def build(x, max_rank=None):
    options = {"hermitian": True, "leaf_size": 128, "tol": TOL, "max_rank": max_rank}
    return jhodlr.from_kernel(matern, x, diag=NOISE**2, **options)


def loss_of(factor, y):
    return y @ factor.solve(y) + factor.slogdet()[1]


def loss(x, y, max_rank=None):
    return loss_of(jhodlr.cho_factor(build(x, max_rank)), y)


def dense_loss(x, y):
    M = jax.vmap(jax.vmap(matern, (None, 0)), (0, None))(x, x) + NOISE**2 * jnp.eye(len(y))
    L = jnp.linalg.cholesky(M)
    return y @ jax.scipy.linalg.cho_solve((L, True), y) + 2 * jnp.log(L.diagonal()).sum()


def george_loss(x, y):
    import george

    kernel = george.kernels.Matern32Kernel(SCALE**2, ndim=2)
    process = george.GP(kernel, solver=george.HODLRSolver, tol=TOL)
    process.compute(x, NOISE)
    return -2 * process.log_likelihood(y) - len(y) * np.log(2 * np.pi)


def measure(n):
    """One row. The caps are a tenth above the ranks, and the last two columns show the growth."""
    x, y = points_in_plane(n)
    ranks = build(x).max_rank
    caps = tuple(rank + rank // 10 + 2 for rank in ranks)
    ours = Compiled(functools.partial(loss, max_rank=caps), x, y)
    programs = [ours, Compiled(dense_loss, x, y)] if n <= LARGEST_DENSE else [ours]
    np.testing.assert_allclose(ours(), programs[-1](), rtol=1e-6, equal_nan=False)
    run, *dense = race(*programs, budget=4)
    numbers = n * sum(ranks)
    sizes = f"{n:,}", max(ranks), sum(ranks), f"{run:.2g}", f"{dense[0]:.2g}" if dense else ""
    growth = f"{run / numbers / sum(ranks) * 1e9:.2f}", f"{ours.memory / numbers:.0f}"
    return [*sizes, f"{ours.memory / 1e9:.2g}", *growth]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        printed = (subprocess.check_output([sys.executable, __file__, str(n)]) for n in SIZES)
        header = [
            "n",
            "largest rank",
            "K",
            "seconds",
            "dense",
            "GB",
            "ns / (n K²)",
            "bytes / (n K)",
        ]
        publish(DOCS / "performance.md", {"plane": table(header, map(json.loads, printed))})
