"""The policy on ranks: what `tol` and `max_rank` ask for, and the room that work gets beyond that.

A *cap* is the number of columns stored for the blocks of one depth. A *width* is the size of a
chain's state, which bounds the rank of all that lies below and left of a boundary between leaves.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ._arguments import as_count, roundoff, warn
from ._partition import Axis

MaxRank: TypeAlias = int | Sequence[int] | None

_AS_GIVEN = 2048  # caps up to here stay even beyond a block's size, so that loops can carry them
_TINY = 256  # on a matrix no larger, even a cap of its whole side is cheap

OVERSAMPLING = 10  # a sketch of a block has this many columns beyond the cap
TEST_COLUMNS = 4  # further columns of a chain's sketch, which measure what the others missed
FACTOR_ROOM = 8  # a cap is meant for A's inverse or factor, so A's own chains may be wider
WIDE = 64  # a narrower chain is not worth merging leaves for, or a second program
_UPPER_ROOM = 4  # only R depends on the upper chain, so it may be wider than the caps
_CHEAP = 32  # up to this rank or width, overheads cost more than arithmetic
_GROWTH = 3  # each try at finding caps is compiled, so few large steps beat many small ones


@dataclasses.dataclass(frozen=True)
class Options:
    """What `tol`, `max_rank` and `strict` ask of one call."""

    tol: float  # relative, with the default filled in, and no less than roundoff
    caps: tuple[int, ...] | None = None  # by depth, unless no block could exceed `max_rank`
    strict: bool = True  # whether exceeding the tolerance at a cap is a failure
    adaptive: bool = False  # whether values are concrete, and caps are to be what `tol` needs
    keeps_noise: bool = False  # whether no `tol` was given, so that the noise is kept too
    axes: tuple[Axis, Axis] | None = None  # the rows and columns of the result

    def on(self, rows: Axis, cols: Axis) -> "Options":
        """For a result with other axes."""
        return dataclasses.replace(self, axes=(rows, cols))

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
    caps = _within_blocks(_parse_caps(max_rank, rows.depth), min(rows.size, cols.size), cheap)
    adaptive = caps is None and not traced and (truncates or tol is not None)
    return Options(_parse_tol(tol, dtype), caps, bool(strict), adaptive, tol is None, (rows, cols))


def require_caps(options: Options, name: str) -> None:
    """Refuse a traced call of a function that has no lossless caps to fall back on."""
    if options.caps is None and not options.adaptive:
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Widths:
    """What a matrix's two chains are compressed to. None leaves one as it is."""

    lower: int | None = None
    upper: int | None = None


def chain_width(options: Options, room: int = 0) -> int | None:
    """The largest cap plus `room`, or None if there is no cap."""
    return max(options.caps) + room if options.caps else None


def sweep_widths(lower: int | None) -> Widths:
    """The widths before a sweep. That of the `lower` chain is also the width of Y and T."""
    return Widths(lower, None if lower is None else lower + _UPPER_ROOM)


def part_widths(options: Options, outer: int) -> Widths:
    """The widths before the sweep of one part, which has `outer` columns of the coarse depths.

    Its lower chain also carries the coupling to other parts, which may need a cap of its own.
    """
    if (cap := chain_width(options)) is None:
        return Widths()
    return Widths(max(cap + min(cap, outer), 1), cap + _UPPER_ROOM)


def cholesky_width(caps: Sequence[int], options: Options) -> int | None:
    """The width for `cholesky`. A narrow chain is left as it is, and only L is truncated."""
    return None if sum(caps) <= _CHEAP else chain_width(options)


def cho_factor_width(caps: Sequence[int], options: Options) -> int | None:
    """The width for `cho_factor` of a matrix with these `caps`: its cap plus headroom.

    A chain's state serves pieces of several blocks at once, so it needs more than one block does.
    """
    if (cap := chain_width(options)) is None:
        return None
    rank = min(cap, max(caps))
    return max(cap, rank + max(FACTOR_ROOM, rank // 2))


def operand_width(options: Options) -> int | None:
    """The operands of a triangular solve may have higher ranks than its solution."""
    return 2 * max(options.caps) + 16 if options.caps else None


def iterate_width(options: Options) -> int:
    """The iterates of a matrix function have higher ranks than their limit."""
    return 2 * max(options.caps or (0,)) + 8


def narrow_width(caps: Sequence[int]) -> int | None:
    """A width that most chains fit to roundoff, if it is far below the lossless one of these caps.

    For points along a line, the blocks of all depths share a few smooth directions.
    """
    cap = max(caps, default=0)
    width = min(2 * cap + 6, max(7 * cap // 4, 28))
    return width if sum(caps) > max(2 * width, WIDE) else None


def cross_capacity(cap: int) -> int:
    """How many crosses a block may take. They converge more slowly than singular values."""
    return cap + cap // 4 + 6


def rung(rank: int) -> int:
    """A rank that was found from values, rounded up to 0, 4, 8, 16, 24, 32, 48, 64, 96, and so on.

    Programs are compiled for these, so that nearby parameters share them.
    """
    step = 4 if rank <= 8 else max(8, 1 << (rank - 1).bit_length() >> 2)
    return -(-rank // step) * step


def ladder_caps(caps: Sequence[int], limits: Sequence[int]) -> tuple[int, ...]:
    """Caps rounded up to rungs, no further than `limits`. Cheap ones all go to the same rung.

    One tiny cap for all depths stays. It is most likely an exact rank, and rounding would multiply
    the work.
    """
    if len(set(caps)) <= 1 and max(caps, default=0) <= rung(1):
        return tuple(caps)
    least = min(rung(max(caps)), _CHEAP)
    pairs = zip(caps, limits, strict=True)
    return tuple(max(cap, min(max(rung(cap), least), limit)) for cap, limit in pairs)


def affordable_cap(leaves: int) -> int:
    """The largest cap that is chosen without the user's `max_rank` for all depths alike.

    A chain's transitions take `cap**2` numbers for each leaf, which is then half a gigabyte.
    """
    return math.isqrt(2**26 // leaves)


def trial_widths(caps: Sequence[int]) -> list[int]:
    """The widths to try for a chain: one that suits most kernels, and then the lossless one."""
    return sorted({min(2 * max(caps, default=0) + 16, sum(caps)), sum(caps)})


def trial_caps(limits: Sequence[int], least: int) -> Iterator[tuple[int, ...]]:
    """Growing caps of the `least` size or more, the last of which are the `limits`."""
    cap = _CHEAP
    while cap < max(limits, default=0):
        if cap >= least:
            yield tuple(min(cap, limit) for limit in limits)
        cap *= _GROWTH
    yield tuple(limits)


def bands(caps: Sequence[int], depths: Sequence[int], fall: int = 2) -> list[list[int]]:
    """Split `depths` into runs, each of which one loop serves as if all had its largest cap.

    Fine depths have many blocks, so a new run starts where all later caps `fall` by this factor.
    """
    runs: list[list[int]] = []
    for i, depth in enumerate(depths):
        largest = max(caps[d] for d in runs[-1]) if runs else math.inf
        if largest >= fall * max(_CHEAP, *(caps[d] for d in depths[i:])):
            runs.append([])
        runs[-1].append(depth)
    return runs
