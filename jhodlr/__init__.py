"""HODLR matrices in JAX, with a fast and stable QR decomposition that can be differentiated."""

import importlib as _importlib
import types as _types

from . import baselines, gallery
from ._call.result import check
from ._causes import RankOverflowError
from ._construct.dense import from_dense
from ._construct.exact import block_diag, eye, from_factors, tril, triu
from ._construct.kernel.cluster import cluster
from ._construct.kernel.public import from_entries, from_kernel
from ._construct.matvec import from_matvec
from ._construct.sparse import from_banded, from_sparse
from ._construct.toeplitz import from_toeplitz
from ._factor.cholesky import Cholesky, cho_factor, cholesky
from ._factor.inverse import inv, solve_triangular
from ._factor.lu import lu
from ._factor.parallel.result import ParallelQR, parallel_qr
from ._factor.qr.hqr import QR, hqr
from ._factor.qr.recursive import block_qr
from ._factor.solve import lstsq, slogdet, solve
from ._functions.polar import polar
from ._functions.powers import expm, matrix_power
from ._functions.roots import signm, sqrtm
from ._functions.sylvester import solve_continuous_lyapunov, solve_sylvester
from ._hodlr.matrix import HODLR
from ._hodlr.operations import add_low_rank, hadamard, matmul, norm, shard, truncate
from ._io.files import load, save
from ._plot import plot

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
