"""Families of ever worse conditioned matrices, and the rule that results on them are held to."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from support import draw, eps, norm2

import jhodlr

N, LEAF, CAP = 99, 25, 16  # four uneven leaves
X = np.linspace(0, 6, N)
B = draw(np.random.default_rng(0), (N, 2))
DEFINITE = ("covariance", "difference")


def covariance(scale):
    return lambda s, t: jnp.exp(-(((s - t) / scale) ** 2))


def unsymmetric(scale):
    """Its spectrum lies in the right half plane."""
    return lambda s, t: (1 + 0.5j) * jnp.exp(-(((s - t) / scale) ** 2) + (s - t) * (0.3 + 1j))


@jax.jit
def _difference(stiffness):
    """Tenth differences, with a stiffness that varies along the beam."""
    k, j = np.arange(-5, 6)[:, None], np.arange(N)
    ab = (-1.0) ** k * scipy.special.comb(10, k + 5)
    ab *= stiffness ** (np.cos(j / 40) + np.cos((j + k) / 40))
    A = jhodlr.from_banded((5, 5), ab, leaf_size=LEAF)
    leaves, U, V = A.to_factors()
    U, V = ([jnp.pad(x, [(0, 0), (0, CAP - 5)]) for x in side] for side in (U, V))
    return jhodlr.from_factors(leaves, U, V)


@functools.cache
def _moving(family):
    """A singular or nearly singular matrix and its tangent, both as exact as they can be."""

    def build(p):
        if family == "difference":
            return _difference(p)
        kernel = {"covariance": covariance, "unsymmetric": unsymmetric}[family](p)
        options = {"hermitian": family == "covariance", "tol": 0, "strict": False}
        A = jhodlr.from_kernel(kernel, X, leaf_size=LEAF, max_rank=CAP, **options)
        return jhodlr.from_factors(*A.to_factors())

    return jax.jit(lambda: jax.jvp(build, (1.0,), (1.0,)))()


class Problem(NamedTuple):
    """A matrix and its tangent, as HODLR matrices and as arrays in double precision."""

    name: str
    condition: float
    A: jhodlr.HODLR
    dA: jhodlr.HODLR
    M: np.ndarray
    dM: np.ndarray


_dense = jax.jit(lambda A, dA: jax.jvp(lambda A: A.astype(complex).to_dense(), (A,), (dA,)))


@functools.cache
def problems(dtype, families=None):
    """All share one layout, so that one program serves them. Real dtypes get the real families."""
    complex_ = np.dtype(dtype).kind == "c"
    conditions = (1e2, 1e6, 1e9, 1e12) if eps(dtype) < 1e-10 else (1e2, 1e5)
    found = []
    for family in families or (DEFINITE + ("unsymmetric",) * complex_):
        A, dA = _moving(family)
        norm, dA = norm2(A.to_dense()), dA.astype(dtype)
        for condition in conditions:
            shifted = A.add_diagonal(norm / condition).astype(dtype)
            M, dM = (np.asarray(x if complex_ else x.real) for x in _dense(shifted, dA))
            found.append(Problem(family, condition, shifted, dA, M, dM))
    return found


def error(got, expected):
    return np.linalg.norm(np.asarray(got) - expected) / np.linalg.norm(expected)


def dense_errors(dense, problem):
    """What `dense(M, dM)` returns, and how far rounding moves each of its results.

    LAPACK's results are exact for a matrix that is within eps of the given one, so they err by
    about as much as such a change moves them. Of two changes, the worse counts.
    """
    expected, (*_, M, dM) = dense(problem.M, problem.dM), problem
    precision, rng = eps(problem.A.dtype), np.random.default_rng(1)

    def rounded(x):
        E = draw(rng, x.shape, x.dtype)
        E = E + E.conj().T if problem.name in DEFINITE else E
        return x + precision * np.linalg.norm(x, 2) / (2 * N**0.5) * E

    moved = [list(map(error, dense(rounded(M), rounded(dM)), expected)) for _ in range(2)]
    return expected, np.maximum(np.max(moved, 0), precision)
