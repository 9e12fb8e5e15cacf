"""A call of every public function that can be traced, for tests that hold all to one rule.

Each takes a positive definite matrix A, a vector x of points, and the options on ranks.
"""

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from support import random_pair

import jhodlr


def operands(partition, seed=0, dtype=np.float64):
    """A, x, and A as an array."""
    B, M = random_pair(seed, partition, rank=1, dtype=dtype, shift=12)
    return (B + B.H) / 24, jnp.linspace(1, 2 + seed, len(M)), (M + M.conj().T) / 24


def _like(A):
    return {"partition": A.partition}


def _tall(A, x):
    """A with two more rows in each leaf, and with two columns."""
    leaves, U, _ = A.to_factors()
    extra = 2 * len(leaves)
    leaves = [jnp.pad(D, [(0, 2), (0, 2)])[:, :2] for D in leaves]
    V = [jnp.outer(x[:extra], np.arange(u.shape[1])) for u in U]
    return jhodlr.from_factors(leaves, [jnp.pad(u, [(0, extra), (0, 0)]) for u in U], V)


def _kernel(x):
    return lambda s, t: jnp.exp(-jnp.abs(s - t) / x[-1])


def _used(factor, x):
    return factor.solve(x), factor.slogdet()


def _qr(A, x, **options):
    qr = jhodlr.hqr(A, **options)
    return tuple(qr), _used(qr, x), qr.Q @ x, x @ qr.Q


def _cho_factor(A, x, **options):
    factor = jhodlr.cho_factor(A, **options)
    return _used(factor, x), factor.whiten(x), factor.color(x), factor.to_hodlr(**options)


def _gaussian_process(A, x, **options):
    solver = {"solver": jhodlr.tinygp.HODLRSolver, "leaf_size": 5, **options}
    process = tinygp.GaussianProcess(tinygp.kernels.Exp(x[-1]), x, diag=0.1, **solver)
    return process.log_probability(jnp.sin(x))


CONSTRUCTORS = {
    "from_dense": lambda A, x, **o: jhodlr.from_dense(A.to_dense(), **_like(A), **o),
    "from_factors": lambda A, x, **o: jhodlr.from_factors(*A.to_factors()),
    "from_banded": lambda A, x, **o: jhodlr.from_banded((1, 0), jnp.stack([x, x]), **_like(A)),
    "from_toeplitz": lambda A, x, **o: jhodlr.from_toeplitz(x, **_like(A), **o),
    "from_matvec": lambda A, x, **o: jhodlr.from_matvec(
        A.__matmul__, A.H.__matmul__, len(x), **_like(A), **o
    ),
    "from_kernel": lambda A, x, **o: jhodlr.from_kernel(_kernel(x), x, **_like(A), **o),
    "from_kernel, Hermitian": lambda A, x, **o: jhodlr.from_kernel(
        _kernel(x),
        np.linspace(0, 1, len(x)),
        diag=x,
        hermitian=True,
        verify="sample",
        **_like(A),
        **o,
    ),
    "from_entries": lambda A, x, **o: jhodlr.from_entries(
        lambda i, j: x[i] / x[j] + jnp.arange(30.0)[i], len(x), **_like(A), **o
    ),
    "cluster": lambda A, x, **o: x[jhodlr.cluster(jnp.stack([x, jnp.sin(9 * x)], 1), leaf_size=4)],
    "cluster by a kernel": lambda A, x, **o: x[
        jhodlr.cluster(
            jnp.stack([x, jnp.sin(9 * x)], 1),
            leaf_size=4,
            kernel=lambda s, t: jnp.exp(-jnp.sum((s - t) ** 2)),
        )
    ],
}

ARITHMETIC = {
    "operators": lambda A, x, **o: (A @ x, x @ A, x[0] * A - A.T @ A.conj(), A.add_diagonal(x)),
    "parts": lambda A, x, **o: ((1j * A).real, (1j * A).imag, jhodlr.tril(A, 1), jhodlr.triu(A)),
    "entries": lambda A, x, **o: (A[3], A[x.astype(int), 1], A.diagonal(), A.trace(), A.to_dense()),
    "properties": lambda A, x, **o: (A.ranks, A.ok, A.error, A.astype(np.float32)),
    "block_diag": lambda A, x, **o: jhodlr.block_diag(A, jhodlr.eye(len(x), **_like(A))),
    "truncate": lambda A, x, **o: jhodlr.truncate(A + A, **o),
    "matmul": lambda A, x, **o: jhodlr.matmul(A, A, **o),
    "hadamard": lambda A, x, **o: jhodlr.hadamard(A, A, **o),
    "add_low_rank": lambda A, x, **o: jhodlr.add_low_rank(A, x, x, **o),
    "norm": lambda A, x, **o: (jhodlr.norm(A), jhodlr.norm(A, "fro")),
}

SOLVERS = {
    "hqr": _qr,
    "hqr, lossless": lambda A, x, **o: _qr(A, x),
    "hqr, recursive": lambda A, x, **o: _qr(A, x, method="recursive", **o),
    "hqr, tall": lambda A, x, **o: jhodlr.hqr(_tall(A, x), **o).lstsq(jnp.pad(x, (0, 8))),
    "Q.to_hodlr": lambda A, x, **o: jhodlr.hqr(A).Q.to_hodlr(**o),
    "solve": lambda A, x, **o: jhodlr.solve(A, x, **o),
    "solve for a matrix": lambda A, x, **o: jhodlr.solve(A, jhodlr.tril(A), **o),
    "lstsq": lambda A, x, **o: jhodlr.lstsq(_tall(A, x).T, x[:8], **o),
    "lstsq, damped": lambda A, x, **o: jhodlr.lstsq(A, x, damp=x[0], **o),
    "slogdet": lambda A, x, **o: jhodlr.slogdet(A, **o),
    "solve_triangular": lambda A, x, **o: (
        jhodlr.solve_triangular(A, x),
        jhodlr.solve_triangular(A, A, lower=True, **o),
    ),
    "inv": lambda A, x, **o: jhodlr.inv(A, **o),
    "lu": lambda A, x, **o: jhodlr.lu(A, **o),
    "cholesky": lambda A, x, **o: jhodlr.cholesky(A, **o),
    "cho_factor": _cho_factor,
    "parallel_qr": lambda A, x, **o: _used(jhodlr.parallel_qr(A, 2, **o), x),
    "block_qr": lambda A, x, **o: jhodlr.block_qr(A.to_dense()[:, :6], block_size=2),
    "tinygp": _gaussian_process,
}

FUNCTIONS = {
    "expm": lambda A, x, **o: jhodlr.expm(A, **o),
    "matrix_power": lambda A, x, **o: jhodlr.matrix_power(A, -3, **o),
    "sqrtm": lambda A, x, **o: jhodlr.sqrtm(A, **o),
    "sqrtm, Hermitian": lambda A, x, **o: jhodlr.sqrtm(A, hermitian=True, **o),
    "signm": lambda A, x, **o: jhodlr.signm(A, **o),
    "polar": lambda A, x, **o: jhodlr.polar(A, **o),
    "solve_sylvester": lambda A, x, **o: jhodlr.solve_sylvester(A, A, A, **o),
    "solve_continuous_lyapunov": lambda A, x, **o: jhodlr.solve_continuous_lyapunov(A, A, **o),
}

CALLS = CONSTRUCTORS | ARITHMETIC | SOLVERS | FUNCTIONS


def total(results):
    """A real scalar that depends on every array of the results."""
    inexact = (x for x in jax.tree.leaves(results) if x.dtype.kind in "fc")
    return sum(jnp.sum(x.real) for x in inexact)
