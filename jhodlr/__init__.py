"""HODLR matrices in JAX, with a fast and stable QR decomposition that can be differentiated."""

from ._construct.dense import from_dense
from ._construct.factors import from_factors
from ._construct.sparse import from_banded, from_sparse
from ._dense.block_qr import block_qr
from ._failure import RankOverflowError, check
from ._linalg.cholesky import cholesky
from ._linalg.inverse import inv
from ._linalg.polar import polar
from ._linalg.solve import lstsq, slogdet, solve
from ._linalg.triangular import solve_triangular
from ._matrix.hodlr import HODLR
from ._matrix.operations import add_low_rank, matmul, norm, truncate
from ._qr.hqr import hqr
from ._qr.result import QR
