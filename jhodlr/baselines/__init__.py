"""The earlier methods of the paper's section 2, in HODLR arithmetic, to compare `hqr` with.

Each returns HODLR matrices `(Q, R)` with `A = Q R`, and raises `numpy.linalg.LinAlgError` if it
breaks down. They take `tol`, `max_rank` and `strict` as constructors do, and apply them to every
intermediate result but `A^H A`. They need concrete values.
"""

from ._cholesky import cholqr, cholqr2, polar_cholqr
from ._gram_schmidt import gram_schmidt_qr
from ._lu import lu_qr

__all__ = ["cholqr", "cholqr2", "gram_schmidt_qr", "lu_qr", "polar_cholqr"]
