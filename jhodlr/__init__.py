"""HODLR matrices in JAX, with a fast and stable QR decomposition that can be differentiated."""

import importlib as _importlib
import types as _types

from . import baselines, gallery
from ._causes import RankOverflowError
from ._construct.cluster import cluster
from ._construct.dense import from_dense
from ._construct.exact import block_diag, eye, tril, triu
from ._construct.factors import from_factors
from ._construct.kernel import from_entries, from_kernel
from ._construct.matvec import from_matvec
from ._construct.sparse import from_banded, from_sparse
from ._construct.toeplitz import from_toeplitz
from ._dense.block_qr import block_qr
from ._failure import check
from ._functions.polar import polar
from ._functions.powers import expm, matrix_power
from ._functions.root import sqrtm
from ._functions.sign import signm
from ._functions.sylvester import solve_continuous_lyapunov, solve_sylvester
from ._io.files import load, save
from ._linalg.cho_factor import Cholesky, cho_factor
from ._linalg.cholesky import cholesky
from ._linalg.inverse import inv
from ._linalg.lu import lu
from ._linalg.solve import lstsq, slogdet, solve
from ._linalg.triangular import solve_triangular
from ._matrix.hodlr import HODLR
from ._matrix.operations import add_low_rank, hadamard, matmul, norm, truncate
from ._matrix.sharding import shard
from ._parallel.result import ParallelQR, parallel_qr
from ._plot import plot
from ._qr.hqr import hqr
from ._qr.result import QR

__version__ = "0.3.0.dev0"

__all__ = [
    "HODLR",
    "QR",
    "Cholesky",
    "ParallelQR",
    "RankOverflowError",
    "add_low_rank",
    "baselines",
    "block_diag",
    "block_qr",
    "check",
    "cho_factor",
    "cholesky",
    "cluster",
    "expm",
    "eye",
    "from_banded",
    "from_dense",
    "from_entries",
    "from_factors",
    "from_kernel",
    "from_matvec",
    "from_sparse",
    "from_toeplitz",
    "gallery",
    "hadamard",
    "hqr",
    "inv",
    "load",
    "lstsq",
    "lu",
    "matmul",
    "matrix_power",
    "norm",
    "parallel_qr",
    "plot",
    "polar",
    "save",
    "shard",
    "signm",
    "slogdet",
    "solve",
    "solve_continuous_lyapunov",
    "solve_sylvester",
    "solve_triangular",
    "sqrtm",
    "tril",
    "triu",
    "truncate",
]


def __getattr__(name: str) -> _types.ModuleType:
    """Import an adapter, and with it its optional package, only when it is used."""
    if name in ("lineax", "scipy", "tinygp"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
