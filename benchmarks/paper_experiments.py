"""The experiments of the paper's sections 5 and 6. Each returns a dict of plain numbers."""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measure import seconds
from scipy.sparse.linalg import LinearOperator, svds

import jhodlr
from jhodlr.scipy import aslinearoperator, inverse_operator

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import spectral_projector

KEY, TOL = jax.random.key(0), 1e-10
METHODS = {
    "sweep": lambda A, tol: jhodlr.hqr(A),
    "sweep with tol": lambda A, tol: jhodlr.hqr(A, tol=tol),
    "Algorithm 2": lambda A, tol: jhodlr.hqr(A, tol=tol, method="recursive"),
    "CholQR": lambda A, tol: jhodlr.baselines.cholqr(A, tol=tol),
    "CholQR2": lambda A, tol: jhodlr.baselines.cholqr2(A, tol=tol),
}


def two_norm(operator):
    """By Lanczos, after scaling a norm near roundoff up to where ARPACK's tolerance applies."""
    scale = np.linalg.norm(operator @ np.random.default_rng(0).standard_normal(operator.shape[1]))
    if scale == 0:
        return 0.0
    return float(
        scale * svds(operator / scale, 1, tol=0.3, rng=0, return_singular_vectors=False)[0]
    )


def errors(A, Q, R):
    """The paper's `|Q^T Q - I|` and its absolute `|Q R - A|`, for linear operators."""
    identity = LinearOperator((Q.shape[1],) * 2, lambda x: x, lambda x: x, dtype=float)
    return [two_norm(Q.H @ Q - identity), two_norm(Q @ R - A)]


def accuracy_of(method, A, tol, reference=None):
    """The errors of one method, or None if it breaks down."""
    try:
        result = METHODS[method](A, tol)
    except np.linalg.LinAlgError:
        return None
    Q, R = (result.Q, result.R) if isinstance(result, jhodlr.QR) else result
    return errors(reference or aslinearoperator(A), aslinearoperator(Q), aslinearoperator(R))


def absolute(A):
    """The `tol` that stands for the paper's absolute threshold of 1e-10."""
    return TOL / float(jhodlr.norm(A))


def compare(A):
    found = {
        name: accuracy_of(name, A, TOL) for name in ("sweep", "Algorithm 2", "CholQR", "CholQR2")
    }
    return found | {"condition": float(jhodlr.norm(A)) * two_norm(inverse_operator(jhodlr.hqr(A)))}


def random_accuracy(n):
    return compare(jhodlr.gallery.random(KEY, n))


def cauchy_accuracy(variant, n):
    exact = jhodlr.gallery.cauchy(KEY, n, variant=variant, tol=1e-15, max_rank=40)
    A = jhodlr.truncate(exact, tol=absolute(exact))
    factors = jhodlr.hqr(A, tol=TOL, method="recursive")
    return compare(A) | {"ranks": [max(x.max_rank) for x in (A, *factors)]}


def stored_entries(A):
    """How many numbers A takes with dense leaves and each block at its own rank."""
    _, U, V = A.to_factors()
    total = np.dot(*A.partition)
    for depth, factors in enumerate(zip(U, V, strict=True)):
        edges = (
            np.cumsum(np.reshape(sizes, (2 << depth, -1)).sum(1))[:-1] for sizes in A.partition
        )
        left, right = (np.split(np.asarray(x), at) for x, at in zip(factors, edges, strict=True))
        total += sum(u.any(0).sum() * (len(u) + len(right[a ^ 1])) for a, u in enumerate(left))
    return int(total)


def ranks_and_memory(A, qr):
    Y, T, R = (jhodlr.truncate(factor, tol=TOL) for factor in qr)
    Q = qr.Q.to_hodlr(tol=TOL)
    y, t, q, r = (stored_entries(x) / stored_entries(A) for x in (Y, T, Q, R))
    return {"ranks": [max(x.max_rank) for x in (Y, T, Q, R)], "memory": [y + t, q, r]}


def random_ranks(n):
    A = jhodlr.gallery.random(KEY, n)
    return ranks_and_memory(A, jhodlr.hqr(A))


def tall(kind, m):
    if kind == "random":
        A = jhodlr.gallery.random(KEY, (m, m // 2))
    else:
        P = spectral_projector.projector(spectral_projector.gapped_matrix(m, 250))
        A = spectral_projector.well_conditioned_columns(P)
    found = ranks_and_memory(A, jhodlr.hqr(A))
    return found | {"errors": accuracy_of("sweep", A, None), "shape": A.shape}


def tolerance(tol, n):
    """A3 compressed and factored at one tolerance, with errors against A3 itself."""
    exact = jhodlr.gallery.cauchy(KEY, n, tol=1e-20, max_rank=40)
    reference, norm = aslinearoperator(exact), float(jhodlr.norm(exact))
    A = jhodlr.truncate(exact, tol=tol / norm, max_rank=40)
    found = {
        name: accuracy_of(name, A, tol, reference) for name in ("sweep with tol", "Algorithm 2")
    }
    return found | {"norm": norm}


def dense_tolerance(n):
    M = np.asarray(jhodlr.gallery.cauchy(KEY, n, tol=1e-20, max_rank=40).to_dense())
    Q, R = np.linalg.qr(M)
    return {"errors": [np.linalg.norm(x, 2) for x in (Q.T @ Q - np.eye(n), Q @ R - M)]}


def timing(n, methods):
    """Seconds for each method's second call, or None if it breaks down."""
    A, found = jhodlr.gallery.random(KEY, n), {}
    for method in methods:
        if method == "dense QR":
            call = functools.partial(jnp.linalg.qr, A.to_dense())
        else:
            call = functools.partial(METHODS[method], A, TOL)
        try:
            found[method] = [seconds(call) for _ in range(2)][1]
        except np.linalg.LinAlgError:
            found[method] = None
    return found
