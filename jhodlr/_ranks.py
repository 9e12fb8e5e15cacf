"""The policy on ranks: how much room the work gets beyond the caps that were asked for.

A *cap* is the number of columns stored for the blocks of one depth. A *width* is the size of a
chain's state, which bounds the rank of all that lies below and left of a boundary between leaves.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import jax

from ._options import Options

OVERSAMPLING = 10  # a sketch of a block has this many columns beyond the cap
TEST_COLUMNS = 4  # further columns of a chain's sketch, which measure what the others missed
FACTOR_ROOM = 8  # a cap is meant for A's inverse or factor, so A's own chains may be wider
_UPPER_ROOM = 4  # only R depends on the upper chain, so it may be wider than the caps
_CHEAP = 32  # up to this rank or width, overheads cost more than arithmetic
_GROWTH = 3  # each try at finding caps is compiled, so few large steps beat many small ones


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


def trial_caps(limits: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Growing caps, the last of which are the `limits`."""
    cap = _CHEAP
    while cap < max(limits, default=0):
        yield tuple(min(cap, limit) for limit in limits)
        cap *= _GROWTH
    yield tuple(limits)


def bands(caps: Sequence[int], depths: Sequence[int]) -> list[list[int]]:
    """Split `depths` into runs, each of which one loop serves as if all had its largest cap.

    Fine depths have many blocks, so a new run starts where all later caps are at most half of that.
    """
    runs: list[list[int]] = []
    for i, depth in enumerate(depths):
        largest = max(caps[d] for d in runs[-1]) if runs else math.inf
        if largest >= 2 * max(_CHEAP, *(caps[d] for d in depths[i:])):
            runs.append([])
        runs[-1].append(depth)
    return runs
