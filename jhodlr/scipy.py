"""Operators and preconditioners for `scipy.sparse.linalg`. They need concrete values."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Array

from ._arguments import as_array, missing
from ._call.result import check
from ._factor.base import Factorization, solve_factored
from ._factor.cholesky import Cholesky
from ._factor.parallel.result import ParallelQR
from ._factor.qr.factors import Orthogonal
from ._factor.qr.hqr import QR
from ._hodlr.matrix import HODLR, layout

try:
    from scipy.sparse.linalg import LinearOperator
except ImportError as error:
    raise missing("scipy", "jhodlr.scipy", "scipy") from error

__all__ = ["aslinearoperator", "inverse_operator"]

_Apply = Callable[[np.ndarray], Array]


def aslinearoperator(A: HODLR | Orthogonal) -> LinearOperator:
    """A `LinearOperator` that multiplies by a HODLR matrix, or by the Q of a factorization.

    Examples:
        >>> import jhodlr, numpy as np
        >>> from scipy.sparse.linalg import cg
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> x, info = cg(jhodlr.scipy.aslinearoperator(A), np.ones(4))
        >>> np.allclose(x, [2, 3, 3, 2])
        True
    """
    if not isinstance(A, Orthogonal):
        layout(A)
    A, adjoint = check(A), A.H
    return _operator(A.shape, A.dtype, lambda x: A @ x, lambda y: adjoint @ y)


def inverse_operator(qr: QR | Cholesky | ParallelQR) -> LinearOperator:
    """A `LinearOperator` that solves with a factorization: the `M=` of SciPy's iterative solvers.

    For a tall matrix it is the pseudoinverse. A `Cholesky` gives the definite one that `cg` needs.

    Examples:
        >>> import jhodlr, numpy as np
        >>> A = jhodlr.from_toeplitz([2.0, -1, 0, 0], leaf_size=2)
        >>> np.allclose(jhodlr.scipy.inverse_operator(jhodlr.hqr(A)) @ np.ones(4), [2, 3, 3, 2])
        True
    """
    if not isinstance(qr, Factorization):
        raise TypeError(
            "`inverse_operator` takes what `hqr`, `cho_factor` or `parallel_qr` returns, not "
            f"{type(qr).__name__}."
        )
    A = check(qr)._layout()

    def solve(trans: str, b: np.ndarray) -> Array:
        return solve_factored(qr, as_array(b, "b", A.dtype), name="inverse_operator", trans=trans)

    return _operator((A.shape[1], A.shape[0]), A.dtype, partial(solve, "N"), partial(solve, "C"))


def _operator(shape: tuple, dtype: np.dtype, apply: _Apply, adjoint: _Apply) -> LinearOperator:
    matvec, rmatvec = partial(_on_vectors, apply, shape[1]), partial(_on_vectors, adjoint, shape[0])
    matmat, rmatmat = partial(_on_matrices, apply), partial(_on_matrices, adjoint)
    return LinearOperator(shape, matvec, rmatvec, matmat, dtype, rmatmat)


def _on_vectors(apply: _Apply, size: int, x: np.ndarray) -> np.ndarray:
    """SciPy passes vectors along the last axis, or one as a column."""
    x = np.asarray(x)
    return _along(-2 if x.shape == (size, 1) else -1, apply, x)


def _on_matrices(apply: _Apply, X: np.ndarray) -> np.ndarray:
    return _along(-2, apply, np.asarray(X))


def _along(axis: int, apply: _Apply, x: np.ndarray) -> np.ndarray:
    """SciPy's solvers write into what they are given, so the result is copied out of JAX."""
    x = np.moveaxis(x, axis, 0)
    y = np.array(apply(x.reshape(len(x), -1) if x.ndim > 1 else x))
    return np.moveaxis(y.reshape(len(y), *x.shape[1:]), 0, axis)
