"""What `tol`, `max_rank` and `strict` ask of a call."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ._arguments import as_count, roundoff, warn
from ._limits import require_memory
from ._partition import Axis

MaxRank: TypeAlias = int | Sequence[int] | None

_AS_GIVEN = 2048  # caps up to here stay even beyond a block's size, so that loops can carry them
_TINY = 256  # on a matrix no larger, even a cap of its whole side is cheap


@dataclasses.dataclass(frozen=True)
class Options:
    """What `tol`, `max_rank` and `strict` ask of one call.

    Attributes:
        tol: The relative tolerance, with the default filled in and no less than roundoff.
        caps: The cap at each depth, if `max_rank` was given and some block could exceed it.
        strict: Whether exceeding the tolerance at a cap is a failure.
        adaptive: Whether values are concrete and the caps are to be what `tol` needs.
        keeps_noise: Whether no `tol` was given, so that what the conditioning needs is kept too.
    """

    tol: float
    caps: tuple[int, ...] | None = None
    strict: bool = True
    adaptive: bool = False
    keeps_noise: bool = False

    @property
    def lossless(self) -> bool:
        """Whether nothing was asked for, so that caps must provably suffice."""
        return self.caps is None and not self.adaptive

    @property
    def allowed(self) -> float:
        """The relative error up to which no cap counts as overflowed: `tol` for each depth."""
        if self.caps is None or not self.strict:
            return math.inf
        return max(len(self.caps), 1) * self.tol


def parse_options(
    tol: float | None,
    max_rank: MaxRank,
    strict: bool,
    rows: Axis,
    cols: Axis,
    dtype: DTypeLike,
    traced: bool,
    truncates: bool,
) -> Options:
    """Validate the three options. A function that `truncates` does so even if given none."""
    if isinstance(strict, jax.core.Tracer):
        raise TypeError("`strict` cannot be traced: close over it or name it in `static_argnames`.")
    cheap = _AS_GIVEN if traced and truncates else _TINY  # a traced constructor needs its caps
    shape = rows.size, cols.size
    caps = _within_blocks(_parse_caps(max_rank, rows.depth), min(shape), cheap)
    if caps and truncates:
        require_memory(
            f"The factors of a matrix of shape {shape} with caps up to {max(caps):,}",
            sum(shape) * sum(caps),
            jnp.dtype(dtype).itemsize,
            "Lower `max_rank`: outside `jax.jit`, a call without it shows what `tol` needs.",
        )
    adaptive = caps is None and not traced and (truncates or tol is not None)
    return Options(_parse_tol(tol, dtype), caps, bool(strict), adaptive, tol is None)


def require_caps(options: Options, name: str) -> None:
    """Refuse a traced call of a function that has no lossless caps to fall back on."""
    if options.lossless:
        raise TypeError(
            f"`{name}` needs `max_rank` under a JAX transformation (jit, vmap, grad), because "
            "array shapes cannot depend on values there. Call it once outside the transformation "
            "and read `.max_rank` to see what `tol` needs. A cap that exceeds "
            f"{_AS_GIVEN:,} and reaches the size of every block counts as none."
        )


def default_tol(dtype: DTypeLike) -> float:
    return 1e-5 if jnp.finfo(dtype).bits == 32 else 1e-10


def _parse_tol(tol: float | None, dtype: DTypeLike) -> float:
    if tol is None:
        return default_tol(dtype)
    if isinstance(tol, jax.core.Tracer):
        raise TypeError(
            "`tol` cannot be traced: pass a Python number, and under `jax.jit` close over it or "
            "name it in `static_argnames`."
        )
    if np.ndim(tol) != 0 or np.asarray(tol).dtype.kind not in "iuf":
        raise TypeError(f"`tol` must be a real number, not {tol!r}.")
    if not 0 <= tol < math.inf:
        raise ValueError(f"`tol` must be finite and not negative, such as 1e-10, not {tol}.")
    if jnp.finfo(dtype).bits == 32 and tol < roundoff(dtype):
        warn(
            f"tol={tol:g} is below single precision's roundoff, so {roundoff(dtype):.1e} is used. "
            'For more, set `jax.config.update("jax_enable_x64", True)` and pass float64 values.'
        )
    return max(float(tol), roundoff(dtype))


def _parse_caps(max_rank: Any, depth: int) -> tuple[int, ...] | None:
    if max_rank is None:
        return None
    if not isinstance(max_rank, Sequence) and np.ndim(max_rank) == 0:
        return (as_count(max_rank, "max_rank", 0),) * depth
    if len(max_rank) != depth:
        raise ValueError(
            f"`max_rank` has {len(max_rank)} entries, but the matrix has depth {depth}: "
            "give one integer, or one for each depth, coarsest first."
        )
    return tuple(as_count(cap, "max_rank", 0) for cap in max_rank)


def _within_blocks(caps: tuple[int, ...] | None, side: int, cheap: int) -> tuple[int, ...] | None:
    """The caps, cut to the smaller `side` of the matrix.

    If that side is not `cheap`, huge caps are cut further, to the size of their blocks. And if no
    block could exceed any of them, they are no caps at all.
    """
    if not caps:
        return caps
    huge, caps = max(caps) > _AS_GIVEN, tuple(min(cap, side) for cap in caps)
    if not huge or side <= cheap:
        return caps
    if min(caps) >= side // 2:
        return None
    leaf = -(-side >> len(caps))
    blocks = [leaf << height for height in reversed(range(len(caps)))]
    pairs = zip(caps, blocks, strict=True)
    return tuple(cap if cap <= _AS_GIVEN else min(cap, block) for cap, block in pairs)
