"""Operators and preconditioners for `scipy.sparse.linalg`. They need concrete values."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ._arguments import as_array, missing
from ._failure import check
from ._matrix.hodlr import HODLR, layout
from ._qr.orthogonal import Orthogonal
from ._qr.result import QR, solve_with

try:
    from scipy.sparse.linalg import LinearOperator
except ImportError as error:
    raise missing("scipy", "jhodlr.scipy", "scipy") from error

__all__ = ["aslinearoperator", "inverse_operator"]


def aslinearoperator(A: HODLR | Orthogonal) -> LinearOperator:
    """A `LinearOperator` that multiplies by a HODLR matrix, or by the Q of a factorization."""
    if not isinstance(A, Orthogonal):
        layout(A)
    A, adjoint = check(A), A.H
    return _operator(A.shape, A.dtype, lambda x: A @ x, lambda y: adjoint @ y)


def inverse_operator(qr: QR) -> LinearOperator:
    """A `LinearOperator` that solves with a factorization: the `M=` of SciPy's iterative solvers.

    For a tall matrix it is the pseudoinverse.
    """
    if not isinstance(qr, QR):
        raise TypeError(f"`inverse_operator` takes what `hqr` returns, not {type(qr).__name__}.")
    (m, n), dtype = layout(check(qr).Y, "qr").shape, qr.Y.dtype

    def solve(b: np.ndarray, adjoint: bool) -> Array:
        return solve_with("inverse_operator", qr, as_array(b, "b", dtype), adjoint=adjoint)

    return _operator((n, m), dtype, lambda b: solve(b, False), lambda b: solve(b, True))


def _operator(
    shape: tuple[int, int],
    dtype: np.dtype,
    apply: Callable[[np.ndarray], Array],
    adjoint: Callable[[np.ndarray], Array],
) -> LinearOperator:
    # SciPy's solvers write into what they are given, so each result is copied out of JAX.
    def forward(x: np.ndarray) -> np.ndarray:
        return np.array(apply(np.asarray(x)))

    def backward(y: np.ndarray) -> np.ndarray:
        return np.array(adjoint(np.asarray(y)))

    return LinearOperator(shape, forward, backward, forward, dtype, backward)
