"""Each ordinary mistake is refused, with a message that names it."""

import importlib
import io
import sys

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import tinygp
from jax.sharding import Mesh, PartitionSpec
from support import TALL, random_pair, stack

import jhodlr
from jhodlr.lineax import HQR
from jhodlr.tinygp import HODLRSolver

X = np.arange(4.0)


def shard_within_shard_map(A):
    mesh = Mesh(jax.devices(), "parts")
    specs = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    return jax.shard_map(lambda A: jhodlr.shard(A, mesh), mesh=mesh, **specs)(A)


def solver(noise):
    return HODLRSolver(tinygp.kernels.Exp(), X, noise, max_rank=1)


# Each takes a square matrix A and a tall one B.
MISTAKES = [
    (TypeError, "from_dense", lambda A, B: jhodlr.hqr(np.eye(3))),
    (TypeError, "from_dense", lambda A, B: jhodlr.solve([[1]], [1])),
    (TypeError, "from_sparse", lambda A, B: jhodlr.from_dense(scipy.sparse.eye(3))),
    (TypeError, "from_dense", lambda A, B: jhodlr.from_sparse(np.eye(3))),
    (TypeError, "float16", lambda A, B: jhodlr.from_dense(np.eye(2, dtype=np.float16))),
    (ValueError, r"\(3,\)", lambda A, B: jhodlr.from_dense([1, 2, 3])),
    (ValueError, "empty", lambda A, B: jhodlr.from_dense(np.zeros((0, 3)))),
    (ValueError, "power of two", lambda A, B: jhodlr.from_dense(np.eye(3), partition=[1, 1, 1])),
    (
        ValueError,
        r"\(4, 4\).*\(3, 3\)",
        lambda A, B: jhodlr.from_dense(np.eye(3), partition=[2, 2]),
    ),
    (ValueError, "partition", lambda A, B: jhodlr.from_dense(np.eye(3), partition=[4, -1])),
    (
        ValueError,
        "not both",
        lambda A, B: jhodlr.from_dense(np.eye(2), partition=[1, 1], leaf_size=1),
    ),
    (ValueError, r"\(3,\).*\(17, 17\)", lambda A, B: jhodlr.solve(A, [1, 2, 3])),
    (ValueError, r"\(3,\).*\(17, 17\)", lambda A, B: np.ones(3) @ A),
    (ValueError, r"\(3,\).*\(17, 17\)", lambda A, B: A.add_diagonal([1, 2, 3])),
    (ValueError, r"\(17, 17\).*\(23, 14\)", lambda A, B: A + B),
    (ValueError, r"\(17, 17\).*\(23, 14\)", lambda A, B: A @ B),
    (TypeError, "add_diagonal", lambda A, B: A + 1),
    (TypeError, "A @ B", lambda A, B: np.ones(17) * A),
    (ValueError, "lstsq", lambda A, B: jhodlr.solve(B, np.ones(23))),
    (ValueError, "A.H", lambda A, B: jhodlr.hqr(B.T)),
    (ValueError, "square", lambda A, B: jhodlr.hqr(B, method="recursive")),
    (ValueError, "sweep", lambda A, B: jhodlr.hqr(A, method="fast")),
    (ValueError, "vmap", lambda A, B: jhodlr.hqr(stack(A, A))),
    (TypeError, "static_argnames", lambda A, B: jax.jit(jhodlr.hqr)(A, max_rank=3)),
    (TypeError, "static_argnames", lambda A, B: jax.jit(jhodlr.hqr)(A, tol=0.1)),
    (TypeError, "integer", lambda A, B: jhodlr.hqr(A, max_rank=2.5)),
    (ValueError, "depth 2", lambda A, B: jhodlr.hqr(A, max_rank=[3])),
    (ValueError, "tol", lambda A, B: jhodlr.truncate(A, tol=-1)),
    (TypeError, "max_rank", lambda A, B: jax.jit(lambda: jhodlr.from_dense(np.eye(4)))()),
    (
        TypeError,
        "max_rank",
        lambda A, B: jax.grad(lambda c: jhodlr.from_kernel(lambda s, t: c * s, [1, 2]).error)(1.0),
    ),
    (ValueError, "scalar", lambda A, B: jhodlr.from_kernel(lambda s, t: s - t, np.ones((4, 2)))),
    (TypeError, "complex", lambda A, B: (1j * A).astype(float)),
    (
        ValueError,
        r"\(3, 1\)",
        lambda A, B: jhodlr.from_factors(np.ones((2, 2, 2)), [np.ones((3, 1))], [np.ones((4, 1))]),
    ),
    (ValueError, r"\(2, 5\)", lambda A, B: jhodlr.from_banded((1, 1), np.ones((2, 5)))),
    (TypeError, "array of numbers", lambda A, B: jhodlr.from_dense("A")),
    (ValueError, r"n or \(m, n\)", lambda A, B: jhodlr.gallery.random(0, (2, 2, 2))),
    (ValueError, "depth", lambda A, B: jhodlr.from_factors(np.ones((2, 2, 2)), [], [])),
    (ValueError, "leaves", lambda A, B: jhodlr.from_factors([X, X], [], [])),
    (ValueError, "leave out `y`", lambda A, B: jhodlr.from_kernel(jnp.add, X, X, hermitian=True)),
    (ValueError, r"\(4, 1, 1\)", lambda A, B: jhodlr.from_kernel(jnp.add, X[:, None, None])),
    (TypeError, "kernel", lambda A, B: jhodlr.from_kernel(np.eye(4), X)),
    (TypeError, "jnp.where", lambda A, B: jhodlr.from_kernel(lambda s, t: s if s < t else t, X)),
    (TypeError, "from_dense", lambda A, B: jhodlr.from_matvec(np.eye(4), np.eye(4), 4)),
    (ValueError, r"not \(3,\)", lambda A, B: jhodlr.from_matvec(jnp.diff, jnp.diff, 4)),
    (TypeError, "pair", lambda A, B: jhodlr.from_banded(1, np.ones((3, 5)))),
    (ValueError, r"\(2, 3\)", lambda A, B: jhodlr.block_qr(np.ones((2, 3)))),
    (TypeError, "leaf_size", lambda A, B: jhodlr.eye(4, partition=2)),
    (TypeError, "real number", lambda A, B: jhodlr.truncate(A, tol="small")),
    (TypeError, "static_argnames", lambda A, B: jax.jit(jhodlr.hqr)(A, strict=True)),
    (ValueError, "sweep", lambda A, B: jhodlr.solve(A, A, method="recursive")),
    (ValueError, "real scalar", lambda A, B: jhodlr.lstsq(A, np.ones(17), damp=X)),
    (ValueError, "tall", lambda A, B: jhodlr.lstsq(A, np.ones(17), damp=1, method="recursive")),
    (ValueError, "trans", lambda A, B: jhodlr.solve_triangular(A, np.ones(17), trans="H")),
    (IndexError, "arange", lambda A, B: jax.jit(lambda i: A[i : i + 2])(0)),
    (TypeError, "add_diagonal", lambda A, B: 1 - A),
    (ValueError, "as many", lambda A, B: jhodlr.add_low_rank(A, np.ones(17), np.ones((17, 2)))),
    (ValueError, "fro", lambda A, B: jhodlr.norm(A, 1)),
    (ValueError, "32 leaves", lambda A, B: jhodlr.eye(32, leaf_size=1) + jhodlr.eye(33)),
    (ValueError, "number of parts", lambda A, B: shard_within_shard_map(A)),
    (TypeError, "to_hodlr", lambda A, B: jhodlr.hqr(A).Q @ jhodlr.hqr(A).Q),
    (ValueError, "as many rows", lambda A, B: jhodlr.baselines.cholqr(B.T)),
    (ValueError, "variant", lambda A, B: jhodlr.gallery.cauchy(0, variant=4)),
    (TypeError, "ndarray", lambda A, B: jhodlr.save(io.BytesIO(), X)),
    (TypeError, "concrete", lambda A, B: jax.jit(lambda A: jhodlr.save(io.BytesIO(), A))(A)),
    (ValueError, "interleave", lambda A, B: HQR(interleave="yes")),
    (TypeError, "max_rank", lambda A, B: HQR().init(lineax.DiagonalLinearOperator(X), {})),
    (TypeError, "hqr", lambda A, B: jhodlr.scipy.inverse_operator(A)),
    (TypeError, "Diagonal", lambda A, B: solver(0.1)),
    (
        ValueError,
        "4 values",
        lambda A, B: solver(tinygp.noise.Diagonal(X + 1)).solve_triangular(X[1:]),
    ),
]


@pytest.mark.parametrize(("exception", "message", "call"), MISTAKES)
def test_a_mistake_gets_a_message_that_names_it(exception, message, call):
    with pytest.raises(exception, match=message):
        call(random_pair(0)[0], random_pair(0, TALL)[0])


@pytest.mark.parametrize(
    ("adapter", "package"),
    [("lineax", "lineax"), ("scipy", "scipy.sparse.linalg"), ("tinygp", "tinygp")],
)
def test_an_adapter_without_its_package_says_how_to_install_it(adapter, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"jhodlr.{adapter}", raising=False)
    with pytest.raises(ImportError, match=f"pip install.*{adapter}"):
        importlib.import_module(f"jhodlr.{adapter}")


def test_so_does_plot(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install.*matplotlib"):
        jhodlr.plot(random_pair(0)[0])
