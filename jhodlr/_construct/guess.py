"""A guess at a matrix's largest rank, which spares the search for caps its smaller trials."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arguments import roundoff
from .._dense import lapack
from .._jax.devices import on_host
from .._ranks import Options

AT_ONCE = 16  # rows that one call of `lines` reads
_FEWEST, _MOST = 32, 512  # rows of the sample
_COLUMNS = 2048
_SCALED = 4  # at most. Scaled to the whole block, a sample would overstate noise in the entries


def guess_rank(source: Any, options: Options) -> int:
    """The rank of random rows of the coarsest block, which is rarely above that of the block.

    The sample doubles until it has four times as many rows as its rank. A small matrix gets none.
    """
    if not source.rows.depth:
        return 0
    (top, m), n = source.rows.sibling_sizes(0), source.cols.sibling_sizes(0)[0]
    if min(m, n) < _MOST:
        return 0
    random = np.random.default_rng(0)
    rows, cols = top + random.choice(m, _MOST, False), random.choice(n, min(n, _COLUMNS), False)
    noise = roundoff(source.dtype)
    sample, norm, rank = np.zeros((0, len(cols))), 0.0, 0
    while len(sample) < min(max(4 * rank, _FEWEST), _MOST):
        for index in rows[len(sample) : max(2 * len(sample), _FEWEST)].reshape(-1, AT_ONCE):
            lines = on_host(source.lines(jnp.asarray(index), adjoint=False))
            if not np.isfinite(lines).all():  # the first trial will name the cause
                return 0
            sample = np.append(sample, lines[:, cols], 0)
            norm = max(norm, np.abs(lines).sum(1, dtype=float).max())  # nearly a bound on it
        stands_for = min(np.sqrt(m * n / sample.size), _SCALED)
        rank = lapack.host_rank(sample / (norm or 1), max(options.tol / stands_for, noise))
    return rank
