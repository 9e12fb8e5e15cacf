"""HODLR matrices in JAX, with a fast and stable QR decomposition that can be differentiated."""

from ._construct.dense import from_dense
from ._construct.factors import from_factors
from ._dense.block_qr import block_qr
from ._failure import RankOverflowError, check
from ._matrix.hodlr import HODLR
from ._matrix.operations import add_low_rank, matmul, norm, truncate

__all__ = [
    "HODLR",
    "RankOverflowError",
    "add_low_rank",
    "block_qr",
    "check",
    "from_dense",
    "from_factors",
    "matmul",
    "norm",
    "truncate",
]
